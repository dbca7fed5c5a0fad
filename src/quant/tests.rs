mod properties;

use super::log2::ceil_log2;
use super::*;
use crate::format::{Format, Rounding};

fn site(plan: &QuantRules) -> Site {
    Site::new("x".into(), "x".into(), Role::Weight, plan.choose("x", Role::Weight), 0, 0)
}

fn with_scaling(format: Format, scaling: Scaling) -> QuantRules {
    let mut plan = QuantRules::uniform(format);
    plan.run.scaling = Some(scaling);
    plan
}

struct Written {
    value: f64,
    shift: i32,
}

/// Stores the scalar `x` as a kernel would.
fn write(site: &mut Site, x: f32) -> Written {
    let extremes = [x.min(0.0), x.max(0.0)];
    if site.measurement_needed() != Measurement::Nothing {
        site.measure(&StoreReport::from_extremes(&StoreRequest::MEASURE, extremes, None)).unwrap();
    }
    let request = site.next_request();
    let grid = request.format.grid();
    let code = f64::from(x) / request.scale();
    let over = |code: f64| u64::from(grid.overflows(code.round_ties_even()));
    let counts = Counts {
        values: 1,
        overflowed: over(code),
        clipped: over(code),
        in_top_bit: over(2.0 * code),
        ..Counts::default()
    };
    site.record(&request, &StoreReport::from_extremes(&request, extremes, Some(counts))).unwrap();
    Written { value: grid.round(code, Rounding::Nearest, 0.5) * request.scale(), shift: request.shift }
}

fn shifts(plan: &QuantRules, values: &[f32]) -> Vec<i32> {
    let mut site = site(plan);
    values.iter().map(|&x| write(&mut site, x).shift).collect()
}

#[test]
fn autoflex_gives_the_reference_values() {
    for (alpha, expected) in [(1.0, [1.0, 1.9999, 7.9997, -32.0]), (2.0, [1.0, 3.9999, 10.0, -32.0])] {
        let plan = QuantRules {
            autoflex: Autoflex { alpha, ..Autoflex::default() },
            ..QuantRules::uniform(Format::FLEX16)
        };
        let mut fresh = site(&plan);
        for (x, expected) in [1.0, 5.0, 10.0, -32768.0].into_iter().zip(expected) {
            assert!((write(&mut fresh, x).value - expected).abs() < 1e-4, "α = {alpha}, {x}");
        }
        assert_eq!(write(&mut site(&plan), 0.4).value, 0.399993896484375);
    }
}

fn with_autoflex(autoflex: Autoflex) -> QuantRules {
    QuantRules { autoflex, ..QuantRules::uniform(Format::FLEX16) }
}

/// The history holds 1 and 3, whose standard deviation is 1. γκ is 100 / 1024.
#[test]
fn the_prediction_is_alpha_times_the_maximum_beta_deviations_and_gamma_steps() {
    let request = StoreRequest::nearest(Format::FLEX16, -10);
    let report = StoreReport::from_extremes(&request, [0.0, 3.0], None);
    assert_eq!(
        Autoflex::default().predict(&mut vec![1.0], &request, &report),
        2.0 * (3.0 + 3.0 + 100.0 / 1024.0)
    );
    let other = Autoflex { alpha: 1.5, beta: 0.5, gamma: Some(256.0), window: 2 };
    assert_eq!(other.predict(&mut vec![50.0, 1.0], &request, &report), 1.5 * (3.0 + 0.5 + 0.25));
}

/// After 1 and 1.9, χ is a little over 2 · (1.9 + 0.45β). That exceeds 4 with the default β, but not with 0.
#[test]
fn beta_widens_the_range_of_a_tensor_that_varies() {
    let values = [1.0, 1.9, 1.0];
    assert_eq!(shifts(&with_autoflex(Autoflex::default()), &values), [-14, -13, -12]);
    assert_eq!(
        shifts(&with_autoflex(Autoflex { beta: 0.0, ..Autoflex::default() }), &values),
        [-14, -13, -13]
    );
}

#[test]
fn a_large_value_holds_the_scale_for_one_window_of_writes() {
    let values = [&[6.0][..], &[0.1; 30]].concat();
    let first_narrow_write =
        |autoflex| shifts(&with_autoflex(autoflex), &values).iter().position(|&shift| shift < -13);
    assert_eq!(first_narrow_write(Autoflex::default()), Some(17));
    assert_eq!(first_narrow_write(Autoflex { window: 4, ..Autoflex::default() }), Some(5));
}

#[test]
fn a_site_waits_for_its_first_write_that_is_not_zero() {
    let mut site = site(&QuantRules::uniform(Format::FLEX16));
    for _ in 0..3 {
        assert_eq!(write(&mut site, 0.0).value, 0.0);
        assert!(site.measurement_needed() == Measurement::FirstExtremes);
    }
    assert_eq!(write(&mut site, 0.4).value, 0.399993896484375);
}

#[test]
fn the_first_search_ends_at_both_ends_of_every_window() {
    for (bits, exponent_bits) in (4..=24).flat_map(|bits| (1..=7).map(move |exponent| (bits, exponent))) {
        let format = Format::flex(bits, exponent_bits);
        let plan = QuantRules::uniform(format);
        let window = format.shifts().unwrap();
        assert_eq!([1e-38, 1e38].map(|x| shifts(&plan, &[x])[0]), [*window.start(), *window.end()]);
        assert!((-40..40).all(|power| window.contains(&shifts(&plan, &[1.3 * 2f32.powi(power)])[0])));
    }
}

