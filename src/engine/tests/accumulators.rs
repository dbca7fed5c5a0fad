//! Products through accumulators: the specification's examples, and the vector code against the scalar code.

use proptest::prelude::*;
use rand::Rng;

use super::{all_engines, oracle, random, stored, tuned, values};
use crate::engine::CastForm;
use crate::engine::compared::Compared;
use crate::engine::*;
use crate::format::{Accumulator, AnyFormat, Format, Rounding, power_of_two};
use crate::quant::SumStatistics;
use crate::support::{property_tests, seed};

/// `start` + Σ left · right, which every engine must agree on.
fn dot(
    format: &str,
    accumulator: &str,
    left: &[f32],
    right: &[f32],
    start: Option<f32>,
) -> (f32, Option<SumStatistics>) {
    let format = format.parse().unwrap();
    let terms = left.len();
    let left = stored(left.to_vec(), [1, 1, 1, terms], format, 0).into();
    let right = stored(right.to_vec(), [1, 1, terms, 1], format, 0).into();
    let start = start.map(|start| QTensor::from_values(vec![start], [1; 4]));
    let contraction = &Contraction::conv([1, 1, 1, terms], 1, Window::POINT).unwrap();
    let accumulator = accumulator.parse().unwrap();
    let matmul = MatMul { contraction, operands: [&left, &right], accumulator, start: start.as_ref() };
    let outputs = Vec::from_iter(all_engines().iter().map(|engine| {
        let output = engine.matmul(matmul).unwrap();
        (output.sums.to_vec()[0], output.statistics)
    }));
    assert!(outputs.iter().all(|output| *output == outputs[0]), "{accumulator}: {outputs:?}");
    outputs[0]
}

fn power(exponent: i32) -> f32 {
    power_of_two(exponent) as f32
}

#[test]
fn long_sums_lose_what_each_accumulator_loses() {
    for (format, accumulator, term, expected) in [
        ("float8_e4m3fn", "h100", 1.875, 13473.0),
        ("float8_e4m3fn", "h100/128", 1.875, 14384.0),
        ("float8_e4m3fn", "float32", 1.875, 14400.0),
        ("float16", "e6m9", 1.0, 1024.0),
        ("float16", "e6m9/64", 1.0, 4096.0),
        ("float16", "float16", 100.0, f32::INFINITY),
    ] {
        assert_eq!(dot(format, accumulator, &[term; 4096], &[term; 4096], None).0, expected, "{accumulator}");
    }
}

#[test]
fn integers_saturate_or_wrap_and_say_what_they_needed() {
    let sum = |accumulator, start| dot("flex16+5", accumulator, &[100.0, 100.0, -100.0], &[1.0; 3], start);
    let statistics = |sums, overflows, running_bits, final_bits| {
        Some(SumStatistics { sums, overflows, running_bits, final_bits })
    };
    assert_eq!(sum("int8", None), (27.0, statistics(1, 1, 9, 8)));
    assert_eq!(sum("int8-wrap", None), (100.0, statistics(1, 0, 9, 8)));
    assert_eq!(sum("int8-wrap/2", None), (-156.0, statistics(2, 1, 9, 9)));
    assert_eq!(sum("int8", Some(-100.0)), (0.0, statistics(1, 0, 8, 1)));
    assert_eq!(sum("int8/1", Some(1000.0)).0, 1100.0);
    assert_eq!(dot("flex16+5", "int8", &[-128.0], &[1.0], None), (-128.0, statistics(1, 0, 8, 8)));

    let largest = vec![-power(23); 1 << 17];
    assert_eq!(dot("flex24+5", "int64", &largest, &largest, None), (power(63), statistics(1, 1, 65, 65)));
}

#[test]
fn a_float_accumulator_rounds_the_exact_sum_once() {
    // The product is a tie of the format, and a start far below float64's last bit decides it.
    let tie = 1.0 + power(-8);
    for (start, expected) in [(power(-100), 1.0 + power(-7)), (-power(-100), 1.0), (0.0, 1.0)] {
        assert_eq!(dot("float32", "bfloat16", &[tie], &[1.0], Some(start)).0, expected);
    }
}

