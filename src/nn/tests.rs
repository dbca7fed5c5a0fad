//! Every backward pass against finite differences.

use candle_core::Device;

use super::*;
use crate::engine::tests::{all_engines, assert_close};
use crate::engine::{Activation, Engine, Epilogue, Pooling, QTensor, Reduction, Window};
use crate::format::Format;
use crate::quant::{Plan, Quantizer, StoreRequest, Watch};
use crate::support::seed;

const INIT: Init = Init::Normal(0.3);
const TRAIN: Mode = Mode::Train { noise: 7 };

fn tensor(values: Vec<f32>, shape: [usize; 4]) -> QTensor {
    QTensor::from_values(values, shape, &Device::Cpu).unwrap()
}

fn random(name: &str, shape: [usize; 4]) -> QTensor {
    tensor((0..shape.iter().product()).map(|at| seed::normal(seed::key(1, name, 0), at)).collect(), shape)
}

/// Checks `gradient` against the slopes of `loss` on either side of each value of `at`. The two differ
/// little unless the step crosses a kink, and the derivative lies between them.
#[track_caller]
fn assert_derivative(gradient: &[f32], at: &QTensor, what: &str, mut loss: impl FnMut(QTensor) -> f64) {
    const STEP: f32 = 1e-3;
    let (values, here) = (at.to_vec().unwrap(), loss(at.clone()));
    let nearest_slope = |position: usize| {
        let [above, below] = [STEP, -STEP].map(|step| {
            let mut moved = values.clone();
            moved[position] += step;
            (loss(tensor(moved, at.shape().unwrap())) - here) as f32 / step
        });
        gradient[position].clamp(above.min(below), above.max(below))
    };
    assert_close(gradient, &Vec::from_iter((0..values.len()).map(nearest_slope)), 2e-3, what);
}

/// With the loss Σ output · direction.
fn check(what: &str, build: impl Fn(&mut Architecture) -> anyhow::Result<()>) {
    for engine in all_engines() {
        let quantizer = Quantizer::new(Plan::uniform(Format::FLOAT32), 0, Watch::default());
        let (pass, what) = (Pass::new(&*engine, &quantizer), format!("{what} on {}", engine.describe()));
        let mut architecture = Architecture::new([5, 4, 3]);
        build(&mut architecture).unwrap();
        let (mut network, x) =
            (Network::new(architecture, &pass, 1, false).unwrap(), random("x", [2, 5, 4, 3]));
        let forward = |network: &Network, x: &QTensor| network.forward(&pass, x.clone(), TRAIN).unwrap();
        let direction = random("direction", forward(&network, &x).output.shape().unwrap());
        let loss = |network: &Network, x: &QTensor| -> f64 {
            let output = forward(network, x).output.to_vec().unwrap();
            output.iter().zip(direction.to_vec().unwrap()).map(|(&y, d)| f64::from(y) * f64::from(d)).sum()
        };
        let delta = network.backward(
            &pass,
            forward(&network, &x),
            direction.clone(),
            Backward::Input(Activation::Identity),
        );
        assert_derivative(&delta.unwrap().unwrap().to_vec().unwrap(), &x, &what, |x| loss(&network, &x));

        network.backward(&pass, forward(&network, &x), direction.clone(), Backward::Parameters).unwrap();
        let found = Vec::from_iter(
            network
                .parameters()
                .map(|parameter| (parameter.value.clone(), parameter.gradient.clone().unwrap())),
        );
        for (index, (value, gradient)) in found.into_iter().enumerate() {
            assert_derivative(
                &gradient.to_vec().unwrap(),
                &value,
                &format!("parameter {index} of {what}"),
                |moved| {
                    network.parameters_mut().nth(index).unwrap().value = moved;
                    loss(&network, &x)
                },
            );
            network.parameters_mut().nth(index).unwrap().value = value;
        }
    }
}

#[test]
fn convolutions() {
    for window in [Window::POINT, Window::square(3, 1, 1), Window::square(1, 2, 0), Window::square(4, 2, 1)] {
        check("conv", |net| net.conv("conv", window, 2, INIT).map(|net| _ = net.bias(0.5)));
        check("deconv", |net| Ok(_ = net.deconv("deconv", window, 2, INIT)));
    }
    check("linear", |net| Ok(_ = net.linear("linear", 3, INIT).bias(0.5)));
}

#[test]
fn activations_after_convolutions_and_batch_norm() {
    for activation in [Activation::Relu, Activation::LeakyRelu(0.2), Activation::Tanh] {
        check(&format!("{activation:?}"), |net| {
            net.conv("conv", Window::square(3, 2, 1), 2, INIT)?.bias(0.1).activation(activation);
            net.batch_norm("bn", 1e-3).activation(activation).linear("linear", 2, INIT);
            Ok(())
        });
    }
}

#[test]
fn batch_norm_pooling_and_dropout() {
    check("batch norm", |net| Ok(_ = net.batch_norm("bn", 1e-3)));
    check("max pool", |net| net.pool("pool", Pooling::Max, Window::square(3, 1, 1)).map(drop));
    check("average pool", |net| net.pool("pool", Pooling::Average, Window::square(3, 2, 1)).map(drop));
    check("dropout", |net| Ok(_ = net.dropout("dropout", 0.5)));
}

