//! Casts to block formats, and the Hadamard transform.

use proptest::prelude::*;
use rand::Rng;

use super::{all_engines, oracle, stored, tuned};
use crate::engine::CastForm;
use crate::engine::compared::Compared;
use crate::engine::*;
use crate::format::tests::{magnitudes, probes};
use crate::format::{BlockFormat, Format, Rounding, ScaleRule, power_of_two};
use crate::support::{property_tests, seed};

fn block_format(name: &str, scale_rule: ScaleRule) -> BlockFormat {
    BlockFormat { scale_rule, ..name.parse().unwrap() }
}

/// `values` as one row.
fn cast_row(engine: &dyn Engine, format: BlockFormat, rounding: Rounding, values: &[f32]) -> CastOutput {
    let x = &QTensor::from_values(values.to_vec(), [1, 1, 1, values.len()]);
    let axis = SummedAxis::along_row([1, 1, values.len()], values.len());
    engine
        .cast(BlockCast {
            x,
            axis,
            format,
            rounding,
            noise_key: 7,
            form: CastForm::WithBlocks,
            whole_maximum: None,
        })
        .unwrap()
}

fn nearest(engine: &dyn Engine, format: BlockFormat, values: &[f32]) -> Vec<f32> {
    cast_row(engine, format, Rounding::Nearest, values).operand.values.to_vec()
}

/// Every element, tie and neighbour, beside maxima on either side of each scale rule's edges, at several scales.
fn probe_blocks(format: BlockFormat) -> Vec<f32> {
    let grid = format.element.grid();
    let largest = grid.highest as f32;
    let top_binade = power_of_two(libm::ilogbf(largest)) as f32;
    let mut blocks = Vec::new();
    for maximum in [top_binade, largest, largest * (1.0 + 1.0 / 128.0), top_binade * (2.0 - 1.0 / 1024.0)] {
        let inside = Vec::from_iter(probes(&magnitudes(&grid)).into_iter().filter(|x| x.abs() <= maximum));
        for part in inside.chunks(format.length - 1) {
            blocks.push(maximum);
            blocks.extend(part);
            blocks.resize(blocks.len().next_multiple_of(format.length), 0.0);
        }
    }
    [-100, -7, 0, 20]
        .iter()
        .flat_map(|&exponent| blocks.iter().map(move |&x| libm::ldexpf(x, exponent)))
        .collect()
}

#[test]
fn mx_casts_agree_with_gfloat_and_torchao_on_every_element_and_tie() {
    for line in include_str!("../../../tests/oracles/blocks.txt").lines() {
        let [name, rule, ..] = Vec::from_iter(line.split(' '))[..] else { panic!("{line}") };
        let format = block_format(name, serde_json::from_value(rule.into()).unwrap());
        for engine in all_engines() {
            let values = nearest(&*engine, format, &probe_blocks(format));
            let bytes = Vec::from_iter(values.iter().flat_map(|value| (value + 0.0).to_le_bytes()));
            assert_eq!(format!("{name} {rule} {} {:08x}", values.len(), crc32fast::hash(&bytes)), line);
        }
    }
}

#[test]
fn the_edges_of_the_scales_follow_the_specification() {
    let tiny = power_of_two(-120) as f32;
    let cases: [(&str, ScaleRule, &[f32], &[f32]); 8] = [
        ("mxfp8", ScaleRule::Floor, &[957.0, 960.0, -124.8256], &[896.0, 896.0, -128.0]),
        ("mxfp8", ScaleRule::Rceil, &[957.0, 960.0, -124.8256], &[960.0, 960.0, -128.0]),
        ("mxfp8", ScaleRule::Rceil, &[448.0f32.next_up(), 1.0 / 512.0], &[448.0, 0.0]),
        ("mxfp8", ScaleRule::Floor, &[tiny], &[tiny]),
        ("mxint8", ScaleRule::Floor, &[-1.999, 1.0], &[-127.0 / 64.0, 1.0]),
        ("nvfp4", ScaleRule::Floor, &[0.0, 0.0], &[0.0, 0.0]),
        // The second block's scale is too small for E4M3.
        ("nvfp4:2", ScaleRule::Floor, &[2688.0, 700.0, 0.005, 0.001], &[2688.0, 672.0, 0.0, 0.0]),
        ("float8_e4m3fn:2:float32", ScaleRule::Floor, &[1344.0, 50.0, 0.0, 0.0], &[1344.0, 48.0, 0.0, 0.0]),
    ];
    for engine in all_engines() {
        for (name, rule, given, expected) in cases {
            assert_eq!(nearest(&*engine, block_format(name, rule), given), expected, "{name}");
        }
        let poisoned = [1.0, f32::INFINITY, 2.0, 3.0, f32::NAN, 0.0];
        let nans = |name| {
            Vec::from_iter(
                nearest(&*engine, block_format(name, ScaleRule::Floor), &poisoned).iter().map(|x| x.is_nan()),
            )
        };
        assert_eq!(nans("mxfp4:2"), [true, true, false, false, true, true]);
        assert_eq!(nans("nvfp4:2"), [true; 6]);
    }
}

