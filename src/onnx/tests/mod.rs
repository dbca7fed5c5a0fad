mod files;
mod importing;
mod layouts;
mod models;
mod obstacles;
mod operations;
mod pytorch;

use std::path::{Path, PathBuf};

use candle_core::{Device, Tensor};

use super::{Imported, OnnxFile, Options};
use crate::engine::tests::tuned;
use crate::engine::{Engine, QTensor};
use crate::format::Format;
use crate::nn::{Architecture, Mode, Network, Parameter, Pass, Sites};
use crate::quant::{LogOptions, QuantRules, Quantizer};

/// For the fixtures as they are.
const UNCHANGED: Options = Options { side: 12, classes: None, from_scratch: false, drops_sigmoid: false };

fn fixture_path(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/onnx").join(name)
}

fn fixture(name: &str) -> OnnxFile {
    OnnxFile::read(&fixture_path(&format!("{name}.onnx"))).unwrap()
}

fn error_of<T>(outcome: anyhow::Result<T>) -> String {
    format!("{:#}", outcome.err().expect("it should have been refused"))
}

fn layer_names(imported: Imported) -> Vec<String> {
    Architecture::new(imported.graph).layers.into_iter().map(|layer| layer.name).collect()
}

fn parameter_names(imported: Imported) -> Vec<String> {
    Architecture::new(imported.graph).parameters.iter().map(|spec| spec.name()).collect()
}

/// In PyTorch's order.
fn values_of(parameter: &Parameter) -> Vec<f32> {
    parameter.value.peek_as_pytorch()
}

/// Runs networks in float32.
struct Runner {
    engine: Box<dyn Engine>,
    sites: Sites,
}

impl Runner {
    fn on(engine: Box<dyn Engine>) -> Self {
        Self {
            engine,
            sites: Sites::from(Quantizer::new(
                QuantRules::uniform(Format::FLOAT32),
                0,
                LogOptions::default(),
            )),
        }
    }

    fn new() -> Self {
        Self::on(tuned().swap_remove(0))
    }

    fn pass(&self) -> Pass<'_> {
        Pass::new(&*self.engine, &self.sites)
    }

    fn network(&self, imported: Imported) -> Network {
        Network::new(Architecture::new(imported.graph), &self.pass(), 0, false).unwrap()
    }

    fn logits(&self, network: &Network, images: &Tensor) -> Vec<f32> {
        network.forward(&self.pass(), channels_last(images), Mode::Evaluate(&[])).unwrap().output.peek()
    }
}

/// From PyTorch's layout to the engines'.
fn channels_last(images: &Tensor) -> QTensor {
    let images = images.permute((0, 2, 3, 1)).unwrap();
    QTensor::given(images.flatten_all().unwrap().to_vec1().unwrap(), images.dims4().unwrap().into())
}

/// One square image with one channel.
fn grey_image(pixels: &[f32]) -> Tensor {
    let side = pixels.len().isqrt();
    Tensor::from_slice(pixels, (1, 1, side, side), &Device::Cpu).unwrap()
}
