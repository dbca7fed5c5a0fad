//! What a model's makers say of its classes and its input: in the file, as Ultralytics does, or in the JSON files
//! that Hugging Face's exporters and timm put beside it.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use super::proto::{Entry, ModelProto, look_up};
use crate::support::text;

/// The keys of the file's own metadata that are read, and so kept in a copy.
const CLASS_KEYS: [&str; 5] = ["names", "id2label", "class_names", "classes", "labels"];
const INPUT_KEYS: [&str; 2] = ["author", PREPROCESSOR];

const CONFIG: &str = "config.json";
const PREPROCESSOR: &str = "preprocessor_config.json";

/// How images are prepared for the network, as far as its makers say.
#[derive(Default)]
pub struct Preprocessing {
    /// For pixels from 0 to 255.
    pub mean: Option<[f64; 3]>,
    pub divisor: Option<[f64; 3]>,
    pub side: Option<usize>,
    /// The share of the short side that is kept.
    pub crop: Option<f64>,
    pub is_bicubic: Option<bool>,
}

/// The file of this name beside the model, or above its folder `onnx`, where the hub's repositories have it.
fn json_beside(model: &Path, name: &str) -> Result<Value> {
    let model = std::path::absolute(model)?;
    let folder = model.parent().unwrap_or(&model);
    let above = folder.parent().filter(|_| folder.ends_with("onnx"));
    let mut paths = [Some(folder), above].into_iter().flatten().map(|folder| folder.join(name));
    let Some(path) = paths.find(|path| path.is_file()) else { return Ok(Value::Null) };
    let text = text::read(&path)?;
    // Any program may have a config.json, and need not keep it strict.
    if name == CONFIG && !["id2label", "pretrained_cfg"].iter().any(|key| text.contains(key)) {
        return Ok(Value::Null);
    }
    serde_json::from_str(&text)
        .with_context(|| format!("{}, which lies beside it, is not JSON; fix it or move it", path.display()))
}

/// Leaves the model with all the metadata that is read, and no other.
pub fn gather(model: &mut ModelProto, path: &Path) -> Result<()> {
    let entries = &mut model.metadata_props;
    entries.retain(|entry| CLASS_KEYS.iter().chain(&INPUT_KEYS).any(|key| *key == entry.key));
    let config = json_beside(path, CONFIG)?;
    let preprocessor = json_beside(path, PREPROCESSOR)?;
    for key in ["image_mean", "image_std"] {
        let given = &preprocessor[key];
        let is_list = given.as_array().is_some_and(|values| values.iter().all(Value::is_number));
        ensure!(
            given.is_null() || given.is_number() || is_list,
            "`{key}` in the {PREPROCESSOR} beside it is {given}, but must be numbers"
        );
    }
    let beside = [
        ("id2label", &config["id2label"]),
        ("labels", &config["label_names"]),
        (PREPROCESSOR, &preprocessor),
        (PREPROCESSOR, &config["pretrained_cfg"]),
    ];
    for (key, value) in beside.into_iter().filter(|(_, value)| !value.is_null()) {
        entries.push(Entry { key: key.into(), value: value.to_string() });
    }
    Ok(())
}

pub fn is_from_ultralytics(model: &ModelProto) -> bool {
    look_up(&model.metadata_props, "author") == Some("Ultralytics")
}

/// The class of each output, or nothing if no list has so many.
pub fn classes(model: &ModelProto, outputs: usize) -> Vec<String> {
    let lists = CLASS_KEYS.iter().filter_map(|key| names_in(look_up(&model.metadata_props, key)?));
    let is_placeholder = |(output, name): (usize, &String)| {
        ["LABEL_", "class", ""].iter().any(|start| *name == format!("{start}{output}"))
    };
    let mut lists = lists.filter(|names| !names.iter().enumerate().all(is_placeholder));
    lists.find(|names| names.len() == outputs).unwrap_or_default()
}

/// The names in a list, or in a dictionary by their outputs, as JSON or Python writes it, or between commas.
fn names_in(text: &str) -> Option<Vec<String>> {
    if !text.starts_with(['[', '{']) {
        return Some(text.split(',').map(|name| name.trim().to_owned()).collect());
    }
    let names: Value = serde_json::from_str(text).or_else(|_| serde_json::from_str(&as_json(text))).ok()?;
    let name =
        |output: usize| names.get(output).or(names.get(output.to_string()))?.as_str().map(str::to_owned);
    Some((0..).map_while(name).collect())
}

/// A Python list or dictionary of strings and whole numbers, with all of those as JSON's strings.
fn as_json(python: &str) -> String {
    let mut json = String::new();
    let mut letters = python.chars().peekable();
    while let Some(first) = letters.next() {
        let mut word = String::new();
        match first {
            '\'' | '"' => {
                while let Some(letter) = letters.next().filter(|&letter| letter != first) {
                    word.extend(if letter == '\\' { letters.next() } else { Some(letter) });
                }
            }
            '0'..='9' => {
                word.extend(std::iter::successors(Some(first), |_| letters.next_if(char::is_ascii_digit)))
            }
            _ => {
                json.push(first);
                continue;
            }
        }
        json += &Value::from(word).to_string();
    }
    json
}

impl Preprocessing {
    pub(super) fn of(model: &ModelProto) -> Self {
        if is_from_ultralytics(model) {
            return Self {
                mean: Some([0.0; 3]),
                divisor: Some([255.0; 3]),
                crop: Some(1.0),
                ..Self::default()
            };
        }
        let text = look_up(&model.metadata_props, PREPROCESSOR);
        let config: Value = text.and_then(|text| serde_json::from_str(text).ok()).unwrap_or_default();
        let first_of =
            |pointers: &[&str]| pointers.iter().find_map(|pointer| config.pointer(pointer)?.as_f64());
        let unit = match config["do_rescale"] == false {
            true => 1.0,
            false => first_of(&["/rescale_factor"]).map_or(255.0, f64::recip),
        };
        let in_bytes = |keys: [&str; 2], neutral: f64| {
            let given = keys.iter().find_map(|key| config.get(key));
            let values = match given.filter(|_| config["do_normalize"] != false) {
                Some(Value::Array(values)) => values.iter().map(Value::as_f64).collect::<Option<_>>()?,
                Some(value) => vec![value.as_f64()?],
                None if config["do_normalize"] == false => vec![neutral],
                None => return None,
            };
            let of_channel = |channel: usize| values.get(channel).or(values.first()).unwrap_or(&neutral);
            Some([0, 1, 2].map(|channel| of_channel(channel) * unit))
        };
        let resized = first_of(&["/size/shortest_edge", "/size/height", "/size", "/input_size/1"]);
        let cropped =
            first_of(&["/crop_size/height", "/crop_size"]).filter(|_| config["do_center_crop"] != false);
        let crop_of_sides = resized.map(|resized| (cropped.unwrap_or(resized) / resized).min(1.0));
        // Pillow's filter number 3 is the bicubic one.
        let is_bicubic = config.get("resample").or(config.get("interpolation"));
        Self {
            mean: in_bytes(["image_mean", "mean"], 0.0),
            divisor: in_bytes(["image_std", "std"], 1.0),
            side: cropped.or(resized).map(|side| side as usize),
            crop: first_of(&["/crop_pct"]).or(crop_of_sides),
            is_bicubic: is_bicubic.map(|filter| filter == 3 || filter == "bicubic"),
        }
    }
}
