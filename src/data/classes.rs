//! The names of classes, and whether a network and a data set mean the same ones.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use unicode_normalization::UnicodeNormalization;

use super::Dataset;
use super::store::some_of;
use crate::support::counted;

/// Every number below the largest label is a class, so a stray large number must not fill the memory.
pub const MAX_NUMBERED_CLASSES: usize = 1 << 20;

pub const GIVE_A_LIST: &str = "Give --classes FILE, with a line for each of the network's outputs that names its class as the data does";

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

/// Whether the names say no more than numbers do. So it is with a form that has no names.
pub fn are_numbers(names: &[String]) -> bool {
    names.iter().all(|name| name.parse::<u64>().is_ok())
}

pub fn are_wordnet_ids(names: &[String]) -> bool {
    !names.is_empty() && names.iter().all(|name| is_wordnet_id(name))
}

impl Dataset {
    /// Refuses a network that was trained on other classes, or on classes that cannot be matched to these.
    ///
    /// The network has `count` classes. `names` is `None` if its checkpoint is from before names were kept.
    pub fn check_classes(&self, count: usize, names: Option<&[String]>, source: &str) -> Result<()> {
        let ours = &self.class_names[..];
        let theirs = names.unwrap_or_default();
        let listed = |names: &[String]| {
            if names.is_empty() { String::new() } else { format!(" ({})", some_of(names)) }
        };
        ensure!(
            self.classes == count,
            "the network knows {count} classes{}, and {source} has {}{}",
            listed(theirs),
            self.classes,
            listed(ours)
        );
        let kind = |names: &[String]| match (are_numbers(names), are_wordnet_ids(names)) {
            (true, _) => "only numbers",
            (_, true) => "WordNet ids",
            _ => "names",
        };
        let their_kind = names.map_or("no record in its checkpoint", kind);
        if their_kind != kind(ours) {
            // With a class list, the user has said which class each output stands for.
            ensure!(
                self.listed_classes_used.is_some(),
                "the network's classes have {their_kind} and those of {source} have {}, so they cannot be matched. \
                 {GIVE_A_LIST}",
                kind(ours)
            );
            return Ok(());
        }
        let name =
            |names: &[String], class: usize| names.get(class).cloned().unwrap_or_else(|| class.to_string());
        let pairs = (0..count).map(|class| (name(theirs, class), name(ours, class)));
        let is_same_number = |a: &str, b: &str| a.parse::<u64>().is_ok_and(|a| b.parse() == Ok(a));
        let differing: Vec<_> =
            pairs.filter(|(a, b)| comparable(a) != comparable(b) && !is_same_number(a, b)).collect();
        ensure!(
            differing.is_empty(),
            "the network and {source} differ in {}: {}. Give it images of the classes that it was trained on",
            counted(differing.len(), "class"),
            some_of(differing.iter().map(|(theirs, ours)| format!("its `{theirs}` is `{ours}` there")))
        );
        Ok(())
    }
}
