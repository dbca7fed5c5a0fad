//! Stores on every engine, against the scalar specification of each format.

use candle_core::DType;
use rand::Rng;

use super::{all_engines, stored};
use crate::engine::*;
use crate::format::tests::own::table;
use crate::format::tests::{float16_probes, probes};
use crate::format::{Float, Format, Rounding, noise};
use crate::quant::{Counts, StoreRequest};
use crate::support::seed;

/// Stores `values` on every engine, and checks all of its answer against the scalar specification.
fn check(values: &[f32], store: StoreRequest) {
    let grid = store.format.grid();
    let unbounded = |(at, &x): (usize, &f32)| {
        grid.round_unbounded(f64::from(x) / store.scale(), store.rounding, noise(store.noise_key, at))
    };
    let rounded: Vec<f64> = values.iter().enumerate().map(unbounded).collect();
    let codes: Vec<f64> = rounded.iter().map(|&x| grid.bound(x, store.rounding)).collect();
    let count = |test: &dyn Fn(usize) -> bool| (0..values.len()).filter(|&at| test(at)).count() as u64;
    let nearest = |x: f32| grid.round_unbounded(f64::from(x) / store.scale(), Rounding::Nearest, 0.5);
    // A table that lies on one side of zero has a nearest code for the other side too.
    let is_out_of_range = |x: f32| grid.overflows(nearest(x)) || (x < 0.0 && grid.range()[0] == 0.0);
    let counts = Counts {
        values: values.len() as u64,
        nonzero: count(&|at| values[at] != 0.0),
        zeroed: count(&|at| values[at] != 0.0 && rounded[at] == 0.0),
        overflowed: count(&|at| is_out_of_range(values[at])),
        clipped: count(&|at| grid.overflows(rounded[at])),
        in_top_bit: count(&|at| grid.overflows(2.0 * rounded[at])),
    };
    let exact = QTensor::from_values(values.to_vec(), [1, 1, values.len(), 1]);
    for engine in all_engines() {
        let what = format!("{store:?} on {}", engine.describe());
        let output = engine.store(&exact, &Epilogue::only(store)).unwrap();
        let actual = output.stored.unwrap().codes_to_vec();
        for ((actual, &code), x) in actual.into_iter().map(f64::from).zip(&codes).zip(values) {
            let same =
                if store.format.is_flex() { actual == code } else { actual.to_bits() == code.to_bits() };
            assert!(
                same || (actual.is_nan() && code.is_nan()),
                "{x:e} became {actual:e}, not {code:e}: {what}"
            );
        }
        assert_eq!(output.report.counts, store.count.then_some(counts), "{what}");
        assert_eq!(output.report.finite(), values.iter().all(|x| x.is_finite()), "{what}");
        if output.report.finite() {
            assert_eq!(output.report.overflow, counts.overflowed > 0, "{what}");
            assert_eq!(
                output.report.extremes,
                [f32::min, f32::max].map(|pick| values.iter().copied().fold(0.0, pick)),
                "{what}"
            );
        }
        match codes.iter().all(|code| code.is_finite()) {
            true => assert_eq!(
                output.report.max_mantissa,
                codes.iter().fold(0.0, |most, code| code.abs().max(most)),
                "{what}"
            ),
            false => assert!(!output.report.max_mantissa.is_finite(), "{what}"),
        }
    }
}

/// Stores in `format` that between them take every rounding, and every path of the tuned engine.
fn variations(format: Format, shift: i32) -> impl Iterator<Item = StoreRequest> {
    let saturating = match format {
        Format::Float(float) if format != Format::FLOAT32 => {
            Some(Format::Float(Float { saturate: true, ..float }))
        }
        _ => None,
    };
    let modes = [
        (Rounding::Nearest, false),
        (Rounding::Nearest, true),
        (Rounding::TowardZero, true),
        (Rounding::Stochastic, true),
    ];
    std::iter::once(format).chain(saturating).flat_map(move |format| {
        modes.map(|(rounding, count)| StoreRequest {
            rounding,
            count,
            noise_key: 0xfeed_beef_ffff_ff00,
            ..StoreRequest::nearest(format, shift)
        })
    })
}

