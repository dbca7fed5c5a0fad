//! Taking per-channel sums of values while they are being stored.
//!
//! Each task keeps running sums in *slots*. A sequential pass over the output is read in steps of
//! [`MAX_WIDE_LANES`] positions, and a step that begins at channel c adds to the slots from c on, so slot s
//! belongs to channel s mod channels. A processor with narrower vectors takes a step in several parts,
//! but uses the same slots. That keeps the order of float sums the same on all of them.

use anyhow::{Result, bail};

use super::simd::{MAX_WIDE_LANES, Simd, Wide};
use super::source::{Codes, PerChannel, Source, streamed_mantissas};
use crate::engine::{ChannelSums, ExactSums, FloatSums, Reduction};
use crate::quant::StoreRequest;

/// Integer slots are 32 bits wide, and each term adds up to 16 bits, so they take this many steps.
pub const MOST_STEPS: usize = (1 << 16) - 1;
/// A product's bits from this one on are summed apart, since the sum of whole products wraps.
const HIGH_SHIFT: u32 = 16;
/// The rows of [`Slots`]: values, products, and the products' high bits.
const SLOT_ROWS: usize = 3;

/// A [`Reduction`] in the terms of vector instructions, which all tasks share. Without a factor, the products
/// are squares.
pub enum PreparedReduction<'a> {
    /// Integer sums of mantissas.
    Exact {
        factor: Option<&'a [i16]>,
    },
    Float {
        factor: Option<CentredFactor<'a>>,
    },
}

/// The other factor of float products: a tensor, less a centre for each channel.
pub struct CentredFactor<'a> {
    tensor: Source<'a>,
    centre: PerChannel,
}

impl<'a> PreparedReduction<'a> {
    /// `factor` reads the tensor of [`Reduction::Products`].
    pub fn new(reduction: Reduction, store: &StoreRequest, factor: Option<Source<'a>>) -> Result<Self> {
        if reduction.is_exact(store.format) {
            return match factor.map(|factor| factor.codes) {
                None => Ok(Self::Exact { factor: None }),
                Some(Codes::I16(mantissas)) => Ok(Self::Exact { factor: Some(mantissas) }),
                Some(_) => bail!("the cpu engine needs flex mantissas in int16"),
            };
        }
        let factor = match reduction {
            Reduction::Squares => None,
            Reduction::Products { centre, .. } => {
                factor.map(|tensor| CentredFactor { tensor, centre: PerChannel::new(centre) })
            }
        };
        Ok(Self::Float { factor })
    }

    /// The codes of the products' other factor.
    pub fn factor_codes(&self) -> Option<Codes<'a>> {
        match self {
            Self::Exact { factor } => factor.map(Codes::I16),
            Self::Float { factor } => factor.as_ref().map(|factor| factor.tensor.codes),
        }
    }
}

/// The sums of one or more tasks over their codes, which no scale has been applied to. The first half holds
/// the sum of the codes for each channel, and the second half that of the products. They share a vector so
/// that a task allocates only once for them.
pub enum Totals {
    Exact(Vec<i64>),
    Float(Vec<f64>),
}

impl Totals {
    pub fn add(&mut self, more: Self) {
        match (self, more) {
            (Self::Exact(totals), Self::Exact(more)) => {
                totals.iter_mut().zip(more).for_each(|(total, more)| *total += more);
            }
            (Self::Float(totals), Self::Float(more)) => {
                totals.iter_mut().zip(more).for_each(|(total, more)| *total += more);
            }
            _ => unreachable!("all tasks of a kernel take the same reduction"),
        }
    }

    /// The answer to `reduction`, once all tasks have been added.
    pub fn into_sums(self, reduction: Reduction, store: &StoreRequest) -> ChannelSums {
        let scale = store.scale();
        match self {
            Self::Exact(mut values) => {
                let products = values.split_off(values.len() / 2);
                let product_scale = scale * reduction.other_scale(scale);
                ChannelSums::Exact(ExactSums { values, products, value_scale: scale, product_scale })
            }
            Self::Float(mut values) => {
                let mut products = values.split_off(values.len() / 2);
                let product_scale = match reduction {
                    Reduction::Squares => scale * scale,
                    // The other factor was scaled as it was read.
                    Reduction::Products { .. } => scale,
                };
                values.iter_mut().for_each(|sum| *sum *= scale);
                products.iter_mut().for_each(|sum| *sum *= product_scale);
                ChannelSums::Float(FloatSums { values, products })
            }
        }
    }
}

/// One task's running sums. Vectors add to 32-bit slots, which are emptied into 64-bit totals.
pub struct Accumulator<'a> {
    reduction: &'a PreparedReduction<'a>,
    channels: usize,
    /// The rows of [`Slots`], one after the other. Each has a slot for every channel and [`MAX_WIDE_LANES`] more.
    slots: Vec<f32>,
    /// The steps that the slots have taken since they were last emptied.
    steps: usize,
    totals: Totals,
}

