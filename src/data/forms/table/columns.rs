//! Which columns of a parquet or Arrow table hold its images, labels or text, as Hugging Face names them.

use anyhow::{Context, Result, bail};

use crate::data::classes::composed;
use crate::data::store::some_of;

/// `load_dataset` makes the columns `jpg` and `cls` of WebDataset's `KEY.jpg` and `KEY.cls` files.
const IMAGE_NAMES: [&str; 6] = ["image.bytes", "img.bytes", "image", "img", "jpg.bytes", "jpeg.bytes"];
const LABEL_NAMES: [&str; 4] = ["label", "labels", "fine_label", "cls"];

#[derive(Clone, Copy, PartialEq)]
pub enum Holds {
    Bytes,
    Integers,
    Text,
    Other,
}

pub struct Column {
    /// For a field of a group, the two names with a dot between them.
    pub name: String,
    pub holds: Holds,
}

/// Places among a table's columns.
pub struct Choice {
    pub images: usize,
    /// Otherwise completes "FILE …" with why there are no labels.
    pub labels: Result<usize, String>,
    /// Set if the image column is one of several, and none has a usual name.
    pub fault: Option<String>,
}

pub fn choose(columns: &[Column]) -> Result<Choice> {
    let named = |holds: Holds, names: &[&str]| {
        names
            .iter()
            .find_map(|name| columns.iter().position(|column| column.holds == holds && column.name == *name))
    };
    let is_image = |column: &Column| column.holds == Holds::Bytes && column.name.ends_with(".bytes");
    let all_names = some_of(columns.iter().map(|column| &column.name));
    let Some(images) = named(Holds::Bytes, &IMAGE_NAMES).or_else(|| columns.iter().position(is_image)) else {
        bail!("it has no `image` or `img` column of encoded images, only: {all_names}")
    };
    let labels = named(Holds::Integers, &LABEL_NAMES)
        .ok_or_else(|| format!("has no `label` column of whole numbers, only: {all_names}"));
    let image_columns =
        Vec::from_iter(columns.iter().filter(|column| is_image(column)).map(|column| &column.name));
    let fault = (image_columns.len() > 1 && named(Holds::Bytes, &IMAGE_NAMES).is_none()).then(|| {
        format!("has several image columns ({}); call the one that is meant `image`", some_of(image_columns))
    });
    Ok(Choice { images, labels, fault })
}

/// The place of the column `text`.
pub fn text(columns: &[Column]) -> Result<usize> {
    let place = columns.iter().position(|column| column.holds == Holds::Text && column.name == "text");
    let all_names = some_of(columns.iter().map(|column| &column.name));
    place.with_context(|| format!("it has no `text` column of strings, only: {all_names}"))
}

impl Choice {
    /// The names of the label column's classes, from the JSON that Hugging Face keeps in a table's metadata.
    pub fn class_names(&self, columns: &[Column], metadata: Option<&str>) -> Vec<String> {
        let names = || {
            let metadata: serde_json::Value = serde_json::from_str(metadata?).ok()?;
            let label = &columns[*self.labels.as_ref().ok()?].name;
            let names = metadata["info"]["features"][label]["names"].as_array()?;
            names.iter().map(|name| name.as_str().map(composed)).collect::<Option<Vec<_>>>()
        };
        names().unwrap_or_default()
    }
}