#[test]
fn a_tensor_core_aligns_by_its_factors_exponents() {
    let v100 = |left: &[f32], right: &[f32], start| dot("float16", "v100", left, right, start).0;
    // 1.5 × 1.5 keeps the exponent 0, so 2^−23 survives alignment. As 2.25 × 1 it has the exponent 1.
    assert_eq!(v100(&[1.5, -1.5, power(-12)], &[1.5, 1.5, power(-11)], None), power(-23));
    assert_eq!(v100(&[2.25, -2.25, power(-12)], &[1.0, 1.0, power(-11)], None), 0.0);
    // A subnormal counts as 2^−14, and a zero not at all.
    assert_eq!(v100(&[power(-24)], &[1.0], Some(power(-38))), power(-24));
    assert_eq!(v100(&[0.0], &[1024.0], Some(power(-38))), power(-38));
    // The result is cut toward zero, and each four terms are aligned by themselves.
    assert_eq!(v100(&[1.0, 1.0, 3.0 * power(-12)], &[1.0, 1.0, power(-11)], None), 2.0 + power(-22));
    assert_eq!(v100(&[1.0, -1.0, 0.0, 0.0, power(-14)], &[1.0, 1.0, 0.0, 0.0, power(-14)], None), power(-28));
}

#[test]
fn a_chunk_never_spans_two_blocks() {
    let engine = &*tuned()[0];
    // Two taps of five channels.
    let contraction = &Contraction::conv([1, 1, 2, 5], 1, Window::whole([1, 2])).unwrap();
    let operand = |side: usize, shape, format: &str| {
        let x = &QTensor::from_values(vec![1.0; 10], shape);
        let axis = contraction.sides[side].axis;
        let format = format.parse().unwrap();
        engine
            .cast(BlockCast {
                x,
                axis,
                format,
                rounding: Rounding::Nearest,
                noise_key: 0,
                form: CastForm::WithBlocks,
                whole_maximum: None,
            })
            .unwrap()
            .operand
    };
    let operands = [&operand(0, [1, 1, 2, 5], "mxint8:4"), &operand(1, [1, 2, 5, 1], "mxint8:3")];
    for (accumulator, chunks) in [("int32", 6), ("int32/2", 8)] {
        let output = engine
            .matmul(MatMul { contraction, operands, accumulator: accumulator.parse().unwrap(), start: None })
            .unwrap();
        assert_eq!((output.sums.to_vec(), output.statistics.unwrap().sums), (vec![10.0], chunks));
    }
}

fn exact(contraction: &Contraction, left: &QTensor, right: &QTensor) -> Vec<f32> {
    let operands = [&left.clone().into(), &right.clone().into()];
    let matmul = MatMul { contraction, operands, accumulator: Accumulator::INT64, start: None };
    tuned()[0].matmul(matmul).unwrap().sums.to_vec()
}

#[test]
fn a_wide_integer_accumulator_gives_the_exact_convolutions() {
    let engine = &*tuned()[0];
    let mut rng = seed::rng(0, "contractions", 0);
    let odd =
        Window { size: [2, 3], stride: [3, 2], dilation: [1, 2], pad: [1, 2], pad_after: [0, 3], groups: 3 };
    for window in [Window::POINT, Window::square(3, 1, 1), Window::square(4, 2, 1), odd] {
        let shape = [3, 8, 7, 6];
        let [rows, columns] = window.output([8, 7]).unwrap();
        let x = random(&mut rng, shape, Format::FLEX16);
        let filter = random(&mut rng, [window.size[0], window.size[1], 6 / window.groups, 9], Format::FLEX16);
        let delta = random(&mut rng, [3, rows, columns, 9], Format::FLEX16);
        let plain = &Epilogue::default();
        assert_eq!(
            exact(&Contraction::conv(shape, 9, window).unwrap(), &x, &filter),
            values(engine.kernel(Op::Conv { x: &x, filter: &filter, window }, plain))
        );
        assert_eq!(
            exact(&Contraction::conv_input_gradient(shape, 9, window).unwrap(), &delta, &filter),
            values(engine.kernel(
                Op::ConvInputGradient { delta: &delta, filter: &filter, window, size: [8, 7] },
                plain
            ))
        );
        assert_eq!(
            exact(&Contraction::conv_filter_gradient(shape, 9, window).unwrap(), &x, &delta),
            values(engine.kernel(Op::ConvFilterGradient { x: &x, delta: &delta, window }, plain))
        );
    }
}

