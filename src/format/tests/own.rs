//! Formats of one's own, and what holds for any table.

use proptest::collection::btree_set;
use proptest::prelude::*;
use proptest::sample::select;

use super::properties::seeded;
use super::{magnitudes, probes};
use crate::format::{Accumulator, AnyFormat, Definitions, Float, Format, Grid, Rounding, noise};

const ROUNDINGS: [Rounding; 3] = [Rounding::Nearest, Rounding::TowardZero, Rounding::Stochastic];

fn define(toml: &str) -> Result<Definitions, String> {
    toml::from_str(toml).map_err(|error| error.message().to_owned())
}

pub fn table(values: &[f32]) -> Format {
    define(&format!("mine.values = {values:?}")).unwrap().0[0]
}

fn round(grid: &Grid, x: f32, rounding: Rounding, noise: f32) -> f32 {
    grid.round(x.into(), rounding, noise) as f32
}

#[test]
fn a_table_of_e2m1s_values_is_that_float_away_from_ties() {
    let float = Format::Float(Float::E2M1FN);
    let own = table(&Vec::from_iter((0..16).map(|pattern| float.decode(pattern).unwrap() as f32)));
    let ties = [0.25, 0.75, 1.25, 1.75, 2.5, 3.5, 5.0];
    let numbers =
        probes(&magnitudes(&float.grid())).into_iter().chain((-900..900).map(|at| at as f32 / 113.0));
    for (at, x) in numbers.filter(|x| !x.is_nan() && !ties.contains(&x.abs())).enumerate() {
        for rounding in ROUNDINGS {
            let [actual, expected] =
                [own, float].map(|format| round(&format.grid(), x, rounding, noise(1, at)));
            assert_eq!(actual, expected, "{x} {rounding:?}");
            assert_eq!(own.encode(actual.into()), float.encode((expected + 0.0).into()));
        }
    }
    assert_eq!(
        ties.map(|x| round(&own.grid(), -x, Rounding::Nearest, 0.5)),
        [0.0, -0.5, -1.0, -1.5, -2.0, -3.0, -4.0]
    );
}

#[test]
fn a_float_takes_any_bias_and_specials() {
    let grid = |settings: &str| {
        define(&format!("[a]\nexponent_bits = 4\nmantissa_bits = 3\n{settings}")).unwrap().0[0].grid()
    };
    let ends = |grid: Grid| (grid.smallest().log2(), grid.highest, grid.overflow.map(f64::is_nan));
    assert_eq!(ends(grid("")), (-9.0, 240.0, Some(false)));
    assert_eq!(ends(grid("special = 'nan'")), (-9.0, 448.0, Some(true)));
    assert_eq!(ends(grid("bias = 11\nspecial = 'none'")), (-13.0, 30.0, None));
    assert_eq!(ends(grid("bias = 11\nspecial = 'fnuz'")), (-13.0, 30.0, Some(true)));
    assert_eq!(ends(grid("bias = -2")), (0.0, 122880.0, Some(false)));
}

#[test]
fn a_definition_that_makes_no_sense_is_refused_with_the_reason() {
    let many = format!("a.values = {:?}", Vec::from_iter(0..257));
    let cases = [
        ("a.values = [1, 2, 1.0]", "repeats 1"),
        ("a.values = [1, 1.00000001]", "repeats 1"),
        ("a.values = [0, nan]", "only finite"),
        ("a.values = [0, 1e-60]", "magnitudes lie"),
        ("a.values = [1]", "at least two"),
        ("a.values = [0.0, -0.0]", "at least two"),
        ("a.values = []", "at least two"),
        (&many, "at most 256"),
        ("a = { values = [0, 1], bias = 3 }", "give either"),
        ("a = { exponent_bits = 4 }", "give either"),
        ("a = { exponent_bits = 4, mantissa_bits = 0 }", "from 1 to 23"),
        ("a = { exponent_bits = 4, mantissa_bits = 3, bias = 200 }", "from -113 to 127"),
        ("a = { exponent_bits = 8, mantissa_bits = 3, special = 'none' }", "only `special"),
        ("'a:b'.values = [0, 1]", "a name is"),
        ("a-b.values = [0, 1]\nA_B.values = [0, 1]", "twice"),
    ];
    for (text, reason) in cases {
        assert!(define(text).unwrap_err().contains(reason), "{text}");
    }
    for name in
        ["NF4", "half", "e4m3", "e9m9", "mxfp4", "int4", "int32", "h100", "auto", "none", "ue5m3", "flex8"]
    {
        assert!(define(&format!("{name}.values = [0, 1]")).unwrap_err().contains("built-in"), "{name}");
    }
}

