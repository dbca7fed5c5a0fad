//! Four vectors handled as one, so that a kernel's choices (which type, which activation) cost one
//! branch for many values.

use std::ops::{Add, BitAnd, BitXor, Div, Mul, Sub};

use bytemuck::{cast_slice, cast_slice_mut};

use super::Simd;

/// The most lanes that a [`Wide`] has on any processor.
pub const MAX_WIDE_LANES: usize = 64;

/// Its lanes are floats, except where a method says that it takes or gives integers.
#[derive(Clone, Copy)]
pub struct Wide<S: Simd> {
    pub simd: S,
    pub parts: [S::Vector; 4],
}

/// An array of `$body` for `$i` from 0 to 3. It is a macro because a closure would not inherit the target
/// features.
macro_rules! four {
    ($i:ident => $body:expr) => {
        [
            {
                let $i = 0;
                $body
            },
            {
                let $i = 1;
                $body
            },
            {
                let $i = 2;
                $body
            },
            {
                let $i = 3;
                $body
            },
        ]
    };
}

/// Defines methods that apply the [`Simd`] operation after their `=` to each part.
macro_rules! partwise {
    ($($visibility:vis fn $name:ident($($other:ident),*) = $operation:ident;)*) => {$(
        #[inline(always)]
        $visibility fn $name(self, $($other: Self),*) -> Self {
            Self { parts: four!(i => self.simd.$operation(self.parts[i], $($other.parts[i]),*)), ..self }
        }
    )*};
}

/// Implements each operator by the [`Simd`] operation after its `=`.
macro_rules! operators {
    ($($name:ident::$method:ident = $operation:ident),*) => {$(
        impl<S: Simd> $name for Wide<S> {
            type Output = Self;
            partwise!(fn $method(other) = $operation;);
        }
    )*};
}

operators!(
    Add::add = add,
    Sub::sub = sub,
    Mul::mul = mul,
    Div::div = div,
    BitAnd::bitand = and,
    BitXor::bitxor = xor
);

/// The outcome of a comparison.
#[derive(Clone, Copy)]
pub struct Mask<S: Simd> {
    simd: S,
    parts: [S::Mask; 4],
}

impl<S: Simd> Mask<S> {
    /// `a` in the lanes where the comparison held, and `b` in the others.
    #[inline(always)]
    pub fn select(self, a: Wide<S>, b: Wide<S>) -> Wide<S> {
        Wide { parts: four!(i => self.simd.select(self.parts[i], a.parts[i], b.parts[i])), ..a }
    }

    /// In how many lanes the comparison held.
    #[inline(always)]
    pub fn count(self) -> u64 {
        let [a, b, c, d] = four!(i => self.simd.count(self.parts[i]));
        u64::from(a + b + c + d)
    }
}

const LANE_NUMBERS: [u32; MAX_WIDE_LANES] = {
    let mut numbers = [0; MAX_WIDE_LANES];
    let mut lane = 0;
    while lane < MAX_WIDE_LANES {
        numbers[lane] = lane as u32;
        lane += 1;
    }
    numbers
};

impl<S: Simd> Wide<S> {
    pub const LANES: usize = 4 * S::LANES;

    /// The same 32 bits in every lane.
    #[inline(always)]
    pub fn bits(simd: S, bits: u32) -> Self {
        Self { simd, parts: [simd.splat(bits); 4] }
    }

    /// The same float in every lane.
    #[inline(always)]
    pub fn splat(simd: S, value: f32) -> Self {
        Self::bits(simd, value.to_bits())
    }

    /// The integers 0, 1, 2, …
    #[inline(always)]
    pub fn lane_numbers(simd: S) -> Self {
        Self::load(simd, cast_slice(&LANE_NUMBERS))
    }

    #[inline(always)]
    pub fn load(simd: S, from: &[f32]) -> Self {
        let from: &[u32] = cast_slice(&from[..Self::LANES]);
        Self { simd, parts: four!(i => simd.load(&from[i * S::LANES..])) }
    }

    /// Widens int16 to integers.
    #[inline(always)]
    pub fn load_i16(simd: S, from: &[i16]) -> Self {
        let from = &from[..Self::LANES];
        Self { simd, parts: four!(i => simd.load_i16(&from[i * S::LANES..])) }
    }

    /// Widens the bits of float16 to floats.
    #[inline(always)]
    pub fn load_f16(simd: S, from: &[i16]) -> Self {
        let from = &from[..Self::LANES];
        Self { simd, parts: four!(i => simd.load_f16(&from[i * S::LANES..])) }
    }

    #[inline(always)]
    pub fn store(self, to: &mut [f32]) {
        let to: &mut [u32] = cast_slice_mut(&mut to[..Self::LANES]);
        four!(i => self.simd.store(self.parts[i], &mut to[i * S::LANES..]));
    }

    /// Narrows integers, which must fit, to int16.
    #[inline(always)]
    pub fn store_i16(self, to: &mut [i16]) {
        self.simd.store_i16(self.parts[0], self.parts[1], to);
        self.simd.store_i16(self.parts[2], self.parts[3], &mut to[2 * S::LANES..]);
    }

    /// Rounds floats to the bits of the nearest float16.
    #[inline(always)]
    pub fn store_f16(self, to: &mut [i16]) {
        four!(i => self.simd.store_f16(self.parts[i], &mut to[i * S::LANES..]));
    }

    partwise! {
        pub fn min(other) = min;
        pub fn max(other) = max;
        pub fn mul_add(factor, term) = mul_add;
        pub fn sqrt() = sqrt;
        pub fn round_even() = round_even;
        pub fn trunc() = trunc;
        pub fn to_int() = to_int;
        pub fn to_float() = to_float;
        pub fn add_int(other) = add_int;
        pub fn mul_int(other) = mul_int;
        pub fn max_signed(other) = max_signed;
        pub fn shift_left(bits) = shift_left;
        pub fn shift_right(bits) = shift_right;
        pub fn shift_right_signed(bits) = shift_right_signed;
    }

    #[inline(always)]
    pub fn less(self, other: Self) -> Mask<S> {
        Mask { simd: self.simd, parts: four!(i => self.simd.less(self.parts[i], other.parts[i])) }
    }

    /// Compares signed integers, or the bits of magnitudes.
    #[inline(always)]
    pub fn less_int(self, other: Self) -> Mask<S> {
        Mask { simd: self.simd, parts: four!(i => self.simd.less_int(self.parts[i], other.parts[i])) }
    }

    #[inline(always)]
    pub fn equal(self, other: Self) -> Mask<S> {
        Mask { simd: self.simd, parts: four!(i => self.simd.equal(self.parts[i], other.parts[i])) }
    }

    /// Keeps the first `count` lanes, and makes the others zero.
    #[inline(always)]
    pub fn first(self, count: usize) -> Self {
        let simd = self.simd;
        let numbers = Self::lane_numbers(simd);
        let kept = four!(i => simd.less_int(numbers.parts[i], simd.splat(count as u32)));
        Mask { simd, parts: kept }.select(self, Self::bits(simd, 0))
    }
}
