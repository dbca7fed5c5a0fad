//! The models of accumulators, one term or one instruction at a time. `matmul/sums.rs` specifies them.

use cubecl::prelude::*;

use super::exact::*;
use super::record::record;
use super::wide::Wide;

const LARGEST_I64: i64 = i64::MAX;

record! {
    /// A float's [`Grid`](crate::format::Grid) in float64.
    FloatAdder {
        varying {}
        fixed {
            mantissa_bits: u32,
            /// In two's complement.
            least_exponent: u32,
            highest: f64,
            /// What a sum beyond that becomes: infinity, NaN, or `highest` itself.
            overflow: f64,
        }
    }
}

#[cube]
impl FloatAdder {
    /// The exponent of the codes' spacing at `x`.
    fn spacing(&self, x: f64) -> i32 {
        exponent_of(x).max(self.least_exponent as i32).min(1023i32) - self.mantissa_bits as i32
    }

    fn steps(&self, x: f64) -> f64 {
        times64(x, power_of_two(-self.spacing(x)))
    }

    pub fn round(&self, x: f64) -> f64 {
        let rounded = times64(round_even64(self.steps(x)), power_of_two(self.spacing(x)));
        select(magnitude64(rounded) > self.highest, times_sign_of64(self.overflow, rounded), rounded)
    }

    /// Toward zero, as if the range had no end.
    pub fn cut(&self, x: f64) -> f64 {
        times64(truncate64(self.steps(x)), power_of_two(self.spacing(x)))
    }

    pub fn add(&self, sum: f64, product: f64) -> f64 {
        let near = plus64(sum, product);
        let part_of_product = minus64(near, sum);
        let lost = plus64(minus64(sum, minus64(near, part_of_product)), minus64(product, part_of_product));
        // Rounding to float64 can land on a tie of the format, which the exact sum is to one side of.
        let steps = self.steps(near);
        let is_false_tie = (magnitude64(minus64(steps, truncate64(steps))) == 0.5f64) & (lost != 0.0f64);
        let neighbour =
            select(times_sign_of64(lost, near) > 0.0f64, bits64(near) + 1u64, bits64(near) - 1u64);
        self.round(select(is_false_tie, from_bits64(neighbour), near))
    }
}

record! {
    IntegerAdder {
        varying {}
        fixed {
            bits: u32,
            wraps: bool,
        }
    }
}

/// A sum as an integer accumulator holds it, beside the exact one.
#[derive(CubeType)]
pub struct IntegerSum {
    pub held: i64,
    pub exact: Wide,
    /// The bits that hold every exact partial sum.
    pub running_bits: u32,
}

#[cube]
impl IntegerAdder {
    fn highest(&self) -> i64 {
        LARGEST_I64 >> (64 - self.bits) as i64
    }

    fn wrapped(&self, sum: u64) -> i64 {
        let spare = 64 - self.bits;
        ((sum << spare as u64) as i64) >> spare as i64
    }

    pub fn start(&self, first: f64) -> IntegerSum {
        let exact = Wide::of_float(first);
        let running_bits = exact.signed_bits();
        let limit = select(exact.is_negative(), -self.highest() - 1i64, self.highest());
        let saturates = !self.wraps & (running_bits > self.bits);
        IntegerSum { held: select(saturates, limit, self.wrapped(exact.low)), exact, running_bits }
    }

    pub fn add(&self, sum: &mut IntegerSum, product: i64) {
        sum.exact.include(product);
        sum.running_bits = sum.running_bits.max(sum.exact.signed_bits());
        if self.wraps {
            sum.held = self.wrapped(sum.held as u64 + product as u64);
        } else if product > 0i64 {
            sum.held = sum.held.min(self.highest() - product) + product;
        } else {
            sum.held = sum.held.max(-self.highest() - 1i64 - product) + product;
        }
    }
}

record! {
    /// An [`Instruction`](crate::format::Instruction). The grid of its result is the job's [`FloatAdder`].
    TensorCore {
        varying {}
        fixed {
            terms: u32,
            alignment_bits: u32,
            /// These are in two's complement.
            least_left_exponent: u32,
            least_right_exponent: u32,
        }
    }
}