#[test]
fn an_own_name_is_read_wherever_a_built_in_one_is_but_only_in_its_scope() {
    let definitions =
        define("Inter-val.values = [-1, 0, 1]\nb11 = { exponent_bits = 4, mantissa_bits = 3, bias = 11 }")
            .unwrap();
    for name in ["inter_val", "b11", "inter_val:16:b11", "b11:32:e8m0"] {
        let format: AnyFormat = definitions.scope(|| name.to_uppercase().parse()).unwrap();
        assert_eq!(format.to_string(), name);
        assert_eq!(format.definitions().scope(|| name.parse()), Ok(format));
        assert!(name.parse::<AnyFormat>().is_err());
    }
    assert_eq!(definitions.scope(|| "b11/8".parse::<Accumulator>()).unwrap().to_string(), "b11/8");
    assert_eq!(define(&toml::to_string(&definitions).unwrap()), Ok(definitions));
}

/// In ascending order, on one side of zero or both, and with or without it.
pub fn tables() -> impl Strategy<Value = Vec<f32>> {
    (btree_set(-300..300, 2..40), select(vec![-300, 0, 0, 310]), select(vec![1.0, 0.37, 1e-6])).prop_map(
        |(codes, offset, step)| codes.into_iter().map(|code| (code + offset) as f32 * step).collect(),
    )
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn rounding_to_a_table_is_idempotent_and_monotone_and_picks_its_neighbour(values in tables(), key: u64) {
        let grid = table(&values).grid();
        let (first, last) = (values[0], values[values.len() - 1]);
        let mut numbers = probes(&values);
        numbers.retain(|x| !x.is_nan());
        numbers.sort_by(f32::total_cmp);
        for rounding in ROUNDINGS {
            let round = |x| round(&grid, x, rounding, noise(key, 0));
            prop_assert!(numbers.iter().map(|&x| round(x)).is_sorted());
            for &x in &numbers {
                let lower = values.iter().copied().rfind(|&value| value <= x).unwrap_or(first);
                let upper = values.iter().copied().find(|&value| value >= x).unwrap_or(last);
                let other = if round(x) == lower { upper } else { lower };
                let distance = |value: f32| (f64::from(value) - f64::from(x)).abs();
                prop_assert!([lower, upper].contains(&round(x)) && round(round(x)) == round(x));
                match rounding {
                    Rounding::Nearest if distance(lower) != distance(upper) => prop_assert!(distance(round(x)) < distance(other)),
                    Rounding::Stochastic => {}
                    _ if x.abs() < f32::MIN_POSITIVE => {}
                    _ => prop_assert!(round(x).abs() <= other.abs()),
                }
            }
        }
    }

    #[test]
    fn stochastic_rounding_to_a_table_is_unbiased(values in tables(), part in 0.0..1f32) {
        const DRAWS: usize = 1000;
        let grid = table(&values).grid();
        for gap in values.windows(2).take(6) {
            let x = gap[0] + part * (gap[1] - gap[0]);
            let evenly = (0..DRAWS).map(|draw| (draw as f32 + 0.5) / DRAWS as f32);
            let sum: f64 = evenly.map(|noise| f64::from(round(&grid, x, Rounding::Stochastic, noise))).sum();
            prop_assert!((sum / DRAWS as f64 - f64::from(x)).abs() <= f64::from(gap[1] - gap[0]) / DRAWS as f64);
        }
    }
}
