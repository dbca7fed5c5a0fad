//! flextrain trains networks in low-precision number formats.
//!
//! The command line is the product; the library exposes only its entry point.
//! Each module uses only those listed after it.

#[cfg(fuzzing)]
pub mod fuzzing;
#[cfg(all(test, not(fuzzing)))]
mod fuzzing;

mod cli;

mod selftest;

mod report;

mod train;

mod config;

mod metrics;

mod models;

mod pretrained;

mod data;

mod onnx;

mod tensor_files;

mod nn;

mod engine;

mod quant;

mod format;

mod support;

pub use cli::main;
