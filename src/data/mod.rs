//! Image sets as users hold them, turned into repeatable batches.
//!
//! `named` and `locate` find a set, a file in `forms` indexes it, and a `Split` decodes, crops and
//! batches its images as they are needed.

mod batches;
mod decode;
pub mod download;
mod forms;
mod labels;
mod listing;
mod locate;
mod matlab;
mod named;
pub mod pickle;
mod prefetch;
mod split;
mod store;
pub mod survey;
mod unreadable;
mod view;

use anyhow::{Context, Result, bail, ensure};
use sha2::{Digest, Sha256};

pub use batches::Batch;
pub use decode::decode;
pub use download::cache_dir;
pub use split::Split;
pub use unreadable::Unreadable;
pub use view::View;

use crate::support::error::usage;
use crate::support::hex;
use store::Found;

/// The source that names the built-in generated images.
pub const SYNTHETIC: &str = "synthetic";

/// Whether `source` stands for a data set by name, not by path.
pub fn is_name(source: &str) -> bool {
    source == SYNTHETIC || named::known(source).is_some()
}

/// Which images a run wants, and how it wants to see them.
#[derive(Clone, Debug)]
pub struct Request {
    /// `synthetic`, a path, or one of `cifar10`, `imagenet` and `lsun` to search the usual places.
    pub source: String,
    pub view: View,
    pub train_limit: Option<usize>,
    pub eval_limit: Option<usize>,
}

/// An indexed image set.
#[derive(Clone)]
pub struct Dataset {
    pub train: Split,
    /// Always there for a classifier's view.
    pub val: Option<Split>,
    /// Zero if the images have no labels.
    pub classes: usize,
    /// The form in words, with no paths.
    pub description: String,
    pub synthetic: bool,
    /// Follows the images, labels and limits, but not the place where the set is kept.
    pub fingerprint: String,
}

/// Finds and indexes a data set. No image is decoded yet.
pub fn open(request: &Request) -> Result<Dataset> {
    if request.train_limit == Some(0) || request.eval_limit == Some(0) {
        return Err(usage("a limit of 0 leaves no images; give at least 1, or no limit"));
    }
    let Found { description, classes, train, val } = find(&request.source)?;
    let source = &request.source;
    let val = if request.view.needs_labels() {
        ensure!(
            train.labels.is_some(),
            "{source} holds images without labels, which a classifier needs: sort them into \
             train/CLASS and val/CLASS folders, or give parquet files a `label` column of whole numbers"
        );
        let Some(val) = val else {
            bail!(
                "{source} has no validation split, which a classifier needs: point --data at a folder that \
                 holds `train` and `val` (or `test`), or all of CIFAR-10's batches"
            );
        };
        Some(val.with_context(|| format!("cannot use the validation split of {source}"))?)
    } else {
        val.and_then(Result::ok)
    };
    let train = Split::new("training", train, request.view, request.train_limit);
    let val = val.map(|val| Split::new("validation", val, request.view, request.eval_limit));

    let mut hash = Sha256::new();
    std::iter::once(&train).chain(&val).for_each(|split| split.identify(&mut hash));
    let fingerprint = hex(&hash.finalize()[..8]);
    Ok(Dataset { train, val, classes, description, synthetic: source == SYNTHETIC, fingerprint })
}

fn find(source: &str) -> Result<Found> {
    if source == SYNTHETIC {
        return Ok(forms::synthetic::open());
    }
    match named::search(source) {
        Some(layout) => layout?.open(),
        None => locate::locate(&named::expand_home(source))?.open(),
    }
}

#[cfg(test)]
mod tests;
