//! Channel sums of floats: chains of pixels in float32, and then a binary tree in float64.
//!
//! A block adds up a power of two of the tree's nodes, and a job is repeated until one node is left. Missing nodes are −0,
//! which changes no sum. A node is the sums of each channel's values, and then those of its products.

use cubecl::prelude::*;

use super::block::{Block, Sweep};
use super::exact::*;
use super::ptx::*;
use super::record::record;
use super::source::Source;
use crate::engine::order::CHAIN_PIXELS;

/// The nodes that each thread adds up, if they are chains and if they are an earlier job's results.
pub const OWN_CHAINS: usize = 4;
pub const OWN_NODES: usize = 16;
pub const SHARED_BYTES: u32 = 2 * 8 * THREADS;
const PIXELS: u32 = CHAIN_PIXELS as u32;

record! {
    /// The sweep's rows are the threads, counted down all blocks.
    FloatSums {
        varying {
            /// Absent if the job takes `nodes`.
            x: Source,
            factor: Source,
            nodes: u64,
            output: u64,
            /// Both are 1 unless the job makes the root.
            value_scale: f64 => value_follows,
            product_scale: f64 => product_follows,
            sweep: Sweep,
        }
        fixed {
            /// The pixels of `x`, or the nodes.
            len: u32,
        }
    }
}

#[derive(CubeType)]
struct Node {
    values: f64,
    products: f64,
}

/// Adds up a power of two of sums.
#[cube]
fn tree(sums: &mut Array<f64>, #[comptime] count: usize) -> f64 {
    #[unroll]
    for level in 1..comptime!(count.ilog2() as usize + 1) {
        for node in 0..comptime!(count >> level) {
            sums[node] = plus64(sums[2 * node], sums[2 * node + 1]);
        }
    }
    sums[0usize]
}

#[cube]
impl FloatSums {
    fn chain(&self, chain: u32, channel: u32) -> Node {
        let first = chain * PIXELS;
        let mut codes = Array::<f32>::new(CHAIN_PIXELS);
        let mut factors = Array::<f32>::new(CHAIN_PIXELS);
        for pixel in 0..CHAIN_PIXELS {
            let position = (first + pixel as u32).min(self.len - 1) * self.sweep.width + channel;
            codes[pixel] = self.x.code(position);
            factors[pixel] = if self.factor.is_present { self.factor.code(position) } else { codes[pixel] };
        }
        let pivot = factors[0usize];
        let mut terms = 0.0f32;
        let mut products = 0.0f32;
        for pixel in 0..CHAIN_PIXELS {
            let other = minus(factors[pixel], pivot);
            let term = select(self.factor.is_present, codes[pixel], other);
            if first + (pixel as u32) < self.len {
                terms = plus(terms, term);
                products = mul_add(term, other, products);
            }
        }
        let pixels = (self.len - first).min(PIXELS) as f64;
        let with_pivots = plus64(terms as f64, times64(pixels, pivot as f64));
        let values = select(self.factor.is_present, terms as f64, with_pivots);
        let by_pivot = select(self.factor.is_present, terms as f64, plus64(terms as f64, with_pivots));
        let is_missing = first >= self.len;
        Node {
            values: select(is_missing, negative_zero64(), values),
            products: select(
                is_missing,
                negative_zero64(),
                plus64(products as f64, times64(pivot as f64, by_pivot)),
            ),
        }
    }

    fn earlier_sum(&self, node: u32, part: u32, channel: u32) -> f64 {
        let position = (2 * node.min(self.len - 1) + part) * self.sweep.width + channel;
        select(node < self.len, from_bits64(load_u64(element(self.nodes, position, 8u64))), negative_zero64())
    }

    fn own_node(&self, row: u32, channel: u32, #[comptime] count: usize) -> Node {
        let mut values = Array::<f64>::new(count);
        let mut products = Array::<f64>::new(count);
        for own in 0..count {
            let node = row * comptime!(count as u32) + own as u32;
            if comptime!(count == OWN_CHAINS) {
                let chain = self.chain(node, channel);
                values[own] = chain.values;
                products[own] = chain.products;
            } else {
                values[own] = self.earlier_sum(node, 0u32, channel);
                products[own] = self.earlier_sum(node, 1u32, channel);
            }
        }
        Node { values: tree(&mut values, count), products: tree(&mut products, count) }
    }

    /// `count` is [`OWN_CHAINS`] or [`OWN_NODES`].
    pub fn run(&self, block: &Block, #[comptime] count: usize) {
        let walk = self.sweep.walk(block, 1usize);
        let across = self.sweep.threads_across;
        let node = self.own_node(walk.first_row, walk.column.min(self.sweep.width - 1), count);
        let mut values = node.values;
        let mut products = node.products;
        let own = block.shared + UNIT_POS_X * 16;
        let mut distance = across;
        while distance < THREADS {
            let place = UNIT_POS_X % (2 * distance) - UNIT_POS_X % across;
            if place == distance {
                share_u64(own, bits64(values));
                share_u64(own + 8, bits64(products));
            }
            sync_cube();
            if place == 0 {
                values = plus64(values, from_bits64(shared_u64(own + distance * 16)));
                products = plus64(products, from_bits64(shared_u64(own + distance * 16 + 8)));
            }
            distance *= 2;
        }
        if (UNIT_POS_X < across) & (walk.column < self.sweep.width) {
            let position = block.index / self.sweep.blocks_across * 2 * self.sweep.width + walk.column;
            store_u64(element(self.output, position, 8u64), bits64(times64(values, self.value_scale)));
            let position = position + self.sweep.width;
            store_u64(element(self.output, position, 8u64), bits64(times64(products, self.product_scale)));
        }
    }
}
