//! The exponential and the logarithm of the loss. The CPU takes them from `libm`, so these have its constants and round
//! where it does.

use cubecl::prelude::*;

use super::exact::*;

const LN_2_HIGH: f32 = f32::from_bits(0x3f31_7200);
const LN_2_LOW: f32 = f32::from_bits(0x35bf_be8e);
const LOG2_E: f32 = std::f32::consts::LOG2_E;
/// r · (e^r + 1) / (e^r − 1) is about 2 + `SQUARE` · r² + `FOURTH` · r⁴.
const SQUARE: f32 = 0xaa_aa8f as f32 / (1u64 << 26) as f32;
const FOURTH: f32 = -0xb5_5215 as f32 / (1u64 << 32) as f32;
/// The bits of the magnitudes at which the method changes: 2^−14, ln 2 / 2, 3 ln 2 / 2, and where e^−x becomes zero.
const LINEAR_END: u32 = 0x3900_0000;
const UNREDUCED_END: u32 = 0x3eb1_7218;
const ONE_STEP_END: u32 = 0x3f85_1592;
const VANISHING: u32 = 0x42cf_f1b5;

/// e^x, for x ≤ 0 or NaN.
#[cube]
pub fn loss_exp(x: f32) -> f32 {
    let size = bits(x) & MAGNITUDE;
    let nearest = truncate(minus(times(LOG2_E, x), 0.5f32));
    let doublings = select(size > ONE_STEP_END, nearest, select(size > UNREDUCED_END, -1.0f32, 0.0f32));
    let high = minus(x, times(doublings, LN_2_HIGH));
    let low = times(doublings, LN_2_LOW);
    let rest = minus(high, low);
    let square = times(rest, rest);
    let correction = minus(rest, times(square, plus(SQUARE, times(square, FOURTH))));
    let curve = over(times(rest, correction), minus(2.0f32, correction));
    let reduced = plus(1.0f32, plus(minus(curve, low), high));
    let result = scale_sum(reduced, power_of_two(round_to_int(doublings)));
    let outside = select(is_nan(x), x, 0.0f32);
    select(size >= VANISHING, outside, select(size > LINEAR_END, result, plus(1.0f32, x)))
}

const WIDE_LN_2_HIGH: f64 = f64::from_bits(0x3fe6_2e42_fee0_0000);
const WIDE_LN_2_LOW: f64 = f64::from_bits(0x3dea_39ef_3579_3c76);
/// With s = f / (2 + f), ln(1 + f) is about 2s + s · Σ `SERIES[i]` · s^(2i + 2).
const SERIES: [u64; 7] = [
    0x3fe5_5555_5555_5593,
    0x3fd9_9999_9997_fa04,
    0x3fd2_4924_9422_9359,
    0x3fcc_71c5_1d8e_78af,
    0x3fc7_4664_96cb_03de,
    0x3fc3_9a09_d078_c69f,
    0x3fc2_f112_df3e_5244,
];
/// About the bits of 1 / √2, where the range of reduced arguments begins.
const REDUCED_START: u64 = 0x3fe6_a09e << 32;

/// One step of Horner's rule.
#[cube]
fn term(#[comptime] index: usize, power: f64, higher: f64) -> f64 {
    plus64(from_bits64(comptime!(SERIES[index])), times64(power, higher))
}

/// ln x, for x ≥ 1 or NaN.
#[cube]
pub fn loss_log(x: f64) -> f64 {
    let doublings = (bits64(x) - REDUCED_START) >> 52u64;
    let fraction = minus64(from_bits64(bits64(x) - (doublings << 52u64)), 1.0f64);
    let half_square = times64(times64(0.5f64, fraction), fraction);
    let ratio = over64(fraction, plus64(2.0f64, fraction));
    let square = times64(ratio, ratio);
    let fourth = times64(square, square);
    let even = term(1usize, fourth, term(3usize, fourth, from_bits64(comptime!(SERIES[5]))));
    let odd =
        term(0usize, fourth, term(2usize, fourth, term(4usize, fourth, from_bits64(comptime!(SERIES[6])))));
    let series = plus64(times64(square, odd), times64(fourth, even));
    let small = plus64(times64(ratio, plus64(half_square, series)), times64(doublings as f64, WIDE_LN_2_LOW));
    let result =
        plus64(plus64(minus64(small, half_square), fraction), times64(doublings as f64, WIDE_LN_2_HIGH));
    select(is_finite64(x), result, x)
}
