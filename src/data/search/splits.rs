//! Data sets with a folder for each split.
//!
//! A name alone proves nothing: CIFAR-100 has a class called `train`, and ImageNet has `bullet_train` and
//! `test_tube`. So what a folder holds, and what its neighbours hold, decide whether it is a split.

use std::path::{Path, PathBuf};

use super::folder::Folder;
use super::layout::{Doubtful, Layout, Reading};
use crate::data::forms::table::TableForm;
use crate::data::kind::Kind;
use crate::data::listing::lower_name;
use crate::data::series::without_derived;
use crate::data::split_name::SplitName;
use crate::data::store::some_of;

/// The most folders that are listed to learn what one folder holds.
const MAX_PROBED: usize = 64;
/// The most neighbours of a `train` folder that are probed to learn whether they are classes like it.
const MAX_NEIGHBOURS: usize = 16;

/// What a folder that may be a split holds.
#[derive(PartialEq)]
enum Holding {
    /// Image files, the first of them this many levels down: 1 in the folder itself, 2 in class folders.
    Images(usize),
    Tables(TableForm, Vec<PathBuf>),
    Lmdb(PathBuf),
    /// Only what cannot be read as it is, for this reason.
    Unreadable(String),
    /// Splits of its own, or other folders, for the search to go on into.
    Other,
    Nothing,
}

impl Holding {
    fn of(path: &Path) -> Self {
        let folder = match Folder::read(path) {
            Ok(folder) => folder,
            Err(error) => return Self::Unreadable(format!("{error:#}")),
        };
        let has = |wanted: &[SplitName]| {
            folder
                .folders
                .iter()
                .filter_map(|below| SplitName::of_whole_name(below))
                .any(|split| wanted.contains(&split))
        };
        if has(&[SplitName::Train]) && has(&[SplitName::Validation, SplitName::Test]) {
            return Self::Other;
        }
        if let Some(database) = folder.files_of(Kind::Lmdb).pop() {
            return Self::Lmdb(database);
        }
        for form in TableForm::ALL {
            let files = folder.files_of(Kind::Table(form));
            if !files.is_empty() {
                return Self::Tables(form, without_derived(files));
            }
        }
        if let Some(depth) = image_depth(&folder, &mut { MAX_PROBED }) {
            return Self::Images(depth);
        }
        match folder.closed_archives.iter().chain(&folder.other_tables).next() {
            Some((_, cause)) => Self::Unreadable(cause.clone()),
            None if folder.folders.is_empty() => Self::Nothing,
            None => Self::Other,
        }
    }
}

/// Images in folders count before those beside them, which may be a few strays.
fn image_depth(folder: &Folder, budget: &mut usize) -> Option<usize> {
    for below in &folder.folders {
        let Some(rest) = budget.checked_sub(1) else { break };
        *budget = rest;
        if let Some(depth) = Folder::read(below).ok().and_then(|below| image_depth(&below, budget)) {
            return Some(depth + 1);
        }
    }
    (folder.images > 0).then_some(1)
}

/// A folder whose name has a split's word in it.
struct Candidate<'a> {
    path: &'a PathBuf,
    split: SplitName,
    /// The name without that word, which `seg_train` and `seg_test` share. Empty for `train`.
    rest: String,
    holding: Holding,
}

impl<'a> Candidate<'a> {
    fn new(path: &'a PathBuf) -> Option<Self> {
        let split = SplitName::of(path)?;
        Some(Self { path, split, rest: rest_of(path), holding: Holding::of(path) })
    }

    /// A longer name, around a folder of plain image files, is a split's only if it has a counterpart.
    fn is_split(&self, folder: &Folder) -> bool {
        match self.holding {
            Holding::Other | Holding::Nothing => false,
            Holding::Images(1) | Holding::Unreadable(_) => {
                self.rest.is_empty() || has_counterpart(folder, self.path)
            }
            _ => true,
        }
    }
}

#[derive(Default)]
pub struct Splits {
    pub readings: Vec<Reading>,
    /// The folders that those readings account for.
    pub claimed: Vec<PathBuf>,
    /// Training folders with nothing in them.
    pub empty: Vec<PathBuf>,
}

