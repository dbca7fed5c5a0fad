//! Which of a folder's folders or files make up which split.
//!
//! A name alone proves nothing: CIFAR-100 has a class called `train`, and ImageNet has `bullet_train` and
//! `test_tube`. So what a folder holds, and what its neighbours hold, decide whether it is a split.

use std::path::{Path, PathBuf};

use super::folder::Folder;
use super::layout::{CandidateSet, Layout, Part};
use crate::data::entry::lower_name;
use crate::data::forms::table::TableForm;
use crate::data::kind::Kind;
use crate::data::series::without_derived;
use crate::data::split_name::SplitName;
use crate::data::store::some_of;

/// The most folders that are listed to learn what one folder holds.
const MAX_PROBED: usize = 64;
/// The most neighbours of a `train` folder that are probed to learn whether they are classes like it.
const MAX_NEIGHBOURS: usize = 16;

/// A folder that is a split by its name and its contents.
#[derive(Clone)]
struct SplitFolder<'a> {
    path: &'a PathBuf,
    /// The name without the split's word, which `seg_train` and `seg_test` share. Empty for `train`.
    rest: String,
    part: Part,
    /// How many levels down its first image file lies: 1 in the folder itself, 2 in class folders.
    depth: Option<usize>,
}

impl<'a> SplitFolder<'a> {
    fn of(path: &'a PathBuf, parent: &Folder) -> Option<Self> {
        SplitName::of(path)?;
        let rest = rest_of(path);
        let (part, depth) = match Folder::read(path) {
            Ok(folder) => contents(&folder)?,
            Err(error) => (Part::Unusable(format!("{error:#}")), None),
        };
        // A longer name, around plain image files, is a split's only if it has a counterpart.
        let may_be_a_class = depth == Some(1) || matches!(part, Part::Unusable(_));
        (!may_be_a_class || rest.is_empty() || has_counterpart(parent, path)).then_some(Self {
            path,
            rest,
            part,
            depth,
        })
    }
}

