//! The fused store. Every kernel sends its float32 results here, and they are finished, rounded,
//! measured, summed and written while still in registers.

use anyhow::{Result, ensure};

use super::activation::{activate, gate};
use super::memory::{Output, Target};
use super::prefetch::{Rectangle, Stretch, fetch_ahead};
use super::round::{Extremes, Path, Rounder};
use super::simd::{Simd, WIDEST, Wide};
use super::source::{Codes, Held, PerChannel, Source};
use super::tasks;
use crate::engine::{Activation, ChannelSums, Finish, Gather, Stored, Written};
use crate::format::{Carrier, Rounding};
use crate::quant::{Counts, Seen};

/// A [`Finish`], ready for all tasks to read.
struct Shared<'a> {
    bias: Option<PerChannel>,
    gate: Option<(Activation, Source<'a>)>,
    add: Option<Source<'a>>,
    activation: Activation,
    rounder: Rounder,
    count: bool,
    /// The other factor of the gathered products and its centre, unless they are squares.
    against: Option<(Source<'a>, PerChannel)>,
    output: Option<Output>,
    channels: usize,
}

/// What some tasks saw. Extremes are as `Extremes::bits` gives them.
struct Findings {
    exact: [u32; 2],
    rounded: [u32; 2],
    counts: Counts,
    /// Σv for each channel and then the products, in codes.
    sums: Vec<f64>,
}

impl Findings {
    fn join(mut self, other: Self) -> Self {
        self.exact = [0, 1].map(|end| self.exact[end].max(other.exact[end]));
        self.rounded = [0, 1].map(|end| self.rounded[end].max(other.rounded[end]));
        self.counts += other.counts;
        self.sums.iter_mut().zip(other.sums).for_each(|(sum, more)| *sum += more);
        self
    }
}

/// One task's way into the output.
pub struct Sink<'a, S: Simd> {
    simd: S,
    shared: &'a Shared<'a>,
    exact: Extremes<S>,
    rounded: Extremes<S>,
    counts: Counts,
    /// Two rows laid out like a [`PerChannel`]; empty if nothing is gathered.
    sums: Vec<f32>,
}

