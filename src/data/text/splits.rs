//! Sorting a folder's text files into the splits that their names give.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use super::files;
use crate::data::entry::lower_name;
use crate::data::series;
use crate::data::split_name::SplitName;
use crate::data::store::some_of;

/// What a folder holds. Each list is in the order of the paths.
#[derive(Default)]
pub struct Layout {
    /// The files of each split. A text without splits has only the key `None`.
    pub splits: BTreeMap<Option<SplitName>, Vec<PathBuf>>,
    /// Scripts, notes and whatever else is not text, relative to the folder.
    pub passed_over: Vec<PathBuf>,
}

impl Layout {
    pub fn of_file(path: &Path) -> Self {
        Self { splits: [(None, vec![path.into()])].into(), ..Self::default() }
    }

    pub fn of_folder(folder: &Path) -> Result<Self> {
        let all = files::under(folder)?;
        let mut texts = Vec::from_iter(all.iter().filter(|file| files::is_corpus(file)).cloned());
        let root = root_of(folder, &texts);
        let split_of = |file: &Path| naming_part(file, &root).map(|(split, _)| split);

        // Beside a corpus's splits, a file of another kind only describes them.
        let named =
            Vec::from_iter(texts.iter().filter(|file| split_of(file).is_some() && !files::is_markup(file)));
        if named.iter().any(|file| split_of(file) != Some(SplitName::Train)) {
            let endings = BTreeSet::from_iter(named.iter().map(|file| files::ending(file)));
            texts.retain(|file| endings.contains(&files::ending(file)));
        }
        let mut layout = Self::default();
        for file in &texts {
            layout.splits.entry(split_of(file)).or_default().push(file.clone());
        }
        if layout.has_train_only_in_titles(&root) {
            layout.splits = [(None, texts.clone())].into();
        }
        let texts = BTreeSet::from_iter(texts);
        let others = all.iter().filter(|file| !texts.contains(*file));
        layout.passed_over = others.map(|file| file.strip_prefix(folder).unwrap_or(file).into()).collect();
        layout.check(&root).with_context(|| format!("cannot use the text in {}", folder.display()))?;
        Ok(layout)
    }

    /// Whether nothing is held out, and `train` is only a word within the titles of a few texts among many.
    fn has_train_only_in_titles(&self, root: &Path) -> bool {
        let is_title =
            |file: &PathBuf| naming_part(file, root).is_some_and(|(_, start)| start != Path::new(""));
        match Vec::from_iter(&self.splits)[..] {
            [(None, others), (Some(SplitName::Train), named)] => {
                named.len() < others.len() && named.iter().all(is_title)
            }
            _ => false,
        }
    }

    /// Refuses files that are not one whole corpus.
    fn check(&self, root: &Path) -> Result<()> {
        let names = |files: Vec<&PathBuf>| {
            some_of(files.iter().map(|file| file.strip_prefix(root).unwrap_or(file).display()))
        };
        if self.splits.is_empty() {
            let others = if self.passed_over.is_empty() {
                "nothing".into()
            } else {
                names(self.passed_over.iter().collect())
            };
            bail!(
                "it holds no text, but {others}; give --data a file, or a folder of .txt, .jsonl, .parquet or .arrow files"
            );
        }
        if let Some(unsorted) = self.splits.get(&None).filter(|_| self.splits.len() > 1) {
            bail!(
                "some files are named for a split ({}) and others are not ({}); move each into a folder `train`, \
                 `validation` or `test`",
                names(self.splits.values().skip(1).map(|files| &files[0]).collect()),
                names(unsorted.iter().collect())
            );
        }
        for (split, files) in &self.splits {
            if let Some(file) = files.iter().find(|file| files::is_unfinished(file)) {
                bail!("{} is an unfinished download; finish it, or remove it", names(vec![file]));
            }
            let kinds = one_of_each(files, files::ending);
            ensure!(
                kinds.len() == 1,
                "it holds texts of several kinds ({}); give --data one file, or keep one kind in the folder",
                names(kinds)
            );
            let mut seen = BTreeSet::new();
            if let Some(file) = files.iter().find(|file| !seen.insert(files::unpacked(file))) {
                bail!("{} is there both compressed and unpacked; keep one of them", names(vec![file]));
            }
            let corpora = one_of_each(files, |file| {
                naming_part(file, root).filter(|_| split.is_some()).map(|(_, corpus)| corpus)
            });
            ensure!(
                corpora.len() == 1,
                "it holds several corpora ({}); give --data a folder with one, or join them in folders `train` and `validation`",
                names(corpora)
            );
            check_shards(files)?;
        }
        self.check_listed_splits(root)
    }

    /// `save_to_disk` lists the splits that it has written.
    fn check_listed_splits(&self, root: &Path) -> Result<()> {
        let list = root.join("dataset_dict.json");
        if !list.is_file() {
            return Ok(());
        }
        let list: serde_json::Value = super::read_json(&list)?;
        for name in list["splits"].as_array().into_iter().flatten().filter_map(|name| name.as_str()) {
            let is_there = self.splits.values().flatten().any(|file| file.starts_with(root.join(name)));
            ensure!(
                is_there,
                "dataset_dict.json lists the split `{name}`, whose files are missing; copy the set again"
            );
        }
        Ok(())
    }
}

/// Refuses a series of shards with a gap. The numbers in the names of plain texts are more often years or chapters.
fn check_shards(files: &[PathBuf]) -> Result<()> {
    let mut shards: BTreeMap<_, Vec<PathBuf>> = BTreeMap::new();
    for file in files {
        let name = lower_name(file);
        if name.contains("-of-0")
            || name.contains("00") && matches!(&*files::ending(file), "jsonl" | "parquet" | "arrow")
        {
            let start = String::from_iter(name.chars().take_while(|letter| !letter.is_ascii_digit()));
            shards.entry((file.parent(), start)).or_default().push(file.clone());
        }
    }
    shards.values().try_for_each(|shards| series::check(shards))
}

/// The innermost folder that holds all of `files`, short of a split's own. The names above it say nothing of splits.
fn root_of(folder: &Path, files: &[PathBuf]) -> PathBuf {
    let inner = files.first().and_then(|file| file.parent()?.strip_prefix(folder).ok());
    let mut root = folder.to_owned();
    for part in inner.into_iter().flatten() {
        let next = root.join(part);
        if SplitName::of_whole_name(part.as_ref()).is_some()
            || !files.iter().all(|file| file.starts_with(&next))
        {
            break;
        }
        root = next;
    }
    root
}

/// The split that the outermost part of a file's path names, and the corpus that the path up to that word names.
fn naming_part(file: &Path, root: &Path) -> Option<(SplitName, PathBuf)> {
    let mut corpus = PathBuf::new();
    for part in file.strip_prefix(root).ok()? {
        if let Some(split) = SplitName::of(part.as_ref()) {
            let name = lower_name(part.as_ref());
            let words = name.split(|letter: char| !letter.is_alphabetic());
            corpus.extend(words.take_while(|word| SplitName::of_word(word).is_none()));
            return Some((split, corpus));
        }
        corpus.push(part);
    }
    None
}

/// One file for each value of `key`.
fn one_of_each<K: Ord>(files: &[PathBuf], key: impl Fn(&Path) -> K) -> Vec<&PathBuf> {
    let mut seen = BTreeSet::new();
    files.iter().filter(|file| seen.insert(key(file))).collect()
}
