//! Kernels that work along one row at a time: softmax, layer norm and the loss's logarithm.
//!
//! Half a warp takes a row, so each of its threads holds one of a row sum's partial sums.

use cubecl::prelude::*;

use super::activation::exp_of_negative;
use super::block::Block;
use super::exact::*;
use super::logarithm::{loss_exp, loss_log};
use super::ptx::*;
use super::record::{is, record, tags};
use super::sink::{Sink, Store};
use super::source::Source;

pub const ROW_THREADS: u32 = crate::engine::order::PARTIAL_SUMS as u32;
const LEVELS: u32 = ROW_THREADS.ilog2();
const LOWEST_BITS: u32 = f32::NEG_INFINITY.to_bits();
/// So many of a thread's values are loaded before the first is needed.
const LOADS_AT_ONCE: usize = 4;
const STEP: u32 = ROW_THREADS * LOADS_AT_ONCE as u32;

tags!(
    SOFTMAX,
    SOFTMAX_BACKWARD,
    LOG_SOFTMAX,
    LAYER_NORM,
    LAYER_NORM_BACKWARD,
    /// The result has two values for each row: its mean, and 1 / √(variance + ε).
    NORMALIZERS,
);

record! {
    Rows {
        varying {
            x: Source,
            delta: Source,
            gain: Source,
            offset: Source,
            store: Store,
        }
        fixed {
            formula: u32,
            rows: u32,
            width: u32,
            /// Whether row i of each square has only i + 1 values that are not masked.
            is_causal: bool,
            epsilon: f32,
        }
    }
}

/// One row, and what has been found out about it so far.
#[derive(CubeType)]
struct Row {
    start: u32,
    len: u32,
    /// Its mean, or its largest value.
    centre: f32,
    /// What its centred values or their exponentials are multiplied by, or the logarithm of the sum of those.
    normalizer: f32,
    /// The means of a layer norm's g and g · n, or a softmax's Σ p · δ.
    mean_delta: f32,
    mean_product: f32,
}

/// What a pass along a row takes of each value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Term {
    Value,
    CentredSquare,
    Exponential,
    TimesDelta,
    ScaledDelta,
    ScaledDeltaTimesNormalized,
}

/// The operands at one position.
#[derive(CubeType)]
struct Operands {
    x: Array<f32>,
    delta: Array<f32>,
    gain: Array<f32>,
}

#[cube]
impl Row {
    fn normalized(&self, x: f32) -> f32 {
        times(minus(x, self.centre), self.normalizer)
    }

    fn term(&self, x: f32, delta: f32, gain: f32, #[comptime] term: Term) -> f32 {
        match term {
            Term::Value => x,
            Term::CentredSquare => times(minus(x, self.centre), minus(x, self.centre)),
            Term::Exponential => exp_of_negative(minus(x, self.centre)),
            Term::TimesDelta => times(x, delta),
            Term::ScaledDelta => times(delta, gain),
            Term::ScaledDeltaTimesNormalized => times(times(delta, gain), self.normalized(x)),
        }
    }
}

#[cube]
impl Rows {
    /// This thread's next operands, from `column` on. Beyond the row's end it has the row's last ones again.
    fn load(&self, row: &Row, column: u32) -> Operands {
        let mut x = Array::<f32>::new(LOADS_AT_ONCE);
        let mut delta = Array::<f32>::new(LOADS_AT_ONCE);
        let mut gain = Array::<f32>::new(LOADS_AT_ONCE);
        for next in 0..LOADS_AT_ONCE {
            let place = (column + next as u32 * ROW_THREADS).min(row.len - 1);
            x[next] = self.x.value(row.start + place);
            delta[next] = self.delta.value(row.start + place);
            gain[next] = self.gain.value(place);
        }
        Operands { x, delta, gain }
    }

    fn sum(&self, row: &Row, #[comptime] term: Term) -> f32 {
        let mut sum = 0.0f32;
        let mut column = UNIT_POS_X % ROW_THREADS;
        while column < row.len {
            let operands = self.load(row, column);
            for next in 0..LOADS_AT_ONCE {
                let value = row.term(operands.x[next], operands.delta[next], operands.gain[next], term);
                sum = plus(sum, select(column + next as u32 * ROW_THREADS < row.len, value, 0.0f32));
            }
            column += STEP;
        }
        for level in 0..LEVELS {
            sum = plus(sum, from_bits(exchange(bits(sum), ROW_THREADS >> (level + 1))));
        }
        sum
    }

    fn mean(&self, row: &Row, #[comptime] term: Term) -> f32 {
        over(self.sum(row, term), self.width as f32)
    }

    /// It passes over a NaN, which reaches the whole row through a sum instead.
    fn largest(&self, row: &Row) -> f32 {
        let mut largest = from_bits(LOWEST_BITS);
        let mut column = UNIT_POS_X % ROW_THREADS;
        while column < row.len {
            let operands = self.load(row, column);
            for next in 0..LOADS_AT_ONCE {
                largest = greater_number(largest, operands.x[next]);
            }
            column += STEP;
        }
        for level in 0..LEVELS {
            largest = greater_number(largest, from_bits(exchange(bits(largest), 1u32 << level)));
        }
        largest
    }

    /// The sum is one chain in float64. The threads share its exponentials, and each then adds all of them.
    fn log_of_total(&self, row: &Row) -> f32 {
        let own = UNIT_POS_X % ROW_THREADS;
        let mut total = 0.0f64;
        let mut first = 0u32;
        while first < self.width {
            let power =
                loss_exp(minus(self.x.value(row.start + (first + own).min(self.width - 1)), row.centre));
            let term = bits(select(first + own < self.width, power, 0.0f32));
            for other in 0..ROW_THREADS {
                total = plus64(total, from_bits(value_of_lane(term, warp_lane() - own + other)) as f64);
            }
            first += ROW_THREADS;
        }
        loss_log(total) as f32
    }