/// Runs `count` tasks that between them write each position of a tensor of `shape` exactly once.
pub fn run<S: Simd>(
    simd: S,
    shape: [usize; 4],
    finish: &Finish,
    count: usize,
    task: &(dyn Fn(usize, &mut Sink<S>) + Sync),
) -> Result<Written> {
    let (store, channels, len) = (finish.store, shape[3], shape.iter().product::<usize>());
    let against = match finish.gather {
        Some(Gather::Products { x, centre }) => Some((x, centre)),
        _ => None,
    };
    let operands = [finish.gate.map(|gate| gate.1), finish.add, against.map(|against| against.0)];
    ensure!(
        operands.iter().flatten().all(|operand| operand.len() == len),
        "an operand is not of shape {shape:?}"
    );
    let held = operands.map(|operand| operand.map(Held::new));
    let [gate, add, other] = held.each_ref().map(|held| held.as_ref().map(Held::source).transpose());
    let shared = Shared {
        bias: finish.bias.map(PerChannel::new),
        gate: finish.gate.map(|gate| gate.0).zip(gate?),
        add: add?,
        activation: finish.activation,
        rounder: Rounder::new(&store),
        count: store.count,
        against: other?.zip(against.map(|against| PerChannel::new(against.1))),
        output: (!store.measure_only).then(|| Output::new(store.format.carrier(), shape)),
        channels,
    };
    let run_task = |index| {
        let mut sink = simd.vectorize(
            #[inline(always)]
            || Sink::new(simd, &shared, finish.gather.is_some()),
        );
        task(index, &mut sink);
        simd.vectorize(
            #[inline(always)]
            || sink.findings(),
        )
    };
    let found = tasks::reduce(count, &run_task, Findings::join);
    ensure!(found.counts.values == len as u64, "a kernel wrote {} of {len} values", found.counts.values);

    let (extremes, counts) = (found.exact.map(f32::from_bits), store.count.then_some(found.counts));
    let seen = match (shared.rounder.path, store.rounding) {
        (Path::General, Rounding::Stochastic) => {
            Seen::new(&store, extremes, found.rounded.map(|bits| f32::from_bits(bits).into()), counts)
        }
        _ => Seen::from_extremes(&store, extremes, counts),
    };
    let sums = finish.gather.map(|_| {
        let scaled = |sums: &[f64], scale: f64| sums.iter().map(|sum| sum * scale).collect();
        let other_scale = if against.is_some() { 1.0 } else { store.scale() };
        let (values, products) = found.sums.split_at(channels);
        ChannelSums {
            values: scaled(values, store.scale()),
            products: scaled(products, store.scale() * other_scale),
        }
    });
    #[allow(unsafe_code)]
    // SAFETY: no position was written twice, and as many were written as there are.
    let codes = shared.output.map(|output| unsafe { output.into_tensor() }).transpose()?;
    let stored = codes.map(|codes| Stored {
        codes,
        format: store.format,
        shift: store.shift,
        max_mantissa: seen.max_mantissa,
    });
    Ok(Written { stored, seen, sums })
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
        // SAFETY: `run` keeps the output alive, and its tasks write each position once.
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
    fn new(simd: S, shared: &'a Shared<'a>, gathers: bool) -> Self {
        let sums = vec![0.0; if gathers { 2 * (shared.channels + WIDEST) } else { 0 }];
        Self {
            simd,
            shared,
            exact: Extremes::new(simd),
            rounded: Extremes::new(simd),
            counts: Counts::default(),
            sums,
        }
    }

    #[inline(always)]
    fn findings(&self) -> Findings {
        let channels = self.shared.channels;
        let mut sums = vec![0.0; if self.sums.is_empty() { 0 } else { 2 * channels }];
        for (totals, row) in sums.chunks_mut(channels).zip(self.sums.chunks(channels + WIDEST)) {
            for repeat in row.chunks(channels) {
                totals.iter_mut().zip(repeat).for_each(|(total, &sum)| *total += f64::from(sum));
            }
        }
        Findings {
            exact: self.exact.bits(self.simd),
            rounded: self.rounded.bits(self.simd),
            counts: self.counts,
            sums,
        }
    }

    /// Writes `values` times `factor` from position `start` on. `values` may run on past `len`.
    #[inline(never)]
    pub fn write(&mut self, start: usize, len: usize, values: &[u32], factor: f32) {
        let (simd, source) =
            (self.simd, Source { codes: Codes::F32(bytemuck::cast_slice(values)), scale: factor });
        self.stream(
            start,
            len,
            #[inline(always)]
            move |at, _| source.wide(simd, at - start),
        );
    }

    /// Writes `len` positions from `start` on. `produce` gives the values at a position, and is also
    /// told that position's channel.
    #[inline(always)]
    pub fn stream(&mut self, start: usize, len: usize, produce: impl Fn(usize, usize) -> Wide<S>) {
        self.counts.values += len as u64;
        self.simd.vectorize(
            #[inline(always)]
            move || self.stream_inlined(start, start + len, produce),
        );
    }

    #[inline(always)]
    fn stream_inlined(&mut self, start: usize, end: usize, produce: impl Fn(usize, usize) -> Wide<S>) {
        let (simd, shared, lanes) = (self.simd, self.shared, Wide::<S>::LANES);
        // Copies, so that the loop need not fear that its stores change them.
        let Shared { gate: gating, add, activation, rounder, channels, .. } = *shared;
        let target = shared.output.as_ref().map(|output| output.target);
        let (mut exact, mut rounded_extremes) = (self.exact, self.rounded);
        let half = self.sums.len() / 2;
        let (sums, products) = self.sums.split_at_mut(half);
        let (mut at, mut channel, advance) = (start, start % channels, lanes % channels);
        while at < end {
            let mut x = produce(at, channel);
            if let Some(bias) = &shared.bias {
                x = x + bias.wide(simd, channel);
            }
            if let Some((activation, output)) = gating {
                x = gate(x, activation, output.streamed(simd, at));
            }
            if let Some(other) = add {
                x = x + other.streamed(simd, at);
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
                    integers.to_float()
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
                    codes
                }
            };

            if half > 0 {
                let other = match &shared.against {
                    Some((other, centre)) => other.streamed(simd, at) - centre.wide(simd, channel),
                    None => codes,
                };
                (Wide::load(simd, &sums[channel..]) + codes).store(&mut sums[channel..]);
                codes.mul_add(other, Wide::load(simd, &products[channel..])).store(&mut products[channel..]);
            }
            at += lanes;
            channel += advance;
            channel -= if channel >= channels { channels } else { 0 };
        }
        (self.exact, self.rounded) = (exact, rounded_extremes);
    }
}

impl<S: Simd> Sink<'_, S> {
    /// The memory that writing a part of the output will touch.
    pub fn stretches(&self, part: &Rectangle) -> [Stretch; 4] {
        let Shared { gate, add, against, output, rounder, .. } = self.shared;
        let [gate, add, against] = [gate.map(|gate| gate.1), *add, against.as_ref().map(|against| against.0)]
            .map(|source| source.map(|source| source.codes.stretch(part.clone())));
        let output = output.as_ref().map(|output| match rounder.carrier {
            Carrier::F32 => Stretch::new::<f32>(output.target.address(), part.clone()),
            _ => Stretch::new::<i16>(output.target.address(), part.clone()),
        });
        [output, against, add, gate].map(Option::unwrap_or_default)
    }

    /// Writes a part of the output. Its rows lie `pitch` apart in `values`, which is left in disorder.
    pub fn write_rows(
        &mut self,
        Rectangle { rows, columns, width }: Rectangle,
        values: &mut [u32],
        pitch: usize,
        factor: f32,
    ) {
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
}
