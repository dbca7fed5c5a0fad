//! Training: the tasks, the loop that drives them, and what it leaves on disk.

mod agreement;
mod arithmetic;
pub mod bench;
pub mod checkpoint;
pub mod cost;
pub mod counts;
pub mod divergence;
mod dump;
pub mod evaluate;
mod folder;
pub mod foreign;
pub mod inheritance;
mod length;
mod logs;
mod own_files;
pub mod pins;
mod provenance;
pub mod record;
mod run;
pub mod runtime;
pub mod short_run;
pub mod site_columns;
mod spread;
pub mod sweep;
pub mod tasks;
#[cfg(test)]
mod tests;
pub mod trainer;
pub mod vectors;
mod workplace;

pub use folder::{Existing, stored_config};
pub use run::{Job, run};
pub use runtime::{engine, on_threads};
pub use workplace::Workplace;