    fn survey(&self, row: &mut Row) {
        if is(self.formula, SOFTMAX) {
            row.centre = self.largest(&*row);
            row.normalizer = over(1.0f32, self.sum(&*row, Term::Exponential));
        } else if is(self.formula, SOFTMAX_BACKWARD) {
            row.mean_delta = self.sum(&*row, Term::TimesDelta);
        } else if is(self.formula, LOG_SOFTMAX) {
            row.centre = self.largest(&*row);
            row.normalizer = self.log_of_total(&*row);
        } else {
            row.centre = self.mean(&*row, Term::Value);
            row.normalizer = over(1.0f32, root(plus(self.mean(&*row, Term::CentredSquare), self.epsilon)));
            if is(self.formula, LAYER_NORM_BACKWARD) {
                row.mean_delta = self.mean(&*row, Term::ScaledDelta);
                row.mean_product = self.mean(&*row, Term::ScaledDeltaTimesNormalized);
            }
        }
    }

    fn result(&self, row: &Row, column: u32, x: f32, delta: f32, gain: f32) -> f32 {
        if is(self.formula, SOFTMAX) {
            times(row.term(x, delta, gain, Term::Exponential), row.normalizer)
        } else if is(self.formula, SOFTMAX_BACKWARD) {
            times(x, minus(delta, row.mean_delta))
        } else if is(self.formula, LOG_SOFTMAX) {
            minus(minus(x, row.centre), row.normalizer)
        } else if is(self.formula, LAYER_NORM) {
            mul_add(row.normalized(x), gain, self.offset.value(column))
        } else if is(self.formula, LAYER_NORM_BACKWARD) {
            let centred = minus(times(delta, gain), row.mean_delta);
            times(minus(centred, times(row.normalized(x), row.mean_product)), row.normalizer)
        } else {
            select(column == 0, row.centre, row.normalizer)
        }
    }

    /// A job has half a warp for every row.
    pub fn run(&self, block: &Block) {
        let own_row = block.thread() / ROW_THREADS;
        // Spare threads survey the last row, since whole warps exchange their sums.
        let index = own_row.min(self.rows - 1);
        let mut row = Row {
            start: index * self.width,
            len: select(self.is_causal, index % self.width + 1, self.width),
            centre: 0.0f32,
            normalizer: 0.0f32,
            mean_delta: 0.0f32,
            mean_product: 0.0f32,
        };
        self.survey(&mut row);

        let mut sink = Sink::new(block, 1usize);
        let results = select(own_row < self.rows, self.store.channels, 0u32);
        let mut first = UNIT_POS_X % ROW_THREADS;
        while first < results {
            let operands = self.load(&row, first);
            for next in 0..LOADS_AT_ONCE {
                let column = first + next as u32 * ROW_THREADS;
                if column < results {
                    let value = self.result(
                        &row,
                        column,
                        operands.x[next],
                        operands.delta[next],
                        operands.gain[next],
                    );
                    let is_masked = self.is_causal & (column >= row.len);
                    sink.write_one(&self.store, index * results + column, select(is_masked, 0.0f32, value));
                }
            }
            first += STEP;
        }
        sink.finish(&self.store, block);
    }
}

record! {
    /// The partial sums of a layer norm's parameter gradients. A thread takes one channel of one split.
    NormGradients {
        varying {
            x: Source,
            delta: Source,
            /// From a job of [`NORMALIZERS`].
            normalizers: u64,
            gain_sums: u64,
            offset_sums: u64,
        }
        fixed {
            tokens: u32,
            channels: u32,
            splits: u32,
            split_tokens: u32,
        }
    }
}

const TOKENS_AT_ONCE: usize = 16;

#[cube]
impl NormGradients {
    fn normalized(&self, token: u32, channel: u32) -> f32 {
        let normalizer = element(self.normalizers, token, 8u64);
        let centred = minus(self.x.value(token * self.channels + channel), load_f32(normalizer));
        times(centred, load_f32(normalizer + 4u64))
    }

    pub fn run(&self, block: &Block) {
        let index = block.thread();
        if index < self.splits * self.channels {
            let channel = index % self.channels;
            let mut first = index / self.channels * self.split_tokens;
            let end = (first + self.split_tokens).min(self.tokens);
            let mut gain = 0.0f32;
            let mut offset = 0.0f32;
            while first < end {
                let mut normalized = Array::<f32>::new(TOKENS_AT_ONCE);
                let mut deltas = Array::<f32>::new(TOKENS_AT_ONCE);
                for next in 0..TOKENS_AT_ONCE {
                    let token = (first + next as u32).min(end - 1);
                    normalized[next] = self.normalized(token, channel);
                    deltas[next] = self.delta.value(token * self.channels + channel);
                }
                for next in 0..TOKENS_AT_ONCE {
                    let is_token = first + (next as u32) < end;
                    gain = select(is_token, mul_add(deltas[next], normalized[next], gain), gain);
                    offset = select(is_token, plus(deltas[next], offset), offset);
                }
                first += comptime!(TOKENS_AT_ONCE as u32);
            }
            store_f32(element(self.gain_sums, index, 4u64), gain);
            store_f32(element(self.offset_sums, index, 4u64), offset);
        }
    }
}
