//! Scoring a generator's images against the real ones during training.

use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use anyhow::{Context, Result, ensure};
use image::RgbImage;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::features::{FeatureExtractor, measure};
use super::random::RandomNetwork;
use super::{Statistics, WeightsRequest, cache, hex, read_statistics, warn_of_few_samples};
use crate::data::{self, Dataset, Split, Unreadable};
use crate::engine::{ARITHMETIC_VERSION, Engine};
use crate::support::error::Stop;
use crate::support::progress::Progress;
use crate::support::{note, warn};

/// Runs of every seed and format are scored against the same real images.
const REAL_SEED: u64 = 0;
const REAL_BATCH: usize = 64;
/// Stands between the random features' identity and Inception's. Checkpoints hold it.
const IDENTITY_SEPARATOR: &str = " and ";

/// The config's `[fid]` table.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    /// Whether training scores its samples at all.
    pub enabled: bool,
    /// Generated images in each score.
    pub samples: usize,
    /// The most training images to compare them with.
    pub real_samples: usize,
    /// By default, as many as `statistics` has or the weights reach.
    pub dims: Option<usize>,
    /// A file of weights, in place of the cached one.
    pub inception: Option<PathBuf>,
    /// Whether `inception` may hold other weights than the standard ones.
    pub other_weights: Option<bool>,
    /// An `.npz` file to stand for the real images in FID.
    pub statistics: Option<PathBuf>,
}

impl Settings {
    fn given_statistics(&self) -> Result<Option<Statistics>> {
        self.statistics.as_ref().map(|path| read_statistics(path, self.dims)).transpose()
    }

    fn weights(&self) -> WeightsRequest<'_> {
        let other_weights = self.other_weights == Some(true);
        WeightsRequest { file: self.inception.as_deref(), dims: self.dims, other_weights }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Score {
    /// Absent without Inception, like `dims`.
    pub fid: Option<f64>,
    pub dims: Option<usize>,
    pub random_feature_distance: f64,
}

/// A network, and the real images as it sees them.
struct Yardstick {
    network: Box<dyn FeatureExtractor + Send>,
    /// Names the network and the real images.
    identity: String,
    reference: OnceLock<Statistics>,
}

pub struct FidEvaluator {
    /// The random features, then Inception if it is in use.
    yardsticks: Vec<Yardstick>,
    real: Split,
    real_identity: String,
    real_samples: usize,
    samples: usize,
    pub(super) cache: Option<PathBuf>,
}

impl FidEvaluator {
    /// An evaluator by the random features alone. The real images are measured at the first score.
    pub fn new(settings: &Settings, data: &Dataset, engine: &dyn Engine) -> Result<Self> {
        ensure!(
            data.train.len() >= 2,
            "samples cannot be scored against one training image; give at least 2"
        );
        let real_samples = settings.real_samples.min(data.train.len());
        let mut evaluator = Self {
            yardsticks: Vec::new(),
            real: data.train.clone(),
            real_identity: format!("{real_samples}-of-{}-at-{}", data.fingerprint, data.train.view().side()),
            real_samples,
            samples: settings.samples,
            cache: data::cache_dir().ok().map(|folder| folder.join("fid")),
        };
        evaluator.add(Box::new(RandomNetwork::new(engine)?), None);
        Ok(evaluator)
    }

    /// Adds FID. With no weights to be had it is left out, unless statistics were given for it.
    pub fn with_inception(mut self, settings: &Settings, engine: &dyn Engine) -> Result<Self> {
        let given = settings.given_statistics()?;
        let request = settings.weights();
        match request.find() {
            Ok(path) => self.add_inception(&path, given, request, engine)?,
            Err(error) if given.is_some() || error.is::<Stop>() => return Err(error),
            Err(error) => warn(format_args!(
                "{error:#}\nTraining goes on with `fid` left empty; `random_feature_distance` \
                 still tracks quality. --no-fid skips the search."
            )),
        }
        Ok(self)
    }

    /// Adds FID if the run had it when it began with the [identity](Self::identity) `began_with`, whatever
    /// has entered or left the cache since. Weights that the settings name are always added.
    pub fn resumed(mut self, began_with: &str, settings: &Settings, engine: &dyn Engine) -> Result<Self> {
        let had_inception = began_with.contains(IDENTITY_SEPARATOR);
        if !had_inception && settings.inception.is_none() {
            note(
                "note: the run began without Inception weights, so it goes on with `fid` left empty; \
                 `flextrain eval` can measure FID afterwards",
            );
            return Ok(self);
        }
        let given = settings.given_statistics()?;
        // The resume itself refuses any other weights than those that the run began with.
        let request = WeightsRequest { other_weights: true, ..settings.weights() };
        let path = request.find().context(
            "cannot resume without the Inception weights that the run began with, and nothing was changed",
        )?;
        self.add_inception(&path, given, request, engine)?;
        Ok(self)
    }

