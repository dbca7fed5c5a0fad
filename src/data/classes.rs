//! The names of classes, and whether a network and a data set mean the same ones.

use std::collections::BTreeSet;

use anyhow::{Result, bail, ensure};
use unicode_normalization::UnicodeNormalization;

use super::Dataset;
use super::store::some_of;
use crate::support::counted;

/// Every number below the largest label is a class, so a stray large number must not fill the memory.
pub const MAX_NUMBERED_CLASSES: usize = 1 << 20;

/// The text with each letter and its accents as one character (NFC). macOS stores them apart.
pub fn composed(text: &str) -> String {
    if text.is_ascii() { text.into() } else { text.nfc().collect() }
}

pub fn is_wordnet_id(word: &str) -> bool {
    word.len() == 9 && word.starts_with('n') && word[1..].bytes().all(|byte| byte.is_ascii_digit())
}

/// The classes of images that have these `labels`: the distinct names in sorted order, or, if all are numbers,
/// every number up to the largest.
pub fn classes_among(labels: &[String]) -> Vec<String> {
    let as_number = |label: &String| label.parse().ok().filter(|&number| number < MAX_NUMBERED_CLASSES);
    let numbers: Option<Vec<usize>> = labels.iter().map(as_number).collect();
    match numbers.and_then(|numbers| numbers.into_iter().max()) {
        Some(largest) => (0..=largest).map(|class| class.to_string()).collect(),
        None => BTreeSet::from_iter(labels).into_iter().cloned().collect(),
    }
}

/// The name as it is compared: copies of a set differ in capitals, and in what stands between words.
pub fn comparable(name: &str) -> String {
    name.to_lowercase().replace(['_', '-'], " ")
}

/// Whether the names say no more than the classes' numbers do.
fn are_numbers(names: &[String]) -> bool {
    names.iter().enumerate().all(|(class, name)| name.parse() == Ok(class))
}

impl Dataset {
    /// Refuses a network that was trained on other classes. Returns a warning if that cannot be told.
    ///
    /// The network has `count` classes. `names` is `None` if its checkpoint is from before names were kept.
    pub fn check_classes(
        &self,
        count: usize,
        names: Option<&[String]>,
        source: &str,
    ) -> Result<Option<String>> {
        let ours = &self.class_names[..];
        let listed = |names: &[String]| {
            if names.is_empty() { String::new() } else { format!(" ({})", some_of(names)) }
        };
        ensure!(
            self.classes == count,
            "the network knows {count} classes{}, and {source} has {}{}",
            listed(names.unwrap_or_default()),
            self.classes,
            listed(ours)
        );
        let unchecked =
            |cause: &str| Ok(Some(format!("{cause}, so only their number is checked against {source}")));
        let Some(theirs) = names else {
            return unchecked("the checkpoint is too old to hold the names of its classes");
        };
        let differing: Vec<_> =
            theirs.iter().zip(ours).filter(|(a, b)| comparable(a) != comparable(b)).collect();
        let are_ids = |names: &[String]| names.iter().all(|name| is_wordnet_id(name));
        if differing.is_empty() && !theirs.is_empty() && !ours.is_empty() {
            Ok(None)
        } else if are_numbers(theirs) || are_numbers(ours) {
            unchecked("the network's or the data's classes have no names")
        } else if are_ids(theirs) != are_ids(ours) {
            unchecked("the classes are WordNet ids on one side and words on the other")
        } else {
            bail!(
                "the network and {source} differ in {}: {}. Give it images of the classes that it was trained on",
                counted(differing.len(), "class"),
                some_of(differing.iter().map(|(theirs, ours)| format!("its `{theirs}` is `{ours}` there")))
            )
        }
    }
}
