//! Every backward pass against finite differences.

use super::operations::{Coefficient, DropoutScaling};
use super::statistics::reduce;
use super::*;
use crate::engine::tests::{all_engines, assert_close};
use crate::engine::{
    Activation, ChannelVector, Engine, Epilogue, Moments, Op, Pooling, QTensor, Reduction, Window,
};
use crate::format::Format;
use crate::quant::{LogOptions, QuantRules, Quantizer, Role, StoreRequest};
use crate::support::seed;

const INIT: &Init = &Init::Normal(0.3);
const TRAIN: Mode = Mode::Train { noise: 7 };

fn tensor(values: Vec<f32>, shape: [usize; 4]) -> QTensor {
    QTensor::given(values, shape)
}

fn random(name: &str, shape: [usize; 4]) -> QTensor {
    tensor((0..shape.iter().product()).map(|at| seed::normal(seed::key(1, name, 0), at)).collect(), shape)
}

/// Checks `gradient` against the slopes of `loss` on either side of each value of `at`. The two differ
/// little unless the step crosses a kink, and the derivative lies between them.
#[track_caller]
fn assert_derivative(gradient: &[f32], at: &QTensor, what: &str, mut loss: impl FnMut(QTensor) -> f64) {
    const STEP: f32 = 1e-3;
    let values = at.peek();
    let here = loss(at.clone());
    let nearest_slope = |position: usize| {
        let [above, below] = [STEP, -STEP].map(|step| {
            let mut moved = values.clone();
            moved[position] += step;
            (loss(tensor(moved, at.shape())) - here) as f32 / step
        });
        gradient[position].clamp(above.min(below), above.max(below))
    };
    assert_close(gradient, &Vec::from_iter((0..values.len()).map(nearest_slope)), 2e-3, what);
}

/// With the loss Σ output · direction.
fn check(what: &str, build: impl Fn(&mut GraphBuilder, ValueId) -> anyhow::Result<ValueId>) {
    for engine in all_engines() {
        let sites =
            Sites::from(Quantizer::new(QuantRules::uniform(Format::FLOAT32), 0, LogOptions::default()));
        let pass = Pass::new(&*engine, &sites);
        let what = format!("{what} on {}", engine.describe());
        let mut graph = GraphBuilder::new(Shape::new([5, 4], 3));
        let output = build(&mut graph, GraphBuilder::INPUT).unwrap();
        let architecture = Architecture::new(graph.finish(output).unwrap());
        let mut network = Network::new(architecture, &pass, 1, false).unwrap();
        let x = random("x", [2, 5, 4, 3]);
        let forward = |network: &Network, x: &QTensor| network.forward(&pass, x.clone(), TRAIN).unwrap();
        let direction = random("direction", forward(&network, &x).output.shape());
        let loss = |network: &Network, x: &QTensor| -> f64 {
            let output = forward(network, x).output.peek();
            output.iter().zip(direction.peek()).map(|(&y, d)| f64::from(y) * f64::from(d)).sum()
        };
        let delta = network.backward(
            &pass,
            forward(&network, &x),
            direction.clone(),
            Wanted::InputDelta(Activation::Identity),
        );
        assert_derivative(&delta.unwrap().unwrap().peek(), &x, &what, |x| loss(&network, &x));

        network.backward(&pass, forward(&network, &x), direction.clone(), Wanted::Gradients).unwrap();
        let found = Vec::from_iter(
            network
                .parameters()
                .map(|parameter| (parameter.value.clone(), parameter.gradient.clone().unwrap())),
        );
        for (index, (value, gradient)) in found.into_iter().enumerate() {
            assert_derivative(&gradient.peek(), &value, &format!("parameter {index} of {what}"), |moved| {
                network.parameters_mut().nth(index).unwrap().value = moved;
                loss(&network, &x)
            });
            network.parameters_mut().nth(index).unwrap().value = value;
        }
    }
}

fn conv_with_bias(
    graph: &mut GraphBuilder,
    name: &str,
    x: ValueId,
    window: Window,
    outputs: usize,
) -> anyhow::Result<ValueId> {
    let filter = graph.filter(name, x, window, outputs, INIT);
    let bias = graph.bias(name, outputs, INIT);
    graph.conv_with(name, x, window, filter, Some(bias))
}

