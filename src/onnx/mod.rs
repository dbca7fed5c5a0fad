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
mod input;
mod metadata;
mod names;
mod node;
mod options;
mod order;
mod patterns;
mod printable;
mod proto;
mod steps;
#[cfg(test)]
mod tests;
mod translate;
mod wire;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use prost::Message;
use prost::bytes::Bytes;
use sha2::{Digest, Sha256};

pub use self::build::Imported;
use self::exporter::Exporter;
use self::external::WeightFiles;
pub use self::input::{ImageInput, Pixels};
pub use self::metadata::Preprocessing;
pub use self::options::Options;
use self::printable::printable;
use self::proto::{GraphProto, ModelProto};
use self::translate::{Outline, translate};
use crate::support::hex;

/// A model with all its weights in memory.
pub struct OnnxFile {
    path: PathBuf,
    model: ModelProto,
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

    /// The SHA-256 of the graph and the weights. It does not depend on the metadata, or on how the weights were kept.
    pub fn digest(&self) -> String {
        // The weights are hashed where they lie, since encoding them would take as much memory again.
        let mut outline = ModelProto { metadata_props: Vec::new(), ..self.model.clone() };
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
        self.graph().and_then(ImageInput::of).with_context(|| self.cannot_import())
    }

    /// The class of each of the network's `outputs`, or nothing if its makers do not list them.
    pub fn classes(&self, outputs: usize) -> Vec<String> {
        metadata::classes(&self.model, outputs)
    }

    /// False if it may have been exported in evaluation mode, which leaves no trace of any dropout.
    pub fn shows_training_mode(&self) -> bool {
        self.model.graph.iter().flat_map(|graph| &graph.node).any(exporter::is_training)
    }

    pub fn preprocessing(&self) -> Preprocessing {
        Preprocessing::of(&self.model)
    }

    /// Decodes no weights. That happens when a network is made from the graph.
    pub fn import(&self, options: &Options) -> Result<Imported> {
        let input = self.input()?;
        let attempt = || -> Result<Imported> {
            let graph = self.graph()?;
            let exporter = Exporter::of(&self.model, graph);
            let outline = Outline::of(graph, input::image_of(graph)?)?;
            let translation = translate(&outline, input, &exporter, options)?;
            let mut imported = build::build(&translation.steps, options)?;
            // What the exporter has lost also causes much that the translation finds.
            let losses = exporter.losses(&outline.nodes, &translation.steps);
            imported.obstacles = if losses.is_empty() { translation.obstacles } else { losses };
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
    metadata::gather(&mut model, path)?;
    let mut weight_files = WeightFiles::beside(path);
    if let Some(graph) = &mut model.graph {
        exporter::drop_unused_metadata(graph);
        exporter::rename_clashing_outputs(graph);
        for tensor in graph.tensors_mut() {
            weight_files
                .load(tensor)
                .with_context(|| format!("in the tensor {}", printable(&tensor.name)))?;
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
