//! Training: the tasks, the loop that drives them, and what it leaves on disk.

mod agreement;
mod arithmetic;
pub mod bench;
pub mod checkpoint;
pub mod cost;
pub mod divergence;
mod dump;
pub mod evaluate;
mod folder;
mod length;
mod logs;
mod own_files;
mod parent;
pub mod pins;
mod provenance;
mod record;
mod run;
mod runtime;
pub mod short_run;
pub mod site_columns;
pub mod sweep;
pub mod tasks;
#[cfg(test)]
mod tests;

pub use folder::{Existing, stored_config};
pub use parent::with_parent_settings;
pub use run::{Job, run};
pub use runtime::{engine, on_threads};