/// What a split's folder holds, and the depth of its images. `None` if it has splits of its own, or no data.
fn contents(folder: &Folder) -> Option<(Part, Option<usize>)> {
    let inner_splits =
        Vec::from_iter(folder.folders.iter().filter_map(|below| SplitName::of_whole_name(below)));
    if inner_splits.contains(&SplitName::Train) && inner_splits.iter().any(|&split| split != SplitName::Train)
    {
        return None;
    }
    if let Some(database) = folder.files_of(Kind::Lmdb).pop() {
        return Some((Part::Lmdb(database), None));
    }
    for form in TableForm::ALL {
        let files = without_derived(folder.files_of(Kind::Table(form)));
        if !files.is_empty() {
            return Some((Part::Tables(form, files), None));
        }
    }
    match image_depth(folder, &mut { MAX_PROBED }) {
        Some(depth) => Some((Part::Images(folder.path.clone()), Some(depth))),
        None => folder.unusable.first().map(|(_, cause)| (Part::Unusable(cause.clone()), None)),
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

/// How well a file's or folder's name fits the split to score, the best lowest; `None` if it does not.
fn rank_for_scoring(path: &Path, eval_split: Option<&str>) -> Option<(bool, SplitName)> {
    let split = SplitName::of(path).filter(|&split| split != SplitName::Train)?;
    let Some(wanted) = eval_split else { return Some((false, split)) };
    (SplitName::of(wanted.as_ref()) == Some(split)).then(|| (!lower_name(path).contains(wanted), split))
}

/// The candidate made of a folder's tables or shards of one form, which have their splits in their names.
pub fn among_files(folder: &Folder, form: TableForm, eval_split: Option<&str>) -> Option<CandidateSet> {
    let files = without_derived(folder.files_of(Kind::Table(form)));
    let those = |is_wanted: &dyn Fn(&Path) -> bool| {
        let wanted = Vec::from_iter(files.iter().filter(|file| is_wanted(file)).cloned());
        Some((wanted.first()?.clone(), Part::Tables(form, wanted)))
    };
    let best = files.iter().filter_map(|file| rank_for_scoring(file, eval_split)).min();
    let val = those(&|file| best.is_some() && rank_for_scoring(file, eval_split) == best);
    let train = those(&|file| SplitName::of(file) == Some(SplitName::Train));
    let (scored, layout) = match (train.or_else(|| those(&|file| SplitName::of(file).is_none())), val) {
        (Some((_, train)), Some((first, val))) => (first, Layout::Splits(train, Some(val))),
        (Some((first, only)), None) | (None, Some((first, only))) => (first, Layout::Splits(only, None)),
        // None is of the split that was asked for, which the audit will say.
        (None, None) => those(&|_| true).map(|(first, all)| (first, Layout::Splits(all, None)))?,
    };
    let scored = if SplitName::of(&scored).is_some() { scored } else { folder.path.clone() };
    Some(CandidateSet { scored, ..CandidateSet::new(&folder.path, layout) })
}

/// The candidates in a folder that has a folder for each split, and the folders that they account for.
/// For evaluation, a validation folder needs no training folder.
pub fn among_folders(
    folder: &Folder,
    for_evaluation: bool,
    eval_split: Option<&str>,
) -> (Vec<CandidateSet>, Vec<PathBuf>) {
    let is_training = |path: &PathBuf| SplitName::of(path) == Some(SplitName::Train);
    if !for_evaluation && !folder.folders.iter().any(is_training) {
        return Default::default();
    }
    let splits: Vec<_> = folder.folders.iter().filter_map(|path| SplitFolder::of(path, folder)).collect();
    let (mut trains, vals): (Vec<_>, Vec<_>) = splits.iter().partition(|split| is_training(split.path));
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
    let mut candidates = Vec::new();
    for train in &trains {
        let fitting = vals.iter().copied().filter(|val| trains.len() == 1 || val.rest == train.rest);
        let val = choose_validation(&train.rest, fitting.collect(), eval_split);
        candidates.extend(
            read(folder, train, val).map(|candidate| CandidateSet { fault: fault.clone(), ..candidate }),
        );
    }
    if trains.is_empty() && for_evaluation {
        candidates.extend(choose_validation("", vals, eval_split).and_then(|only| read(folder, &only, None)));
    } else if trains.is_empty()
        && vals.iter().any(|val| val.rest.is_empty())
        && let Some(empty) =
            folder.folders.iter().find(|path| SplitName::of_whole_name(path) == Some(SplitName::Train))
    {
        let cause = format!("{} holds no images in a form that flextrain reads", empty.display());
        candidates.push(CandidateSet::new(&folder.path, Layout::Splits(Part::Unusable(cause), None)));
    }
    let claimed = splits.iter().filter(|_| !candidates.is_empty()).map(|split| split.path.clone()).collect();
    (candidates, claimed)
}

/// The validation folder: the training folder's counterpart before another, and `val` before `test`.
fn choose_validation<'a>(
    train_rest: &str,
    vals: Vec<&SplitFolder<'a>>,
    eval_split: Option<&str>,
) -> Option<SplitFolder<'a>> {
    let rank = |val: &SplitFolder| {
        let (has_another_name, split) = rank_for_scoring(val.path, eval_split)?;
        Some((has_another_name, val.rest != train_rest, split))
    };
    let best = vals.iter().filter_map(|val| rank(val)).min()?;
    let vals = Vec::from_iter(vals.into_iter().filter(|val| rank(val) == Some(best)));
    let mut chosen = vals[0].clone();
    if vals.len() > 1 {
        chosen.part = Part::Unusable(format!(
            "there are several validation folders: {}; name one with --eval-split, or move the others away",
            some_of(vals.iter().map(|val| val.path.display()))
        ));
    }
    Some(chosen)
}

/// `None` if `first` is one class among others.
fn read(folder: &Folder, first: &SplitFolder, val: Option<SplitFolder>) -> Option<CandidateSet> {
    let is_flat = first.depth == Some(1);
    let scored = val.as_ref().map_or(first.path, |val| val.path).clone();
    let layout = match first.depth.and_then(|depth| class_like_neighbour(folder, depth)) {
        Some(_) if is_flat && val.is_none() => return None,
        Some(neighbour) if is_flat || val.is_none() => {
            let doubt = format!(
                "{} can be read in two ways: with {} as a split, or with it as one class beside {}. For the first, \
                 give that folder or move the others away; for the second, rename it",
                folder.path.display(),
                first.path.display(),
                neighbour.display()
            );
            Layout::Splits(Part::Unusable(doubt), None)
        }
        _ => Layout::Splits(first.part.clone(), val.map(|val| val.part)),
    };
    Some(CandidateSet { scored, ..CandidateSet::new(&folder.path, layout) })
}

/// A folder without a split's name that holds images just as a split's folder does.
fn class_like_neighbour(folder: &Folder, depth: usize) -> Option<&PathBuf> {
    let is_plain = |below: &&PathBuf| match depth {
        1 => SplitName::of_whole_name(below).is_none() && !has_counterpart(folder, below),
        _ => SplitName::of(below).is_none(),
    };
    let depth_of = |below: &Path| contents(&Folder::read(below).ok()?)?.1;
    folder.folders.iter().filter(is_plain).take(MAX_NEIGHBOURS).find(|below| depth_of(below) == Some(depth))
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
