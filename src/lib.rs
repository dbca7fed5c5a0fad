//! flextrain trains networks in low-precision number formats.
//!
//! | To | Use |
//! | --- | --- |
//! | Round a tensor to a [`Format`] | [`cast`], or a [`Site`], which keeps a policy's history |
//! | Take a product as a chip would | [`Multiplier`] |
//! | Train step by step | [`Trainer`] |
//! | Train into a folder | [`Run`] |
//! | Time training steps | [`bench()`] |
//!
//! All take [`Settings`], whose keys are those of a config file. The library prints nothing and leaves the process as it
//! is: a [`Monitor`] gets its [`Event`]s and can stop it, and a failure is an [`Error`].

// Each module uses only those listed after it.

#[cfg(fuzzing)]
pub mod fuzzing;
#[cfg(all(test, not(fuzzing)))]
mod fuzzing;

#[doc(hidden)]
pub mod internal;

mod api;

mod batch;

mod narrowing;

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

pub use api::{
    BenchOptions, Format, IntegerSums, Mantissas, Matrix, Multiplier, Product, Result, Role, Run, Scales,
    Settings, Site, Stored, Trainer, bench, cast,
};
pub use support::error::{Cause, Error};
pub use support::events::{EvaluationMetrics, Event, Monitor, Number, StepMetrics};
/// The value of a setting.
pub use toml::Value;
pub use train::Existing;
pub use train::bench::{Breakdown, DeviceUse, Exchanges, KernelTiming, Timing};
