//! The two operands of a product, and the choice of their words.

use super::exact::Bound;
use super::words::Words;
use crate::engine::QTensor;
use crate::engine::cpu::elementwise::task_len;
use crate::engine::cpu::simd::{Packing, Simd};
use crate::engine::cpu::source::Codes;
use crate::format::{Carrier, power_of_two};
use crate::support::parallel;

/// A bfloat16 of at least this magnitude is a multiple of 2^−63. Products of such numbers, and their sums, are multiples
/// of 2^−126, and so are never subnormal.
const LEAST_PAIRED_BFLOAT: f32 = power_of_two(-56) as f32;

/// The two operands of a product.
#[derive(Clone, Copy)]
pub struct Operands<'a> {
    /// The operand that is broadcast one word at a time.
    pub left: Words<'a>,
    /// The operand that is packed into panels.
    pub right: Words<'a>,
    /// The factor that turns a sum of products of codes into a value.
    pub scale: f64,
    /// Present if both operands are mantissas, which are multiplied as integers.
    pub bound: Option<Bound>,
}

/// Whether every code of a bfloat16 tensor is zero or at least [`LEAST_PAIRED_BFLOAT`] in magnitude.
fn has_no_tiny_codes<S: Simd>(simd: S, x: &QTensor) -> bool {
    let Codes::BF16(codes) = x.codes() else { return false };
    // Subtracting one makes zero the greatest.
    let rank = |code: i16| (code as u16 & !(1 << 15)).wrapping_sub(1);
    let task_len = task_len(codes.len());
    let least_rank = |task| {
        simd.vectorize(
            #[inline(always)]
            || {
                let mut least = u16::MAX;
                for &code in &codes[parallel::block(task, task_len, codes.len())] {
                    least = least.min(rank(code));
                }
                least
            },
        )
    };
    let limit = half::bf16::from_f32(LEAST_PAIRED_BFLOAT).to_bits() as i16;
    parallel::reduce(codes.len().div_ceil(task_len), &least_rank, u16::min) >= rank(limit)
}

/// Whether every mantissa fits int8, of which 128 itself is the one magnitude that only the format can tell.
fn fits_int8(x: &QTensor) -> bool {
    x.max_mantissa <= i8::MAX.into() || x.format.grid().highest <= i8::MAX.into()
}

impl<'a> Operands<'a> {
    /// As pairs of mantissas if both have those, and otherwise as floats.
    pub fn new(left: &'a QTensor, right: &'a QTensor) -> Self {
        Self::packed_as(Self::usual_packing(left, right), [left, right], false)
    }

    /// With as many terms to a word as the codes, the processor and the kernel allow, all of which give the same bits.
    /// The left operand may be a deferred batch norm's output.
    pub fn densest<S: Simd>(
        simd: S,
        left: &'a QTensor,
        right: &'a QTensor,
        kernel_takes: impl Fn(Packing) -> bool,
    ) -> Self {
        let both = [left, right];
        let serves = |packing| simd.multiplies(packing) && kernel_takes(packing);
        let are_bfloats = both.iter().all(|x| x.format.carrier() == Carrier::BF16);
        let packing = match Self::usual_packing(left, right) {
            Packing::Pairs if serves(Packing::Quads) && both.into_iter().all(fits_int8) => Packing::Quads,
            _ if are_bfloats
                && serves(Packing::BfloatPairs)
                && both.iter().all(|x| has_no_tiny_codes(simd, x)) =>
            {
                Packing::BfloatPairs
            }
            usual => usual,
        };
        Self::packed_as(packing, both, packing.is_integer() == (left.format.carrier() == Carrier::I16))
    }

    fn usual_packing(left: &QTensor, right: &QTensor) -> Packing {
        let are_mantissas = [left, right].iter().all(|x| x.format.carrier() == Carrier::I16);
        if are_mantissas { Packing::Pairs } else { Packing::Floats }
    }

    fn packed_as(packing: Packing, [left, right]: [&'a QTensor; 2], normalizes_on_load: bool) -> Self {
        let norm = left.normalized().filter(|_| normalizes_on_load);
        Self {
            left: Words { packing, codes: norm.map_or_else(|| left.codes(), |norm| norm.input()), norm },
            right: Words { packing, codes: right.codes(), norm: None },
            scale: left.scale() * right.scale(),
            bound: packing.is_integer().then(|| Bound::new(left.max_mantissa, right.max_mantissa)),
        }
    }

    pub fn packing(&self) -> Packing {
        self.left.packing
    }

    pub fn are_integers(&self) -> bool {
        self.bound.is_some()
    }

    pub fn terms_per_word(&self) -> usize {
        self.packing().terms()
    }

    /// Readies the left operand's staged words for the multiply instruction.
    pub fn finish_left<S: Simd>(&self, simd: S, staged: &mut [u32]) {
        if S::QUAD_BIAS != 0 && self.packing() == Packing::Quads {
            simd.vectorize(
                #[inline(always)]
                || staged.iter_mut().for_each(|word| *word ^= S::QUAD_BIAS),
            );
        }
    }

    /// Whether the last pass can leave sums of this many terms as float32. If it cannot, they are rounded
    /// afterwards by [`round_all`](super::exact::round_all).
    pub fn rounds_in_last_pass(&self, terms: usize) -> bool {
        self.bound.is_none_or(|bound| bound.fits_two_floats(terms))
    }

    /// The length of a buffer for the high parts of this many sums. Float sums have no high parts.
    pub fn high_parts_len(&self, sums: usize) -> usize {
        if self.are_integers() { sums } else { 0 }
    }
}
