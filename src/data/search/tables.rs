//! Which of a folder's tables or shards make up which split.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use super::layout::{Doubtful, Layout, Reading};
use crate::data::forms::table::TableForm;
use crate::data::listing::lower_name;
use crate::data::split_name::SplitName;
use crate::data::store::some_of;
use crate::support::counted;

/// The reading of `files`, which lie in one folder and have their splits in their names.
pub fn find(folder: &Path, form: TableForm, files: Vec<PathBuf>) -> Option<Reading> {
    let mut by_role: BTreeMap<Option<SplitName>, Vec<PathBuf>> = BTreeMap::new();
    files.into_iter().for_each(|file| by_role.entry(SplitName::of(&file)).or_default().push(file));
    let mut first_of = |roles: &[Option<SplitName>]| roles.iter().find_map(|role| by_role.remove(role));
    let held_out = first_of(&[Some(SplitName::Validation), Some(SplitName::Test)]);
    let (train, val) = match first_of(&[Some(SplitName::Train), None]) {
        Some(train) => (train, held_out.unwrap_or_default()),
        None => (held_out?, Vec::new()),
    };
    let mut warnings = Vec::new();
    let unused: Vec<_> = by_role.into_values().flatten().collect();
    if !unused.is_empty() {
        warnings.push(format!(
            "leaving out {}, of neither the training nor the validation split: {}",
            counted(unused.len(), "file"),
            some_of(unused.iter().map(|file| file.display()))
        ));
    }
    let val = one_split(&val, &mut warnings);
    let layout = one_split(&train, &mut warnings).map_or_else(Layout::Refused, |train| Layout::Tables {
        form,
        train,
        val,
    });
    Some(Reading { path: folder.into(), layout, warnings })
}

/// Drops the training files if there are others to score, so that no fault in them can stop an evaluation.
pub fn drop_training_files(files: &mut Vec<PathBuf>) {
    if files.iter().any(|file| matches!(SplitName::of(file), Some(SplitName::Validation | SplitName::Test))) {
        files.retain(|file| SplitName::of(file) != Some(SplitName::Train));
    }
}

/// The name of one of a series of files, such as `train-00002-of-00005-9f3a.parquet`.
struct ShardName {
    /// The words that the whole series shares.
    series: String,
    number: Option<u64>,
    total: Option<u64>,
}

impl ShardName {
    fn of(file: &Path) -> Self {
        let name = lower_name(file);
        let words: Vec<&str> = name.split(|letter: char| !letter.is_alphanumeric()).collect();
        let number_at = |place: usize| words.get(place)?.parse().ok();
        let place = match words.iter().position(|&word| word == "of") {
            Some(of @ 1..) if number_at(of - 1).is_some() => Some(of - 1),
            _ => words.iter().rposition(|word| word.parse::<u64>().is_ok()),
        };
        let total =
            place.filter(|&place| words.get(place + 1) == Some(&"of")).and_then(|place| number_at(place + 2));
        let is_word = |word: &&&str| {
            word.len() > 2
                && word.chars().all(char::is_alphabetic)
                && !word.chars().all(|letter| letter.is_ascii_hexdigit())
        };
        let series =
            Vec::from_iter(words[..place.unwrap_or(words.len() - 1)].iter().filter(is_word).copied())
                .join(" ");
        Self { series, number: place.and_then(number_at), total }
    }
}

/// Checks that `files` are one series, and warns of those that are missing from it.
pub fn one_split(files: &[PathBuf], warnings: &mut Vec<String>) -> Doubtful<Vec<PathBuf>> {
    // `Dataset.map` leaves its results beside the split that they were made from.
    let is_derived = |file: &&PathBuf| lower_name(file).starts_with("cache-");
    let (derived, mut files): (Vec<_>, Vec<_>) = files.iter().partition(is_derived);
    if files.is_empty() {
        files = derived;
    } else if let Some(first) = derived.first() {
        warnings.push(format!(
            "leaving out {} of derived rows, such as {}",
            counted(derived.len(), "file"),
            first.display()
        ));
    }
    let names: Vec<_> = files.iter().map(|file| ShardName::of(file)).collect();
    let mut series = BTreeMap::new();
    for (file, name) in files.iter().zip(&names) {
        // Files without a split in their names may be called anything.
        let words = if SplitName::of(file).is_some() { name.series.as_str() } else { "" };
        series.entry((words, name.total)).or_insert(file.display());
    }
    if series.len() > 1 {
        return Err(format!(
            "one split has several series of files: {}; move all but one series to another folder",
            some_of(series.values())
        ));
    }
    let numbers: BTreeSet<u64> = names.iter().filter_map(|name| name.number).collect();
    if let (Some(&first), Some(&last)) = (numbers.first(), numbers.last()) {
        // Without a total, numbers that lie far apart are dates or sizes, not a series with gaps.
        let span = (last - first.min(1)).saturating_add(1);
        let expected =
            names[0].total.or(Some(span).filter(|&span| span <= 2 * numbers.len() as u64 + 2)).unwrap_or(0);
        if let missing @ 1.. = expected.saturating_sub(numbers.len() as u64) {
            warnings.push(format!(
                "the series of {} lacks {missing} of its {expected} files",
                files[0].display()
            ));
        }
    }
    Ok(files.into_iter().cloned().collect())
}