#[test]
fn paths_that_part_and_meet() {
    check("shortcuts", |net| {
        let branch = net.batch_norm("bn1", 1e-3).activation(Activation::Tanh).current();
        let projection = net.conv("projection", Window::POINT, 2, INIT)?.current();
        let sum =
            net.from(branch).conv("conv1", Window::square(3, 1, 1), 2, INIT)?.plus(projection).current();
        net.batch_norm("bn2", 1e-3).conv("conv2", Window::POINT, 2, INIT)?.plus(sum);
        Ok(())
    });
}

#[test]
fn softmax() {
    let (logits, labels) = (random("logits", [3, 1, 1, 5]), [4, 0, 2]);
    let gradient = softmax_cross_entropy(&logits, &labels, 1.0).unwrap().1;
    assert_derivative(&gradient, &logits, "softmax", |logits| {
        3.0 * softmax_cross_entropy(&logits, &labels, 1.0).unwrap().0
    });
}

/// At a tie there is no derivative by one value, but there is by all tied values together.
#[test]
fn overlapping_max_pools_give_ties_to_the_first() {
    let x =
        tensor(vec![0.0, 1.0, 1.0, 0.0, 1.0, 0.0, 1.0, 1.0, 1.0, 0.0, 1.0, 1.0, 1.0, 1.0, 1.0], [1, 3, 5, 1]);
    let (window, epilogue) = (Window::square(3, 2, 0), &Epilogue::default());
    for engine in all_engines() {
        let delta =
            engine.pool_gradient(&x, &tensor(vec![2.0, 3.0], [1, 1, 2, 1]), Pooling::Max, window, epilogue);
        let delta = delta.unwrap().tensor().unwrap().to_vec().unwrap();
        assert_eq!(delta, [&[0.0, 2.0, 3.0][..], &[0.0; 12]].concat());
        assert_derivative(&[delta.iter().sum()], &tensor(vec![1.0], [1; 4]), "ties", |level| {
            let raised = x.to_vec().unwrap().iter().map(|x| x * level.to_vec().unwrap()[0]).collect();
            let y = engine
                .pool(&tensor(raised, [1, 3, 5, 1]), Pooling::Max, window, epilogue)
                .unwrap()
                .tensor()
                .unwrap()
                .to_vec()
                .unwrap();
            f64::from(2.0 * y[0] + 3.0 * y[1])
        });
    }
}

#[test]
fn relu_passes_no_gradient_at_exactly_zero() {
    let (output, delta) = (tensor(vec![0.0, 1e-30], [1, 1, 1, 2]), tensor(vec![5.0; 2], [1, 1, 1, 2]));
    for engine in all_engines() {
        let gated = engine
            .copy(&delta, &Epilogue { derivative: Some((Activation::Relu, &output)), ..Epilogue::default() });
        assert_eq!(gated.unwrap().tensor().unwrap().to_vec().unwrap(), [0.0, 5.0]);
    }
}

#[test]
fn a_large_mean_does_not_spoil_the_variance() {
    let x = tensor((0..4096).map(|at| 3000.0 + (at % 2) as f32).collect(), [4, 32, 32, 1]);
    for engine in all_engines() {
        let engine: &dyn Engine = &*engine;
        let statistics =
            Statistics::of(engine, &x, &batch_norm::gather(engine, &x, Reduction::Squares).unwrap(), 1e-5)
                .unwrap();
        assert_close(&statistics.variance, &[0.25], 1e-5, "variance");
        assert_close(&statistics.mean, &[3000.5], 1e-7, "mean");
    }
}

/// In float32, Σx² and Σδx of these mantissas would lose the little that is left after centring.
#[test]
fn batch_norm_combines_flex_sums_exactly() {
    let flex = |engine: &dyn Engine, mantissas: [f32; 2]| {
        let values = tensor(mantissas.repeat(1 << 15), [64, 32, 32, 1]);
        engine
            .copy(&values, &Epilogue::only(StoreRequest::nearest(Format::FLEX16, 0)))
            .unwrap()
            .tensor()
            .unwrap()
    };
    for engine in all_engines() {
        let engine: &dyn Engine = &*engine;
        let x = flex(engine, [32001.0, 32002.0]);
        let sums = batch_norm::gather(engine, &x, Reduction::Squares).unwrap();
        let statistics = Statistics::of(engine, &x, &sums, 0.0).unwrap();
        assert_eq!((statistics.mean[0], statistics.variance[0]), (32001.5, 0.25));

        let delta = flex(engine, [-31003.0, -31000.0]);
        let sums =
            batch_norm::gather(engine, &delta, Reduction::Products { x: &x, centre: &statistics.mean })
                .unwrap();
        assert_eq!(sums.values(), [-62003.0 * 32768.0]);
        assert_eq!(statistics.centred_products(&sums, 1 << 16).unwrap(), [1.5 * 32768.0]);
    }
}
