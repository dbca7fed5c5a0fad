//! Kernels that take tokens or labels: embeddings, the loss, and their gradients.

use cubecl::prelude::*;

use super::block::Block;
use super::exact::*;
use super::logarithm::loss_exp;
use super::ptx::*;
use super::record::{is, record, tags};
use super::sink::{Sink, Store};
use super::source::Source;

pub const FAULT: u32 = 1;

record! {
    /// Whole numbers that must lie below a limit.
    Indices {
        varying {
            source: Source,
            /// A word that is raised to [`FAULT`] if one does not.
            fault: u64,
        }
        fixed {
            limit: u32,
        }
    }
}

#[cube]
impl Indices {
    fn at(&self, position: u32) -> u32 {
        let index = to_index(self.source.value(position));
        if index >= self.limit {
            raise_to(self.fault, FAULT);
        }
        index.min(self.limit - 1)
    }
}

tags!(EMBEDDING, TOKEN_GRADIENT, POSITION_GRADIENT, LOSS, LOSS_GRADIENT);

record! {
    Lookup {
        varying {
            indices: Indices,
            /// The table of tokens, its delta, or the log-probabilities.
            x: Source,
            positions: Source,
            /// From a job of [`Links`].
            links: u64,
            loss_scale: f32,
            store: Store,
        }
        fixed {
            formula: u32,
            len: u32,
            /// The tokens of the batch and of a window, the values of each, and the entries of `positions`.
            tokens: u32,
            window: u32,
            channels: u32,
            known_positions: u32,
        }
    }
}

#[cube]
impl Lookup {
    fn embedding(&self, token: u32, channel: u32) -> f32 {
        let of_token = self.x.value(channel * self.indices.limit + self.indices.at(token));
        plus(of_token, self.positions.value(channel * self.known_positions + token % self.window))
    }

    /// One chain in float64, over the tokens that use this entry.
    fn table_gradient(&self, channel: u32, entry: u32) -> f32 {
        let mut sum = 0.0f64;
        let mut token = select(entry < self.window, entry, self.tokens);
        if is(self.formula, TOKEN_GRADIENT) {
            token = load_u32(element(self.links, entry, 4u64));
        }
        while token < self.tokens {
            sum = plus64(sum, self.x.value(token * self.channels + channel) as f64);
            if is(self.formula, TOKEN_GRADIENT) {
                token = load_u32(element(self.links, self.store.channels + token, 4u64));
            } else {
                token += self.window;
            }
        }
        sum as f32
    }

    fn value(&self, position: u32) -> f32 {
        let row = position / self.store.channels;
        let column = position % self.store.channels;
        if is(self.formula, EMBEDDING) {
            self.embedding(row, column)
        } else if is(self.formula, LOSS) {
            negated(self.x.value(position * self.channels + self.indices.at(position)))
        } else if is(self.formula, LOSS_GRADIENT) {
            let target = select(column == self.indices.at(row), 1.0f32, 0.0f32);
            times(minus(loss_exp(self.x.value(position)), target), self.loss_scale)
        } else {
            self.table_gradient(row, column)
        }
    }

    pub fn run(&self, block: &Block) {
        let mut sink = Sink::new(block, 1usize);
        let mut position = block.thread();
        while position < self.len {
            sink.write_one(&self.store, position, self.value(position));
            position += block.threads();
        }
        sink.finish(&self.store, block);
    }
}

record! {
    /// Links the tokens that use each entry of a table. The result has each entry's first token, and then each token's
    /// next. The last one's next is `tokens`.
    Links {
        varying {
            indices: Indices,
            output: u64,
        }
        fixed {
            tokens: u32,
        }
    }
}

#[cube]
impl Links {
    /// A warp looks for one link at a time.
    pub fn run(&self, block: &Block) {
        let entries = self.indices.limit;
        let mut link = block.thread() / WARP_THREADS;
        while link < entries + self.tokens {
            let mut entry = link;
            let mut first = 0u32;
            if link >= entries {
                entry = self.indices.at(link - entries);
                first = link - entries + 1;
            }
            let mut found = self.tokens;
            while first < found {
                let token = first + warp_lane();
                let is_match = self.indices.at(token.min(self.tokens - 1)) == entry;
                found = warp_min(select(is_match, token, self.tokens).min(self.tokens));
                first += WARP_THREADS;
            }
            if warp_lane() == 0 {
                store_u32(element(self.output, link, 4u64), found);
            }
            link += block.threads() / WARP_THREADS;
        }
    }
}
