//! The copies that turn a tensor's codes into the words of a product.

use bytemuck::cast_slice;

use crate::engine::cpu::batch_norm::Normalized;
use crate::engine::cpu::prefetch::{Footprint, Rectangle};
use crate::engine::cpu::simd::{MAX_LANES, MAX_WIDE_LANES, Packing, Simd, transpose};
use crate::engine::cpu::source::{Codes, integers, pairs, quads};

/// A tensor's codes, and the way in which they become words.
#[derive(Clone, Copy)]
pub struct Words<'a> {
    pub packing: Packing,
    pub codes: Codes<'a>,
    /// Present if the tensor is a deferred batch norm's output. `codes` are then those of its input.
    pub norm: Option<&'a Normalized>,
}

/// A small matrix within a tensor's codes.
#[derive(Clone, Copy)]
pub struct Patch {
    pub start: usize,
    pub rows: usize,
    pub columns: usize,
    /// The codes from one row to the next.
    pub pitch: usize,
}

/// The rows that [`Words::copy_rows`] copies.
#[derive(Clone, Copy)]
pub struct RowCopy {
    /// The position in the tensor of the first word's first term.
    pub start: usize,
    /// Codes from one of a word's terms to the next.
    pub term_pitch: usize,
    /// How many terms a word has. If it has room for more, they are zeros.
    pub terms: usize,
    pub rows: usize,
    pub vectors_per_row: usize,
    /// Codes from one row to the next in the tensor.
    pub source_pitch: usize,
    /// Words from one row to the next in the copy.
    pub target_pitch: usize,
}

/// The low halves of `low` and of `high`, side by side.
#[inline(always)]
fn join_halves<S: Simd>(simd: S, low: S::Vector, high: S::Vector) -> S::Vector {
    simd.xor(simd.and(low, simd.splat(0xffff)), simd.shift_left(high, simd.splat(16)))
}

/// The lowest bytes of these, side by side.
#[inline(always)]
fn join_bytes<S: Simd>(simd: S, [a, b, c, d]: [S::Vector; 4]) -> S::Vector {
    let even = simd.and(join_halves(simd, a, c), simd.splat(0x00ff_00ff));
    let odd = simd.and(join_halves(simd, b, d), simd.splat(0x00ff_00ff));
    simd.xor(even, simd.shift_left(odd, simd.splat(8)))
}

/// Evaluates `$work` with `$vector!(at)` as the words of neighbouring terms from a position on. Each packing gets a copy of
/// its own, so that a loop in it does not test the packing at every step.
macro_rules! with_neighbouring_terms {
    ($words:expr, $simd:ident, $vector:ident => $work:expr) => {
        match ($words.packing, $words.codes) {
            (Packing::Pairs, Codes::I16(codes)) => {
                macro_rules! $vector {
                    ($at:expr) => {
                        pairs($simd, codes, $at)
                    };
                }
                $work
            }
            (Packing::Quads, Codes::I16(codes)) if S::MAY_HAVE_QUADS => {
                macro_rules! $vector {
                    ($at:expr) => {
                        quads($simd, codes, $at)
                    };
                }
                $work
            }
            (Packing::BfloatPairs, Codes::BF16(codes)) if S::MAY_HAVE_BFLOAT_PAIRS => {
                macro_rules! $vector {
                    ($at:expr) => {{
                        let pairs = pairs($simd, codes, $at);
                        join_halves($simd, $simd.shift_right(pairs, $simd.splat(16)), pairs)
                    }};
                }
                $work
            }
            (_, Codes::F32(codes)) => {
                macro_rules! $vector {
                    ($at:expr) => {
                        Codes::F32(codes).vector($simd, $at)
                    };
                }
                $work
            }
            (_, codes) => {
                macro_rules! $vector {
                    ($at:expr) => {
                        codes.vector($simd, $at)
                    };
                }
                $work
            }
        }
    };
}

impl<'a> Words<'a> {
    pub fn footprint(self, part: Rectangle) -> Footprint {
        self.codes.footprint(part)
    }

