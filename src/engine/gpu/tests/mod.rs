//! The GPU engine without a GPU. The tests of `engine/tests` run on it too, by way of [`twin`].

mod budgets;
mod idle;
mod on_load;
mod runs;
mod twin;

use std::path::PathBuf;

use self::twin::Twin;
use super::Gpu;
use super::device::Simulator;
use crate::engine::Engine;

/// Compiled kernels are kept beside the tests' own binary.
fn cache() -> Option<PathBuf> {
    Some(std::env::current_exe().unwrap().with_file_name("kernels"))
}

/// It cuts jobs for so many multiprocessors.
fn simulator(multiprocessors: usize) -> Gpu {
    Gpu::on(Simulator::new(multiprocessors), cache()).unwrap()
}

/// The CPU engine, with the simulator checked against it at every op.
pub fn twin() -> Box<dyn Engine> {
    Box::new(Twin::new(simulator(3)))
}
