//! Convolutions with groups, one thread to a sum. Their groups are mostly too narrow for a tile.

use cubecl::prelude::*;

use super::block::{Block, even_part};
use super::chains::Chains;
use super::exact::*;
use super::patches::{NOWHERE, Patches};
use super::product::Scale;
use super::ptx::{element, store_f32, store_u64, wide_mul_add};
use super::record::record;
use super::sink::{Sink, Store};
use super::source::{Source, filled};

const CHAIN_TERMS: u32 = crate::engine::order::CHAIN_TERMS as u32;

/// A sum of products of codes: exact, and as float chains that are added in order. A kernel uses one or the other.
#[derive(CubeType)]
struct Sum {
    exact: i64,
    chain: f32,
    total: f32,
}

#[cube]
impl Sum {
    fn starting_at(total: f32) -> Sum {
        Sum { exact: 0i64, chain: 0.0f32, total }
    }

    fn include(&mut self, a: f32, b: f32, is_exact: bool) {
        if is_exact {
            self.exact = wide_mul_add(round_to_int(a), round_to_int(b), self.exact);
        } else {
            self.chain = mul_add(a, b, self.chain);
        }
    }

    fn end_chain(&mut self) {
        self.total = plus(self.total, self.chain);
        self.chain = 0.0f32;
    }
}

#[cube]
fn code_or_zero(source: &Source, position: u32) -> f32 {
    let mut code = 0.0f32;
    if position != NOWHERE {
        code = source.code(position);
    }
    code
}

record! {
    /// A convolution of `source`, or the input gradient if that is a delta.
    GroupedConv {
        varying {
            source: Source,
            /// With all the source's channels.
            patches: Patches,
            filter: Source,
            scale: Scale,
            store: Store,
        }
        fixed {
            is_backward: bool,
            is_exact: bool,
            is_depthwise: bool,
            /// Whether taps that find no value give no terms, as in a linear layer's input gradient.
            skips_padding: bool,
            taps: u32,
            groups: u32,
            /// So many groups are summed as one dense convolution.
            bundle_groups: u32,
        }
    }
}

#[cube]
impl GroupedConv {
    fn has_terms(&self, pixel: u32, tap: u32) -> bool {
        let patches = &self.patches;
        let row = pixel / patches.across.pixels % patches.down.pixels;
        let tap_row = tap / patches.taps_across;
        let is_stepped_over = patches.down.steps_over(row, tap_row)
            | patches.across.steps_over(pixel % patches.across.pixels, tap % patches.taps_across);
        let lacks_row = patches.down.index(row, tap_row, patches.has_spacing) >= patches.down.len;
        let lacks_pixel = patches.locate(0u32, pixel, tap * patches.channels) == NOWHERE;
        !(is_stepped_over | (self.is_depthwise & lacks_row) | (self.skips_padding & lacks_pixel))
    }

    /// The weight that joins a channel of the source to one of the result. It is zero between two groups.
    fn weight(&self, tap: u32, summed: u32, channel: u32) -> f32 {
        let input = select(self.is_backward, channel, summed);
        let output = select(self.is_backward, summed, channel);
        let inputs = select(self.is_backward, self.store.channels, self.patches.channels);
        let outputs = select(self.is_backward, self.patches.channels, self.store.channels);
        let group_inputs = inputs / self.groups;
        let position = (tap * group_inputs + input % group_inputs) * outputs + output;
        let is_joined = input / group_inputs == output / (outputs / self.groups);
        code_or_zero(&self.filter, select(is_joined, position, NOWHERE))
    }

    fn count_taps(&self, pixel: u32) -> u32 {
        let mut count = 0u32;
        let mut tap = 0u32;
        while tap < self.taps {
            count += select(self.has_terms(pixel, tap), 1u32, 0u32);
            tap += 1;
        }
        count
    }

