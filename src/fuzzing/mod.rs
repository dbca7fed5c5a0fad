//! Entry functions and seed inputs for each parser that flextrain has of its own.
//!
//! The `fuzz/` package hands them to libFuzzer, and the property tests mutate the same seeds.

mod checkpoint;
mod cifar;
mod data;
mod fid;
mod onnx;
mod parts;
mod tables;
mod tars;
#[cfg(test)]
mod tests;
mod text;

use std::path::Path;

use anyhow::Result;

/// One parser to fuzz.
pub struct Target {
    pub name: &'static str,
    /// Makes valid inputs, which `parse` must accept.
    pub seeds: fn() -> Result<Vec<Vec<u8>>>,
    /// Parses an input and uses the result. It may fail, but never panic, hang or exhaust memory.
    pub parse: fn(&[u8]) -> Result<()>,
}

pub const TARGETS: &[Target] = &[
    Target { name: "pickle", seeds: data::pickle_seeds, parse: data::parse_pickle },
    Target { name: "mat", seeds: data::mat_seeds, parse: data::parse_mat },
    Target { name: "lmdb", seeds: data::lmdb_seeds, parse: data::parse_lmdb },
    Target { name: "labels", seeds: data::label_seeds, parse: data::parse_labels },
    Target { name: "cifar-binary", seeds: cifar::binary_seeds, parse: cifar::parse },
    Target { name: "cifar-python", seeds: cifar::python_seeds, parse: cifar::parse },
    Target { name: "shard", seeds: tables::shard_seeds, parse: tables::parse_shard },
    Target { name: "arrow", seeds: tables::arrow_seeds, parse: tables::parse_arrow },
    Target { name: "pth-legacy", seeds: fid::legacy_seeds, parse: fid::parse_weights },
    Target { name: "pth-zip", seeds: fid::zip_seeds, parse: fid::parse_zipped_weights },
    Target { name: "npz", seeds: fid::npz_seeds, parse: fid::parse_npz },
    Target { name: "checkpoint-text", seeds: checkpoint::text_seeds, parse: checkpoint::parse_text },
    Target { name: "checkpoint-values", seeds: checkpoint::edit_seeds, parse: checkpoint::parse_edits },
    Target { name: "onnx", seeds: onnx::seeds, parse: onnx::parse },
    Target { name: "classes", seeds: text::class_list_seeds, parse: text::parse_class_list },
    Target { name: "text", seeds: text::text_seeds, parse: text::parse_text },
    Target { name: "gpt2", seeds: text::gpt2_seeds, parse: text::parse_gpt2 },
];

/// The bytes of a file under `tests/`.
fn fixture(name: &str) -> Result<Vec<u8>> {
    let tests = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests");
    Ok(std::fs::read(tests.join(name))?)
}

/// Passes on a parser's outcome, and panics if that is an error which does not name `path`.
fn must_name<T>(path: &Path, outcome: Result<T>) -> Result<T> {
    outcome.inspect_err(|error| {
        let message = format!("{error:#}");
        assert!(message.contains(&*path.to_string_lossy()), "the error names no file: {message}");
    })
}
