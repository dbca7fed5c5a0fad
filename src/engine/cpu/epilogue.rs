//! The fused epilogue. One loop finishes a kernel's float32 results, rounds, measures, sums and writes them,
//! all while they are in registers.

use std::ops::Range;

use anyhow::{Result, ensure};

use super::activation::{activate, derivative};
use super::channel_sums::{Accumulator, MOST_STEPS, PreparedReduction, Totals};
use super::output::Span;
use super::prefetch::fetch_ahead;
use super::round::{ExtremeBits, Extremes, Path, Rounder};
use super::simd::{MAX_WIDE_LANES, Simd, Wide};
use super::source::{BF16_SHIFT, Codes, PerChannel, ReadGuard, Source};
use crate::engine::{Activation, Epilogue, QTensor};
use crate::format::{Carrier, Rounding};
use crate::quant::{Counts, StoreReport, StoreRequest};

/// The most positions that the channel sums can take before they must be emptied.
const LONGEST_PASS: usize = MOST_STEPS * MAX_WIDE_LANES;

/// The tensors that an epilogue reads, locked. Each has the shape of the kernel's output.
pub struct EpilogueOperands<'a> {
    addend: Option<ReadGuard<'a>>,
    /// The output of the activation whose derivative is taken.
    activated: Option<ReadGuard<'a>>,
    /// The other factor of the reduction's products.
    factor: Option<ReadGuard<'a>>,
}

impl<'a> EpilogueOperands<'a> {
    pub fn lock(epilogue: &Epilogue<'a>, shape: [usize; 4]) -> Result<Self> {
        let len: usize = shape.iter().product();
        let lock = |operand: Option<&'a QTensor>| {
            ensure!(
                operand.is_none_or(|operand| operand.len() == len),
                "an operand is not of shape {shape:?}"
            );
            Ok(operand.map(ReadGuard::new))
        };
        Ok(Self {
            addend: lock(epilogue.add)?,
            activated: lock(epilogue.activated())?,
            factor: lock(epilogue.reduction_factor())?,
        })
    }
}

/// An [`Epilogue`] in the terms of vector instructions, which all tasks share.
pub struct PreparedEpilogue<'a> {
    bias: Option<PerChannel>,
    addend: Option<Source<'a>>,
    /// An activation, and its output.
    derivative: Option<(Activation, Source<'a>)>,
    activation: Activation,
    rounder: Rounder,
    takes_counts: bool,
    reduction: Option<PreparedReduction<'a>>,
    channels: usize,
}

impl<'a> PreparedEpilogue<'a> {
    pub fn new(
        epilogue: &Epilogue,
        operands: &'a EpilogueOperands,
        [.., channels]: [usize; 4],
    ) -> Result<Self> {
        epilogue.check()?;
        let store = &epilogue.store;
        let activated = operands.activated.as_ref().map(ReadGuard::source).transpose()?;
        let factor = operands.factor.as_ref().map(ReadGuard::source).transpose()?;
        let reduction = epilogue.reduction.map(|reduction| PreparedReduction::new(reduction, store, factor));
        Ok(Self {
            bias: epilogue.bias.map(PerChannel::new),
            addend: operands.addend.as_ref().map(ReadGuard::source).transpose()?,
            derivative: epilogue.derivative.map(|(activation, _)| activation).zip(activated),
            activation: epilogue.activation,
            rounder: Rounder::new(store),
            takes_counts: store.count,
            reduction: reduction.transpose()?,
            channels,
        })
    }

    pub fn carrier(&self) -> Carrier {
        self.rounder.carrier
    }

    /// The codes of the reduction's other factor, of the addend, and of the activation's output.
    pub fn operand_codes(&self) -> [Option<Codes<'a>>; 3] {
        [
            self.reduction.as_ref().and_then(PreparedReduction::factor_codes),
            self.addend.map(|addend| addend.codes),
            self.derivative.map(|(_, activated)| activated.codes),
        ]
    }
}

