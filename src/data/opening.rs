//! From a request to a data set: finding it, checking it, mapping its classes and taking its fingerprint.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, anyhow, bail, ensure};
use sha2::{Digest, Sha256};

use super::class_list::ClassList;
use super::classes::GIVE_A_LIST;
use super::request::{Purpose, Request, SYNTHETIC, StoredRun};
use super::search::Search;
use super::search::named::Known;
use super::split_name::SplitName;
use super::store::{Found, StoredSplit};
use super::{Dataset, Split, audit, forms};
use crate::support::error::usage;
use crate::support::paths::expand_home;
use crate::support::{counted, hex, warn};

/// Finds and indexes a data set. One that is incomplete or contradicts itself is refused, unless it is the very
/// data that a stored run began with.
pub fn open(request: &Request) -> Result<Dataset> {
    if request.train_limit == Some(0) || request.eval_limit == Some(0) {
        return Err(usage("a limit of 0 leaves no images; give at least 1, or no limit"));
    }
    if let Some(name) = request.eval_split.as_ref().filter(|name| SplitName::of(name.as_ref()).is_none()) {
        return Err(usage(format!(
            "eval_split is `{name}`, which names no split; give validation, test or train"
        )));
    }
    request.view.validate()?;
    let indexed = Indexed::new(request);
    if let Some(run) = &request.stored_run {
        // Earlier releases took the fingerprint without checksums.
        for with_checksums in [false, true] {
            if indexed.as_ref().is_ok_and(|indexed| indexed.is_of(run, with_checksums)) {
                return Ok(indexed?.into_dataset(request, with_checksums));
            }
        }
        let may_have_changed = indexed.as_ref().map_or(true, |indexed| indexed.may_have_changed);
        if may_have_changed && let Some(earlier) = as_read_earlier(request, run) {
            return Ok(earlier.into_dataset(request, false));
        }
    }
    let indexed = indexed?;
    if let Some(fault) = indexed.faults.first() {
        bail!("{fault}");
    }
    Ok(indexed.into_dataset(request, true))
}

/// The data of a run from a release that knew neither a network's own classes nor the splits `dev` and `eval`.
fn as_read_earlier(request: &Request, run: &StoredRun) -> Option<Indexed> {
    if request.for_evaluation || request.eval_split.is_some() {
        return None;
    }
    [None, Some("test"), Some("val")].into_iter().find_map(|name| {
        let request =
            Request { eval_split: name.map(Into::into), network_classes: Vec::new(), ..request.clone() };
        Indexed::new(&request).ok().filter(|indexed| indexed.is_of(run, false))
    })
}

/// A data set that has no fingerprint yet, and what is to be said of it.
struct Indexed {
    dataset: Dataset,
    for_evaluation: bool,
    faults: Vec<String>,
    warning: Option<String>,
    /// Whether `as_read_earlier` could give other images or labels.
    may_have_changed: bool,
}

impl Indexed {
    fn new(request: &Request) -> Result<Self> {
        let Request { source, for_evaluation, .. } = request;
        let purpose = request.purpose();
        // The list is read first, because the search may take a while.
        let list_path = request.classes.as_deref().filter(|_| purpose.needs_labels());
        let list = list_path.map(ClassList::read).transpose()?;
        let mut found = if request.scores_training_split() {
            let found = find(source, Purpose::Classifier, None)?;
            let is_held_out = found.val.is_none() && found.scored_split() > Some(SplitName::Train);
            ensure!(!is_held_out, "{source} has no training split");
            Found { val: None, ..found.scoring("train") }
        } else {
            find(source, purpose, request.eval_split.as_deref())?
        };
        // Missing training files are the likely cause of whatever else is wrong.
        audit::check(&mut found, request)
            .map_err(|error| found.train.faults.first().map_or(error, |fault| anyhow!("{fault}")))?;

        // A stored run has the names of its classes, which its evaluation checks.
        let is_from_elsewhere = *for_evaluation && request.stored_run.is_none();
        let listed = match list {
            Some(list) => Some(list.map(&found, source).map(|mapping| (list, mapping))?),
            None if !purpose.needs_labels() => None,
            None => ClassList::of_network(&request.network_classes, &found, source, is_from_elsewhere)?,
        };
        if let Some(cause) = found.why_unmatched.as_ref().filter(|_| is_from_elsewhere && listed.is_none()) {
            bail!(
                "the labels of {source} cannot be matched to the network's outputs: {cause}. {GIVE_A_LIST}"
            );
        }

        let scored = found.val.iter().flatten().next().or(for_evaluation.then_some(&found.train));
        let scored = scored.filter(|_| purpose.needs_labels());
        let mut faults: Vec<String> =
            found.train.faults.iter().chain(scored.iter().flat_map(|split| &split.faults)).cloned().collect();
        if !for_evaluation && scored.is_some_and(|scored| hold_the_same_images(&found.train, scored)) {
            faults.push(format!(
                "the validation images of {source} are its training images, so none is held out; replace them, or \
                 give --eval-split train to score the training images"
            ));
        }
        let warning =
            scored.filter(|_| listed.is_none()).and_then(|split| audit::absent_classes(&found, split));
        let has_new_name = |name: &String| name.contains("dev") || name.contains("eval");
        let may_have_changed =
            found.scored_name.as_ref().is_none_or(has_new_name) || listed.is_some() && list_path.is_none();

        let scored_split = found.scored_split();
        let outputs = listed.as_ref().map(|(_, mapping)| &mapping.outputs[..]);
        let split = |name, stored: Arc<StoredSplit>, limit| {
            Split::new(name, stored, request.view, limit)
                .with_augmentation(request.augment)
                .with_outputs(outputs)
        };
        let stored = Arc::new(found.train);
        let (train, val) = if *for_evaluation {
            let scored = split("evaluation", stored, request.eval_limit);
            (scored.clone(), Some(scored))
        } else {
            let val = found.val.and_then(Result::ok).map(Arc::new);
            let val = val.or(request.scores_training_split().then(|| Arc::clone(&stored)));
            (
                split("training", stored, request.train_limit),
                val.map(|val| split("validation", val, request.eval_limit)),
            )
        };
        let listed_classes_used = listed.as_ref().map(|(_, mapping)| mapping.outputs_used);
        let (classes, class_names) =
            listed.map_or((found.classes, found.class_names), |(list, _)| (list.names.len(), list.names));
        let dataset = Dataset {
            sizes: describe_sizes(&train, val.as_ref(), scored_split, *for_evaluation),
            train,
            val,
            classes,
            class_names,
            path: found.path,
            description: found.description,
            synthetic: source == SYNTHETIC,
            fingerprint: String::new(),
            listed_classes_used,
        };
        Ok(Self { dataset, for_evaluation: *for_evaluation, faults, warning, may_have_changed })
    }

