//! The names of classes, and how they are compared.

use std::collections::BTreeSet;

use unicode_normalization::UnicodeNormalization;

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