#[test]
fn convolutions() {
    for window in [Window::POINT, Window::square(3, 1, 1), Window::square(1, 2, 0), Window::square(4, 2, 1)] {
        check("conv", |graph, x| conv_with_bias(graph, "conv", x, window, 2));
        check("deconv", |graph, x| graph.deconv("deconv", x, window, 2, INIT));
    }
    check("linear", |graph, x| graph.linear("linear", x, 3, INIT));
}

#[test]
fn activations_after_convolutions_and_batch_norm() {
    use Activation::*;
    for activation in
        [Relu, LeakyRelu(0.2), LeakyRelu(-0.5), Tanh, Sigmoid, Silu, HardSwish, Gelu, Activation::RELU6]
    {
        check(&format!("{activation:?}"), |graph, x| {
            let x = conv_with_bias(graph, "conv", x, Window::square(3, 2, 1), 2)?;
            let x = graph.activate(x, activation)?;
            let x = graph.batch_norm("bn", x, 1e-3)?;
            let x = graph.activate(x, activation)?;
            graph.linear("linear", x, 2, INIT)
        });
    }
}

#[test]
fn batch_norm_pooling_and_dropout() {
    check("batch norm", |graph, x| graph.batch_norm("bn", x, 1e-3));
    check("max pool", |graph, x| graph.pool("pool", x, Pooling::Max, Window::square(3, 1, 1)));
    check("average pool", |graph, x| graph.pool("pool", x, Pooling::Average, Window::square(3, 2, 1)));
    for scaling in [DropoutScaling::InEvaluation, DropoutScaling::InTraining] {
        check("dropout", |graph, x| graph.dropout("dropout", x, 0.5, scaling));
    }
}

#[test]
fn paths_that_part_and_meet() {
    check("pre-activation shortcuts", |graph, x| {
        let x = graph.batch_norm("bn1", x, 1e-3)?;
        let x = graph.activate(x, Activation::Tanh)?;
        let projection = graph.conv("projection", x, Window::POINT, 2, INIT)?;
        let x = graph.conv("conv1", x, Window::square(3, 1, 1), 2, INIT)?;
        let sum = graph.add("sum1", x, projection)?;
        let x = graph.batch_norm("bn2", sum, 1e-3)?;
        let x = graph.conv("conv2", x, Window::POINT, 2, INIT)?;
        graph.add("sum2", x, sum)
    });
}

#[test]
fn a_shortcut_from_an_activated_value_keeps_its_derivative() {
    for activation in [Activation::Relu, Activation::Tanh] {
        check(&format!("shortcut after {activation:?}"), |graph, x| {
            let x = graph.conv("stem", x, Window::POINT, 2, INIT)?;
            let mut x = graph.activate(x, activation)?;
            for block in ["first", "second"] {
                let branch = graph.conv(&format!("{block}.conv"), x, Window::square(3, 1, 1), 2, INIT)?;
                let branch = graph.batch_norm(&format!("{block}.bn"), branch, 1e-3)?;
                let sum = graph.add(&format!("{block}.sum"), branch, x)?;
                x = graph.activate(sum, activation)?;
            }
            graph.linear("linear", x, 2, INIT)
        });
    }
}

#[test]
fn operations_with_several_inputs() {
    check("one value read many times", |graph, x| {
        let x = graph.conv("stem", x, Window::POINT, 2, INIT)?;
        let x = graph.activate(x, Activation::Tanh)?;
        let doubled = graph.add("doubled", x, x)?;
        let squared = graph.multiply("squared", x, x)?;
        graph.concat("joined", &[doubled, x, squared])
    });
    check("squeeze and excitation", |graph, x| {
        let means = graph.global_average("means", x)?;
        let gates = graph.linear("gates", means, 3, INIT)?;
        let gates = graph.activate(gates, Activation::Sigmoid)?;
        let gates = graph.broadcast("spread", gates, [5, 4])?;
        graph.multiply("scaled", x, gates)
    });
}

