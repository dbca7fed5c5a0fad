//! flextrain trains networks in low-precision number formats.
//!
//! The command line is the product; the library exposes only its entry point.
//! Each module uses only those listed after it.
#![allow(dead_code)]

mod cli;

mod data;
mod report;

mod metrics;

mod models;

mod engine;

mod quant;

mod format;

mod support;

pub use cli::main;