    /// The tensor itself, if its pixels of `channels` codes are whole words already.
    pub fn in_place(self, channels: usize) -> Option<&'a [u32]> {
        match (self.packing, self.codes) {
            _ if self.norm.is_some() => None,
            (Packing::Pairs, Codes::I16(codes)) if channels.is_multiple_of(2) => {
                bytemuck::try_cast_slice(codes).ok()
            }
            (Packing::Floats, Codes::F32(codes)) => Some(cast_slice(codes)),
            _ => None,
        }
    }

    /// Copies the rows of `patch` for a sum along them, `pitch` words apart. A word holds neighbouring columns, and zeros
    /// fill a row's last one. Up to [`MAX_WIDE_LANES`] words after a row may be overwritten.
    #[inline(never)]
    pub fn copy_along_rows<S: Simd>(self, simd: S, patch: Patch, target: &mut [u32], pitch: usize) {
        let terms = self.packing.terms();
        let Patch { start, mut rows, mut columns, .. } = patch;
        if columns == patch.pitch && columns == pitch * terms {
            columns *= rows;
            rows = 1;
        }
        if let Some(norm) = self.norm {
            for row in 0..rows {
                self.copy_normalized(
                    simd,
                    norm,
                    start + row * patch.pitch,
                    columns,
                    &mut target[row * pitch..],
                );
            }
            return;
        }
        let words = columns.div_ceil(terms);
        if let (Codes::I16(codes), 3, true) =
            (self.codes, patch.pitch, self.packing.is_integer() && columns == 3 && pitch == words)
        {
            return copy_colour_pixels(&codes[start..][..3 * rows], self.packing, target);
        }
        let last_word_mask = u32::MAX >> (u32::BITS as usize / terms * (words * terms - columns));
        simd.vectorize(
            #[inline(always)]
            move || {
                with_neighbouring_terms!(self, simd, vector => for row in 0..rows {
                    let start = start + row * patch.pitch;
                    let target = &mut target[row * pitch..][..words.next_multiple_of(S::LANES)];
                    for (index, target) in target.chunks_exact_mut(S::LANES).enumerate() {
                        simd.store(vector!(start + index * terms * S::LANES), target);
                    }
                    if last_word_mask != u32::MAX {
                        target[words - 1] &= last_word_mask;
                    }
                })
            },
        )
    }

    fn copy_normalized<S: Simd>(
        self,
        simd: S,
        norm: &Normalized,
        start: usize,
        len: usize,
        target: &mut [u32],
    ) {
        if !(S::MAY_HAVE_QUADS && self.packing == Packing::Quads) {
            return norm.copy(simd, start, len, target);
        }
        const PART: usize = 1024;
        let mut pairs = [0; PART / 2 + MAX_WIDE_LANES];
        for first in (0..len).step_by(PART) {
            let columns = PART.min(len - first);
            norm.copy(simd, start + first, columns, &mut pairs);
            let mantissas = Words { codes: Codes::I16(cast_slice(&pairs)), norm: None, ..self };
            let patch = Patch { start: 0, rows: 1, columns, pitch: columns };
            mantissas.copy_along_rows(simd, patch, &mut target[first / 4..], 0);
        }
    }

    /// Makes each row of `patch` a column of `target`, which is `[words, width]`. Columns beyond the last row are zeros.
    /// A row's last word is filled up with what follows in the tensor, so the other operand must have zeros there.
    #[inline(never)]
    #[allow(
        clippy::needless_range_loop,
        reason = "loops over constants unroll, which keeps a square in registers"
    )]
    pub fn copy_transposed<S: Simd>(self, simd: S, patch: Patch, target: &mut [u32], width: usize) {
        let terms = self.packing.terms();
        let words = patch.columns.div_ceil(terms);
        simd.vectorize(
            #[inline(always)]
            move || {
                let mut square = [[0; MAX_LANES]; MAX_LANES];
                for first_row in (0..width).step_by(S::LANES) {
                    let rows = patch.rows.saturating_sub(first_row).min(S::LANES);
                    square[rows..].fill([0; MAX_LANES]);
                    for first_word in (0..words).step_by(S::LANES) {
                        let start = patch.start + first_row * patch.pitch + first_word * terms;
                        with_neighbouring_terms!(self, simd, vector => for row in 0..rows {
                            simd.store(vector!(start + row * patch.pitch), &mut square[row]);
                        });
                        let mut vectors = [simd.splat(0); MAX_LANES];
                        for row in 0..S::LANES {
                            vectors[row] = simd.load(&square[row]);
                        }
                        let vectors = transpose(simd, vectors);
                        for word in 0..S::LANES {
                            if first_word + word < words {
                                simd.store(
                                    vectors[word],
                                    &mut target[(first_word + word) * width + first_row..],
                                );
                            }
                        }
                    }
                }
            },
        )
    }

    /// Copies `patch` for a sum down its columns, so a word holds neighbouring rows. The copy's rows are whole vectors,
    /// `pitch` words apart.
    pub fn copy_down_columns<S: Simd>(self, simd: S, patch: Patch, target: &mut [u32], pitch: usize) {
        let terms = self.packing.terms();
        let whole = RowCopy {
            start: patch.start,
            term_pitch: patch.pitch,
            terms,
            rows: patch.rows / terms,
            vectors_per_row: patch.columns.div_ceil(S::LANES),
            source_pitch: terms * patch.pitch,
            target_pitch: pitch,
        };
        self.copy_rows(simd, whole, target);
        if !patch.rows.is_multiple_of(terms) {
            let start = patch.start + whole.rows * whole.source_pitch;
            let rest = RowCopy { start, terms: patch.rows % terms, rows: 1, ..whole };
            self.copy_rows(simd, rest, &mut target[whole.rows * pitch..]);
        }
    }

    /// Copies rows of whole vectors, in which a word's terms come from different places in the tensor. If that is deferred,
    /// a row must be one vector, and all must have the same channels.
    #[inline(never)]
    pub fn copy_rows<S: Simd>(&self, simd: S, copy: RowCopy, target: &mut [u32]) {
        let RowCopy { start, term_pitch, terms, rows, vectors_per_row, source_pitch, target_pitch } = copy;
        let Self { packing, codes, norm } = *self;
        // A term that is absent is read from the last one's place, and then masked.
        let [_, second, third, fourth] = std::array::from_fn(|term| term.min(terms - 1) * term_pitch);
        let mask = u32::MAX >> (u32::BITS as usize / packing.terms() * (packing.terms() - terms));
        // The macros give each kind of word its own loops, so that the kind is not tested for every vector.
        macro_rules! copy_each {
            (|$at:ident| $vector:expr) => {
                simd.vectorize(
                    #[inline(always)]
                    move || {
                        if vectors_per_row == 1 {
                            for row in 0..rows {
                                let $at = start + row * source_pitch;
                                simd.store($vector, &mut target[row * target_pitch..]);
                            }
                            return;
                        }
                        for row in 0..rows {
                            let target = &mut target[row * target_pitch..][..vectors_per_row * S::LANES];
                            for (vector, target) in target.chunks_exact_mut(S::LANES).enumerate() {
                                let $at = start + row * source_pitch + vector * S::LANES;
                                simd.store($vector, target);
                            }
                        }
                    },
                )
            };
        }
        macro_rules! copy_mantissas {
            (|$at:ident| $mantissas:expr) => {{
                macro_rules! term {
                    ($position:expr) => {{
                        let $at = $position;
                        $mantissas
                    }};
                }
                match packing {
                    Packing::Quads if S::MAY_HAVE_QUADS => copy_each!(|at| {
                        let bytes = [term!(at), term!(at + second), term!(at + third), term!(at + fourth)];
                        simd.and(join_bytes(simd, bytes), simd.splat(mask))
                    }),
                    _ => copy_each!(
                        |at| simd.and(join_halves(simd, term!(at), term!(at + second)), simd.splat(mask))
                    ),
                }
            }};
        }
        let Some(norm) = norm else {
            return match codes {
                Codes::I16(codes) if packing.is_integer() => copy_mantissas!(|at| integers(simd, codes, at)),
                Codes::BF16(codes) if S::MAY_HAVE_BFLOAT_PAIRS && packing == Packing::BfloatPairs => {
                    copy_each!(|at| join_halves(
                        simd,
                        integers(simd, codes, at + second),
                        integers(simd, codes, at)
                    ))
                }
                Codes::F32(codes) => copy_each!(|at| Codes::F32(codes).vector(simd, at)),
                Codes::F16(codes) => copy_each!(|at| Codes::F16(codes).vector(simd, at)),
                codes => copy_each!(|at| codes.vector(simd, at)),
            };
        };
        let function = simd.vectorize(
            #[inline(always)]
            || norm.function(simd, start),
        );
        match codes {
            Codes::I16(x) => copy_mantissas!(|at| function.codes(simd, Codes::I16(x), at)),
            Codes::F16(x) => copy_each!(|at| function.codes(simd, Codes::F16(x), at)),
            Codes::F32(x) => copy_each!(|at| function.codes(simd, Codes::F32(x), at)),
            Codes::BF16(_) => unreachable!("bfloat16 is never deferred"),
        }
    }
}

/// Copies pixels of three mantissas, which are too short for vectors, and ends each with a zero.
fn copy_colour_pixels(source: &[i16], packing: Packing, target: &mut [u32]) {
    let pixels = source.as_chunks::<3>().0;
    if packing == Packing::Quads {
        for (&[red, green, blue], word) in pixels.iter().zip(target) {
            *word = bytemuck::cast([red as i8, green as i8, blue as i8, 0]);
        }
    } else {
        for (&[red, green, blue], words) in pixels.iter().zip(target.as_chunks_mut::<2>().0) {
            *words = bytemuck::cast([red, green, blue, 0]);
        }
    }
}
