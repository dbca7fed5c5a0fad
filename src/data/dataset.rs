//! An image set that has been opened, and whether a network means the same classes.

use std::path::PathBuf;

use anyhow::{Result, ensure};

use super::classes::{GIVE_A_LIST, are_numbers, are_wordnet_ids, comparable};
use super::split::Split;
use super::store::some_of;
use crate::support::counted;

/// An indexed image set.
#[derive(Clone)]
pub struct Dataset {
    /// In a set that was opened for evaluation, this is the same as `val`.
    pub train: Split,
    /// Always there for a classifier's view. For evaluation it holds the images to score, whatever their split.
    pub val: Option<Split>,
    /// Zero if the images have no labels. With a class list, the number of its lines.
    pub classes: usize,
    /// Empty if the form knows its classes only by number. With a class list, its lines.
    pub class_names: Vec<String>,
    /// Where the set was found; `None` if it is generated.
    pub path: Option<PathBuf>,
    /// The form in words, with no paths.
    pub description: String,
    pub synthetic: bool,
    /// Follows the images, labels, class mapping and limits, but not the place where the set is kept.
    pub fingerprint: String,
    /// The size of each split, in words.
    pub(super) sizes: String,
    /// How many classes of the class list have images, if there is a list.
    pub(super) listed_classes_used: Option<usize>,
}

impl Dataset {
    /// The path, the form, each split's size and the classes.
    pub fn summary(&self) -> String {
        let place = self.path.as_ref().map_or(String::new(), |path| format!(" in {}", path.display()));
        let count = counted(self.classes, "class");
        let classes = match self.listed_classes_used {
            Some(used) => format!("{used} of the list's {count}"),
            None if self.classes == 0 => "no classes".into(),
            None if self.class_names.is_empty() => count,
            None => format!("{count} ({})", some_of(&self.class_names)),
        };
        format!("{}{place}: {}, {classes}", self.description, self.sizes)
    }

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