    fn fingerprint(&self, [train_limit, eval_limit]: [Option<usize>; 2], with_checksums: bool) -> String {
        let Dataset { train, val, classes, listed_classes_used, .. } = &self.dataset;
        let mut hash = Sha256::new();
        if !self.for_evaluation {
            train.identify(&mut hash, train_limit, with_checksums);
        }
        val.iter().for_each(|val| val.identify(&mut hash, eval_limit, with_checksums));
        if listed_classes_used.is_some() {
            hash.update((*classes as u64).to_le_bytes());
        }
        hex(&hash.finalize()[..8])
    }

    fn is_of(&self, run: &StoredRun, with_checksums: bool) -> bool {
        self.fingerprint(run.limits, with_checksums) == run.fingerprint
    }

    fn into_dataset(self, request: &Request, with_checksums: bool) -> Dataset {
        let fingerprint = self.fingerprint([request.train_limit, request.eval_limit], with_checksums);
        self.faults
            .iter()
            .for_each(|fault| warn(format_args!("the run began with this data, though {fault}")));
        self.warning.iter().for_each(warn);
        Dataset { fingerprint, ..self.dataset }
    }
}

/// False for the forms that have no checksums.
fn hold_the_same_images(a: &StoredSplit, b: &StoredSplit) -> bool {
    if a.images.len() != b.images.len() {
        return false;
    }
    let checksums = a.images.checksums();
    !checksums.is_empty() && checksums == b.images.checksums()
}

fn describe_sizes(
    train: &Split,
    val: Option<&Split>,
    scored: Option<SplitName>,
    for_evaluation: bool,
) -> String {
    match (scored, val) {
        (Some(split), _) if for_evaluation => counted(train.len(), &format!("{split} image")),
        (None, _) if for_evaluation => format!("{} to score (no splits)", counted(train.len(), "image")),
        (Some(split @ (SplitName::Train | SplitName::Test)), Some(val)) => {
            format!("{} training images, {} validation images (the {split} split)", train.len(), val.len())
        }
        (_, Some(val)) => format!("{} training images, {} validation images", train.len(), val.len()),
        (_, None) => format!("{} training images, no validation images", train.len()),
    }
}

pub fn find(source: &str, purpose: Purpose, eval_split: Option<&str>) -> Result<Found> {
    if let Some(known) = Known::of(source) {
        return known.find(source, purpose, eval_split);
    }
    let mut search = Search::new(purpose, eval_split);
    if source != SYNTHETIC {
        search.add(&expand_home(source))?;
        return search.choose(source, purpose);
    }
    let mut found = forms::synthetic::open().scoring("validation");
    if purpose == Purpose::Evaluation {
        found = found.into_scored()?;
    }
    if search.add(Path::new(SYNTHETIC)).is_ok() && !search.is_empty() {
        found.train.faults.push(format!(
            "`{SYNTHETIC}` means the generated images, but is also a folder of data here. Give ./{SYNTHETIC} for that \
             data, or run from another folder"
        ));
    }
    Ok(found)
}
