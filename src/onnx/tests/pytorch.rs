//! Evaluation and training in float32 against PyTorch's, as scripts/onnx_fixtures.py recorded them.

use std::collections::HashMap;

use candle_core::{DType, Device, Tensor};

use super::{Runner, UNCHANGED, channels_last, fixture, fixture_path, values_of};
use crate::engine::Activation;
use crate::engine::QTensor;
use crate::engine::tests::{assert_close, oracle};
use crate::nn::{
    Loss, Mode, Network, Optimizer, SchedulePosition, Scores, Update, Wanted, softmax_cross_entropy,
    total_loss, upload_labels,
};
use crate::onnx::{Imported, OnnxFile};

const TOLERANCE: f32 = 1e-4;
const OPTIMIZER: &str = "method = 'sgd'\nlearning_rate = 0.02\nmomentum = 0.9\nweight_decay = 0.01";

/// What PyTorch computed for one network.
struct Recorded(HashMap<String, Tensor>);

impl Recorded {
    fn of(export: &str) -> Self {
        let (network, _) = export.split_once('-').unwrap();
        let path = fixture_path(&format!("{network}.safetensors"));
        Self(candle_core::safetensors::load(path, &Device::Cpu).unwrap())
    }

    fn images(&self, step: usize) -> Tensor {
        self.0["images"].get(step).unwrap().to_dtype(DType::F32).unwrap()
    }

    fn labels(&self, step: usize) -> Vec<u32> {
        self.0["labels"].get(step).unwrap().to_dtype(DType::U32).unwrap().to_vec1().unwrap()
    }

    fn take(&mut self, name: &str) -> Option<Vec<f32>> {
        Some(self.0.remove(name)?.flatten_all().unwrap().to_vec1().unwrap())
    }
}

fn import_without_dropout(mut file: OnnxFile) -> Imported {
    for node in &mut file.model.graph.as_mut().unwrap().node {
        if node.op_type == "Dropout" {
            node.op_type = "Identity".into();
        }
    }
    file.import(&UNCHANGED).unwrap()
}

fn assert_evaluates_alike(export: &str) {
    for runner in [Runner::new(), Runner::on(oracle())] {
        let mut recorded = Recorded::of(export);
        let network = runner.network(fixture(export).import(&UNCHANGED).unwrap());
        let mut logits = runner.logits(&network, &recorded.images(0));
        // That network ends with a log-softmax, which the import leaves out.
        if export.starts_with("assorted") {
            let rows = QTensor::given(logits, [4, 1, 1, 5]);
            logits = Scores::read(&runner.pass(), &rows).unwrap().values;
        }
        assert_close(&logits, &recorded.take("logits").unwrap(), TOLERANCE, export);
    }
}

/// Returns the loss.
fn train_step(runner: &Runner, network: &mut Network, recorded: &Recorded, step: usize) -> f32 {
    let pass = runner.pass();
    let labels = recorded.labels(step);
    let tape =
        network.forward(&pass, channels_last(&recorded.images(step)), Mode::Train { noise: 0 }).unwrap();
    let Loss { losses, delta } = softmax_cross_entropy(
        &pass,
        &tape.output,
        Activation::Identity,
        &upload_labels(&pass, &labels).unwrap(),
        1.0,
    )
    .unwrap();
    network.backward(&pass, tape, delta, Wanted::Gradients).unwrap();

    let optimizer: Optimizer = toml::from_str(OPTIMIZER).unwrap();
    let position = SchedulePosition { step: step as u64, batch: step as u64, batches_per_epoch: 1 };
    let update = Update { position, divisor: labels.len() as f64, number: 0 };
    network.update(&pass, |_| &optimizer, update).unwrap();
    (total_loss(&losses.peek()) / labels.len() as f64) as f32
}

/// The parameters and the buffers under PyTorch's names.
fn state_dict(network: &Network) -> HashMap<String, Vec<f32>> {
    let pytorch_name = |name: String| {
        name.replace(".gamma", ".weight").replace(".beta", ".bias").replace("gain.weight", "gain")
    };
    let parameters =
        network.parameters().map(|parameter| (pytorch_name(parameter.name()), values_of(parameter)));
    let buffers = network.buffers().iter().map(|buffer| (buffer.name.clone(), buffer.tensor.peek()));
    parameters.chain(buffers).collect()
}

/// A β that only feeds another batch norm has no gradient, so it stays at zero but for rounding.
fn is_noise(values: &[f32]) -> bool {
    values.iter().all(|value| value.abs() < 1e-7)
}

fn assert_trains_alike(export: &str) {
    assert_evaluates_alike(export);
    let runner = Runner::new();
    let mut recorded = Recorded::of(export);
    let mut network = runner.network(import_without_dropout(fixture(export)));
    let initial = state_dict(&network);
    let expected_losses = recorded.take("losses").unwrap();
    let losses = Vec::from_iter((0..5).map(|step| train_step(&runner, &mut network, &recorded, step)));
    assert_close(&losses, &expected_losses, TOLERANCE, export);

    for (name, values) in state_dict(&network) {
        let what = format!("{name} of {export}");
        match recorded.take(&name) {
            Some(expected) if is_noise(&expected) => assert!(is_noise(&values), "{what}"),
            Some(expected) => assert_close(&values, &expected, TOLERANCE, &what),
            None => assert_eq!(values, initial[&name], "{what} is no parameter in PyTorch"),
        }
    }
    let is_state = |name: &&String| !["images", "labels", "logits", "mean", "std"].contains(&name.as_str());
    assert_eq!(recorded.0.keys().find(is_state), None, "{export} lacks a tensor that PyTorch has");
}

#[test]
fn a_resnet_trains_as_in_pytorch() {
    ["resnet-new-plain", "resnet-old-plain", "resnet-old-train"].into_iter().for_each(assert_trains_alike);
}

#[test]
fn a_vgg_trains_as_in_pytorch() {
    ["vgg-new-dynamic", "vgg-new-plain-train", "vgg-old-dynamic"].into_iter().for_each(assert_trains_alike);
}

#[test]
fn a_mobilenet_trains_as_in_pytorch() {
    ["mobilenet-new-plain-train", "mobilenet-old-train"].into_iter().for_each(assert_trains_alike);
}

#[test]
fn a_squeezenet_trains_as_in_pytorch() {
    ["squeezenet-new", "squeezenet-old-train"].into_iter().for_each(assert_trains_alike);
}

#[test]
fn a_densenet_trains_as_in_pytorch() {
    ["densenet-new-plain-dynamic", "densenet-old-plain"].into_iter().for_each(assert_trains_alike);
}

#[test]
fn the_remaining_operations_train_as_in_pytorch() {
    let exports = ["assorted-new-plain-opset18", "assorted-old-plain-dynamic", "assorted-old-plain-opset13"];
    exports.into_iter().for_each(assert_trains_alike);
}

#[test]
fn an_export_with_folded_batch_norm_evaluates_as_in_pytorch() {
    ["resnet-new", "resnet-old", "densenet-new"].into_iter().for_each(assert_evaluates_alike);
}
