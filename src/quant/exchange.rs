//! The request that a site gives to a kernel, and the report with which the kernel answers.

use bytemuck::{Pod, Zeroable};

use crate::format::{Format, Rounding, noise_key_from, power_of_two};

/// Rounding takes a noise value even in the modes that ignore it.
const UNUSED_NOISE: f32 = 0.5;

/// How a kernel is to round and store its result.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct StoreRequest {
    pub format: Format,
    /// The scale κ is 2^shift.
    pub shift: i32,
    pub rounding: Rounding,
    /// Stochastic rounding's noise depends on this and on a value's row-major position.
    pub noise_key: u64,
    /// Which of several equal parts of a larger tensor the result is, from 0. Positions count from that one's start.
    pub part: usize,
    /// If set, the kernel only reports on its result and does not store it.
    pub measure_only: bool,
    /// If set, the report includes [`Counts`], which take extra time.
    pub count: bool,
    /// If set, only a site's statistics read the result, so an engine may put the kernel off.
    pub is_sample: bool,
    /// The write's number among the variables of launches that are being recorded. Otherwise 0.
    pub variable: u32,
}

impl StoreRequest {
    /// Stores the kernel's float32 result unchanged.
    pub const EXACT: Self = Self::nearest(Format::FLOAT32, 0);
    /// Reports on the kernel's float32 result, and stores nothing.
    pub const MEASURE: Self = Self { measure_only: true, ..Self::EXACT };

    /// Stores it unchanged, for a site's statistics.
    pub const SAMPLE: Self = Self { is_sample: true, ..Self::EXACT };

    /// Rounds to nearest, and asks for no counts.
    pub const fn nearest(format: Format, shift: i32) -> Self {
        Self {
            format,
            shift,
            rounding: Rounding::Nearest,
            noise_key: 0,
            part: 0,
            measure_only: false,
            count: false,
            is_sample: false,
            variable: 0,
        }
    }

    /// The key of the noise for a result of `len` values, by their own positions.
    pub fn noise_key_for(&self, len: usize) -> u64 {
        noise_key_from(self.noise_key, self.part * len)
    }

    pub fn scale(&self) -> f64 {
        power_of_two(self.shift)
    }
}

/// How many of a tensor's values underflowed or overflowed, and the totals to compare those with.
#[derive(Clone, Copy, Debug, Default, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub struct Counts {
    pub values: u64,
    /// The values that were not zero before rounding.
    pub nonzero: u64,
    /// The values that were not zero, but were stored as zero.
    pub zeroed: u64,
    /// The values outside the format's [range](crate::format::Grid::range), whatever the rounding.
    pub overflowed: u64,
    /// The codes that the rounding in use took out of range. Dynamic fixed point goes by these.
    pub clipped: u64,
    /// The codes that would be out of range if they were doubled.
    pub in_top_bit: u64,
}

impl std::ops::AddAssign for Counts {
    fn add_assign(&mut self, other: Self) {
        self.values += other.values;
        self.nonzero += other.nonzero;
        self.zeroed += other.zeroed;
        self.overflowed += other.overflowed;
        self.clipped += other.clipped;
        self.in_top_bit += other.in_top_bit;
    }
}

/// What a kernel measured while it stored one tensor.
#[derive(Clone, Copy, Debug)]
pub struct StoreReport {
    /// The minimum and the maximum before rounding, widened to include zero. One is NaN if any value was.
    pub extremes: [f32; 2],
    /// Γ: the largest magnitude among the stored codes. It is not finite if one of them is not.
    pub max_mantissa: f64,
    /// Whether some value was outside the format's [range](crate::format::Grid::range).
    pub overflow: bool,
    pub counts: Option<Counts>,
}

impl StoreReport {
    /// Builds a report from the extreme values before rounding, and from the extreme codes after rounding but
    /// before saturation.
    pub fn new(
        request: &StoreRequest,
        extremes: [f32; 2],
        rounded: [f64; 2],
        counts: Option<Counts>,
    ) -> Self {
        let grid = request.format.grid();
        let [negative, positive] = rounded.map(|code| grid.bound(code, request.rounding).abs());
        // `f64::max` would drop a NaN, which has to reach the site.
        let max_mantissa = if negative > positive || negative.is_nan() { negative } else { positive };
        let [least, greatest] = grid.range().map(|end| f64::from(end) * request.scale());
        let overflow = f64::from(extremes[0]) < least || f64::from(extremes[1]) > greatest;
        Self { extremes, max_mantissa, overflow, counts }
    }

    /// Builds a report for rounding that is not stochastic. Such rounding keeps the order of values, so the
    /// extreme codes are those of the extreme values.
    pub fn from_extremes(request: &StoreRequest, extremes: [f32; 2], counts: Option<Counts>) -> Self {
        let grid = request.format.grid();
        let codes = extremes.map(|value| f64::from(value) / request.scale());
        let rounded = codes.map(|code| grid.round_unbounded(code, request.rounding, UNUSED_NOISE));
        Self::new(request, extremes, rounded, counts)
    }

    /// Whether every value was finite before rounding.
    pub fn finite(&self) -> bool {
        self.extremes.iter().all(|value| value.is_finite())
    }

    /// The largest magnitude before rounding. It has a meaning only if [`Self::finite`] holds.
    pub fn largest(&self) -> f64 {
        let [minimum, maximum] = self.extremes;
        maximum.max(-minimum).into()
    }
}

/// What a kernel measured while it cast one tensor to a block format. A magnitude is NaN if any value was.
#[derive(Clone, Copy, Debug)]
pub struct CastReport {
    pub largest_input: f32,
    pub largest_value: f32,
    pub largest_element: f32,
    /// `clipped` and `in_top_bit` are not counted, since no policy scales a block.
    pub counts: Counts,
}

impl CastReport {
    /// As the report of a store in float32, which is what holds the cast values.
    pub fn as_store(&self) -> StoreReport {
        StoreReport {
            extremes: [-self.largest_input, self.largest_input],
            max_mantissa: self.largest_value.into(),
            overflow: self.counts.overflowed > 0,
            counts: Some(self.counts),
        }
    }
}
