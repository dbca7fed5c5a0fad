//! `flextrain._native`: the Rust library as the Python package uses it. Users never see these names.

mod arrays;
mod casts;
#[path = "../../src/cli/mod.rs"]
mod cli;
mod errors;
mod runs;
mod settings;
mod simulation;
mod team;
mod threads;

use std::ffi::OsString;

use pyo3::prelude::*;

/// Runs a command line, and returns its exit status. The process should then end.
#[pyfunction]
fn main(py: Python, arguments: Vec<OsString>) -> u8 {
    py.detach(|| cli::main(arguments))
}

#[pymodule]
mod _native {
    #[pymodule_export]
    use super::{
        arrays::Floats,
        casts::{Multiplier, Site},
        errors::{DivergedError, UsageError},
        main,
        runs::{plot, sweep, train},
        simulation::Simulation,
    };

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}
