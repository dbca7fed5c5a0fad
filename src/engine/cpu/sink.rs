//! The fused store. Every kernel sends its float32 results here, and they are finished, rounded,
//! measured, summed and written while still in registers.

use anyhow::{Result, ensure};
use bytemuck::{cast_slice, cast_slice_mut};

use super::activation::{activate, derivative};
use super::channel_sums::{Accumulator, MOST_STEPS, Request, Totals};
use super::memory::{Output, Target};
use super::partition::{Partition, Region};
use super::prefetch::{Footprint, Rectangle, fetch_ahead};
use super::round::{Extremes, Path, Rounder};
use super::simd::{Simd, WIDEST, Wide};
use super::source::{Codes, Held, PerChannel, Source};
use crate::engine::{Activation, Epilogue, KernelOutput, QTensor, Reduction, scale_sum};
use crate::format::{Carrier, Rounding};
use crate::quant::{Counts, StoreReport};
use crate::support::parallel;

/// A [`Epilogue`], ready for all tasks to read.
struct Shared<'a> {
    bias: Option<PerChannel>,
    derivative: Option<(Activation, Source<'a>)>,
    add: Option<Source<'a>>,
    activation: Activation,
    rounder: Rounder,
    count: bool,
    sums: Option<Request<'a>>,
    output: Option<Output>,
    channels: usize,
}

/// What some tasks saw. Extremes are as `Extremes::bits` gives them.
struct Findings {
    exact: [u32; 2],
    rounded: [u32; 2],
    counts: Counts,
    sums: Option<Totals>,
    /// Whether each of the tasks wrote all of its region.
    complete: bool,
}

impl Findings {
    fn join(mut self, other: Self) -> Self {
        self.exact = [0, 1].map(|end| self.exact[end].max(other.exact[end]));
        self.rounded = [0, 1].map(|end| self.rounded[end].max(other.rounded[end]));
        self.counts += other.counts;
        if let (Some(sums), Some(more)) = (&mut self.sums, other.sums) {
            sums.add(more);
        }
        self.complete &= other.complete;
        self
    }
}

/// The least and the greatest value, from their bits. A NaN's sign differs between processors, so it
/// must not decide which of the two is lost: any NaN takes both.
fn extremes(bits: [u32; 2]) -> [f32; 2] {
    let extremes = bits.map(f32::from_bits);
    if extremes.iter().any(|extreme| extreme.is_nan()) { [f32::NAN; 2] } else { extremes }
}

/// One task's way into the output. It can write nothing but its own region, and that only once.
pub struct Sink<'a, S: Simd> {
    simd: S,
    shared: &'a Shared<'a>,
    region: Region,
    exact: Extremes<S>,
    rounded: Extremes<S>,
    counts: Counts,
    sums: Option<Accumulator<'a>>,
}

/// Runs `task` for each region of `partition`, which divides a tensor of `shape`.
pub fn run<S: Simd>(
    simd: S,
    shape: [usize; 4],
    epilogue: &Epilogue,
    partition: &Partition,
    task: &(dyn Fn(&mut Sink<S>) + Sync),
) -> Result<KernelOutput> {
    epilogue.check()?;
    let store = epilogue.store;
    let len: usize = shape.iter().product();
    ensure!(len > 0, "a tensor of shape {shape:?} is empty");
    ensure!(partition.positions() == Some(len), "a kernel's tasks do not cover the shape {shape:?}");
    let other = match epilogue.reduction {
        Some(Reduction::Products { x, .. }) => Some(x),
        _ => None,
    };
    let operands = [epilogue.derivative.map(|derivative| derivative.1), epilogue.add, other];
    ensure!(
        operands.iter().flatten().all(|operand| operand.len() == len),
        "an operand is not of shape {shape:?}"
    );
    let held = operands.map(|operand| operand.map(Held::new));
    let [derivative, add, other] = held.each_ref().map(|held| held.as_ref().map(Held::source).transpose());
    let shared = Shared {
        bias: epilogue.bias.map(PerChannel::new),
        derivative: epilogue.derivative.map(|derivative| derivative.0).zip(derivative?),
        add: add?,
        activation: epilogue.activation,
        rounder: Rounder::new(&store),
        count: store.count,
        sums: epilogue.reduction.map(|reduction| Request::new(reduction, &store, other?)).transpose()?,
        output: (!store.measure_only).then(|| Output::new(store.format.carrier(), shape)),
        channels: shape[3],
    };
    let run_task = |index| {
        let mut sink = simd.vectorize(
            #[inline(always)]
            || Sink::new(simd, &shared, partition.region(index)),
        );
        task(&mut sink);
        simd.vectorize(
            #[inline(always)]
            || sink.findings(),
        )
    };
    let found = parallel::reduce(partition.tasks(), &run_task, Findings::join);
    ensure!(found.complete, "a kernel wrote {} of {len} values", found.counts.values);

    let counts = store.count.then_some(found.counts);
    let seen = match (shared.rounder.path, store.rounding) {
        (Path::General, Rounding::Stochastic) => {
            StoreReport::new(&store, extremes(found.exact), extremes(found.rounded).map(f64::from), counts)
        }
        _ => StoreReport::from_extremes(&store, extremes(found.exact), counts),
    };
    let sums =
        found.sums.zip(epilogue.reduction).map(|(totals, reduction)| totals.into_sums(reduction, &store));
    #[allow(unsafe_code)]
    // SAFETY: the regions cover the output, and each task has written all of its own.
    let codes = shared.output.map(|output| unsafe { output.into_tensor() }).transpose()?;
    let stored = codes.map(|codes| QTensor {
        codes,
        format: store.format,
        shift: store.shift,
        max_mantissa: seen.max_mantissa,
    });
    Ok(KernelOutput { stored, seen, sums })
}