#[test]
fn reshapes_channel_gains_and_tied_weights() {
    check("reshape", |graph, x| graph.reshape("reshape", x, Shape::new([2, 5], 6)));
    check("channel gains", |graph, x| {
        let gain = graph.parameter(ParameterSpec::vector("affine", "weight", Role::Weight, 3, INIT.clone()));
        let offset = graph.bias("affine", 3, INIT);
        graph.channel_affine("affine", x, Coefficient::Trained(gain), Coefficient::Trained(offset))
    });
    check("tied weights", |graph, x| {
        let filter = graph.filter("first", x, Window::POINT, 3, INIT);
        let bias = graph.bias("first", 3, INIT);
        let x = graph.conv_with("first", x, Window::POINT, filter, Some(bias))?;
        let x = graph.activate(x, Activation::Tanh)?;
        graph.conv_with("second", x, Window::POINT, filter, Some(bias))
    });
}

#[test]
fn a_graph_is_checked_as_it_is_built() {
    let mut graph = GraphBuilder::new(Shape::image(4));
    let x = GraphBuilder::INPUT;
    let narrow = graph.conv("narrow", x, Window::POINT, 2, INIT).unwrap();
    let error = |outcome: anyhow::Result<ValueId>| format!("{:#}", outcome.unwrap_err());
    assert_eq!(error(graph.add("sum", x, narrow)), "in sum: tensors of 4x4x3 and 4x4x2 cannot be added");
    assert_eq!(error(graph.global_average("narrow", x)), "two nodes are called narrow");
    let means = graph.global_average("means", x).unwrap();
    assert_eq!(graph.finish(means).err().unwrap().to_string(), "nothing reads the output of narrow");
}

#[test]
fn softmax() {
    let logits = random("logits", [3, 1, 1, 5]);
    let labels = [4, 0, 2];
    for engine in all_engines() {
        let sites =
            Sites::from(Quantizer::new(QuantRules::uniform(Format::FLOAT32), 0, LogOptions::default()));
        let pass = Pass::new(&*engine, &sites);
        let loss = |logits: &QTensor| {
            softmax_cross_entropy(
                &pass,
                logits,
                Activation::Identity,
                &upload_labels(&pass, &labels).unwrap(),
                1.0,
            )
            .unwrap()
        };
        assert_derivative(&loss(&logits).delta.peek(), &logits, "softmax", |logits| {
            total_loss(&loss(&logits).losses.peek())
        });
    }
}

/// At a tie there is no derivative by one value, but there is by all tied values together.
#[test]
fn overlapping_max_pools_give_ties_to_the_first() {
    let x =
        tensor(vec![0.0, 1.0, 1.0, 0.0, 1.0, 0.0, 1.0, 1.0, 1.0, 0.0, 1.0, 1.0, 1.0, 1.0, 1.0], [1, 3, 5, 1]);
    let window = Window::square(3, 2, 0);
    let epilogue = &Epilogue::default();
    for engine in all_engines() {
        let delta = engine.run(
            Op::PoolGradient {
                x: &x,
                delta: &tensor(vec![2.0, 3.0], [1, 1, 2, 1]),
                pooling: Pooling::Max,
                window,
            },
            epilogue,
        );
        let delta = delta.unwrap().tensor().unwrap().peek();
        assert_eq!(delta, [&[0.0, 2.0, 3.0][..], &[0.0; 12]].concat());
        assert_derivative(&[delta.iter().sum()], &tensor(vec![1.0], [1; 4]), "ties", |level| {
            let raised = x.peek().iter().map(|x| x * level.peek()[0]).collect();
            let y = engine
                .run(Op::Pool { x: &tensor(raised, [1, 3, 5, 1]), pooling: Pooling::Max, window }, epilogue)
                .unwrap()
                .tensor()
                .unwrap()
                .peek();
            f64::from(2.0 * y[0] + 3.0 * y[1])
        });
    }
}