#[test]
fn a_convolution_sums_by_tap_row_then_tap_column_then_channel() {
    // A saturating sum shows the order: only these two terms cancel after the overflow.
    let x = stored(vec![100.0, 100.0, -100.0, -100.0, 1.0, 2.0, 3.0, 4.0], [1, 2, 2, 2], Format::FLEX16, 0)
        .into();
    let ones = stored(vec![1.0; 8], [2, 2, 2, 1], Format::FLEX16, 0).into();
    let contraction = &Contraction::conv([1, 2, 2, 2], 1, Window::whole([2, 2])).unwrap();
    let matmul =
        MatMul { contraction, operands: [&x, &ones], accumulator: "int8".parse().unwrap(), start: None };
    assert_eq!(oracle().matmul(matmul).unwrap().sums.to_vec(), [127.0 - 200.0 + 10.0]);
}

/// Operands' formats, each with accumulators that take them.
const PAIRS: [(&str, &[&str]); 8] = [
    ("float32", &["float32", "float16", "e6m9/5", "float8_e4m3fn", "float4_e2m1fn", "e8m1"]),
    ("float16", &["v100", "a100/12", "h100", "float16"]),
    ("bfloat16", &["ada", "h100/20", "bfloat16"]),
    ("float8_e5m2", &["ada", "h100/40", "int50", "core:7:11:9"]),
    ("flex16+5", &["int30", "int28-wrap", "int64", "int8/3", "float32"]),
    ("mxint8:8", &["int12", "int13-wrap/3", "float16"]),
    ("mxfp8", &["h100", "bfloat16/7", "int32-wrap"]),
    ("nvfp4", &["e5m4", "int9"]),
];

proptest! {
    #![proptest_config(property_tests(150))]

    #[test]
    fn the_vector_code_equals_the_scalar_code(
        (format, accumulators) in prop::sample::select(PAIRS.to_vec()),
        accumulator: prop::sample::Index,
        tokens in 1..40usize,
        width in 1..70usize,
        is_causal: bool,
        has_start: bool,
        spread in prop::sample::select(vec![1, 10, 70]),
        noise_key: u64,
    ) {
        let format: AnyFormat = format.parse().unwrap();
        let mut rng = seed::rng(noise_key, "terms", 0);
        let mut tensor = |shape: [usize; 4], format: Format| {
            let mut value = || match rng.random_range(0..3000) {
                0 if !format.is_flex() => f32::INFINITY,
                1..300 => 0.0,
                _ => libm::ldexpf(rng.random_range(-1.0..1.0), rng.random_range(-spread..spread)),
            };
            let values = (0..shape.iter().product()).map(|_| value()).collect();
            stored(values, shape, format, if format.is_flex() { -14 } else { 0 })
        };
        let heads = [2, 1, tokens, 2 * width];
        let (contraction, shapes) = match is_causal {
            true => (Contraction::attention_scores(heads, 2), [heads, heads]),
            false => (Contraction::attention_sum(heads, 2, has_start), [[2, 2, tokens, tokens], heads]),
        };
        let [left, right] = [0, 1].map(|side| {
            let x = tensor(shapes[side], format.stored());
            let Some(format) = format.block() else { return x.into() };
            let axis = contraction.sides[side].axis;
            let cast = BlockCast { x: &x, axis, format, rounding: Rounding::Nearest, noise_key, form: CastForm::WithBlocks, whole_maximum: None };
            tuned()[0].cast(cast).unwrap().operand
        });
        let start = has_start.then(|| tensor(contraction.shape, Format::FLOAT32));
        let accumulator = accumulator.get(accumulators).parse().unwrap();
        let matmul = MatMul { contraction: &contraction, operands: [&left, &right], accumulator, start: start.as_ref() };
        let plain = oracle();
        for engine in tuned() {
            (&Compared::new(&*plain, &*engine) as &dyn Engine).matmul(matmul).unwrap();
        }
    }
}
