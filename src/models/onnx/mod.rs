//! A user's own image classifier, from an ONNX file.

mod input;

use std::ops::Not;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::SystemTime;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use toml::Table;

use self::input::InputChoices;
use super::model::{
    Definition, Examples, FileArgument, Flag, Model, ModelFile, ModelKind, Objective, Pretrained,
};
use crate::data::{CustomView, View};
use crate::nn::Graph;
use crate::onnx::{Imported, OnnxFile, Options};
use crate::support::error::usage;

pub const KIND: ModelKind = ModelKind {
    name: "onnx",
    recipe: include_str!("../../../configs/onnx.toml"),
    about: "Train your own image classifier, exported as ONNX",
    examples: "\
Export with torch.onnx.export(net.train(), (images,), \"net.onnx\", optimize=False), which keeps batch norm
and dropout.

Examples:
  flextrain onnx net.onnx --data photos --lr 0.001 --epochs 5    go on from the file's weights
  flextrain onnx net.onnx --data cifar10 --from-scratch --format float16
  flextrain onnx net.onnx --layers                               the names for [layers] rules
  flextrain onnx --out runs/mine --resume                        the folder has a copy of the network",
    own_keys: &["onnx"],
    optional_keys: &["input", "classes", "input.side", "input.crop", "input.interpolation"],
    file: Some(FileArgument {
        key: "onnx.file",
        help: "The network, as an ONNX file",
        kept_as: "kept-network.onnx",
    }),
    pretrained: Some(Pretrained {
        key: "onnx.file",
        recognizes,
        recipe: None,
        evaluation_settings: "onnx.drop_sigmoid = true",
    }),
    flags: &[Flag {
        name: "from-scratch",
        path_name: None,
        key: "onnx.from_scratch",
        help: "Start from PyTorch's default initialisation, not from the file's weights",
    }],
    benchmark_settings: "",
    define,
};

/// A network has many layers with the same fault, and the first few show it.
const SHOWN_OBSTACLES: usize = 3;

#[derive(Serialize, Deserialize)]
struct OwnKeys {
    onnx: Settings,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Settings {
    file: Option<PathBuf>,
    from_scratch: bool,
    /// Whether the logits are taken from before a final sigmoid.
    #[serde(default, skip_serializing_if = "Not::not")]
    drop_sigmoid: bool,
    /// Whether to train the file's graph even where that differs from the network that was exported.
    #[serde(default, skip_serializing_if = "Not::not")]
    as_exported: bool,
}

struct Onnx {
    settings: Settings,
    source: Arc<Source>,
    view: CustomView,
    /// As in the file.
    outputs: usize,
    obstacles: Vec<String>,
    input_summary: String,
}

/// A file that has been read.
struct Source {
    path: PathBuf,
    modified: Option<SystemTime>,
    file: OnnxFile,
    digest: String,
}

/// Any file is taken for ONNX, unless it is one of a run's own or of a Hugging Face model's.
fn recognizes(path: &Path) -> bool {
    let has_ending = |name: &str| path.extension().is_some_and(|ending| ending.eq_ignore_ascii_case(name));
    let is_other_file = path.is_file() && !["safetensors", "toml", "json"].into_iter().any(has_ending);
    !path.is_dir() && (has_ending("onnx") || is_other_file)
}

/// Reads a file once for all the configs that name it, such as a sweep's.
fn read_shared(path: &Path) -> Result<Arc<Source>> {
    static IN_USE: Mutex<Vec<Weak<Source>>> = Mutex::new(Vec::new());
    let mut in_use = IN_USE.lock().unwrap_or_else(PoisonError::into_inner);
    let modified = path.metadata().and_then(|metadata| metadata.modified()).ok();
    let is_this_file = |source: &Arc<Source>| source.path == path && source.modified == modified;
    if let Some(source) = in_use.iter().filter_map(Weak::upgrade).find(is_this_file) {
        return Ok(source);
    }
    let file = OnnxFile::read(path)?;
    let source = Arc::new(Source { path: path.to_owned(), modified, digest: file.digest(), file });
    in_use.push(Arc::downgrade(&source));
    Ok(source)
}

fn define(definition: Definition) -> Result<Arc<dyn Model>> {
    let OwnKeys { onnx: settings } = definition.settings.try_into()?;
    let path = definition
        .file
        .context("no network is named: give its ONNX file, which a config calls `onnx.file`")?;
    ensure!(
        path.exists(),
        "there is no file {}: give the path of a network that was exported as ONNX",
        path.display()
    );
    let source = read_shared(path)?;
    let input = definition.input.context("`[input]` is missing")?;
    let mut choices = InputChoices::new(input, &source.file);
    let view = choices.view(path)?;
    let imported = source.file.import(&settings.options(view.side, None))?;
    let input_summary = choices.finish(imported.pixels, path)?;
    let Imported { outputs_in_file: outputs, obstacles, .. } = imported;
    Ok(Arc::new(Onnx { settings, source, view, outputs, obstacles, input_summary }))
}

impl Settings {
    fn options(&self, side: usize, classes: Option<usize>) -> Options {
        Options { side, classes, from_scratch: self.from_scratch, drops_sigmoid: self.drop_sigmoid }
    }
}

impl Onnx {
    fn import(&self, classes: Option<usize>) -> Result<Imported> {
        self.source.file.import(&self.settings.options(self.view.side, classes))
    }
}

impl Model for Onnx {
    fn settings(&self) -> Result<Table> {
        Ok(Table::try_from(OwnKeys { onnx: self.settings.clone() })?)
    }

