//! Batch norm's arithmetic for each channel, step for step as `plain/batch_norm.rs` has it.

use cubecl::prelude::*;

use super::block::Block;
use super::exact::*;
use super::ptx::{element, load_u64};
use super::record::{is, record, tags};
use super::sink::{Sink, Store};
use super::source::Source;
use super::wide::Wide;

record! {
    /// [`ChannelSums`](crate::engine::ChannelSums): 64 bits for each channel's values, and then for its products.
    Sums {
        varying {
            address: u64,
            /// Float sums have had their scales applied.
            value_scale: f64 => value_follows,
            product_scale: f64 => product_follows,
        }
        fixed {
            is_exact: bool,
            channels: u32,
        }
    }
}

/// The bits of one channel's sums.
#[derive(CubeType)]
pub struct SumsOfChannel {
    values: u64,
    products: u64,
}

#[cube]
impl Sums {
    pub fn of(&self, channel: u32) -> SumsOfChannel {
        SumsOfChannel {
            values: load_u64(element(self.address, channel, 8u64)),
            products: load_u64(element(self.address, self.channels + channel, 8u64)),
        }
    }

    /// A sum, rounded once to float32.
    fn rounded(&self, sum: u64, scale: f64) -> f32 {
        if self.is_exact { scale_sum((sum as i64) as f32, scale) } else { from_bits64(sum) as f32 }
    }

    pub fn values(&self, sums: &SumsOfChannel) -> f32 {
        self.rounded(sums.values, self.value_scale)
    }
}

record! {
    /// [`Moments`](crate::engine::Moments). Those of a batch have no `mean`.
    Moments {
        varying {
            sums: Sums,
            mean: Source,
            variance: Source,
        }
        fixed {
            count: u32,
            epsilon: f32,
        }
    }
}

#[derive(CubeType)]
pub struct MomentsOfChannel {
    pub mean: f32,
    variance: f32,
    /// The bits of Σx.
    sum: u64,
}

/// Σ a · (b − mean(b)), from exact sums.
#[cube]
fn centred_product_sum(products: u64, sum_a: u64, sum_b: u64, count: u32) -> f64 {
    let numerator =
        Wide::product(count as i64, products as i64).less(&Wide::product(sum_a as i64, sum_b as i64));
    over64(numerator.to_float(), count as f64)
}

#[cube]
impl Moments {
    pub fn of(&self, channel: u32) -> MomentsOfChannel {
        let mut mean = 0.0f32;
        let mut variance = 0.0f32;
        let mut sum = 0u64;
        let size = self.count as f64;
        if self.mean.is_present {
            mean = self.mean.value(channel);
            variance = self.variance.value(channel);
        } else {
            let sums = self.sums.of(channel);
            sum = sums.values;
            if self.sums.is_exact {
                let spread = centred_product_sum(sums.products, sums.values, sums.values, self.count);
                mean = times64(over64((sums.values as i64) as f64, size), self.sums.value_scale) as f32;
                variance = times64(over64(spread, size), self.sums.product_scale) as f32;
            } else {
                let wide_mean = over64(from_bits64(sums.values), size);
                let difference =
                    minus64(over64(from_bits64(sums.products), size), times64(wide_mean, wide_mean));
                mean = wide_mean as f32;
                variance = select(difference < 0.0f64, 0.0f64, difference) as f32;
            }
        }
        MomentsOfChannel { mean, variance, sum }
    }

    /// 1 / √(variance + ε).
    pub fn inverse_deviation(&self, moments: &MomentsOfChannel) -> f32 {
        over(1.0f32, root(plus(moments.variance, self.epsilon)))
    }

    /// Σ δ · (x − mean), where `of_delta` are Σδ and Σ δ · x.
    pub fn centred_products(&self, moments: &MomentsOfChannel, sums: &Sums, of_delta: &SumsOfChannel) -> f32 {
        if sums.is_exact {
            let centred = centred_product_sum(of_delta.products, of_delta.values, moments.sum, self.count);
            times64(centred, sums.product_scale) as f32
        } else {
            let input_sum = if self.sums.is_exact {
                times64((moments.sum as i64) as f64, self.sums.value_scale)
            } else {
                from_bits64(moments.sum)
            };
            let of_mean = times64(over64(input_sum, self.count as f64), from_bits64(of_delta.values));
            minus64(from_bits64(of_delta.products), of_mean) as f32
        }
    }
}

tags!(GIVEN, VALUES, PRODUCTS, NORMALIZED_PRODUCTS, RUNNING_MEAN, RUNNING_VARIANCE);

record! {
    /// A [`ChannelVector`](crate::engine::ChannelVector), added to the sum of those before it.
    ChannelVector {
        varying {
            earlier: Source,
            /// A given vector, or a running one.
            given: Source,
            sums: Sums,
            moments: Moments,
            /// The weights of the running value and of the batch's.
            running_share: f64,
            batch_share: f64,
            store: Store,
        }
        fixed {
            kind: u32,
        }
    }
}

#[cube]
impl ChannelVector {
    fn running_average(&self, channel: u32, batch: f32) -> f32 {
        let kept = times64(self.running_share, self.given.value(channel) as f64);
        plus64(kept, times64(self.batch_share, batch as f64)) as f32
    }

    fn value(&self, channel: u32) -> f32 {
        if is(self.kind, GIVEN) {
            self.given.value(channel)
        } else if is(self.kind, VALUES) {
            self.sums.values(&self.sums.of(channel))
        } else if is(self.kind, PRODUCTS) {
            self.sums.rounded(self.sums.of(channel).products, self.sums.product_scale)
        } else {
            let moments = self.moments.of(channel);
            if is(self.kind, NORMALIZED_PRODUCTS) {
                let centred = self.moments.centred_products(&moments, &self.sums, &self.sums.of(channel));
                times(centred, self.moments.inverse_deviation(&moments))
            } else {
                self.running_average(
                    channel,
                    select(is(self.kind, RUNNING_MEAN), moments.mean, moments.variance),
                )
            }
        }
    }

    pub fn run(&self, block: &Block) {
        let mut sink = Sink::new(block, 1usize);
        let mut channel = block.thread();
        while channel < self.store.channels {
            let mut value = self.value(channel);
            if self.earlier.is_present {
                value = plus(self.earlier.value(channel), value);
            }
            sink.write_one(&self.store, channel, value);
            channel += block.threads();
        }
        sink.finish(&self.store, block);
    }
}
