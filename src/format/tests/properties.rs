//! What holds for every format and every number, on seeded samples of both.

use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;

use crate::format::{Float, Format, Rounding, noise, noise_key_from, power_of_two};

/// The same cases on every run.
pub fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() }
}

fn formats() -> impl Strategy<Value = Format> {
    let named =
        vec![Float::E4M3FN, Float::E3M2FN, Float::E2M3FN, Float::E2M1FN, Float::E4M3FNUZ, Float::E5M2FNUZ];
    prop_oneof![
        (4..=24u8, 1..=7u8).prop_map(|(mantissa, exponent)| Format::flex(mantissa, exponent)),
        (2..=8u8, 1..=23u8).prop_map(|(exponent, mantissa)| Format::ieee(exponent, mantissa)),
        select(named).prop_map(Format::Float),
        (2..=7u8).prop_map(|precision| Format::Float(Float::binary8(precision))),
    ]
}

/// A format, and two of its codes that are neighbours, the one nearer to zero first.
///
/// They come from consecutive bit patterns, which owe nothing to the rounding under test.
fn neighbours() -> impl Strategy<Value = (Format, [f64; 2])> {
    (formats(), any::<u32>(), select(vec![1.0, -1.0])).prop_filter_map(
        "not finite",
        |(format, bits, sign)| {
            let (width, _) = format.bits_and_precision();
            let pattern = bits % ((1 << (width - 1)) - 1);
            let codes = [pattern, pattern + 1].map(|pattern| sign * format.decode(pattern).unwrap());
            codes[1].is_finite().then_some((format, codes))
        },
    )
}

fn roundings() -> impl Strategy<Value = Rounding> {
    select(vec![Rounding::Nearest, Rounding::TowardZero, Rounding::Stochastic])
}

proptest! {
    #![proptest_config(seeded(4000))]

    #[test]
    fn no_rounding_moves_a_code((format, codes) in neighbours(), rounding in roundings(), key: u64) {
        for code in codes {
            prop_assert_eq!(format.grid().round(code, rounding, noise(key, 0)), code);
        }
    }

    #[test]
    fn each_rounding_picks_its_neighbour((format, [inner, outer]) in neighbours(), part in 1..64u8, key: u64) {
        let fraction = f64::from(part) / 64.0;
        let noise = noise(key, 0);
        let round = |rounding| format.grid().round(inner + fraction * (outer - inner), rounding, noise);
        let outer_if = |condition| if condition { outer } else { inner };
        let inner_is_odd = format.encode(inner) % 2 == 1;
        prop_assert_eq!(round(Rounding::Nearest), outer_if(part > 32 || (part == 32 && inner_is_odd)));
        prop_assert_eq!(round(Rounding::TowardZero), inner);
        prop_assert_eq!(round(Rounding::Stochastic), outer_if(f64::from(noise) < fraction));
    }

    #[test]
    fn a_format_that_saturates_stops_at_its_ends(format in formats(), bits in 0..40, rounding in roundings()) {
        let grid = match format {
            Format::Float(float) => Float { saturate: true, ..float }.grid(),
            _ => format.grid(),
        };
        for end in [grid.lowest, grid.highest] {
            prop_assert_eq!(grid.round(1.25 * power_of_two(bits) * end, rounding, 0.5), end);
        }
    }

    #[test]
    fn the_range_ends_at_the_last_float32_whose_nearest_code_exists(format in formats()) {
        let grid = format.grid();
        let overflows = |x: f32| grid.overflows(grid.round_unbounded(x.into(), Rounding::Nearest, 0.5));
        let [least, greatest] = grid.range();
        prop_assert!(!overflows(least) && overflows(least.next_down()));
        prop_assert!(!overflows(greatest) && overflows(greatest.next_up()));
    }

    #[test]
    fn a_bit_pattern_reads_back(format in formats(), bits: u32) {
        let pattern = bits >> (32 - format.bits_and_precision().0);
        let code = format.decode(pattern).unwrap();
        if code.is_nan() {
            prop_assert!(format.has_nan() && format.decode(format.encode(code)).unwrap().is_nan());
        } else {
            prop_assert_eq!(format.encode(code), pattern);
        }
    }

    #[test]
    fn a_name_reads_back_in_either_case(format in formats()) {
        prop_assert_eq!(format.to_string().parse::<Format>(), Ok(format));
        prop_assert_eq!(format.to_string().to_uppercase().parse::<Format>(), Ok(format));
    }

    #[test]
    fn noise_is_inside_the_unit_interval_and_can_start_anywhere(key: u64, start in 0..1usize << 31, at in 0..999usize) {
        let drawn = noise(key, start + at);
        prop_assert!(0.0 < drawn && drawn < 1.0);
        prop_assert_eq!(noise(noise_key_from(key, start), at), drawn);
    }
}
