//! A layer's products from a dump, as files for a testbench's `$readmemh`.

mod exact;
mod product;

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use self::product::{Files, Source};
use super::dump::{self, DumpFile, ProductRecord};
use crate::config::Settings;
use crate::support::error::usage;
use crate::support::{files, suggestion};

const INDEX: &str = "vectors.json";
/// The key by which an index is known as flextrain's. Its value is the version of its layout.
const MARK: &str = "flextrain_vectors";

/// The files that an index of ours lists.
fn listed_in(index: &Path) -> Option<Vec<String>> {
    let index: Value = serde_json::from_slice(&fs::read(index).ok()?).ok()?;
    let names: Vec<String> = serde_json::from_value(index.get(MARK).map(|_| index["files"].clone())?).ok()?;
    Some(names.into_iter().filter(|name| Path::new(name).file_name() == Some(name.as_ref())).collect())
}

/// Writes the `files` in place of any earlier vectors.
fn save(out: &Path, files: &Files, index: &Value) -> Result<()> {
    let earlier = listed_in(&out.join(INDEX));
    files::check_replaceable(&out.join(INDEX), |_| earlier.is_some())?;
    let earlier = earlier.unwrap_or_default();
    files
        .keys()
        .try_for_each(|name| files::check_replaceable(&out.join(name), |_| earlier.contains(name)))?;
    fs::create_dir_all(out).with_context(|| format!("cannot create {}", out.display()))?;
    for stale in earlier.iter().map(|name| out.join(name)).filter(|path| path.is_file()) {
        fs::remove_file(&stale).with_context(|| format!("cannot remove {}", stale.display()))?;
    }
    // The index comes first, since it is what tells these files from a user's.
    files::replace(&out.join(INDEX), serde_json::to_string_pretty(index)? + "\n")?;
    files.iter().try_for_each(|(name, text)| files::replace(&out.join(name), text))
}

fn products_of(dump: &DumpFile) -> Result<Vec<ProductRecord>> {
    ensure!(dump.metadata("step").is_some(), usage("it is no dump; --dump-step writes one"));
    let products = dump.metadata("products");
    let products = products
        .ok_or_else(|| usage("an earlier release wrote it, without its products; dump the step again"))?;
    ensure!(dump.metadata("products_checksum") == Some(&dump::checksum(products)), "it is damaged");
    dump.parsed("products")
}

/// Writes the vectors of a `layer`, with up to so many `rows` of each left matrix. Returns a line on each product.
pub fn write(path: &Path, layer: &str, most_rows: Option<usize>, out: &Path) -> Result<Vec<String>> {
    let unreadable = || format!("cannot use {}", path.display());
    let dump = DumpFile::open(path).with_context(unreadable)?;
    let all = products_of(&dump).with_context(unreadable)?;
    let layers = Vec::from_iter(
        all.iter().filter(|product| product.title.starts_with("forward")).map(|product| &product.layer),
    );
    let products = Vec::from_iter(all.iter().filter(|product| product.layer == layer));
    if products.is_empty() {
        let example = layers.first().map_or(String::new(), |first| format!(", such as {first}"));
        let hint = suggestion(layer, &layers);
        return Err(usage(format!(
            "this dump has no product of `{layer}`: name a layer with weights, or of attention{example}{hint}"
        )));
    }
    let definitions = Settings::parse(dump.metadata("config").unwrap_or_default())?.definitions()?;
    let source = Source { descriptions: dump.parsed("tensors").with_context(unreadable)?, dump: &dump };
    let (mut files, mut described, mut lines) = (Files::new(), BTreeMap::new(), Vec::new());
    for record in products {
        let description = definitions.scope(|| product::vectors(&source, record, most_rows, &mut files));
        let description =
            description.with_context(|| format!("in {layer}.{} of {}", record.title, path.display()))?;
        let [rows, terms, columns] = ["rows", "terms", "columns"].map(|size| &description[size]);
        let [a, b] = ["a", "b"].map(|side| description[side]["format"].as_str().unwrap_or_default());
        lines.push(format!("{}: {rows} × {terms} in {a}, by {terms} × {columns} in {b}", record.title));
        described.insert(&record.title, description);
    }
    let step = dump.metadata("step").and_then(|step| step.parse::<u64>().ok());
    let index = json!({ MARK: 1, "step": step, "layer": layer, "products": described, "files": Vec::from_iter(files.keys()) });
    save(out, &files, &index)?;
    Ok(lines)
}
