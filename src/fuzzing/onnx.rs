//! The target for ONNX files.

use anyhow::{Context, Result};

use super::{fixture, must_name, parts};
use crate::engine::cpu::{self, Isa};
use crate::format::Format;
use crate::nn::{Architecture, Mode, Network, Pass, Wanted};
use crate::onnx::{OnnxFile, Options};
use crate::quant::{LogOptions, QuantRules, Quantizer};

/// The seed with a weights file, and the name by which it calls that.
const SPLIT_MODEL: &str = "fixtures/onnx/squeezenet-new.onnx";
const WEIGHTS_NAME: &str = "squeezenet-new.onnx.data";

/// The side of the seeds' images.
const SIDE: usize = 12;

/// The product checks a network's size against the machine's memory. This target runs only those with at most
/// this many parameters and activations, which is a few times what the seeds have.
const MAX_VALUES: u64 = 1 << 14;

pub fn seeds() -> Result<Vec<Vec<u8>>> {
    let whole =
        ["resnet-old-train", "vgg-new-dynamic", "assorted-new-plain-opset18", "assorted-old-plain-opset13"];
    let mut seeds: Vec<_> =
        whole.iter().map(|name| fixture(&format!("fixtures/onnx/{name}.onnx"))).collect::<Result<_>>()?;
    seeds.push(parts::join(&[&fixture(SPLIT_MODEL)?, &fixture(&format!("{SPLIT_MODEL}.data"))?]));
    Ok(seeds)
}

/// The input is a model, and maybe its weights file.
pub fn parse(input: &[u8]) -> Result<()> {
    let folder = tempfile::tempdir()?;
    let path = folder.path().join("net.onnx");
    for (name, contents) in ["net.onnx", WEIGHTS_NAME].into_iter().zip(parts::split(input)) {
        std::fs::write(folder.path().join(name), contents)?;
    }
    let file = must_name(&path, OnnxFile::read(&path))?;

    let copy_path = folder.path().join("copy.onnx");
    std::fs::write(&copy_path, file.to_bytes())?;
    assert_eq!(OnnxFile::read(&copy_path)?.digest(), file.digest());

    let side = must_name(&path, file.input())?.side.unwrap_or(SIDE);
    let imported = must_name(&path, file.import(&Options { side, ..Options::default() }))?;
    if let Ok(renewed) = must_name(
        &path,
        file.import(&Options { side, classes: Some(2), from_scratch: true, drops_sigmoid: true }),
    ) {
        assert_eq!(Architecture::new(renewed.graph).output().values(), 2);
    }
    assert!([0, imported.outputs_in_file].contains(&file.classes(imported.outputs_in_file).len()));
    let architecture = Architecture::new(imported.graph);
    assert_eq!(architecture.output().values(), imported.outputs_in_file);
    if architecture.parameter_count().max(architecture.kept_values(1) as u64) > MAX_VALUES {
        return Ok(());
    }
    take_training_pass(architecture)
}

fn take_training_pass(architecture: Architecture) -> Result<()> {
    let engine = cpu::engine(Isa::Auto).context("there is no engine")?;
    let sites = crate::nn::Sites::from(Quantizer::new(
        QuantRules::uniform(Format::FLOAT32),
        0,
        LogOptions::default(),
    ));
    let pass = Pass::new(&*engine, &sites);
    let input = architecture.input;
    let image = engine.upload_values(vec![0.5; input.values()], input.batch_of(1))?;
    let mut network = Network::new(architecture, &pass, 0, false)?;
    let tape = network.forward(&pass, image, Mode::Train { noise: 0 })?;
    let delta = tape.output.clone();
    network.backward(&pass, tape, delta, Wanted::Gradients).map(drop)
}
