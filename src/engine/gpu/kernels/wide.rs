//! Integers of 128 bits, which neither CubeCL nor PTX has.

use cubecl::prelude::*;

use super::exact::*;
use super::ptx::{high_product, leading_zeros};

const ALL_ONES: u64 = u64::MAX;

/// In two's complement.
#[derive(CubeType)]
pub struct Wide {
    pub high: u64,
    pub low: u64,
}

#[cube]
impl Wide {
    pub fn product(a: i64, b: i64) -> Wide {
        Wide { high: high_product(a, b) as u64, low: a as u64 * b as u64 }
    }

    /// For a whole number under 2^127 in magnitude.
    pub fn of_float(x: f64) -> Wide {
        let high = truncate64(times64(magnitude64(x), power_of_two(-64i32)));
        let low = minus64(magnitude64(x), times64(high, power_of_two(64i32)));
        let unsigned = Wide { high: high as u64, low: low as u64 };
        unsigned.negated_if(x < 0.0f64)
    }

    pub fn is_negative(&self) -> bool {
        (self.high as i64) < 0i64
    }

    fn negated_if(&self, condition: bool) -> Wide {
        let flip = select(condition, ALL_ONES, 0u64);
        let carry = select(condition & (self.low == 0u64), 1u64, 0u64);
        Wide { high: (self.high ^ flip) + carry, low: (self.low ^ flip) - flip }
    }

    pub fn less(&self, other: &Wide) -> Wide {
        let borrow = select(self.low < other.low, 1u64, 0u64);
        Wide { high: self.high - other.high - borrow, low: self.low - other.low }
    }

    pub fn include(&mut self, term: i64) {
        let low = self.low + term as u64;
        self.high += (term >> 63i64) as u64 + select(low < term as u64, 1u64, 0u64);
        self.low = low;
    }

    /// The bits of the shortest two's complement number that holds it.
    pub fn signed_bits(&self) -> u32 {
        let flip = select(self.is_negative(), ALL_ONES, 0u64);
        let high = self.high ^ flip;
        select(high == 0u64, 65u32 - leading_zeros(self.low ^ flip), 129u32 - leading_zeros(high))
    }

    /// The nearest float64.
    pub fn to_float(&self) -> f64 {
        let unsigned = self.negated_if(self.is_negative());
        let mut result = unsigned.low as f64;
        if unsigned.high != 0u64 {
            let spare = leading_zeros(unsigned.high) as u64;
            let top = (unsigned.high << spare) | (unsigned.low >> (64u64 - spare));
            // Bits that are shifted out still break a tie.
            let sticky = select((unsigned.low << spare) != 0u64, 1u64, 0u64);
            result = times64((top | sticky) as f64, power_of_two(64i32 - spare as i32));
        }
        times_sign_of64(result, from_bits64(self.high))
    }
}