#[test]
fn relu_passes_no_gradient_at_exactly_zero() {
    let output = tensor(vec![0.0, 1e-30], [1, 1, 1, 2]);
    let delta = tensor(vec![5.0; 2], [1, 1, 1, 2]);
    for engine in all_engines() {
        let gated = engine
            .copy(&delta, &Epilogue { derivative: Some((Activation::Relu, &output)), ..Epilogue::default() });
        assert_eq!(gated.unwrap().tensor().unwrap().peek(), [0.0, 5.0]);
    }
}

#[test]
fn a_large_mean_does_not_spoil_the_variance() {
    let x = tensor((0..4096).map(|at| 3000.0 + (at % 2) as f32).collect(), [4, 32, 32, 1]);
    for engine in all_engines() {
        let sites =
            Sites::from(Quantizer::new(QuantRules::uniform(Format::FLOAT32), 0, LogOptions::default()));
        let pass = &Pass::new(&*engine, &sites);
        let sums = reduce(pass, &x, Reduction::Squares).unwrap();
        let (mean, variance) = engine.read_one(&sums).unwrap().sums().unwrap().moments(4096);
        assert_close(&variance, &[0.25], 1e-5, "variance");
        assert_close(&mean, &[3000.5], 1e-7, "mean");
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
        let sites =
            Sites::from(Quantizer::new(QuantRules::uniform(Format::FLOAT32), 0, LogOptions::default()));
        let pass = &Pass::new(engine, &sites);
        let x = flex(engine, [32001.0, 32002.0]);
        let sums = reduce(pass, &x, Reduction::Squares).unwrap();
        let count = 1 << 16;
        assert_eq!(
            engine.read_one(&sums).unwrap().sums().unwrap().moments(count),
            (vec![32001.5], vec![0.25])
        );

        let moments = Moments::OfBatch { sums, count };
        let delta = flex(engine, [-31003.0, -31000.0]);
        let sums = reduce(pass, &delta, Reduction::Products { x: &x }).unwrap();
        let values = |vector| engine.run_exact(Op::PerChannel(&[vector])).unwrap().tensor().unwrap().peek();
        assert_eq!(values(ChannelVector::Values(sums.clone())), [-62003.0 * 32768.0]);
        // The deviation is one half.
        assert_eq!(
            values(ChannelVector::NormalizedProducts { sums, moments, epsilon: 0.0 }),
            [3.0 * 32768.0]
        );
    }
}

#[test]
fn a_dropped_batch_norm_output_is_made_again_to_the_bit() {
    let engine = crate::engine::tests::tuned().remove(0);
    let mut rules = QuantRules::uniform(Format::flex(8, 5));
    rules.run.rounding = Some(crate::format::Rounding::Stochastic);
    let sites = [(); 2].map(|()| Sites::from(Quantizer::new(rules.clone(), 0, LogOptions::default())));
    let forward = |pass: &Pass| {
        let mut graph = GraphBuilder::new(Shape::new([64, 64], 16));
        let normalized = graph.batch_norm("norm", GraphBuilder::INPUT, 1e-5).unwrap();
        let activated = graph.activation("relu", normalized, Activation::Relu).unwrap();
        let output = graph.conv("conv", activated, Window::POINT, 2, INIT).unwrap();
        let network = Network::new(Architecture::new(graph.finish(output).unwrap()), pass, 1, false).unwrap();
        let tape = network.forward(pass, random("x", [16, 64, 64, 16]), TRAIN).unwrap();
        (network, tape)
    };
    // A pass that is dumped drops nothing.
    let (_, mut whole) = forward(&Pass::new(&*engine, &sites[0]).with_dump(Some(&Dump::default())));

    let pass = Pass::new(&*engine, &sites[1]);
    let (network, mut tape) = forward(&pass);
    assert!(tape.tensors[1].is_none());
    let recomputation = recomputation::Recomputation {
        architecture: &network.architecture,
        pass: &pass,
        statistics: &tape.statistics,
        requests: &tape.requests,
    };
    recomputation.restore(1, &mut tape.tensors, &network.store).unwrap();
    assert!(tape.tensors[1].take().unwrap().tensor.peek() == whole.tensors[1].take().unwrap().tensor.peek());
}
