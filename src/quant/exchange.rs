//! What a site tells a kernel, and what the kernel answers.

use crate::format::{Format, Rounding, power_of_two};

/// How to store one tensor.
#[derive(Clone, Copy, Debug)]
pub struct StoreRequest {
    pub format: Format,
    /// The scale κ is 2^shift.
    pub shift: i32,
    pub rounding: Rounding,
    /// Stochastic rounding's noise depends on this and on a value's row-major position.
    pub noise_key: u64,
    /// Answer, but keep nothing.
    pub measure_only: bool,
    /// Answer with [`Counts`].
    pub count: bool,
}

impl StoreRequest {
    /// The kernel's float32 result as it is.
    pub const EXACT: Self = Self::nearest(Format::FLOAT32, 0);
    pub const MEASURE: Self = Self { measure_only: true, ..Self::EXACT };

    pub const fn nearest(format: Format, shift: i32) -> Self {
        Self { format, shift, rounding: Rounding::Nearest, noise_key: 0, measure_only: false, count: false }
    }

    pub fn scale(&self) -> f64 {
        power_of_two(self.shift)
    }
}

/// How many of a tensor's values met each fate.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Counts {
    pub values: u64,
    pub nonzero: u64,
    /// Not zero, but stored as zero.
    pub zeroed: u64,
    pub overflowed: u64,
    /// Would overflow if doubled.
    pub in_top_bit: u64,
}

impl std::ops::AddAssign for Counts {
    fn add_assign(&mut self, other: Self) {
        self.values += other.values;
        self.nonzero += other.nonzero;
        self.zeroed += other.zeroed;
        self.overflowed += other.overflowed;
        self.in_top_bit += other.in_top_bit;
    }
}

/// What a kernel saw while it stored one tensor.
#[derive(Clone, Copy, Debug)]
pub struct StoreReport {
    /// The least and greatest of zero and the values before rounding. One is NaN if any value was.
    pub extremes: [f32; 2],
    /// Γ: the largest magnitude among the stored codes. Not finite if one of them is not.
    pub max_mantissa: f64,
    /// Whether some value, once rounded, was out of range.
    pub overflow: bool,
    pub counts: Option<Counts>,
}

impl StoreReport {
    /// From the extremes before rounding, and the extreme codes after rounding but before bounding.
    pub fn new(store: &StoreRequest, extremes: [f32; 2], rounded: [f64; 2], counts: Option<Counts>) -> Self {
        let grid = store.format.grid();
        let [low, high] = rounded.map(|code| grid.bound(code, store.rounding).abs());
        let max_mantissa = if low > high || low.is_nan() { low } else { high };
        Self { extremes, max_mantissa, overflow: rounded.iter().any(|&code| grid.overflows(code)), counts }
    }

    /// Without noise, rounding keeps the order of values, so the extremes tell all.
    pub fn from_extremes(store: &StoreRequest, extremes: [f32; 2], counts: Option<Counts>) -> Self {
        let grid = store.format.grid();
        let rounded =
            extremes.map(|x| grid.round_unbounded(f64::from(x) / store.scale(), store.rounding, 0.5));
        Self::new(store, extremes, rounded, counts)
    }

    /// Whether every value was finite before rounding.
    pub fn finite(&self) -> bool {
        self.extremes.iter().all(|x| x.is_finite())
    }

    /// The largest magnitude before rounding, if [`Self::finite`].
    pub fn largest(&self) -> f64 {
        self.extremes[1].max(-self.extremes[0]).into()
    }
}