    fn objective(&self) -> Objective {
        Objective::CLASSIFY
    }

    fn examples(&self) -> Examples {
        Examples::Images(View::Custom(self.view))
    }

    fn usual_classes(&self) -> usize {
        self.outputs
    }

    fn graphs(&self, classes: usize) -> Result<Vec<Graph>> {
        Ok(vec![self.import(Some(classes))?.graph])
    }

    fn title(&self) -> Option<String> {
        Some(self.settings.file.as_ref()?.file_stem()?.to_string_lossy().into())
    }

    fn file(&self) -> Option<&dyn ModelFile> {
        Some(self)
    }

    fn check_trainable(&self) -> Result<()> {
        let shown = &self.obstacles[..self.obstacles.len().min(SHOWN_OBSTACLES)];
        ensure!(
            shown.is_empty() || self.settings.as_exported,
            usage(format!(
                "{} can be evaluated, but would not train as the network that it was exported from:\n  {}\n\
                 To train the file's graph all the same, give --set onnx.as_exported=true",
                self.source.path.display(),
                shown.join("\n  ")
            ))
        );
        Ok(())
    }

    fn input_summary(&self) -> Option<String> {
        Some(self.input_summary.clone())
    }
}

impl ModelFile for Onnx {
    fn digest(&self) -> String {
        self.source.digest.clone()
    }

    fn to_bytes(&self) -> Vec<u8> {
        self.source.file.to_bytes()
    }

    fn classes(&self) -> Vec<String> {
        // Fresh weights have no classes.
        if self.settings.from_scratch { Vec::new() } else { self.source.file.classes(self.outputs) }
    }

    fn training_remarks(&self, classes: usize) -> Result<Vec<String>> {
        let mut remarks = Vec::from_iter(self.import(Some(classes))?.new_last_layer.map(|layer| {
            format!(
                "note: the network has {} outputs and the data has {classes} classes, so {layer} is a new last layer \
                 with fresh weights. To keep the old one, name the class of each output with --classes FILE",
                self.outputs
            )
        }));
        if !self.source.file.shows_training_mode() {
            remarks
                .push("note: the file has no dropout, which PyTorch exports only after net.train()".into());
        }
        Ok(remarks)
    }
}
