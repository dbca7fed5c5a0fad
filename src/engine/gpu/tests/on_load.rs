//! A deferred batch norm and its readers in the simulator, against the CPU.

use rand::Rng;

use super::simulator;
use crate::engine::cpu::{self, Isa};
use crate::engine::tests::random;
use crate::engine::*;
use crate::format::Format;
use crate::quant::StoreRequest;
use crate::support::seed;

/// A batch norm with ReLU, and then the three products that read it. Gives all that they answer, and the bytes that they move.
fn norm_and_readers(
    engine: &dyn Engine,
    (shape, outputs, window): ([usize; 4], usize, Window),
    store: StoreRequest,
    pointwise_outputs: Option<usize>,
) -> (Vec<String>, u64) {
    let [images, height, width, channels] = shape;
    let rng = &mut seed::rng(0, "on load", 0);
    let values = random(rng, shape, Format::FLEX16);
    let filter = &random(rng, window.filter_shape(channels, outputs), store.format);
    let delta = &random(rng, [images, height, width, outputs], store.format);
    let [gamma, beta] =
        &[(); 2].map(|()| QTensor::vector((0..channels).map(|_| rng.random_range(-1.0..1.0)).collect()));
    let storing = Epilogue::only(StoreRequest::nearest(values.format, values.shift));
    let input = engine.run(Op::Copy(&values), &Epilogue { reduction: Some(Reduction::Squares), ..storing });
    let Output { tensors, sums, .. } = input.unwrap();
    let moments = &Moments::OfBatch { sums: sums.unwrap(), count: values.len() / channels };
    let norm = BatchNorm { x: &tensors[0], moments, gamma, beta, epsilon: 1e-3 };
    let normalizing = Epilogue { activation: Activation::Relu, pointwise_outputs, ..Epilogue::only(store) };
    let normalized = engine.run(Op::BatchNorm(norm), &normalizing).unwrap();

    let x = &normalized.tensors[0];
    let masked = Epilogue {
        derivative: Some((Activation::Relu, x)),
        reduction: Some(Reduction::Products { x: norm.x }),
        ..Epilogue::only(StoreRequest::nearest(store.format, store.shift + 2))
    };
    let readers = [
        (Op::Conv { x, filter, window }, Epilogue::default()),
        (Op::ConvFilterGradient { x, delta, window }, Epilogue::default()),
        (Op::ConvInputGradient { delta, filter, window, size: [height, width] }, masked),
    ];
    let outputs = engine.launch(&readers).unwrap();
    let bytes = engine.take_activity().map_or(0, |activity| activity.bytes_moved);
    let mut answers = Vec::new();
    for Output { tensors, measured, sums } in outputs.iter().chain([&normalized]) {
        let others = measured.clone().into_iter().chain(sums.as_ref().map(Pending::from));
        answers.push(format!("{:?}", engine.read(others.collect()).unwrap()));
        answers.push(format!("{:?}", engine.read_tensor(&tensors[0]).unwrap().codes()));
    }
    (answers, bytes)
}

#[test]
fn readers_get_the_cpus_bits_and_pointwise_ones_move_less() {
    let layers = [
        ([3, 7, 5, 8], 24, Window::POINT),
        ([5, 16, 13, 72], 20, Window::POINT),
        ([2, 9, 9, 136], 80, Window::POINT),
        ([2, 6, 5, 16], 16, Window::square(3, 1, 1)),
    ];
    // The last one overflows.
    let stores = [(Format::FLEX16, -13), (Format::flex(8, 5), -5), (Format::flex(12, 5), -11)];
    let cpu = cpu::engine(Isa::Auto).unwrap();
    for layer in layers {
        for store in stores.map(|(format, shift)| StoreRequest::nearest(format, shift)) {
            let (expected, _) = norm_and_readers(&*cpu, layer, store, None);
            let [(actual, deferred_bytes), (_, written_bytes)] =
                [Some(layer.1), None].map(|hint| norm_and_readers(&simulator(3), layer, store, hint));
            assert!(actual == expected, "{layer:?} in {}", store.format);
            assert_eq!(deferred_bytes < written_bytes, layer.2 == Window::POINT, "{layer:?}");
        }
    }
}
