//! Which of a folder's tables or shards make up which split.

use std::path::{Path, PathBuf};

use super::layout::{Layout, Reading};
use super::splits::rank_for_scoring;
use crate::data::forms::table::TableForm;
use crate::data::series::without_derived;
use crate::data::split_name::SplitName;

/// The reading of `files`, which lie in one folder and have their splits in their names.
pub fn find(
    folder: &Path,
    form: TableForm,
    files: Vec<PathBuf>,
    eval_split: Option<&str>,
) -> Option<Reading> {
    let files = without_derived(files);
    let those = |is_wanted: &dyn Fn(&Path) -> bool| {
        Vec::from_iter(files.iter().filter(|file| is_wanted(file)).cloned())
    };
    let best = files.iter().filter_map(|file| rank_for_scoring(file, eval_split)).min();
    let scored = those(&|file| best.is_some() && rank_for_scoring(file, eval_split) == best);
    let mut candidates =
        [Some(SplitName::Train), None].map(|split| those(&|file| SplitName::of(file) == split)).into_iter();
    let layout = match candidates.find(|train| !train.is_empty()) {
        Some(train) => Layout::Tables { form, train, val: Ok(scored) },
        None if files.is_empty() => return None,
        None if scored.is_empty() => Layout::Refused(format!(
            "{} has no {form} files of the split `{}`",
            folder.display(),
            eval_split.unwrap_or_default()
        )),
        None => Layout::Tables { form, train: scored, val: Ok(Vec::new()) },
    };
    Some(Reading::new(folder, layout))
}
