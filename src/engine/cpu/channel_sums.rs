//! Taking exact per-channel sums of mantissas while they are being stored.
//!
//! Each task keeps running sums in *slots*. A sequential pass over the output is read in steps of
//! [`MAX_WIDE_LANES`] positions, and a step that begins at channel c adds to the slots from c on, so slot s
//! belongs to channel s mod channels.
//!
//! The steps of a block that share their slots make a *column*, whose sums stay in registers.

use super::block::{Column, Places};
use super::simd::{MAX_WIDE_LANES, Simd, Wide};
use super::source::{Codes, streamed_mantissas};
use crate::engine::{ExactSums, Reduction};
use crate::quant::StoreRequest;

/// Integer slots are 32 bits wide, and each term adds up to 16 bits, so they take this many steps.
const MOST_STEPS: usize = (1 << 16) - 1;
/// A product's bits from this one on are summed apart, since the sum of whole products wraps.
const HIGH_SHIFT: u32 = 16;
/// The rows of [`Slots`]: values, products, and the products' high bits.
const SLOT_ROWS: usize = 3;

/// The sums of one or more tasks. The first half holds the sum of the mantissas for each channel, and the second
/// half that of the products. They share a vector so that a task allocates only once for them.
pub struct ExactTotals(Vec<i64>);

impl ExactTotals {
    pub fn add(&mut self, more: Self) {
        self.0.iter_mut().zip(more.0).for_each(|(total, more)| *total += more);
    }

    /// The answer to `reduction`, once all tasks have been added.
    pub fn into_sums(self, reduction: Reduction, store: &StoreRequest) -> ExactSums {
        let Self(mut values) = self;
        let products = values.split_off(values.len() / 2);
        let value_scale = store.scale();
        ExactSums {
            values,
            products,
            value_scale,
            product_scale: value_scale * reduction.other_scale(value_scale),
        }
    }
}

/// One task's running sums. Vectors add to 32-bit slots, which are emptied into 64-bit totals.
pub struct RunningSums<'a> {
    /// The mantissas of the products' second factor. Without them, the products are squares.
    factor: Option<&'a [i16]>,
    channels: usize,
    /// The rows of [`Slots`], one after the other. Each has a slot for every channel and [`MAX_WIDE_LANES`] more.
    slots: Vec<f32>,
    /// The steps that the slots have taken since they were last emptied.
    steps: usize,
    totals: Vec<i64>,
}

impl<'a> RunningSums<'a> {
    pub fn new(factor: Option<Codes<'a>>, channels: usize) -> Self {
        let factor = factor.map(|codes| match codes {
            Codes::I16(mantissas) => mantissas,
            _ => unreachable!("a format with exact sums is held in int16"),
        });
        let slots = vec![0.0; SLOT_ROWS * (channels + MAX_WIDE_LANES)];
        Self { factor, channels, slots, steps: 0, totals: vec![0; 2 * channels] }
    }

    /// Adds a block's mantissas, which are padded with zeros to whole steps.
    pub fn add<S: Simd>(&mut self, simd: S, mantissas: &[i16], places: Places) {
        if self.steps + mantissas.len() / MAX_WIDE_LANES > MOST_STEPS {
            self.empty_full_slots();
        }
        self.steps += mantissas.len() / MAX_WIDE_LANES;
        let channels = self.channels;
        let row_len = channels + MAX_WIDE_LANES;
        let (values, rest) = self.slots.split_at_mut(row_len);
        let (products, high_products) = rest.split_at_mut(row_len);
        let slots = Slots { values, products, high_products };
        let factor = self.factor;
        simd.vectorize(
            #[inline(always)]
            move || match factor {
                None => slots.add(
                    simd,
                    mantissas,
                    places,
                    #[inline(always)]
                    |terms, _| terms,
                ),
                Some(factor) => slots.add(
                    simd,
                    mantissas,
                    places,
                    #[inline(always)]
                    |_, at| streamed_mantissas(simd, factor, at),
                ),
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
        let (value_totals, product_totals) = self.totals.split_at_mut(channels);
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

    #[inline(always)]
    pub fn into_totals(mut self) -> ExactTotals {
        self.add_slots_to_totals();
        ExactTotals(self.totals)
    }
}

/// The exact sum of some products, from their sum modulo 2^32 and the sum of their high halves. The
/// difference between the two is the sum of the low halves, which is under 2^32 and so did not wrap.
#[inline(always)]
fn unwrap_sum(wrapped: u32, high: i32) -> i64 {
    let high = i64::from(high) << HIGH_SHIFT;
    high + i64::from(wrapped.wrapping_sub(high as u32))
}

/// Rows of running sums. Their 32 bits hold integers.
struct Slots<'a> {
    values: &'a mut [f32],
    products: &'a mut [f32],
    high_products: &'a mut [f32],
}

impl Slots<'_> {
    /// Adds a block's codes, column after column. `factor` gives the other factor of the products, given some
    /// codes and their position.
    #[inline(always)]
    fn add<S: Simd>(
        self,
        simd: S,
        codes: &[i16],
        places: Places,
        factor: impl Fn(Wide<S>, usize) -> Wide<S>,
    ) {
        let Self { values, products, high_products } = self;
        for Column { channel, offset, period, position, pitch } in places.columns(codes.len()) {
            for part in (0..MAX_WIDE_LANES).step_by(Wide::<S>::LANES) {
                let slot = channel + part;
                let mut value_sums = Wide::load(simd, &values[slot..]);
                let mut product_sums = Wide::load(simd, &products[slot..]);
                let mut high_sums = Wide::load(simd, &high_products[slot..]);
                let mut offset = offset + part;
                let mut position = position + part;
                while let Some(lanes) = codes.get(offset..offset + Wide::<S>::LANES) {
                    let terms = Wide::load_i16(simd, lanes);
                    let product = terms.mul_int(factor(terms, position));
                    value_sums = value_sums.add_int(terms);
                    product_sums = product_sums.add_int(product);
                    high_sums = high_sums.add_int(product.shift_right_signed(Wide::bits(simd, HIGH_SHIFT)));
                    offset += period;
                    position += pitch;
                }
                value_sums.store(&mut values[slot..]);
                product_sums.store(&mut products[slot..]);
                high_sums.store(&mut high_products[slot..]);
            }
        }
    }
}
