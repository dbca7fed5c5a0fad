//! A task's data, be it images or text, as the training loop sees it.

use std::sync::Arc;

use anyhow::{Result, bail};

use crate::config::Config;
use crate::data::text::{self, Corpus, TextRequest, Vocabulary, Windows};
use crate::data::{self, Batch, Dataset, Request, StoredRun};
use crate::models::Examples;
use crate::support::ranks::Ranks;

/// Cheap to clone.
#[derive(Clone)]
pub enum TaskData {
    Images(Arc<Dataset>),
    Text(Arc<Corpus>),
}

pub enum TaskBatch {
    Images(Batch),
    Text(Windows),
}

pub type TrainingBatches = Box<dyn Iterator<Item = Result<TaskBatch>> + Send>;

/// What a data set is opened for.
#[derive(Default)]
pub struct Opening {
    /// Whether there is no need for a training split.
    pub for_evaluation: bool,
    /// A checkpoint's. Otherwise a text is read with the model's, or as its own characters.
    pub vocabulary: Option<Vocabulary>,
    /// A stored run's settings and the fingerprint of its data, by which its own text is known wherever it lies.
    pub run: Option<(Config, String)>,
}

impl TaskBatch {
    pub fn images(&self) -> Result<&Batch> {
        let Self::Images(batch) = self else { bail!("this model takes images, not text") };
        Ok(batch)
    }

    pub fn windows(&self) -> Result<&Windows> {
        let Self::Text(windows) = self else { bail!("this model takes text, not images") };
        Ok(windows)
    }

    /// The indices of the images that were skipped in making it.
    pub fn unreadable(&self) -> &[usize] {
        if let Self::Images(batch) = self { &batch.unreadable } else { &[] }
    }

    /// The images or windows in it.
    pub fn count(&self) -> usize {
        match self {
            Self::Images(batch) => batch.len,
            Self::Text(windows) => windows.count,
        }
    }
}

/// The text that a run with these settings trains on.
fn text_request(config: &Config, vocabulary: Option<Vocabulary>) -> Result<TextRequest> {
    let Examples::Text { context } = config.model.examples() else {
        bail!("this model takes images, not text")
    };
    Ok(TextRequest {
        source: config.data.clone(),
        context,
        vocabulary,
        for_evaluation: false,
        eval_split: config.eval_split.as_deref().map(text::split_named).transpose()?,
        train_limit: config.train_limit,
        eval_limit: config.eval_limit,
    })
}

impl TaskData {
    pub fn open(config: &Config, Opening { for_evaluation, vocabulary, run }: Opening) -> Result<Self> {
        match config.model.examples() {
            Examples::Images(view) => {
                let stored_run = run.map(|(run, fingerprint)| StoredRun {
                    fingerprint,
                    limits: [run.train_limit, run.eval_limit],
                });
                let request = Request { for_evaluation, stored_run, ..config.image_request(view) };
                Ok(Self::Images(data::open(&request)?.into()))
            }
            Examples::Text { .. } => {
                let vocabulary = if vocabulary.is_some() { vocabulary } else { config.model.vocabulary()? };
                let request = TextRequest { for_evaluation, ..text_request(config, vocabulary.clone())? };
                let corpus = match run {
                    Some((run, fingerprint)) => {
                        text::open_for_run(&request, &text_request(&run, vocabulary)?, &fingerprint)
                    }
                    None => text::open(&request),
                };
                Ok(Self::Text(corpus?.into()))
            }
        }
    }

    pub fn images(&self) -> Result<&Dataset> {
        let Self::Images(images) = self else { bail!("this model takes images, not text") };
        Ok(images)
    }

    pub fn text(&self) -> Result<&Corpus> {
        let Self::Text(corpus) = self else { bail!("this model takes text, not images") };
        Ok(corpus)
    }

    /// For a run's first lines.
    pub fn summary(&self) -> String {
        match self {
            Self::Images(images) => images.summary(),
            Self::Text(corpus) => corpus.summary(),
        }
    }

    /// The form in words, with no paths.
    pub fn description(&self) -> &str {
        match self {
            Self::Images(images) => &images.description,
            Self::Text(corpus) => &corpus.description,
        }
    }

    pub fn fingerprint(&self) -> &str {
        match self {
            Self::Images(images) => &images.fingerprint,
            Self::Text(corpus) => &corpus.fingerprint,
        }
    }

    pub fn is_synthetic(&self) -> bool {
        match self {
            Self::Images(images) => images.synthetic,
            Self::Text(corpus) => corpus.synthetic,
        }
    }

    /// The number of classes, or of kinds of token.
    pub fn classes(&self) -> usize {
        match self {
            Self::Images(images) => images.classes,
            Self::Text(corpus) => corpus.vocabulary.size(),
        }
    }

    /// How many images or windows make an epoch.
    pub fn training_count(&self) -> usize {
        match self {
            Self::Images(images) => images.train.len(),
            Self::Text(corpus) => corpus.training_windows(),
        }
    }

    pub fn validation_count(&self) -> usize {
        match self {
            Self::Images(images) => images.val.as_ref().map_or(0, |val| val.len()),
            Self::Text(corpus) => corpus.validation_windows(),
        }
    }

    /// This rank's share of each of the run's batches from number `first` on, without end.
    pub fn training_batches(&self, config: &Config, ranks: &Ranks, first: u64) -> TrainingBatches {
        let seed = config.seed;
        let batch_size = config.batch_size;
        match self {
            Self::Images(images) => {
                let batches = images.train.for_rank(ranks).training_batches(seed, batch_size, first);
                Box::new(batches.map(|batch| batch.map(TaskBatch::Images)))
            }
            Self::Text(corpus) => {
                let corpus = Arc::clone(corpus);
                let share = ranks.share(batch_size);
                Box::new((first..).map(move |index| {
                    let windows = corpus.training_batch(seed, batch_size, index);
                    Ok(TaskBatch::Text(windows.part(share.clone())))
                }))
            }
        }
    }
}
