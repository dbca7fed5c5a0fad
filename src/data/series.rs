//! The numbered files of one split, and whether they are all there.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};

use super::entry::lower_name;
use super::split_name::SplitName;
use super::store::some_of;

/// The name of one of a series of files, such as `train-00002-of-00005-9f3a.parquet`.
struct ShardName {
    /// The words that the whole series shares. Files without a split in their names may be called anything.
    series: String,
    number: Option<u64>,
    /// Whether the number has zeros before it.
    is_padded: bool,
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
        let before_of = place.filter(|&place| words.get(place + 1) == Some(&"of"));
        let is_word = |word: &&str| {
            word.len() > 2
                && word.chars().all(char::is_alphabetic)
                && !word.chars().all(|letter| letter.is_ascii_hexdigit())
        };
        // Without a number, what follows the split's word tells the files apart, as in `train-cats.parquet`.
        let split_word = words.iter().rposition(|word| SplitName::of_word(word).is_some());
        let shared = place.filter(|_| SplitName::of(file).is_some()).or(split_word.map(|place| place + 1));
        Self {
            series: words[..shared.unwrap_or(0)].iter().copied().filter(is_word).collect(),
            number: place.and_then(number_at),
            is_padded: place.is_some_and(|place| words[place].starts_with("00")),
            total: before_of.and_then(|place| number_at(place + 2)),
        }
    }
}

/// Drops the results that `Dataset.map` leaves beside the split that they were made from.
pub fn without_derived(files: Vec<PathBuf>) -> Vec<PathBuf> {
    let (derived, own): (Vec<_>, Vec<_>) =
        files.into_iter().partition(|file| lower_name(file).starts_with("cache-"));
    if own.is_empty() { derived } else { own }
}

/// Refuses the files of a split unless they are one whole series.
pub fn check(files: &[PathBuf]) -> Result<()> {
    let names: Vec<_> = files.iter().map(|file| ShardName::of(file)).collect();
    let mut series = BTreeMap::new();
    for (file, name) in files.iter().zip(&names) {
        series.entry((&name.series, name.total)).or_insert(file.display());
    }
    ensure!(
        series.len() <= 1,
        "one split has several series of files: {}; move all but one series to another folder",
        some_of(series.values())
    );

    // A copy of a shard has the same number among a given total, or the same name but for compression.
    let mut seen = BTreeMap::new();
    for (file, name) in files.iter().zip(&names) {
        let plain_name = lower_name(file).replace(".tgz", ".tar").replace(".gz", "");
        let identity = name.total.and(name.number).map_or(plain_name, |number| number.to_string());
        if let Some(twin) = seen.insert(identity, file) {
            bail!("{} and {} are the same shard by name; remove one of them", twin.display(), file.display());
        }
    }

    let numbers: BTreeSet<u64> = names.iter().filter_map(|name| name.number).collect();
    let (Some(&lowest), Some(&last)) = (numbers.first(), numbers.last()) else { return Ok(()) };
    // A series starts at 0 or 1, but validation shards may go on from the training shards' numbers.
    let split = files[0].parent().and_then(SplitName::of_whole_name).or(SplitName::of(&files[0]));
    let is_training = split == Some(SplitName::Train);
    let first = if is_training { lowest.min(1) } else { lowest };
    let span = (last - first).saturating_add(1);
    let held = numbers.len() as u64;
    // Numbers that lie far apart, with no zeros before them, are dates or sizes.
    let is_series = names.iter().any(|name| name.is_padded) || span <= 2 * held + 2;
    let expected = names[0].total.unwrap_or(if is_series { span } else { held });
    ensure!(
        held >= expected,
        "the series of {} is incomplete: it lacks {} of its {expected} files. Fetch the missing ones, or, to use \
         only these, number them from 0 without a gap or a total",
        files[0].display(),
        expected - held
    );
    Ok(())
}