/// Writes the first `count` of a [`Wide`]'s codes, which `$pack` puts into an array of `$kind`.
macro_rules! emit {
    ($target:expr, $at:expr, $count:expr, $kind:ty, $pack:ident($codes:expr)) => {{
        fetch_ahead::<S, $kind>($codes.simd, $target.map_or(0, Target::address), $at);
        let mut packed = [0 as $kind; WIDEST];
        $codes.$pack(&mut packed);
        if $count == Wide::<S>::LANES {
            put($target, $at, &packed[..Wide::<S>::LANES]);
        } else {
            let mut packed = [0 as $kind; WIDEST];
            $codes.$pack(&mut packed);
            put_few($target, $at, &packed[..$count]);
        }
        packed
    }};
}

#[inline(always)]
fn put<T: bytemuck::Pod>(target: Option<Target>, at: usize, codes: &[T]) {
    if let Some(target) = target {
        #[allow(unsafe_code)]
        // SAFETY: `run` keeps the output alive. The positions come from `Region::take`, which hands out
        // each one once, and no two regions overlap.
        unsafe {
            target.write(at, codes);
        }
    }
}

#[cold]
#[inline(never)]
fn put_few<T: bytemuck::Pod>(target: Option<Target>, at: usize, codes: &[T]) {
    put(target, at, codes);
}

impl<'a, S: Simd> Sink<'a, S> {
    #[inline(always)]
    fn new(simd: S, shared: &'a Shared<'a>, region: Region) -> Self {
        Self {
            simd,
            shared,
            region,
            exact: Extremes::new(simd),
            rounded: Extremes::new(simd),
            counts: Counts::default(),
            sums: shared.sums.as_ref().map(|request| Accumulator::new(request, shared.channels)),
        }
    }

    #[inline(always)]
    #[allow(clippy::manual_map, reason = "a closure would not inherit the target features")]
    fn findings(self) -> Findings {
        Findings {
            exact: self.exact.bits(self.simd),
            rounded: self.rounded.bits(self.simd),
            counts: self.counts,
            sums: match self.sums {
                Some(sums) => Some(sums.into_totals()),
                None => None,
            },
            complete: self.region.is_used_up(),
        }
    }

    pub fn region(&self) -> &Region {
        &self.region
    }

    /// The memory that writing the region's next `rows` rows will touch.
    pub fn footprints(&self, rows: usize) -> [Footprint; 4] {
        let part = self.region.peek(rows);
        let Shared { derivative, add, sums, output, rounder, .. } = self.shared;
        let derivative = derivative.map(|derivative| derivative.1.codes);
        let add = add.map(|add| add.codes);
        let other = sums.as_ref().and_then(Request::other);
        let [derivative, add, other] =
            [derivative, add, other].map(|codes| codes.map(|codes| codes.footprint(part.clone())));
        let output = output.as_ref().map(|output| match rounder.carrier {
            Carrier::F32 => Footprint::new::<f32>(output.target.address(), part.clone()),
            _ => Footprint::new::<i16>(output.target.address(), part.clone()),
        });
        [output, other, add, derivative].map(Option::unwrap_or_default)
    }

    /// Writes the region's next `rows` rows: the floats in `values`, times a power of two. The rows lie
    /// `pitch` apart in `values`, which is left in disorder.
    pub fn write_rows(&mut self, rows: usize, values: &mut [u32], pitch: usize, scale: f64) {
        let Rectangle { rows, columns, width } = self.region.take(rows);
        let mut factor = scale as f32;
        if !factor.is_normal() {
            // The scales of two operands can multiply to more than a float32 holds.
            let values: &mut [f32] = cast_slice_mut(&mut values[..rows.len() * pitch]);
            values.iter_mut().for_each(|value| *value = scale_sum(*value, scale));
            factor = 1.0;
        }
        if columns.len() < width {
            for (index, row) in rows.enumerate() {
                self.write(row * width + columns.start, columns.len(), &values[index * pitch..], factor);
            }
            return;
        }
        if pitch > width {
            (1..rows.len()).for_each(|row| values.copy_within(row * pitch..row * pitch + width, row * width));
        }
        self.write(rows.start * width, rows.len() * width, values, factor);
    }

