//! The fixtures come from the scripts in tests/oracles.

mod arrays;
mod pickles;
mod state_dicts;

use std::path::{Path, PathBuf};

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests").join(name)
}
