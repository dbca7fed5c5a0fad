//! The epilogue: one thread's way from float32 results to stored codes, a report and exact channel sums.

use cubecl::prelude::*;

use super::activation::Function;
use super::block::Block;
use super::exact::*;
use super::ptx::*;
use super::record::{is, record, tags};
use super::report::{CLIPPED, COUNTS, IN_TOP_BIT, NONZERO, OVERFLOWED, Seen, ZEROED, one_if};
use super::round::{Rounder, STOCHASTIC, nearest_between};
use super::source::{BF16, F16, F32, I16, OCTET, Source, empty_words, mantissa};

/// The places of a store's maxima. As unsigned integers negative floats are greatest, and as signed ones positive floats
/// are. Either way NaN beats infinity.
pub const LEAST_VALUE: usize = 0;
pub const GREATEST_VALUE: usize = 1;
/// These are taken only with stochastic rounding, where they do not follow from the values'.
pub const LEAST_CODE: usize = 2;
pub const GREATEST_CODE: usize = 3;

/// The shared memory for adding up channel sums: every thread's products and values, and then a block's totals.
const VALUES_OFFSET: u32 = THREADS * OCTET as u32 * 8;
const TOTALS_OFFSET: u32 = VALUES_OFFSET + THREADS * OCTET as u32 * 4;
pub const SUMS_BYTES: u32 = TOTALS_OFFSET + 2 * THREADS * 8;

/// The selectors that join the low halves of two words.
pub const LOW_HALVES: u32 = 0x5410;

tags!(
    /// Nothing is rounded.
    UNROUNDED,
    /// One instruction rounds to the nearest number of the carrier.
    TO_CARRIER,
    /// A few round to the nearest mantissa of up to 16 bits.
    TO_MANTISSA,
    /// Any format and rounding.
    TO_GRID,
);

record! {
    /// An [`Epilogue`](crate::engine::Epilogue).
    Store {
        varying {
            /// Zero in a measuring pass.
            output: u64,
            report: u64,
            /// Σv for each channel, and then Σv² or Σ v · x.
            sums: u64,
            inverse_scale: f32 => scale_follows,
            has_counts: bool,
            bias: Source,
            addend: Source,
            /// The output of the function whose derivative is applied.
            activated: Source,
            /// The x of Σ v · x.
            factor: Source,
            differentiated: Function,
            activation: Function,
            rounder: Rounder,
        }
        fixed {
            carrier: u32,
            path: u32,
            channels: u32,
            has_sums: bool,
        }
    }
}

/// The words of the epilogue's tensors at one position.
#[derive(CubeType)]
pub struct Operands {
    addend: Array<u32>,
    pub activated: Array<u32>,
    factor: Array<u32>,
}

#[cube]
impl Operands {
    fn new(#[comptime] lanes: usize) -> Operands {
        Operands { addend: empty_words(lanes), activated: empty_words(lanes), factor: empty_words(lanes) }
    }
}

/// A thread that takes channel sums must keep its channels.
#[derive(CubeType)]
pub struct Sink {
    pub current: Operands,
    next: Operands,
    seen: Seen,
    value_sums: Array<i32>,
    product_sums: Array<i64>,
    #[cube(comptime)]
    lanes: usize,
}

#[cube]
impl Sink {
    pub fn new(block: &Block, #[comptime] lanes: usize) -> Sink {
        let mut value_sums = Array::<i32>::new(lanes);
        let mut product_sums = Array::<i64>::new(lanes);
        for lane in 0..lanes {
            value_sums[lane] = 0i32;
            product_sums[lane] = 0i64;
        }
        Sink {
            current: Operands::new(lanes),
            next: Operands::new(lanes),
            seen: Seen::new(block),
            value_sums,
            product_sums,
            lanes,
        }
    }

    /// Starts loading the operands of a later write.
    pub fn fetch(&mut self, store: &Store, position: u32) {
        store.addend.fetch(position, &mut self.next.addend, self.lanes);
        store.activated.fetch(position, &mut self.next.activated, self.lanes);
        store.factor.fetch(position, &mut self.next.factor, self.lanes);
    }

    /// Makes the fetched operands those of the next write.
    pub fn advance(&mut self) {
        for index in 0..self.lanes {
            self.current.addend[index] = self.next.addend[index];
            self.current.activated[index] = self.next.activated[index];
            self.current.factor[index] = self.next.factor[index];
        }
    }