impl<'a> Accumulator<'a> {
    pub fn new(reduction: &'a PreparedReduction<'a>, channels: usize) -> Self {
        let totals = match reduction {
            PreparedReduction::Exact { .. } => Totals::Exact(vec![0; 2 * channels]),
            PreparedReduction::Float { .. } => Totals::Float(vec![0.0; 2 * channels]),
        };
        Self {
            reduction,
            channels,
            slots: vec![0.0; SLOT_ROWS * (channels + MAX_WIDE_LANES)],
            steps: 0,
            totals,
        }
    }

    /// The slots, with room for a pass of this many steps, which is at most [`MOST_STEPS`].
    #[inline(always)]
    pub fn slots(&mut self, steps: usize) -> Slots<'_> {
        if self.steps + steps > MOST_STEPS {
            self.empty_full_slots();
        }
        self.steps += steps;
        let row_len = self.channels + MAX_WIDE_LANES;
        let (values, rest) = self.slots.split_at_mut(row_len);
        let (products, high_products) = rest.split_at_mut(row_len);
        Slots { reduction: self.reduction, values, products, high_products }
    }

    #[cold]
    #[inline(never)]
    fn empty_full_slots(&mut self) {
        self.add_slots_to_totals();
        self.slots.fill(0.0);
        self.steps = 0;
    }

    #[inline(always)]
    fn add_slots_to_totals(&mut self) {
        let channels = self.channels;
        let (values, rest) = self.slots.split_at(channels + MAX_WIDE_LANES);
        let (products, high_products) = rest.split_at(channels + MAX_WIDE_LANES);
        match &mut self.totals {
            Totals::Exact(totals) => {
                let (value_totals, product_totals) = totals.split_at_mut(channels);
                for values in values.chunks(channels) {
                    for (total, sum) in value_totals.iter_mut().zip(values) {
                        *total += i64::from(sum.to_bits() as i32);
                    }
                }
                for (wrapped, high) in products.chunks(channels).zip(high_products.chunks(channels)) {
                    for ((total, wrapped), high) in product_totals.iter_mut().zip(wrapped).zip(high) {
                        *total += unwrap_sum(wrapped.to_bits(), high.to_bits() as i32);
                    }
                }
            }
            Totals::Float(totals) => {
                for (totals, row) in totals.chunks_mut(channels).zip([values, products]) {
                    for sums in row.chunks(channels) {
                        totals.iter_mut().zip(sums).for_each(|(total, &sum)| *total += f64::from(sum));
                    }
                }
            }
        }
    }

    #[inline(always)]
    pub fn into_totals(mut self) -> Totals {
        self.add_slots_to_totals();
        self.totals
    }
}

/// The exact sum of some products, from their sum modulo 2^32 and the sum of their high halves. The
/// difference between the two is the sum of the low halves, which is under 2^32 and so did not wrap.
#[inline(always)]
fn unwrap_sum(wrapped: u32, high: i32) -> i64 {
    let high = i64::from(high) << HIGH_SHIFT;
    high + i64::from(wrapped.wrapping_sub(high as u32))
}

/// Rows of running sums. For exact sums, their 32 bits hold integers.
pub struct Slots<'a> {
    reduction: &'a PreparedReduction<'a>,
    values: &'a mut [f32],
    products: &'a mut [f32],
    /// Only exact sums use this row.
    high_products: &'a mut [f32],
}

impl Slots<'_> {
    /// Adds the `count` codes of the positions from `at` on to the slots from `slot` on. The other lanes
    /// must be zero. The codes are integers if the sums are exact, and floats otherwise.
    #[inline(always)]
    pub fn add<S: Simd>(&mut self, codes: Wide<S>, at: usize, count: usize, slot: usize) {
        let simd = codes.simd;
        let values = &mut self.values[slot..];
        let products = &mut self.products[slot..];
        match self.reduction {
            PreparedReduction::Exact { factor } => {
                let product = match factor {
                    Some(factor) => codes.mul_int(streamed_mantissas(simd, factor, at)),
                    None => codes.mul_int(codes),
                };
                let high = product.shift_right_signed(Wide::bits(simd, HIGH_SHIFT));
                let high_products = &mut self.high_products[slot..];
                Wide::load(simd, values).add_int(codes).store(values);
                Wide::load(simd, products).add_int(product).store(products);
                Wide::load(simd, high_products).add_int(high).store(high_products);
            }
            PreparedReduction::Float { factor } => {
                let mut factor = match factor {
                    Some(CentredFactor { tensor, centre }) => {
                        tensor.streamed(simd, at) - centre.wide(simd, slot)
                    }
                    None => codes,
                };
                // Beyond the end there may be an infinity, and zero times that would be NaN.
                if count < Wide::<S>::LANES {
                    factor = factor.first(count);
                }
                (Wide::load(simd, values) + codes).store(values);
                codes.mul_add(factor, Wide::load(simd, products)).store(products);
            }
        }
    }
}