#[test]
fn narrow_mantissas_hold_a_steady_scale() {
    let mut plan = QuantRules::uniform(Format::flex(8, 5));
    assert_eq!(shifts(&plan, &[0.7; 50])[49], -6);
    plan.autoflex.gamma = Some(100.0);
    assert_eq!(shifts(&plan, &[0.7; 50])[49], 8, "the paper's γ runs away");
}

#[test]
fn the_logarithm_is_exact_at_powers_of_two() {
    for power in -200..200 {
        let x = 2f64.powi(power);
        assert_eq!([x.next_down(), x, x.next_up()].map(ceil_log2), [power, power, power + 1]);
    }
}

#[test]
fn flex_refuses_what_is_not_finite() {
    for x in [f32::NAN, f32::INFINITY] {
        let error = site(&QuantRules::uniform(Format::FLEX16)).measure(&StoreReport::from_extremes(
            &StoreRequest::MEASURE,
            [0.0, x],
            None,
        ));
        assert_eq!(crate::support::error::exit_status(&error.unwrap_err()), 3);
    }
}

#[test]
fn dfxp_moves_one_bit_at_each_interval() {
    let plan = QuantRules {
        dfxp: Dfxp { interval: 2, max_overflow: 0.0 },
        ..with_scaling(Format::FLEX16, Scaling::Dfxp)
    };
    let values = [1.5, 1.5, 9.0, 1.0, 3.0, 1.0, 1.0, 1.0, 1.0];
    assert_eq!(shifts(&plan, &values), [-13, -13, -14, -14, -13, -13, -13, -13, -14]);
}

#[test]
fn the_other_policies_follow_their_rules() {
    let values = [1.5, 100.0, 0.1, 0.1, 0.1];
    assert_eq!(shifts(&with_scaling(Format::FLEX16, Scaling::Fixed), &values), [-13; 5]);
    assert_eq!(shifts(&with_scaling(Format::FLEX16, Scaling::CurrentMax), &values), [-14, -8, -18, -18, -18]);
    let delayed = QuantRules {
        delayed: Delayed { window: 2, margin: 1 },
        ..with_scaling(Format::FLEX16, Scaling::Delayed)
    };
    assert_eq!(shifts(&delayed, &values), [-13, -13, -7, -7, -17]);
}

#[test]
fn one_infinity_does_not_spoil_a_delayed_scale() {
    let plan = with_scaling("float8_e4m3fn".parse().unwrap(), Scaling::Delayed);
    assert_eq!(shifts(&plan, &[1.0, f32::INFINITY, 1.0]), [-7; 3]);
}

#[test]
fn a_scale_lets_a_small_float_hold_small_values() {
    let format = "float8_e4m3fn".parse().unwrap();
    assert_eq!(write(&mut site(&QuantRules::uniform(format)), 1e-6).value, 0.0);
    for scaling in [Scaling::Autoflex, Scaling::Dfxp, Scaling::CurrentMax, Scaling::Delayed, Scaling::Fixed] {
        let mut site = site(&with_scaling(format, scaling));
        assert!(site.choice.format.grid().overflow.is_none(), "a scaled float saturates");
        assert!((0..300).all(|_| (write(&mut site, 1e-6).value / 1e-6 - 1.0).abs() < 0.07), "{scaling:?}");
    }
}

#[test]
fn layer_rules_beat_role_rules_and_norm_follows_only_flex() {
    let only = |format| Rule { format: Some(format), ..Rule::default() };
    let mut plan = QuantRules::uniform(Format::FLOAT16);
    plan.roles.insert(Role::Delta, only(Format::FLOAT32));
    plan.layers.push(LayerRule { pattern: "head.*".into(), rule: only(Format::FLEX16) });
    let format = |layer, role| plan.choose(layer, role).format.to_string();
    assert_eq!(
        [Role::Weight, Role::Delta, Role::Norm].map(|role| format("stem", role)),
        ["float16", "float32", "float32"]
    );
    assert_eq!([Role::Delta, Role::Norm].map(|role| format("head.bn", role)), ["flex16+5"; 2]);
}

#[test]
fn a_saved_site_keeps_the_names_that_checkpoints_use() {
    let empty = serde_json::json!({"part": 0, "whole": 0});
    let stored = serde_json::json!({
        "name": "x.weight", "layer": "x", "role": "weight",
        "state": {
            "shift": -3, "writes": 9,
            "memory": {"history": [0.5], "polled": {"writes": 1, "values": 2, "overflowed": 3, "if_doubled": 4}},
            "tally": {
                "writes": 2, "overflows": 1, "non_finite_writes": 0, "exponents": [3, 5, 4], "max_value": 0.5,
                "bits_used": {"part": 30, "whole": 2}, "zeroed": empty, "overflowed": empty, "at_limit": empty,
                "unchanged": empty, "histogram": {"-1": 7}, "zeros": 6,
                "noise": {"sum_of_shares": 0.25, "writes": 1}, "updates": {"intended": [0.5], "arrived": [0.25]}
            }
        }
    });
    let saved: SavedSite = serde_json::from_value(stored.clone()).unwrap();
    assert_eq!(serde_json::to_value(saved).unwrap(), stored);
}

#[test]
fn the_histogram_bins_finite_values_by_their_power_of_two() {
    let mut tally = SiteStatistics::default();
    tally.add_to_histogram(&bins_of(&[
        0.0,
        -0.0,
        1.0,
        -1.99,
        0.75,
        f32::from_bits(1),
        f32::MAX,
        f32::INFINITY,
        f32::NAN,
    ]));
    assert_eq!(tally.zeros, 2);
    assert_eq!(tally.histogram, [(-149, 1), (-1, 1), (0, 2), (127, 1)].into());
}
