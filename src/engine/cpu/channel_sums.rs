//! Taking per-channel sums of values while they are being stored.
//!
//! Each task keeps running sums in *slots*. A sequential pass over the output is read in steps of
//! [`MAX_WIDE_LANES`] positions, and a step that begins at channel c adds to the slots from c on, so slot s
//! belongs to channel s mod channels. A processor with narrower vectors takes a step in several parts,
//! but uses the same slots. That keeps the order of float sums the same on all of them.
//!
//! The steps of a block that share their slots make a *column*, whose sums stay in registers.

use anyhow::{Result, bail};

use super::rows::within_row;
use super::simd::{MAX_WIDE_LANES, Simd, Wide};
use super::source::{ChannelCursor, Codes, PerChannel, Source, streamed_mantissas, with_known_carrier};
use super::stages::Block;
use crate::engine::{ChannelSums, ExactSums, FloatSums, Reduction};
use crate::quant::StoreRequest;

/// Integer slots are 32 bits wide, and each term adds up to 16 bits, so they take this many steps.
const MOST_STEPS: usize = (1 << 16) - 1;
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

    pub fn is_exact(&self) -> bool {
        matches!(self, Self::Exact { .. })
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

    /// Empties the slots if they could not take this many more values.
    pub fn make_room(&mut self, values: usize) {
        if self.steps + values.div_ceil(MAX_WIDE_LANES) > MOST_STEPS {
            self.empty_full_slots();
        }
    }

    /// Adds a block of codes, which are integers if the sums are exact, and floats otherwise. Its padding must be zero.
    pub fn add<S: Simd>(&mut self, simd: S, block: &Block) {
        self.make_room(block.count);
        self.steps += block.values.len() / MAX_WIDE_LANES;
        let channels = self.channels;
        let row_len = channels + MAX_WIDE_LANES;
        let (values, rest) = self.slots.split_at_mut(row_len);
        let (products, high_products) = rest.split_at_mut(row_len);
        let slots = Slots { channels, values, products, high_products };
        // Runs the loops in which `$factor` is the other factor of the codes `$codes`, whose position is `$at`.
        macro_rules! add_products {
            ($is_exact:literal, |$codes:pat_param, $at:pat_param, $slot:pat_param| $factor:expr) => {
                slots.add::<S, $is_exact>(
                    simd,
                    block,
                    #[inline(always)]
                    |$codes, $at, $slot| $factor,
                )
            };
        }
        let end = block.start + block.count;
        let reduction = self.reduction;
        simd.vectorize(
            #[inline(always)]
            move || match *reduction {
                PreparedReduction::Exact { factor: None } => add_products!(true, |codes, _, _| codes),
                PreparedReduction::Exact { factor: Some(mantissas) } => {
                    add_products!(true, |_, at, _| streamed_mantissas(simd, mantissas, at))
                }
                PreparedReduction::Float { factor: None } => add_products!(false, |codes, _, _| codes),
                PreparedReduction::Float { factor: Some(CentredFactor { tensor, ref centre }) } => {
                    with_known_carrier!(tensor => add_products!(false, |_, at, slot| {
                        let centred = tensor.streamed(simd, at) - centre.wide(simd, slot);
                        // Beyond the end there may be an infinity, and zero times that would be NaN.
                        within_row(centred, end.saturating_sub(at))
                    }))
                }
            },
        );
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
struct Slots<'a> {
    channels: usize,
    values: &'a mut [f32],
    products: &'a mut [f32],
    /// Only exact sums use this row.
    high_products: &'a mut [f32],
}

impl Slots<'_> {
    /// Adds a block's codes, column after column. `factor` gives the other factor of the products, given some
    /// codes, their position and their slot.
    #[inline(always)]
    fn add<S: Simd, const EXACT: bool>(
        self,
        simd: S,
        block: &Block,
        factor: impl Fn(Wide<S>, usize, usize) -> Wide<S>,
    ) {
        let Self { channels, values, products, high_products } = self;
        let codes = &*block.values;
        let start = block.start;
        // With other numbers of channels, the slots of different steps overlap in part. Each step is then a column
        // of its own, so that every slot still gets its terms in order.
        let has_columns = channels.is_multiple_of(MAX_WIDE_LANES) || channels.is_power_of_two();
        let period = if has_columns { channels.max(MAX_WIDE_LANES) } else { codes.len() };
        let mut cursor = ChannelCursor::new(start, MAX_WIDE_LANES, channels);
        for step in (0..period.min(codes.len())).step_by(MAX_WIDE_LANES) {
            let first_slot = cursor.advance();
            for part in (0..MAX_WIDE_LANES).step_by(Wide::<S>::LANES) {
                let slot = first_slot + part;
                let mut value_sums = Wide::load(simd, &values[slot..]);
                let mut product_sums = Wide::load(simd, &products[slot..]);
                let mut high_sums = Wide::load(simd, &high_products[slot..]);
                let mut offset = step + part;
                while let Some(lanes) = codes.get(offset..offset + Wide::<S>::LANES) {
                    let terms = Wide::load(simd, lanes);
                    let factors = factor(terms, start + offset, slot);
                    if EXACT {
                        let product = terms.mul_int(factors);
                        value_sums = value_sums.add_int(terms);
                        product_sums = product_sums.add_int(product);
                        high_sums =
                            high_sums.add_int(product.shift_right_signed(Wide::bits(simd, HIGH_SHIFT)));
                    } else {
                        value_sums = value_sums + terms;
                        product_sums = terms.mul_add(factors, product_sums);
                    }
                    offset += period;
                }
                value_sums.store(&mut values[slot..]);
                product_sums.store(&mut products[slot..]);
                if EXACT {
                    high_sums.store(&mut high_products[slot..]);
                }
            }
        }
    }
}