/// How well a file's or folder's name fits the split to score, the best lowest; `None` if it does not.
pub fn rank_for_scoring(path: &Path, eval_split: Option<&str>) -> Option<(bool, SplitName)> {
    let split = SplitName::of(path).filter(|&split| split != SplitName::Train)?;
    let Some(wanted) = eval_split else { return Some((false, split)) };
    (SplitName::of(wanted.as_ref()) == Some(split)).then(|| (!lower_name(path).contains(wanted), split))
}

pub fn find(folder: &Folder, eval_split: Option<&str>) -> Splits {
    let mut splits = Splits::default();
    if !folder.folders.iter().any(|below| SplitName::of(below) == Some(SplitName::Train)) {
        return splits;
    }
    let named: Vec<_> = folder.folders.iter().filter_map(Candidate::new).collect();
    let (mut trains, vals): (Vec<_>, Vec<_>) =
        named.iter().filter(|each| each.is_split(folder)).partition(|each| each.split == SplitName::Train);
    // Hugging Face would join `train_extra` to `train`. With a `val_extra`, it is a data set of its own.
    let mut fault = None;
    if trains.iter().any(|train| train.rest.is_empty()) {
        let extra =
            trains.iter().find(|train| !train.rest.is_empty() && !has_counterpart(folder, train.path));
        fault = extra.map(|extra| {
            format!(
                "{} is a second training folder; merge it into the first, or move it away",
                extra.path.display()
            )
        });
        trains.retain(|train| train.rest.is_empty());
    }
    if let Some(empty) =
        named.iter().find(|each| each.split == SplitName::Train && each.holding == Holding::Nothing)
    {
        splits.empty.push(empty.path.clone());
        if trains.is_empty() && empty.rest.is_empty() && vals.iter().any(|val| val.rest.is_empty()) {
            let cause = format!("{} holds no images", empty.path.display());
            splits.readings.push(Reading::new(&folder.path, Layout::Refused(cause)));
            splits.claimed.extend(vals.iter().map(|val| val.path.clone()));
        }
    }
    for train in &trains {
        let fitting = |val: &&Candidate| trains.len() == 1 || val.rest == train.rest;
        let vals: Vec<_> = vals.iter().copied().filter(fitting).collect();
        if let Some(reading) = read(folder, train, &vals, eval_split) {
            splits.readings.push(Reading { fault: fault.clone(), ..reading });
            splits.claimed.extend(vals.iter().chain([train]).map(|split| split.path.clone()));
        }
    }
    splits
}

/// As [`find`], but a validation folder is read alone if the training folder is missing or of no use.
pub fn find_for_evaluation(folder: &Folder, eval_split: Option<&str>) -> Splits {
    let splits = find(folder, eval_split);
    if splits.readings.iter().any(|reading| reading.layout.validation().is_some()) {
        return splits;
    }
    let named: Vec<_> = folder.folders.iter().filter_map(Candidate::new).collect();
    let named: Vec<_> = named.iter().filter(|each| each.is_split(folder)).collect();
    let vals: Vec<_> = named.iter().copied().filter(|each| each.split != SplitName::Train).collect();
    let reading = match choose_validation("", &vals, eval_split) {
        Ok(val) => val.and_then(|val| read(folder, val, &[], None)),
        Err(doubt) => Some(Reading::new(&folder.path, Layout::Refused(doubt))),
    };
    let Some(reading) = reading else { return splits };
    let claimed = named.iter().map(|split| split.path.clone()).collect();
    Splits { readings: vec![reading], claimed, empty: Vec::new() }
}

