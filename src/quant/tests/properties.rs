//! What holds for every flex format and every sequence of writes, on seeded samples of both.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use super::{ceil_log2, shifts, site, with_scaling, write};
use crate::format::tests::properties::seeded;
use crate::format::{Format, power_of_two};
use crate::quant::Scaling;

/// Formats whose exponent has room for all of [`values`], with some bits to spare.
fn roomy_formats() -> impl Strategy<Value = Format> {
    (8..=24u8).prop_map(|mantissa_bits| Format::flex(mantissa_bits, 7))
}

/// Of either sign, with magnitudes from 2^−12 to 2^12.
fn values() -> impl Strategy<Value = f32> {
    (select(vec![1.0, -1.0]), 1.0..2.0f32, -12..12)
        .prop_map(|(sign, significand, exponent)| sign * significand * power_of_two(exponent) as f32)
}

fn scalings() -> impl Strategy<Value = Scaling> {
    select(vec![Scaling::Autoflex, Scaling::Dfxp, Scaling::CurrentMax, Scaling::Delayed, Scaling::Fixed])
}

/// The share of the format's range that `x` takes at this shift.
fn share_of_range(format: Format, x: f32, shift: i32) -> f64 {
    f64::from(x.abs()) / power_of_two(shift) / -format.grid().lowest
}

proptest! {
    #![proptest_config(seeded(500))]

    #[test]
    fn the_logarithm_rounds_up_and_is_exact_at_powers_of_two(exponent in -1000..1000, factor in 1.0..2.0f64) {
        let power = power_of_two(exponent);
        prop_assert_eq!(ceil_log2(power), exponent);
        prop_assert_eq!(ceil_log2(power.next_up() * factor), exponent + 1);
    }

    #[test]
    fn no_policy_leaves_the_formats_exponents(
        (mantissa_bits, exponent_bits) in (4..=24u8, 1..=7u8),
        scaling in scalings(),
        written in vec(prop::num::f32::NORMAL | prop::num::f32::SUBNORMAL | prop::num::f32::ZERO, 1..40),
    ) {
        let format = Format::flex(mantissa_bits, exponent_bits);
        for shift in shifts(&with_scaling(format, scaling), &written) {
            prop_assert!((0..1 << exponent_bits).contains(&format.exponent(shift)));
        }
    }

    #[test]
    fn a_first_write_fits_and_leaves_at_most_two_bits_unused(format in roomy_formats(), x in values()) {
        let shift = shifts(&with_scaling(format, Scaling::Autoflex), &[x])[0];
        prop_assert!((0.2..1.0).contains(&share_of_range(format, x, shift)));
    }

    #[test]
    fn zeros_before_the_first_value_change_nothing(
        format in roomy_formats(),
        scaling in scalings(),
        zeros in 1..20usize,
        written in vec(values(), 1..20),
    ) {
        let rules = with_scaling(format, scaling);
        let after_zeros = shifts(&rules, &[vec![0.0; zeros], written.clone()].concat());
        prop_assert_eq!(&after_zeros[zeros..], shifts(&rules, &written));
    }

    #[test]
    fn a_scale_depends_only_on_earlier_writes(
        format in roomy_formats(),
        scaling in select(vec![Scaling::Autoflex, Scaling::Dfxp, Scaling::Delayed, Scaling::Fixed]),
        earlier in vec(values(), 1..20),
        last in [values(), values()],
    ) {
        let rules = with_scaling(format, scaling);
        let [one, other] = last.map(|x| shifts(&rules, &[&earlier[..], &[x]].concat()));
        prop_assert_eq!(one, other);
    }

    #[test]
    fn autoflex_has_room_for_twice_each_value_in_its_window(format in roomy_formats(), written in vec(values(), 2..40)) {
        let mut site = site(&with_scaling(format, Scaling::Autoflex));
        let mut stored: Vec<f64> = Vec::new();
        for x in written {
            let now = write(&mut site, x);
            let range = -format.grid().lowest * power_of_two(now.shift);
            prop_assert!(stored.iter().rev().take(16).all(|value| 2.0 * value.abs() <= range));
            stored.push(now.value);
        }
    }

    #[test]
    fn current_max_takes_the_tightest_scale_that_holds_the_value(format in roomy_formats(), written in vec(values(), 1..20)) {
        for (x, shift) in written.iter().zip(shifts(&with_scaling(format, Scaling::CurrentMax), &written)) {
            let largest = format.grid().highest * power_of_two(shift);
            prop_assert!(largest / 2.0 < f64::from(x.abs()) && f64::from(x.abs()) <= largest);
        }
    }
}