    /// Takes `values` through every stage, with operands that were fetched before.
    pub fn write(&mut self, store: &Store, position: u32, values: &mut Array<f32>) {
        self.apply_stages(store, position, values);
        for lane in 0..self.lanes {
            self.seen.raise(LEAST_VALUE, bits(values[lane]));
            self.seen.raise_signed(GREATEST_VALUE, bits(values[lane]));
        }
        if store.has_counts {
            self.count(store, position, &*values);
        }
        let codes = self.round(store, position, &*values);
        if store.output != 0u64 {
            write_codes(store, position, &codes, self.lanes);
        }
        if store.has_sums {
            self.add_to_sums(store, &codes);
        }
    }

    /// The same, for a kernel that does not fetch ahead.
    pub fn fetch_and_write(&mut self, store: &Store, position: u32, values: &mut Array<f32>) {
        self.fetch(store, position);
        self.advance();
        self.write(store, position, values);
    }

    /// The same for a sink of one lane.
    pub fn write_one(&mut self, store: &Store, position: u32, value: f32) {
        let mut values = Array::<f32>::new(1usize);
        values[0usize] = value;
        self.fetch_and_write(store, position, &mut values);
    }

    fn apply_stages(&self, store: &Store, position: u32, values: &mut Array<f32>) {
        if store.bias.is_present {
            let bias = store.bias.codes(position % store.channels, self.lanes);
            for lane in 0..self.lanes {
                values[lane] = plus(values[lane], times(bias[lane], store.bias.scale));
            }
        }
        if store.addend.is_present {
            let addend = store.addend.values_in(&self.current.addend, self.lanes);
            for lane in 0..self.lanes {
                values[lane] = plus(values[lane], addend[lane]);
            }
        }
        if store.activated.is_present {
            let output = store.activated.values_in(&self.current.activated, self.lanes);
            for lane in 0..self.lanes {
                values[lane] = store.differentiated.derivative(values[lane], output[lane]);
            }
        }
        for lane in 0..self.lanes {
            values[lane] = store.activation.activate(values[lane]);
        }
    }

    /// Each lane's code as the carrier holds it. A mantissa keeps its sign in all 32 bits.
    fn round(&mut self, store: &Store, position: u32, values: &Array<f32>) -> Array<u32> {
        let mut codes = Array::<u32>::new(self.lanes);
        if is(store.path, TO_MANTISSA) {
            for lane in 0..self.lanes {
                let unrounded = times(values[lane], store.inverse_scale);
                codes[lane] = nearest_between(unrounded, store.rounder.lowest, store.rounder.highest);
            }
        } else if is(store.path, TO_GRID) {
            for lane in 0..self.lanes {
                let unrounded = times(values[lane], store.inverse_scale);
                let rounded = store.rounder.round_unbounded(unrounded, position + lane as u32);
                if is(store.rounder.rounding, STOCHASTIC) {
                    self.seen.raise(LEAST_CODE, bits(rounded));
                    self.seen.raise_signed(GREATEST_CODE, bits(rounded));
                }
                codes[lane] = in_carrier(store.rounder.bound(values[lane], rounded), store.carrier);
            }
        } else if is(store.path, TO_CARRIER) {
            for lane in 0..self.lanes {
                codes[lane] = in_carrier(times(values[lane], store.inverse_scale), store.carrier);
            }
        } else {
            for lane in 0..self.lanes {
                codes[lane] = bits(values[lane]);
            }
        }
        codes
    }

    fn count(&mut self, store: &Store, position: u32, values: &Array<f32>) {
        let rounder = &store.rounder;
        let mut counts = empty_words(COUNTS);
        for lane in 0..self.lanes {
            let value = values[lane];
            let unrounded = times(value, store.inverse_scale);
            let place = position + lane as u32;
            let rounded =
                if is(store.path, UNROUNDED) { value } else { rounder.round_unbounded(unrounded, place) };
            let doubled = plus(rounded, rounded);
            counts[NONZERO] += one_if(value != 0.0f32);
            counts[ZEROED] += one_if((value != 0.0f32) & (rounded == 0.0f32));
            counts[OVERFLOWED] += one_if((unrounded < rounder.range_start) | (rounder.range_end < unrounded));
            counts[CLIPPED] += one_if((rounded < rounder.lowest) | (rounder.highest < rounded));
            counts[IN_TOP_BIT] += one_if((doubled < rounder.lowest) | (rounder.highest < doubled));
        }
        for count in 0..COUNTS {
            self.seen.add(count, counts[count]);
        }
    }

