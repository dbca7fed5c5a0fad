//! An affine function for each channel: batch norm, its gradient, and the scaling of inputs.
//!
//! Each block works out its own channels' functions from the sums, so no kernel comes between a tensor and its norm.

use cubecl::prelude::*;

use super::block::{Block, Sweep};
use super::channels::{Moments, Sums};
use super::exact::*;
use super::ptx::{THREADS, share_f32, shared_f32};
use super::record::record;
use super::sink::{Sink, Store};
use super::source::{Source, empty_words};

/// Where each vector lies in shared memory.
const CENTRES: u32 = 0;
const GAINS: u32 = 4 * THREADS;
const OFFSETS: u32 = 8 * THREADS;
const DELTA_GAINS: u32 = 12 * THREADS;
pub const SHARED_BYTES: u32 = 16 * THREADS;

record! {
    /// gain · (x − centre) + offset, and with a delta, that plus delta_gain · delta.
    Normalize {
        varying {
            x: Source,
            delta: Source,
            centre: Source,
            gain: Source,
            offset: Source,
            delta_gain: Source,
            moments: Moments,
            /// Σδ and Σ δ · x.
            delta_sums: Sums,
            sweep: Sweep,
            store: Store,
        }
        fixed {
            /// If so, `gain` is γ and `offset` is β, and the functions follow from those and from the sums.
            is_batch_norm: bool,
        }
    }
}

#[cube]
fn own_lanes(vector: u32, #[comptime] lanes: usize) -> Array<f32> {
    let mut values = Array::<f32>::new(lanes);
    for lane in 0..lanes {
        values[lane] = shared_f32(vector + lane as u32 * 4);
    }
    values
}

#[cube]
impl Normalize {
    /// Puts one channel's function into shared memory at `own`.
    fn prepare(&self, channel: u32, own: u32) {
        let mut gain = self.gain.value(channel);
        let mut offset = self.offset.value(channel);
        let mut centre = self.centre.value(channel);
        let mut delta_gain = self.delta_gain.value(channel);
        if self.is_batch_norm & self.delta.is_present {
            let of_delta = self.delta_sums.of(channel);
            let moments = self.moments.of(channel);
            let inverse_deviation = self.moments.inverse_deviation(&moments);
            let centred = self.moments.centred_products(&moments, &self.delta_sums, &of_delta);
            let gamma_gradient = times(centred, inverse_deviation);
            let count = self.moments.count as f32;
            centre = moments.mean;
            delta_gain = times(gain, inverse_deviation);
            gain = times(over(times(negated(delta_gain), gamma_gradient), count), inverse_deviation);
            offset = over(times(negated(delta_gain), self.delta_sums.values(&of_delta)), count);
        } else if self.is_batch_norm {
            let moments = self.moments.of(channel);
            centre = moments.mean;
            gain = times(gain, self.moments.inverse_deviation(&moments));
        }
        share_f32(own + CENTRES, centre);
        share_f32(own + GAINS, gain);
        share_f32(own + OFFSETS, offset);
        share_f32(own + DELTA_GAINS, delta_gain);
    }

    fn fetch(
        &self,
        position: u32,
        x_words: &mut Array<u32>,
        delta_words: &mut Array<u32>,
        sink: &mut Sink,
        #[comptime] lanes: usize,
    ) {
        self.x.fetch(position, x_words, lanes);
        self.delta.fetch(position, delta_words, lanes);
        sink.fetch(&self.store, position);
    }

    /// Each row's loads start before the row before it is computed, and the first row's before the functions are.
    pub fn run(&self, block: &Block, #[comptime] lanes: usize) {
        let walk = self.sweep.walk(block, lanes);
        let mut sink = Sink::new(block, lanes);
        let mut x_words = empty_words(lanes);
        let mut delta_words = empty_words(lanes);
        let mut row = walk.first_row;
        if row < walk.end_row {
            self.fetch(
                row * self.sweep.width + walk.column,
                &mut x_words,
                &mut delta_words,
                &mut sink,
                lanes,
            );
        }

        if UNIT_POS_X < self.sweep.threads_across * comptime!(lanes as u32) {
            self.prepare(
                (walk.block_column + UNIT_POS_X) % self.store.channels,
                block.shared + UNIT_POS_X * 4,
            );
        }
        sync_cube();
        let own = block.shared + (walk.column - walk.block_column) * 4;
        let centres = own_lanes(own + CENTRES, lanes);
        let gains = own_lanes(own + GAINS, lanes);
        let offsets = own_lanes(own + OFFSETS, lanes);
        let delta_gains = own_lanes(own + DELTA_GAINS, lanes);

        while row < walk.end_row {
            let position = row * self.sweep.width + walk.column;
            let mut values = self.x.values_in(&x_words, lanes);
            let deltas = self.delta.values_in(&delta_words, lanes);
            sink.advance();
            row += walk.row_step;
            if row < walk.end_row {
                self.fetch(
                    row * self.sweep.width + walk.column,
                    &mut x_words,
                    &mut delta_words,
                    &mut sink,
                    lanes,
                );
            }
            for lane in 0..lanes {
                values[lane] = mul_add(minus(values[lane], centres[lane]), gains[lane], offsets[lane]);
                if self.delta.is_present {
                    values[lane] = mul_add(deltas[lane], delta_gains[lane], values[lane]);
                }
            }
            sink.write(&self.store, position, &mut values);
        }
        let columns = self.sweep.width - walk.block_column;
        sink.finish_with_sums(&self.store, block, self.sweep.threads_across, walk.block_column, columns);
    }
}