/// What one or more tasks saw of the values that they stored.
pub struct TaskReport {
    unrounded: ExtremeBits,
    /// Taken only with stochastic rounding, where they do not follow from the unrounded ones.
    rounded: ExtremeBits,
    counts: Counts,
    pub sums: Option<Totals>,
}

impl TaskReport {
    pub fn join(mut self, other: Self) -> Self {
        self.unrounded = self.unrounded.join(other.unrounded);
        self.rounded = self.rounded.join(other.rounded);
        self.counts += other.counts;
        if let (Some(sums), Some(more)) = (&mut self.sums, other.sums) {
            sums.add(more);
        }
        self
    }

    /// The answer to `store`, once all tasks have been joined.
    pub fn store_report(&self, store: &StoreRequest, prepared: &PreparedEpilogue) -> StoreReport {
        let counts = store.count.then_some(self.counts);
        if prepared.rounder.path == Path::General && store.rounding == Rounding::Stochastic {
            StoreReport::new(store, self.unrounded.values(), self.rounded.values().map(f64::from), counts)
        } else {
            StoreReport::from_extremes(store, self.unrounded.values(), counts)
        }
    }
}

/// Appends the first `$count` lanes of `$codes` to `$span`, and evaluates to all of the lanes as an array of
/// `$kind`. `$pack` is the method of [`Wide`] that makes that array.
macro_rules! append {
    ($span:expr, $count:expr, $kind:ty, $pack:ident($codes:expr)) => {{
        fetch_ahead::<S, $kind>($codes.simd, $span.address(), 0);
        let mut packed = [0 as $kind; MAX_WIDE_LANES];
        $codes.$pack(&mut packed);
        if $count == Wide::<S>::LANES {
            $span.append(&packed[..Wide::<S>::LANES]);
        } else {
            // The tail is packed again into an array of its own, so that `packed` can stay in registers.
            let mut tail = [0 as $kind; MAX_WIDE_LANES];
            $codes.$pack(&mut tail);
            $span.append_tail(&tail[..$count]);
        }
        packed
    }};
}

/// One task's run of the epilogue, with what it has seen so far.
pub struct TaskEpilogue<'a, S: Simd> {
    simd: S,
    prepared: &'a PreparedEpilogue<'a>,
    unrounded: Extremes<S>,
    rounded: Extremes<S>,
    counts: Counts,
    sums: Option<Accumulator<'a>>,
}

impl<'a, S: Simd> TaskEpilogue<'a, S> {
    #[inline(always)]
    pub fn new(simd: S, prepared: &'a PreparedEpilogue<'a>) -> Self {
        Self {
            simd,
            prepared,
            unrounded: Extremes::new(simd),
            rounded: Extremes::new(simd),
            counts: Counts::default(),
            sums: prepared.reduction.as_ref().map(|reduction| Accumulator::new(reduction, prepared.channels)),
        }
    }

    #[inline(always)]
    #[allow(clippy::manual_map, reason = "a closure would not inherit the target features")]
    pub fn into_report(self) -> TaskReport {
        TaskReport {
            unrounded: self.unrounded.bits(self.simd),
            rounded: self.rounded.bits(self.simd),
            counts: self.counts,
            sums: match self.sums {
                Some(sums) => Some(sums.into_totals()),
                None => None,
            },
        }
    }

    /// Fills `span`. `produce` gives the kernel's results from a position on, and is also told where that
    /// position's channel is in a [`PerChannel`].
    #[inline(always)]
    pub fn store(&mut self, span: Span, produce: impl Fn(usize, usize) -> Wide<S>) {
        self.counts.values += span.positions().len() as u64;
        self.simd.vectorize(
            #[inline(always)]
            move || {
                // As a local, the span can live in registers.
                let mut span = span;
                let Range { mut start, end } = span.positions();
                while start < end {
                    self.pass(&mut span, start, end.min(start + LONGEST_PASS), &produce);
                    start += LONGEST_PASS;
                }
                span.finish();
            },
        );
    }