    /// Writes all of a region that is whole rows of one plane. `produce` gives the values at a
    /// position, and is also told where that position's channel is in a [`PerChannel`].
    #[inline(always)]
    pub fn fill(&mut self, produce: impl Fn(usize, usize) -> Wide<S>) {
        let Rectangle { rows, columns, width } = self.region.take(self.region.rows().len());
        assert_eq!(columns.len(), width, "only whole rows lie one after the other");
        self.stream(rows.start * width, rows.len() * width, produce);
    }

    /// Writes `values` times `factor` from position `start` on. `values` may run on past `len`.
    #[inline(never)]
    fn write(&mut self, start: usize, len: usize, values: &[u32], factor: f32) {
        let simd = self.simd;
        let source = Source { codes: Codes::F32(cast_slice(values)), scale: factor };
        self.stream(
            start,
            len,
            #[inline(always)]
            move |at, _| source.wide(simd, at - start),
        );
    }

    /// Writes `len` positions from `start` on, which the caller has taken from the region.
    #[inline(always)]
    fn stream(&mut self, start: usize, len: usize, produce: impl Fn(usize, usize) -> Wide<S>) {
        const LONGEST_PASS: usize = MOST_STEPS * WIDEST;
        self.counts.values += len as u64;
        self.simd.vectorize(
            #[inline(always)]
            move || {
                let end = start + len;
                let mut first = start;
                while first < end {
                    self.pass(first, end.min(first + LONGEST_PASS), &produce);
                    first += LONGEST_PASS;
                }
            },
        );
    }

    #[inline(always)]
    fn pass(&mut self, start: usize, end: usize, produce: &impl Fn(usize, usize) -> Wide<S>) {
        let simd = self.simd;
        let shared = self.shared;
        let lanes = Wide::<S>::LANES;
        // These are copies, so that the compiler knows that the loop's stores do not change them.
        let Shared { derivative: gating, add, activation, rounder, channels, .. } = *shared;
        let target = shared.output.as_ref().map(|output| output.target);
        let mut exact = self.exact;
        let mut rounded_extremes = self.rounded;
        let sums_integers = matches!(shared.sums, Some(Request::Exact(_)));
        let mut slots = self.sums.as_mut().map(|sums| sums.slots((end - start).div_ceil(WIDEST)));
        let mut at = start;
        // The channel at which the current step of `WIDEST` positions began.
        let mut step_channel = start % channels;
        let advance = WIDEST % channels;
        while at < end {
            let channel = step_channel + if lanes < WIDEST { (at - start) % WIDEST } else { 0 };
            let mut x = produce(at, channel);
            if let Some(bias) = &shared.bias {
                x = x + bias.wide(simd, channel);
            }
            if let Some(other) = add {
                x = x + other.streamed(simd, at);
            }
            if let Some((activation, output)) = gating {
                x = derivative(x, activation, output.streamed(simd, at));
            }
            x = activate(x, activation);
            let count = lanes.min(end - at);
            if count < lanes {
                x = x.first(count);
            }
            exact.include(x);

            let codes = match rounder.path {
                Path::Int16 => {
                    let integers = rounder.clamp(x * Wide::splat(simd, rounder.inverse_scale)).to_int();
                    emit!(target, at, count, i16, store_i16(integers));
                    if sums_integers { integers } else { integers.to_float() }
                }
                Path::Float16 => Wide::load_f16(simd, &emit!(target, at, count, i16, store_f16(x))),
                Path::Float32 => {
                    if shared.count {
                        rounder.count(&mut self.counts, x, x);
                    }
                    emit!(target, at, count, f32, store(x));
                    x
                }
                Path::General => {
                    let rounded = rounder.round_unbounded(x, at);
                    if rounder.rounding == Rounding::Stochastic {
                        rounded_extremes.include(rounded);
                    }
                    if shared.count {
                        rounder.count(&mut self.counts, x, rounded);
                    }
                    let codes = rounder.bound(x, rounded);
                    match rounder.carrier {
                        Carrier::I16 => _ = emit!(target, at, count, i16, store_i16(codes.to_int())),
                        Carrier::F16 => _ = emit!(target, at, count, i16, store_f16(codes)),
                        Carrier::BF16 => {
                            _ = emit!(
                                target,
                                at,
                                count,
                                i16,
                                store_i16(codes.shift_right_signed(Wide::bits(simd, 16)))
                            )
                        }
                        Carrier::F32 => _ = emit!(target, at, count, f32, store(codes)),
                    }
                    if sums_integers { codes.to_int() } else { codes }
                }
            };

            if let Some(slots) = &mut slots {
                slots.add(codes, at, count, channel);
            }
            at += lanes;
            if lanes == WIDEST || (at - start).is_multiple_of(WIDEST) {
                step_channel += advance;
                step_channel -= if step_channel >= channels { channels } else { 0 };
            }
        }
        self.exact = exact;
        self.rounded = rounded_extremes;
    }
}
