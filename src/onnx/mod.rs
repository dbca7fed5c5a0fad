//! Image classifiers from ONNX files, as graphs that can be trained.
//!
//! ```text
//! file ──read──▶ ModelProto ──translate──▶ steps ──patterns──▶ steps ──build──▶ nn::Graph
//!                with all its   folds what   one for    finds the       named, with
//!                weights        is constant  each node  activations     parameters
//! ```
//!
//! Nothing in a file is trusted. Every size is checked before it is used, and the constants that an import
//! computes are counted against a budget.

mod build;
mod constants;
mod exporter;
mod external;
mod names;
mod node;
mod patterns;
mod proto;
mod steps;
#[cfg(test)]
mod tests;
mod translate;
mod wire;

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use prost::Message;
use prost::bytes::Bytes;
use sha2::{Digest, Sha256};

use self::constants::ElementType;
use self::exporter::Exporter;
use self::external::WeightFiles;
use self::proto::{GraphProto, ModelProto, ValueInfoProto};
use self::translate::{Outline, translate};
use crate::nn::{Graph, Shape};
use crate::support::hex;

/// A model with all its weights in memory.
pub struct OnnxFile {
    path: PathBuf,
    model: ModelProto,
}

/// The images that a file's network takes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ImageInput {
    /// 1 or 3.
    pub channels: usize,
    /// None if the file leaves it open.
    pub side: Option<usize>,
}

pub struct Options {
    pub side: usize,
    /// If this is not the file's number of outputs, the last layer with weights is replaced.
    pub classes: Option<usize>,
    /// Whether to start from PyTorch's default initialisation, and not from the file's weights.
    pub from_scratch: bool,
}

pub struct Imported {
    /// From an image to a vector of logits.
    pub graph: Graph,
    pub outputs_in_file: usize,
    /// The ways in which training this graph may differ from training the network that was exported.
    pub training_warnings: Vec<String>,
    /// The name of the layer that was replaced to give `Options::classes` outputs.
    pub new_last_layer: Option<String>,
}

impl OnnxFile {
    /// Also reads the weights that the model keeps in other files.
    pub fn read(path: &Path) -> Result<Self> {
        let model = read_model(path).with_context(|| format!("cannot read {}", path.display()))?;
        Ok(Self { path: path.into(), model })
    }

    /// One ONNX file with the weights inside.
    pub fn to_bytes(&self) -> Vec<u8> {
        self.model.encode_to_vec()
    }

    /// The SHA-256 of the graph and the weights. It does not depend on where or how the weights were kept.
    pub fn digest(&self) -> String {
        // The weights are hashed where they lie, since encoding them would take as much memory again.
        let mut outline = self.model.clone();
        let mut hasher = Sha256::new();
        for tensor in outline.graph.iter_mut().flat_map(GraphProto::tensors_mut) {
            let data = std::mem::take(&mut tensor.raw_data);
            hasher.update((data.len() as u64).to_le_bytes());
            hasher.update(&data);
        }
        hasher.update(outline.encode_to_vec());
        hex(&hasher.finalize())
    }

    pub fn input(&self) -> Result<ImageInput> {
        self.graph().and_then(image_of).and_then(describe_image).with_context(|| self.cannot_import())
    }

    /// Decodes no weights. That happens when a network is made from the graph.
    pub fn import(&self, options: &Options) -> Result<Imported> {
        let input = self.input()?;
        let attempt = || -> Result<Imported> {
            let graph = self.graph()?;
            let exporter = Exporter::of(graph);
            let shape = Shape::new([options.side; 2], input.channels);
            let outline = Outline::of(graph, image_of(graph)?)?;
            let translation = translate(&outline, shape, &exporter)?;
            let mut imported = build::build(translation.steps, options)?;
            imported.training_warnings = exporter::warnings(graph);
            imported.training_warnings.extend(translation.warnings);
            Ok(imported)
        };
        attempt().with_context(|| match input.side.filter(|&side| side != options.side) {
            Some(side) => {
                format!(
                    "{} for a side of {} (it was exported for {side})",
                    self.cannot_import(),
                    options.side
                )
            }
            None => self.cannot_import(),
        })
    }

    fn graph(&self) -> Result<&GraphProto> {
        self.model.graph.as_ref().context("it holds no graph")
    }

    fn cannot_import(&self) -> String {
        format!("cannot import {}", self.path.display())
    }
}

fn read_model(path: &Path) -> Result<ModelProto> {
    let length = external::length_of(path)?;
    let bytes = external::read_range(path, 0, length)?;
    let mut model = decode(&bytes).with_context(|| what_it_is(&bytes))?;
    let mut weight_files = WeightFiles::beside(path);
    if let Some(graph) = &mut model.graph {
        exporter::drop_unused_metadata(graph);
        exporter::rename_clashing_outputs(graph);
        for tensor in graph.tensors_mut() {
            weight_files
                .load(tensor)
                .with_context(|| format!("in the tensor {}", names::printable(&tensor.name)))?;
            constants::make_raw(tensor);
        }
    }
    Ok(model)
}

fn decode(bytes: &Bytes) -> Result<ModelProto> {
    wire::check_field_count(bytes)?;
    let model = ModelProto::decode(bytes.clone())?;
    ensure!(model.graph.is_some(), "it holds no graph");
    Ok(model)
}

/// What to tell the user about a file that is not a model.
fn what_it_is(bytes: &[u8]) -> &'static str {
    const PICKLE_START: &[u8] = b"\x80\x02";
    if bytes.starts_with(b"PK") || bytes.starts_with(PICKLE_START) {
        "it looks like a PyTorch checkpoint; load it in PyTorch, and write an ONNX file with torch.onnx.export"
    } else if bytes.starts_with(b"version https://git-lfs") {
        "it is only a Git LFS pointer; fetch the model with `git lfs pull`"
    } else {
        "it is not an ONNX file, or it is damaged or cut off; copy or export it again"
    }
}

/// The graph's one input. Older files also list their initializers as inputs.
fn image_of(graph: &GraphProto) -> Result<&ValueInfoProto> {
    let initializers: HashSet<&str> = graph.initializer.iter().map(|tensor| tensor.name.as_str()).collect();
    let inputs =
        Vec::from_iter(graph.input.iter().filter(|input| !initializers.contains(input.name.as_str())));
    match inputs[..] {
        [image] => Ok(image),
        _ => bail!(
            "it has {} inputs, but must have one, the images; export it with its weights (export_params=True) \
             and with one example input",
            inputs.len()
        ),
    }
}

fn describe_image(image: &ValueInfoProto) -> Result<ImageInput> {
    ensure!(
        ElementType::of(image.element_type()).is_ok_and(ElementType::is_float),
        "its input is not of a floating-point type; export it with a float32 example"
    );
    let sizes = image.sizes();
    let [_, channels, height, width] = sizes[..] else {
        bail!("its input has {} dimensions, but must have 4: batch, channels, height and width", sizes.len())
    };
    let channels = match (channels, width) {
        (Some(channels @ (1 | 3)), _) => channels,
        (_, Some(1 | 3)) => {
            bail!("its input has the channels last; export it for (batch, channels, height, width)")
        }
        (Some(channels), _) => bail!("its input has {channels} channels, but images have 1 or 3"),
        (None, _) => bail!("its input has an open number of channels; export it with 1 or 3"),
    };
    if let (Some(height), Some(width)) = (height, width) {
        ensure!(height == width, "its input is {height}×{width}; export it with a square example");
    }
    Ok(ImageInput { channels, side: height.or(width) })
}