    /// Appends the positions from `start` to `end`, at most [`LONGEST_PASS`] of them, to `span`.
    #[inline(always)]
    fn pass(
        &mut self,
        span: &mut Span,
        start: usize,
        end: usize,
        produce: &impl Fn(usize, usize) -> Wide<S>,
    ) {
        let simd = self.simd;
        let prepared = self.prepared;
        let lanes = Wide::<S>::LANES;
        // These are copies, so that the compiler knows that the loop's stores do not change them.
        let PreparedEpilogue { addend, derivative: differentiated, activation, rounder, channels, .. } =
            *prepared;
        let mut unrounded_extremes = self.unrounded;
        let mut rounded_extremes = self.rounded;
        let sums_are_exact = matches!(prepared.reduction, Some(PreparedReduction::Exact { .. }));
        let mut slots = self.sums.as_mut().map(|sums| sums.slots((end - start).div_ceil(MAX_WIDE_LANES)));
        let mut at = start;
        // Channels are counted in steps of `MAX_WIDE_LANES` positions on every processor: see `channel_sums.rs`.
        let mut step_channel = start % channels;
        let channels_per_step = MAX_WIDE_LANES % channels;
        while at < end {
            let channel =
                step_channel + if lanes < MAX_WIDE_LANES { (at - start) % MAX_WIDE_LANES } else { 0 };
            let mut x = produce(at, channel);
            if let Some(bias) = &prepared.bias {
                x = x + bias.wide(simd, channel);
            }
            if let Some(addend) = addend {
                x = x + addend.streamed(simd, at);
            }
            if let Some((function, activated)) = differentiated {
                x = derivative(x, function, activated.streamed(simd, at));
            }
            x = activate(x, activation);
            let count = lanes.min(end - at);
            if count < lanes {
                x = x.first(count);
            }
            unrounded_extremes.include(x);

            // The stored codes: as integers for exact sums, and otherwise as floats.
            let codes = match rounder.path {
                Path::Int16 => {
                    let integers = rounder.clamp(x * Wide::splat(simd, rounder.inverse_scale)).to_int();
                    append!(span, count, i16, store_i16(integers));
                    if sums_are_exact { integers } else { integers.to_float() }
                }
                Path::Float16 => Wide::load_f16(simd, &append!(span, count, i16, store_f16(x))),
                Path::Float32 => {
                    if prepared.takes_counts {
                        rounder.count(&mut self.counts, x, x);
                    }
                    append!(span, count, f32, store(x));
                    x
                }
                Path::General => {
                    let rounded = rounder.round_unbounded(x, at);
                    if rounder.rounding == Rounding::Stochastic {
                        rounded_extremes.include(rounded);
                    }
                    if prepared.takes_counts {
                        rounder.count(&mut self.counts, x, rounded);
                    }
                    let codes = rounder.bound(x, rounded);
                    append_in_carrier(span, codes, count, rounder.carrier);
                    if sums_are_exact { codes.to_int() } else { codes }
                }
            };

            if let Some(slots) = &mut slots {
                slots.add(codes, at, count, channel);
            }
            at += lanes;
            if lanes == MAX_WIDE_LANES || (at - start).is_multiple_of(MAX_WIDE_LANES) {
                step_channel += channels_per_step;
                step_channel -= if step_channel >= channels { channels } else { 0 };
            }
        }
        self.unrounded = unrounded_extremes;
        self.rounded = rounded_extremes;
    }
}

/// Appends the first `count` of `codes`, which are floats that `carrier` holds exactly.
#[inline(always)]
fn append_in_carrier<S: Simd>(span: &mut Span, codes: Wide<S>, count: usize, carrier: Carrier) {
    match carrier {
        Carrier::I16 => {
            let integers = codes.to_int();
            append!(span, count, i16, store_i16(integers));
        }
        Carrier::F16 => {
            append!(span, count, i16, store_f16(codes));
        }
        Carrier::BF16 => {
            let high_halves = codes.shift_right_signed(Wide::bits(codes.simd, BF16_SHIFT));
            append!(span, count, i16, store_i16(high_halves));
        }
        Carrier::F32 => {
            append!(span, count, f32, store(codes));
        }
    }
}
