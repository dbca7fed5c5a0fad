//! The public API: thin, owned types over the modules below, whose errors become [`Error`] here.
#![deny(missing_docs)]

mod bench;
mod format;
mod mantissas;
mod multiplier;
mod run;
mod settings;
mod site;
mod stored;
mod trainer;

pub use bench::{BenchOptions, bench};
pub use format::Format;
pub use mantissas::Mantissas;
pub use multiplier::{IntegerSums, Matrix, Multiplier, Product};
pub use run::Run;
pub use settings::Settings;
pub use site::{Role, Site, cast};
pub use stored::{Scales, Stored};
pub use trainer::Trainer;

use crate::support::error::Error;

/// What every call that can fail returns.
pub type Result<T> = std::result::Result<T, Error>;

/// Runs `work`, and sorts its error for the caller.
fn attempt<T>(work: impl FnOnce() -> anyhow::Result<T>) -> Result<T> {
    work().map_err(Error::of)
}
