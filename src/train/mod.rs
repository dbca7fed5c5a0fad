//! Training: the two kinds of experiment, the loop that drives them, and what it leaves on disk.

mod arithmetic;
pub mod bench;
pub mod checkpoint;
mod classifier;
mod dump;
pub mod evaluate;
pub mod experiment;
mod folder;
mod gan;
mod logs;
mod record;
mod run;
mod runtime;
pub mod short_run;
pub mod site_columns;
pub mod sweep;
#[cfg(test)]
mod tests;

pub use folder::{Existing, stored_config};
pub use run::{Job, run};
pub use runtime::{engine, on_threads};
