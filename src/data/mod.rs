//! Image sets as users hold them, turned into repeatable batches.
//!
//! `search` finds a set, a file in `forms` indexes it, `audit` checks it, and a `Split` decodes, crops and
//! batches its images as they are needed. Texts are in `text`.

mod audit;
mod batches;
mod class_list;
mod classes;
mod dataset;
mod decode;
pub mod download;
mod entry;
pub mod forms;
pub mod hub;
mod kind;
pub mod labels;
mod listing;
pub mod matlab;
mod opening;
mod own;
mod read_ahead;
mod request;
mod search;
pub mod series;
mod split;
pub mod split_name;
mod store;
pub mod survey;
pub mod text;
mod unreadable;
mod view;

pub use batches::Batch;
pub use dataset::Dataset;
pub use decode::decode;
pub use download::cache_dir;
pub use opening::open;
pub use request::{Request, SYNTHETIC, StoredRun};
pub use split::Split;
pub use unreadable::Unreadable;
pub use view::{CustomView, Interpolation, View};

use search::named::Known;

/// Whether `source` stands for a data set by name, not by path.
pub fn is_name(source: &str) -> bool {
    source == SYNTHETIC || source == text::SHAKESPEARE || Known::of(source).is_some()
}

#[cfg(test)]
mod tests;