    fn sum(&self, pixel: u32, channel: u32) -> f32 {
        let group_len = self.patches.channels / self.groups;
        let first_group =
            channel / (self.store.channels / self.groups) / self.bundle_groups * self.bundle_groups;
        let first = first_group * group_len;
        let end = (first_group + self.bundle_groups).min(self.groups) * group_len;
        let mut terms = 0u32;
        if !self.is_exact & !self.is_depthwise {
            terms = self.count_taps(pixel) * (end - first);
        }
        let chains = ((terms + CHAIN_TERMS - 1) / CHAIN_TERMS).max(1u32);

        let mut sum = Sum::starting_at(negative_zero());
        let mut term = 0u32;
        let mut chain = 1u32;
        let mut chain_end = even_part(1u32, terms, chains);
        let mut turn = 0u32;
        while turn < self.taps {
            let tap = select(self.is_backward & !self.is_depthwise, self.taps - 1 - turn, turn);
            let start = self.patches.locate(0u32, pixel, tap * self.patches.channels);
            let mut summed = select(self.has_terms(pixel, tap), first, end);
            while summed < end {
                let code = code_or_zero(&self.source, select(start == NOWHERE, NOWHERE, start + summed));
                sum.include(code, self.weight(tap, summed, channel), self.is_exact);
                summed += 1;
                term += 1;
                if (term == chain_end) & (chain < chains) {
                    sum.end_chain();
                    chain += 1;
                    chain_end = even_part(chain, terms, chains);
                }
            }
            turn += 1;
        }
        sum.end_chain();
        select(self.is_exact, sum.exact as f32, sum.total)
    }

    pub fn run(&self, block: &Block) {
        let channels = self.store.channels;
        let mut sink = Sink::new(block, 1usize);
        let mut position = block.thread();
        while position < self.patches.pixels * channels {
            let mut values = filled(self.sum(position / channels, position % channels), 1usize);
            self.scale.apply(&mut values, 1usize);
            sink.fetch_and_write(&self.store, position, &mut values);
            position += block.threads();
        }
        sink.finish(&self.store, block);
    }
}

record! {
    /// The partial sums of a filter's gradient. Its terms are the delta's pixels.
    GroupedFilterGradient {
        varying {
            x: Source,
            patches: Patches,
            delta: Source,
            chains: Chains,
            partial_sums: u64,
        }
        fixed {
            is_exact: bool,
            is_depthwise: bool,
            weights: u32,
            groups: u32,
            outputs: u32,
            slices: u32,
            /// The outputs before this one belong to whole bundles, which may have fewer slices than the last.
            last_bundle: u32,
            whole_bundle_slices: u32,
        }
    }
}

#[cube]
impl GroupedFilterGradient {
    fn sum(&self, slice: u32, weight: u32) -> Sum {
        let patches = &self.patches;
        let output = weight % self.outputs;
        let group_inputs = patches.channels / self.groups;
        let tap = weight / self.outputs / group_inputs;
        let input =
            output / (self.outputs / self.groups) * group_inputs + weight / self.outputs % group_inputs;
        let slices = select(output < self.last_bundle, self.whole_bundle_slices, self.slices);

        let mut sum = Sum::starting_at(select(self.is_depthwise, 0.0f32, negative_zero()));
        let mut chain = even_part(slice, self.chains.count, slices);
        let end_chain = even_part(slice + 1, self.chains.count, slices).min(self.chains.count);
        while chain < end_chain {
            let mut pixel = self.chains.start(chain, patches.pixels);
            let row = pixel / patches.across.pixels % patches.down.pixels;
            let has_row = patches.down.index(row, tap / patches.taps_across, false) < patches.down.len;
            let end = self.chains.start(chain + 1, patches.pixels).min(patches.pixels);
            while (pixel < end) & (has_row | !self.is_depthwise) {
                let x = code_or_zero(&self.x, patches.locate(0u32, pixel, tap * patches.channels + input));
                sum.include(x, self.delta.code(pixel * self.outputs + output), self.is_exact);
                pixel += 1;
            }
            sum.end_chain();
            chain += 1;
        }
        sum
    }

    pub fn run(&self, block: &Block) {
        let mut index = block.thread();
        while index < self.slices * self.weights {
            let sum = self.sum(index / self.weights, index % self.weights);
            if self.is_exact {
                store_u64(element(self.partial_sums, index, 8u64), sum.exact as u64);
            } else {
                store_f32(element(self.partial_sums, index, 4u64), sum.total);
            }
            index += block.threads();
        }
    }
}