/// The validation folder: `val` before `test`, and the training folder's counterpart before another.
fn choose_validation<'a>(
    train_rest: &str,
    vals: &[&'a Candidate],
    eval_split: Option<&str>,
) -> Doubtful<Option<&'a Candidate<'a>>> {
    let rank = |val: &Candidate| {
        let (has_another_name, split) = rank_for_scoring(val.path, eval_split)?;
        Some((has_another_name, val.rest != train_rest, split))
    };
    let Some(best) = vals.iter().filter_map(|val| rank(val)).min() else { return Ok(None) };
    match Vec::from_iter(vals.iter().filter(|val| rank(val) == Some(best)))[..] {
        [val] => Ok(Some(val)),
        ref several => Err(format!(
            "there are several validation folders: {}; name one with --eval-split, or move the others away",
            some_of(several.iter().map(|val| val.path.display()))
        )),
    }
}

/// `None` if `train` is one class among others. For evaluation, `train` may be a validation folder.
fn read(
    folder: &Folder,
    train: &Candidate,
    vals: &[&Candidate],
    eval_split: Option<&str>,
) -> Option<Reading> {
    let val = choose_validation(&train.rest, vals, eval_split);
    let chosen = val.as_ref().ok().copied().flatten();
    let mismatch = |val: &Candidate| match &val.holding {
        Holding::Unreadable(cause) => cause.clone(),
        _ => format!(
            "{} is in another form than {}; store both alike",
            val.path.display(),
            train.path.display()
        ),
    };
    let layout = match &train.holding {
        &Holding::Images(depth) => match class_like_neighbour(folder, depth) {
            Some(_) if depth == 1 && vals.is_empty() => return None,
            Some(neighbour) if depth == 1 || vals.is_empty() => Layout::Refused(format!(
                "{} can be read in two ways: with {} as the {} split, or with it as one class beside {}. \
                 For the first, give that folder or move the others away; for the second, rename it",
                folder.path.display(),
                train.path.display(),
                if train.split == SplitName::Train { "training" } else { "validation" },
                neighbour.display()
            )),
            _ => {
                let images = |val: &Candidate| match val.holding {
                    Holding::Images(_) => Ok(val.path.clone()),
                    _ => Err(mismatch(val)),
                };
                Layout::Folders {
                    train: train.path.clone(),
                    val: val.and_then(|val| val.map(images).transpose()),
                }
            }
        },
        Holding::Tables(form, files) => {
            let val = val.and_then(|val| match val.map(|val| (val, &val.holding)) {
                None => Ok(Vec::new()),
                Some((_, Holding::Tables(other, files))) if other == form => Ok(files.clone()),
                Some((val, _)) => Err(mismatch(val)),
            });
            Layout::Tables { form: *form, train: files.clone(), val }
        }
        Holding::Lmdb(database) => {
            let val = chosen
                .and_then(|val| if let Holding::Lmdb(val) = &val.holding { Some(val.clone()) } else { None });
            Layout::Lmdb { train: database.clone(), val }
        }
        Holding::Unreadable(cause) => Layout::Refused(cause.clone()),
        Holding::Other | Holding::Nothing => return None,
    };
    Some(Reading::new(&folder.path, layout))
}

/// A folder without a split's name that holds images just as the training folder does.
fn class_like_neighbour(folder: &Folder, depth: usize) -> Option<&PathBuf> {
    let is_plain = |below: &&PathBuf| {
        if depth == 1 { !has_counterpart(folder, below) } else { SplitName::of(below).is_none() }
    };
    let neighbours =
        folder.folders.iter().filter(|below| SplitName::of_whole_name(below).is_none()).filter(is_plain);
    neighbours.take(MAX_NEIGHBOURS).find(|below| Holding::of(below) == Holding::Images(depth))
}

/// Whether a folder such as `seg_test` or `test1` has a `seg_train` or `train` beside it, or the reverse.
fn has_counterpart(folder: &Folder, path: &Path) -> bool {
    let Some(split) = SplitName::of(path) else { return false };
    let is_counterpart = |other: &PathBuf| {
        SplitName::of(other).is_some_and(|other| other != split) && rest_of(other) == rest_of(path)
    };
    folder.folders.iter().any(is_counterpart)
}

/// A name without its split's word.
fn rest_of(path: &Path) -> String {
    let name = lower_name(path);
    name.split(|letter: char| !letter.is_alphabetic())
        .filter(|word| SplitName::of_word(word).is_none())
        .collect()
}
