//! A deferred batch norm's readers, against the same readers of its written output.

use rand::Rng;

use super::random;
use crate::engine::cpu::{self, Isa};
use crate::engine::*;
use crate::format::Format;
use crate::quant::StoreRequest;
use crate::support::seed;

/// The bits of a kernel's codes, its report and its sums, as text.
fn outcome(engine: &dyn Engine, op: Op, epilogue: &Epilogue) -> String {
    let KernelOutput { stored, report, sums } = engine.kernel(op, epilogue).unwrap();
    format!("{:?} {report:?} {sums:?}", stored.unwrap().codes_to_vec())
}

/// The output of a batch norm over `values` as it comes, and as it is when the input has no ranges.
fn both_outputs(engine: &dyn Engine, values: &QTensor, activation: Activation, shift: i32) -> [QTensor; 2] {
    let shape @ [.., channels] = values.shape();
    let rng = &mut seed::rng(1, "norm", 0);
    let storing = Epilogue::only(StoreRequest::nearest(values.format, values.shift));
    let input = engine.store(values, &Epilogue { reduction: Some(Reduction::Squares), ..storing }).unwrap();
    let moments = &Moments::OfBatch { sums: input.sums.unwrap().into(), count: values.len() / channels };
    let [gamma, beta] =
        &[(); 2].map(|()| QTensor::vector((0..channels).map(|_| rng.random_range(-1.0..1.0)).collect()));
    let epilogue = Epilogue { activation, ..Epilogue::only(StoreRequest::nearest(values.format, shift)) };
    let x = input.stored.unwrap();
    let [first, second] = [&x, &x.reshaped(shape).unwrap()].map(|x| {
        engine.kernel(Op::BatchNorm(BatchNorm { x, moments, gamma, beta, epsilon: 1e-3 }), &epilogue).unwrap()
    });
    assert_eq!(format!("{:?}", first.report), format!("{:?}", second.report));
    [first, second].map(|output| output.tensor().unwrap())
}

#[test]
fn every_reader_of_a_deferred_batch_norm_gets_its_codes() {
    let layers = [
        ([5, 16, 13, 16], 64, Window::POINT),
        ([3, 11, 11, 48], 16, Window::square(3, 1, 1)),
        ([2, 8, 9, 128], 40, Window::square(1, 2, 0)),
        ([6, 3, 3, 320], 70, Window::square(3, 1, 0)),
    ];
    let formats =
        [(Format::FLEX16, -13), (Format::flex(8, 5), -5), (Format::FLOAT16, 0), (Format::FLOAT32, 0)];
    let rng = &mut seed::rng(0, "on load", 0);
    for ((shape @ [images, height, width, inputs], outputs, window), (format, shift)) in
        layers.into_iter().flat_map(|layer| formats.map(|format| (layer, format)))
    {
        let values = random(rng, shape, format);
        let filter = &random(rng, window.filter_shape(inputs, outputs), format);
        let [rows, columns] = window.output([height, width]).unwrap();
        let delta = &random(rng, [images, rows, columns, outputs], format);
        for engine in Isa::ALL.into_iter().filter_map(cpu::engine) {
            let engine = &*engine;
            for activation in [Activation::Relu, Activation::Identity] {
                let both @ [deferred, written] = &both_outputs(engine, &values, activation, shift);
                let outcomes = both.each_ref().map(|x| {
                    let masked = Epilogue {
                        derivative: Some((Activation::Relu, x)),
                        reduction: Some(Reduction::Products { x: &values }),
                        ..Epilogue::only(StoreRequest::nearest(format, shift))
                    };
                    [
                        outcome(engine, Op::Conv { x, filter, window }, &Epilogue::default()),
                        outcome(engine, Op::ConvFilterGradient { x, delta, window }, &Epilogue::default()),
                        outcome(
                            engine,
                            Op::ConvInputGradient { delta, filter, window, size: [height, width] },
                            &masked,
                        ),
                    ]
                });
                let case = format!("{shape:?} in {format} after {activation:?} on {}", engine.describe());
                assert!(outcomes[0] == outcomes[1], "{case}");
                assert!(deferred.recipe().is_some() && written.recipe().is_none(), "{case}");
                assert!(deferred.to_vec() == written.to_vec(), "{case}");
            }
        }
    }
}

#[test]
fn an_output_that_overflows_or_is_not_finite_is_written() {
    let shape = [4, 16, 16, 16];
    let rng = &mut seed::rng(0, "trouble", 0);
    let mut poisoned = random(rng, shape, Format::FLOAT32).to_vec();
    poisoned[777] = -f32::NAN;
    let cases = [(random(rng, shape, Format::flex(8, 5)), -9), (QTensor::from_values(poisoned, shape), 0)];
    for engine in Isa::ALL.into_iter().filter_map(cpu::engine) {
        for (values, shift) in &cases {
            assert!(both_outputs(&*engine, values, Activation::Relu, *shift)[0].recipe().is_none());
        }
    }
}