    fn add_inception(
        &mut self,
        path: &Path,
        given: Option<Statistics>,
        request: WeightsRequest,
        engine: &dyn Engine,
    ) -> Result<()> {
        let weights = request.load(path, given.as_ref(), engine)?;
        let real_samples = given.as_ref().map_or(Some(self.real_samples), |given| given.samples);
        warn_of_few_samples(self.samples.min(real_samples.unwrap_or(usize::MAX)), weights.dims());
        self.add(Box::new(weights), given);
        Ok(())
    }

    fn add(&mut self, network: Box<dyn FeatureExtractor + Send>, given: Option<Statistics>) {
        let real = given.as_ref().map_or_else(|| self.real_identity.clone(), digest);
        let identity = format!("{}-{real}", network.identity());
        let reference = given.map_or(OnceLock::new(), OnceLock::from);
        self.yardsticks.push(Yardstick { network, identity, reference });
    }

    /// Names the features and the reference in use, wherever their files lie.
    pub fn identity(&self) -> String {
        self.yardsticks
            .iter()
            .map(|yardstick| &*yardstick.identity)
            .collect::<Vec<_>>()
            .join(IDENTITY_SEPARATOR)
    }

    /// Scores `images`, which come as batches of (image, `side`, `side`, RGB). An error from them or from
    /// `check`, which is called every few images, ends the work and is passed on.
    pub fn score(
        &self,
        engine: &dyn Engine,
        side: usize,
        images: &mut (dyn Iterator<Item = Result<Vec<u8>>> + Send),
        check: &(dyn Fn() -> Result<()> + Sync),
    ) -> Result<Score> {
        let references = self.yardsticks.iter().map(|yardstick| self.reference(yardstick, engine, check));
        let references = references.collect::<Result<Vec<_>>>()?;
        let networks: Vec<&dyn FeatureExtractor> =
            self.yardsticks.iter().map(|each| &*each.network as _).collect();
        let progress = Progress::new("scoring samples", 0, self.samples as u64);
        let generated = measure(&networks, engine, &mut one_by_one(images, side), progress, check)?;
        let inception = generated.get(1).zip(references.get(1));
        Ok(Score {
            fid: inception.map(|(generated, real)| generated.distance(real)).transpose()?,
            dims: inception.map(|(generated, _)| generated.dims()),
            random_feature_distance: generated[0].distance(references[0])?,
        })
    }

    fn reference<'a>(
        &self,
        yardstick: &'a Yardstick,
        engine: &dyn Engine,
        check: &dyn Fn() -> Result<()>,
    ) -> Result<&'a Statistics> {
        if let Some(statistics) = yardstick.reference.get() {
            return Ok(statistics);
        }
        let compute = || self.measure_real(&*yardstick.network, engine, check);
        let statistics = match &self.cache {
            Some(folder) => {
                // Engines and versions differ in the last bits, and a warm cache must not change those.
                let maker =
                    format!("{} {} {ARITHMETIC_VERSION}", engine.describe(), env!("CARGO_PKG_VERSION"));
                let maker = hex(&Sha256::digest(maker));
                let path = folder.join(format!("{}-{maker}.npz", yardstick.identity));
                cache::get_or_compute(&path, yardstick.network.dims(), check, compute)?
            }
            None => compute()?,
        };
        Ok(yardstick.reference.get_or_init(|| statistics))
    }

    fn measure_real(
        &self,
        network: &dyn FeatureExtractor,
        engine: &dyn Engine,
        check: &dyn Fn() -> Result<()>,
    ) -> Result<Statistics> {
        let mut unreadable = Unreadable::default();
        let batches = self.real.sampled_batches(REAL_SEED, self.real_samples, REAL_BATCH).map(|batch| {
            let batch = batch?;
            unreadable.record(&self.real, &batch.unreadable)?;
            Ok(batch.pixels)
        });
        let progress = Progress::new("measuring the real images", 0, self.real_samples as u64);
        let mut images = one_by_one(batches, self.real.view().side());
        Ok(measure(&[network], engine, &mut images, progress, check)?.remove(0))
    }
}

fn one_by_one(
    batches: impl Iterator<Item = Result<Vec<u8>>>,
    side: usize,
) -> impl Iterator<Item = Result<RgbImage>> {
    let image = move |pixels: &[u8]| {
        RgbImage::from_raw(side as u32, side as u32, pixels.to_vec()).context("a batch ends within an image")
    };
    batches.flat_map(move |batch| match batch {
        Ok(pixels) => pixels.chunks(side * side * 3).map(image).collect(),
        Err(error) => vec![Err(error)],
    })
}

fn digest(statistics: &Statistics) -> String {
    let mut hash = Sha256::new();
    statistics.mean.iter().chain(&statistics.covariance).for_each(|value| hash.update(value.to_le_bytes()));
    format!("statistics-{}", hex(&hash.finalize()))
}