#[test]
fn a_cast_counts_what_it_clips_and_loses() {
    for engine in all_engines() {
        let format = block_format("mxfp4", ScaleRule::Floor);
        let report = cast_row(&*engine, format, Rounding::Nearest, &[7.5, 6.5, 0.2, 0.0, -0.1]).report;
        assert_eq!([report.counts.nonzero, report.counts.zeroed, report.counts.overflowed], [4, 2, 1]);
        assert_eq!([report.largest_input, report.largest_value], [7.5, 6.0]);
    }
}

/// The tuned engine takes a quick way at moderate scales.
#[test]
fn a_cast_gives_the_same_values_and_report_in_every_form() {
    let names = ["mxfp4", "mxfp6_e2m3", "mxfp8_e4m3", "mxfp8_e5m2", "mxint8"];
    for format in names
        .into_iter()
        .flat_map(|name| [ScaleRule::Floor, ScaleRule::Rceil].map(|rule| block_format(name, rule)))
    {
        let probes = probe_blocks(format);
        for (first, is_moderate) in [(probes.len() / 4, true), (0, false)] {
            let mut along = probes[first..].to_vec();
            along.resize((along.len() + 1).next_multiple_of(64 * format.length), -0.0);
            let blocks = along.len() / format.length;
            let down =
                Vec::from_iter((0..along.len()).map(|at| along[at % blocks * format.length + at / blocks]));
            let cases = [
                (
                    &along[..along.len() - format.length],
                    SummedAxis::along_row([1, blocks - 1, format.length], format.length),
                ),
                (
                    &down[..along.len() - blocks],
                    SummedAxis::down_column([1, format.length - 1, blocks], blocks),
                ),
            ];
            for (values, axis) in cases {
                let x = &QTensor::from_values(values.to_vec(), [1, 1, 1, values.len()]);
                let outcome = |engine: &dyn Engine, form| {
                    let cast = BlockCast {
                        x,
                        axis,
                        format,
                        rounding: Rounding::Nearest,
                        noise_key: 0,
                        form,
                        whole_maximum: None,
                    };
                    let CastOutput { operand, report } = engine.cast(cast).unwrap();
                    let bits = |x: &QTensor| Vec::from_iter(x.to_vec().into_iter().map(f32::to_bits));
                    (
                        operand.values.format,
                        format!("{report:?}"),
                        Vec::from_iter(operand.tensors().into_iter().map(bits)),
                    )
                };
                let (_, expected_report, expected) = outcome(&*oracle(), CastForm::WithBlocks);
                for engine in cpu::Isa::ALL.into_iter().filter_map(cpu::engine) {
                    for form in [CastForm::WithBlocks, CastForm::Values, CastForm::Narrowest] {
                        let (carrier, report, tensors) = outcome(&*engine, form);
                        assert_eq!(report, expected_report, "{format} {axis:?}");
                        assert!(expected.starts_with(&tensors), "{format} {axis:?} on {}", engine.describe());
                        assert_eq!(
                            carrier == Format::BFLOAT16,
                            is_moderate && form == CastForm::Narrowest,
                            "{format}"
                        );
                    }
                }
            }
        }
    }
}

#[test]
fn stochastic_elements_are_right_on_average() {
    let values = Vec::from_iter((0..32_000).map(|index| if index % 32 == 0 { 6.0 } else { 2.25 }));
    let cast = cast_row(&*tuned()[0], block_format("mxfp4", ScaleRule::Floor), Rounding::Stochastic, &values);
    let threes = cast.operand.values.to_vec().into_iter().filter(|&value| value == 3.0).count();
    assert!((7500..8000).contains(&threes), "{threes} of 31000");
}