#[test]
fn every_engine_rounds_floats_as_specified() {
    // float16's ties include those of every narrower format in its range.
    let mut values = float16_probes();
    values.extend((0..20_000).map(|at| {
        f32::from_bits((seed::key(5, "bits", at) as u32) & if at % 2 == 0 { !0 } else { !0x7fff })
    }));
    check(&values, StoreRequest::nearest(Format::FLOAT16, 0));
    values.retain(|x| {
        x.to_bits() & 0x3f000 < 0x2000 || x.to_bits() & 0x3f000 == 0x3f000 || !(1e-7..1e5).contains(&x.abs())
    });
    for name in [
        "float16",
        "bfloat16",
        "float8_e4m3fn",
        "float8_e5m2",
        "ieee-e2m1",
        "e6m9",
        "e8m15",
        "e5m23",
        "float8_e4m3fnuz",
        "binary8p3",
        "binary8p1",
    ] {
        variations(name.parse().unwrap(), 0).for_each(|store| check(&values, store));
    }
}

#[test]
fn every_engine_scales_and_reports_as_specified() {
    for (case, name) in
        ["flex16+5", "flex4+3", "flex9+5", "flex17+5", "flex24+7", "float16", "float8_e4m3fn", "float32"]
            .into_iter()
            .enumerate()
    {
        let rng = &mut seed::rng(6, name, 0);
        let format: Format = name.parse().unwrap();
        let shift = format.shifts().map_or(0, |_| -(case as i32));
        for reach in [1e-4, 0.3, 0.9, 3.0] {
            let largest = format.grid().highest.min(1e9) * 2f64.powi(shift) * reach;
            let mut draw = || (rng.random_range(-largest..largest) * rng.random::<f64>().powi(4)) as f32;
            let ties = (-9..9).map(|code| (code as f32 + 0.5) * 2f32.powi(shift));
            let values: Vec<f32> = (0..1003).map(|_| draw()).chain(ties).chain([0.0]).collect();
            variations(format, shift).for_each(|store| check(&values, store));
        }
    }
}

#[test]
fn every_engine_rounds_to_tables_as_specified() {
    let of_many = Vec::from_iter((0..256).map(|code| (code as f32 - 100.5).powi(3)));
    let lists: [&[f32]; 5] =
        [&[-6.0, 0.0, 0.25, 3.0], &[-1.0, 1.0], &[0.0, 1.0, 4.0], &[1.0, 1.5, 8.0], &of_many];
    for (list, shift) in lists.into_iter().zip([0, -3, 0, 2, 0]) {
        let mut values = Vec::from_iter(probes(list).into_iter().map(|x| x * 2f32.powi(shift)));
        values.retain(|x| x.abs() < 1e30 && (*x == 0.0 || x.abs() > 1e-30));
        variations(table(list), shift).for_each(|store| check(&values, store));
        check(&[f32::NAN, f32::INFINITY, f32::NEG_INFINITY], StoreRequest::nearest(table(list), 0));
    }
}

#[test]
fn sixteen_bit_formats_are_held_in_sixteen_bits() {
    for (format, kind) in
        [(Format::FLEX16, DType::I16), (Format::FLOAT16, DType::F16), (Format::flex(8, 5), DType::I16)]
    {
        assert_eq!(
            crate::engine::HostTensor(stored(vec![1.0; 5], [1, 1, 1, 5], format, 0))
                .to_candle()
                .unwrap()
                .dtype(),
            kind
        );
    }
}

#[test]
fn nan_survives_activations_and_pooling_and_measuring_stores_nothing() {
    let x = QTensor::from_values(vec![1.0, f32::NAN, -1.0, 2.0], [1, 2, 2, 1]);
    for engine in all_engines() {
        for activation in [
            Activation::Relu,
            Activation::LeakyRelu(0.2),
            Activation::Clip { low: -0.5, high: 0.5 },
            Activation::Tanh,
        ] {
            let epilogue = Epilogue {
                activation,
                ..Epilogue::only(StoreRequest {
                    measure_only: true,
                    ..StoreRequest::nearest(Format::FLEX16, 0)
                })
            };
            let output = engine
                .kernel(Op::Pool { x: &x, pooling: Pooling::Max, window: Window::square(2, 1, 0) }, &epilogue)
                .unwrap();
            assert!(
                !output.report.finite() && output.stored.is_none(),
                "{activation:?} on {}",
                engine.describe()
            );
        }
    }
}

#[test]
fn tanh_is_as_precise_as_float32() {
    let values =
        Vec::from_iter((-4000..600).flat_map(|step| [1.0, -1.0].map(|sign| sign * 1.01f32.powi(step))));
    let x = QTensor::from_values(values.clone(), [1, 1, values.len(), 1]);
    for engine in all_engines() {
        let y = engine
            .store(&x, &Epilogue { activation: Activation::Tanh, ..Epilogue::default() })
            .unwrap()
            .tensor()
            .unwrap();
        for (y, x) in y.to_vec().into_iter().zip(&values) {
            assert!((f64::from(y) / f64::from(*x).tanh() - 1.0).abs() < 3e-7, "{x} on {}", engine.describe());
        }
    }
}
