//! A user's own image classifier, from an ONNX file.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::SystemTime;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use toml::Table;

use super::input::Input;
use super::model::{
    Definition, Examples, FileArgument, Flag, Model, ModelFile, ModelKind, Objective, Pretrained,
};
use crate::data::{CustomView, Interpolation, View};
use crate::nn::Graph;
use crate::onnx::{Imported, OnnxFile, Options};
use crate::support::ranges::within;

pub const KIND: ModelKind = ModelKind {
    name: "onnx",
    recipe: include_str!("../../configs/onnx.toml"),
    about: "Train your own image classifier, exported from PyTorch as ONNX",
    examples: "\
Export with torch.onnx.export(net, (images,), \"net.onnx\", optimize=False), which keeps batch norm.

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
    pretrained: Some(Pretrained { key: "onnx.file", recognizes, recipe: None }),
    flags: &[Flag {
        name: "from-scratch",
        path_name: None,
        key: "onnx.from_scratch",
        help: "Start from PyTorch's default initialisation, not from the file's weights",
    }],
    benchmark_settings: "",
    define,
};

/// torchvision keeps the central 224 of 256 pixels.
const USUAL_CROP: f64 = 0.875;
/// Images as small as CIFAR's and Tiny ImageNet's are taken whole.
const LARGEST_UNCROPPED_SIDE: usize = 64;
const MAX_SIDE: usize = 4096;
const SMALLEST_CROP: f64 = 0.1;

#[derive(Serialize, Deserialize)]
struct OwnKeys {
    onnx: Settings,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Settings {
    file: Option<PathBuf>,
    from_scratch: bool,
}

struct Onnx {
    settings: Settings,
    source: Arc<Source>,
    view: CustomView,
    /// As in the file.
    outputs: usize,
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

/// The view that `input` asks for. Its unset keys get torchvision's defaults.
fn choose_view(input: &mut Input, source: &Source) -> Result<CustomView> {
    let path = source.path.display();
    let side = input.side.or(source.file.input()?.side).with_context(|| {
        format!("{path} leaves the size of its images open: give it, as in --set input.side=224")
    })?;
    within("input.side", side, 1, MAX_SIDE)?;
    let crop = input.crop.unwrap_or(if side <= LARGEST_UNCROPPED_SIDE { 1.0 } else { USUAL_CROP });
    within("input.crop", crop, SMALLEST_CROP, 1.0)?;
    let interpolation = input.interpolation.unwrap_or(Interpolation::Bilinear);
    input.side = Some(side);
    input.crop = Some(crop);
    input.interpolation = Some(interpolation);
    Ok(CustomView { side, crop, interpolation })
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
    let view = choose_view(definition.input.context("`[input]` is missing")?, &source)?;
    let mut model = Onnx { settings, source, view, outputs: 0 };
    model.outputs = model.import(None)?.outputs_in_file;
    Ok(Arc::new(model))
}

impl Onnx {
    fn import(&self, classes: Option<usize>) -> Result<Imported> {
        self.source.file.import(&Options {
            side: self.view.side,
            classes,
            from_scratch: self.settings.from_scratch,
        })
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
}

impl ModelFile for Onnx {
    fn digest(&self) -> String {
        self.source.digest.clone()
    }

    fn to_bytes(&self) -> Vec<u8> {
        self.source.file.to_bytes()
    }

    fn training_remarks(&self, classes: usize) -> Result<Vec<String>> {
        let imported = self.import(Some(classes))?;
        let mut remarks =
            Vec::from_iter(imported.training_warnings.iter().map(|warning| format!("warning: {warning}")));
        remarks.extend(imported.new_last_layer.map(|layer| {
            format!(
                "note: the network has {} outputs and the data has {classes} classes, so {layer} is a new last layer \
                 with fresh weights. To keep the old one, name the class of each output with --classes FILE",
                self.outputs
            )
        }));
        Ok(remarks)
    }
}