#[test]
fn blocks_stay_inside_planes_and_segments() {
    // Each value is 1 but for one 64, which costs the others of its block their value.
    let lost = |axis: SummedAxis, name: &str, at: usize| {
        let mut values = vec![1.0; 24];
        values[at] = 64.0;
        let x = &QTensor::from_values(values, [1, 1, 1, 24]);
        let format = block_format(name, ScaleRule::Floor);
        let cast = BlockCast {
            x,
            axis,
            format,
            rounding: Rounding::Nearest,
            noise_key: 0,
            form: CastForm::Values,
            whole_maximum: None,
        };
        let values = oracle().cast(cast).unwrap().operand.values.to_vec();
        Vec::from_iter((0..24).filter(|&at| values[at] == 0.0))
    };
    assert_eq!(lost(SummedAxis::along_row([1, 4, 6], 3), "mxfp4:2", 3), [4]);
    assert_eq!(lost(SummedAxis::along_row([1, 4, 6], 3), "mxfp4:2", 2), [0; 0]);
    assert_eq!(lost(SummedAxis::down_column([2, 3, 4], 4), "mxfp4:2", 13), [17]);
    assert_eq!(lost(SummedAxis::down_column([2, 3, 4], 4), "mxfp4:2x3", 2), [3, 6, 7, 10, 11]);
}

#[test]
fn the_hadamard_transform_has_its_signs_and_keeps_a_short_run() {
    let mut values = vec![0.0; 18];
    values[3] = 4.0;
    values[17] = 5.0;
    let x = QTensor::from_values(values, [1, 1, 1, 18]);
    let expected = [[-1.0, 1.0, 1.0, -1.0].repeat(4), vec![0.0, 5.0]].concat();
    for engine in all_engines() {
        for axis in [SummedAxis::along_row([1, 1, 18], 18), SummedAxis::down_column([1, 18, 1], 1)] {
            assert_eq!(
                super::values(engine.kernel(Op::Hadamard { x: &x, axis }, &Epilogue::default())),
                expected
            );
        }
    }
}

const FORMATS: [&str; 12] = [
    "mxfp8",
    "mxfp4",
    "mxint8",
    "nvfp4",
    "nvfp4:16x16",
    "float8_e4m3fn:128x128:float32",
    "int4:3x5:float32",
    "e5m2:1:e8m0",
    "nf4:64:float32",
    "nf4:16:ue5m3",
    "int4",
    "float8_e4m3fnuz:32:e8m0",
];

proptest! {
    #![proptest_config(property_tests(60))]

    #[test]
    fn every_instruction_set_casts_and_transforms_as_the_plain_code_does(
        planes in 1..3usize,
        rows in prop::sample::select(vec![1, 7, 32, 37, 150]),
        segment in prop::sample::select(vec![1, 3, 16, 40, 300]),
        segments in 1..4usize,
        is_along_row: bool,
        name in prop::sample::select(FORMATS.to_vec()),
        rounding in prop::sample::select(vec![Rounding::Nearest, Rounding::Stochastic, Rounding::TowardZero]),
        scale_rule in prop::sample::select(vec![ScaleRule::Floor, ScaleRule::Rceil, ScaleRule::FourOverSix]),
        storage in prop::sample::select(vec![Format::FLOAT32, Format::BFLOAT16, Format::FLEX16]),
        noise_key: u64,
    ) {
        let sizes = [planes, rows, segment * segments];
        let axis = if is_along_row { SummedAxis::along_row(sizes, segment) } else { SummedAxis::down_column(sizes, segment) };
        let mut rng = seed::rng(noise_key, "blocks", 0);
        let values = (0..sizes.iter().product()).map(|_| libm::ldexpf(rng.random_range(-1.0..1.0), rng.random_range(-8..3)));
        let mut values = Vec::from_iter(values);
        if noise_key.is_multiple_of(5) && !storage.is_flex() {
            values[0] = f32::NEG_INFINITY;
        }
        let x = &stored(values, [1, planes, rows, segment * segments], storage, if storage.is_flex() { -12 } else { 0 });
        let plain = oracle();
        for engine in tuned() {
            let compared: &dyn Engine = &Compared::new(&*plain, &*engine);
            let format = block_format(name, scale_rule);
            compared.cast(BlockCast { x, axis, format, rounding, noise_key, form: CastForm::WithBlocks, whole_maximum: None }).unwrap();
            compared.kernel(Op::Hadamard { x, axis }, &Epilogue::default()).unwrap();
        }
    }
}