    fn add_to_sums(&mut self, store: &Store, mantissas: &Array<u32>) {
        for lane in 0..self.lanes {
            let value = mantissas[lane] as i32;
            let factor = if store.factor.is_present { mantissa(&self.current.factor, lane) } else { value };
            self.value_sums[lane] += value;
            self.product_sums[lane] = wide_mul_add(value, factor, self.product_sums[lane]);
        }
    }

    /// Ends a job that takes no channel sums. Every thread must call it.
    pub fn finish(&self, store: &Store, block: &Block) {
        self.seen.report(block, store.report, store.has_counts);
    }

    /// Ends a job in whose blocks so many threads lie side by side. The block's first column is at the position `first`
    /// of some row, and it has `columns` of them. This overwrites the job's shared memory.
    pub fn finish_with_sums(
        &self,
        store: &Store,
        block: &Block,
        threads_across: u32,
        first: u32,
        columns: u32,
    ) {
        self.finish(store, block);
        if store.has_sums {
            self.total_sums(block.shared, threads_across);
            let column = UNIT_POS_X;
            if column < columns.min(threads_across * comptime!(self.lanes as u32)) {
                let channel = (first + column) % store.channels;
                for row in 0..2u32 {
                    let total = shared_u64(block.shared + TOTALS_OFFSET + (row * THREADS + column) * 8);
                    add_to(element(store.sums, row * store.channels + channel, 8u64), total);
                }
            }
        }
    }

    /// Leaves the block's two totals for each of its columns in shared memory. Warp i adds up every thread's lane i.
    fn total_sums(&self, shared: u32, threads_across: u32) {
        let lanes = comptime!(self.lanes as u32);
        for lane in 0..self.lanes {
            let slot = lane as u32 * THREADS + UNIT_POS_X;
            share_u64(shared + slot * 8, self.product_sums[lane] as u64);
            share_u32(shared + VALUES_OFFSET + slot * 4, self.value_sums[lane] as u32);
        }
        sync_cube();
        if warp() < lanes {
            let mut values = 0u64;
            let mut products = 0u64;
            for other in 0..WARPS {
                let slot = warp() * THREADS + other * WARP_THREADS + warp_lane();
                products += shared_u64(shared + slot * 8);
                values += ((shared_u32(shared + VALUES_OFFSET + slot * 4) as i32) as i64) as u64;
            }
            for level in 0..5u32 {
                let distance = 16u32 >> level;
                if distance >= threads_across {
                    values += exchange64(values, distance);
                    products += exchange64(products, distance);
                }
            }
            if warp_lane() < threads_across {
                let total = shared + TOTALS_OFFSET + (warp_lane() * lanes + warp()) * 8;
                share_u64(total, values);
                share_u64(total + THREADS * 8, products);
            }
        }
        sync_cube();
    }
}

/// The bits of the carrier's number that is nearest to `x`.
#[cube]
fn in_carrier(x: f32, carrier: u32) -> u32 {
    if is(carrier, I16) {
        round_to_int(x) as u32
    } else if is(carrier, F16) {
        to_half(x) as u32
    } else if is(carrier, BF16) {
        to_bfloat(x) as u32
    } else {
        bits(x)
    }
}

#[cube]
fn write_codes(store: &Store, position: u32, codes: &Array<u32>, #[comptime] lanes: usize) {
    if is(store.carrier, F32) {
        let address = element(store.output, position, 4u64);
        if comptime!(lanes == 1) {
            store_u32(address, codes[0usize]);
        } else {
            store_words(address, codes[0usize], codes[1usize], codes[2usize], codes[3usize]);
            store_words(address + 16u64, codes[4usize], codes[5usize], codes[6usize], codes[7usize]);
        }
    } else if comptime!(lanes == 1) {
        store_u16(element(store.output, position, 2u64), codes[0usize]);
    } else {
        let pairs = paired(codes);
        store_words(
            element(store.output, position, 2u64),
            pairs[0usize],
            pairs[1usize],
            pairs[2usize],
            pairs[3usize],
        );
    }
}

/// Packs an octet of 16-bit codes into four words.
#[cube]
pub fn paired(codes: &Array<u32>) -> Array<u32> {
    let mut pairs = Array::<u32>::new(4usize);
    for pair in 0..4usize {
        pairs[pair] = permute(codes[2 * pair], codes[2 * pair + 1], LOW_HALVES);
    }
    pairs
}
