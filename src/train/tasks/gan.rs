//! Training and evaluating the Wasserstein GAN.

use anyhow::Result;
use image::{Rgb, RgbImage};
use rayon::prelude::*;

use super::counters::Counters;
use super::data::{TaskBatch, TaskData};
use super::task::{Evaluation, Step, Task};
use crate::config::Config;
use crate::data::Batch;
use crate::engine::{Engine, QTensor};
use crate::metrics::fid::FidEvaluator;
use crate::metrics::wasserstein;
use crate::models::{Adversarial, Input};
use crate::nn::{Mode, Network, Pass, Shape, Tape, Wanted};
use crate::quant::Role;
use crate::support::events::{EvaluationMetrics, StepMetrics};
use crate::support::{interrupt, seed};

/// Samples along each side of a grid.
const GRID: usize = 8;
/// Neither network has dropout.
const TRAIN: Mode = Mode::Train { noise: 0 };

/// Fewer values of noise than this take less time than handing them to a thread.
const NOISE_PER_TASK: usize = 512;

pub struct Gan {
    pub config: Config,
    pub input: Input,
    pub settings: Adversarial,
    pub generator: Network,
    pub critic: Network,
    pub evaluator: Option<FidEvaluator>,
}

impl Gan {
    /// Of the images that the generator makes and the critic takes.
    fn image_shape(&self) -> Shape {
        self.critic.architecture.input
    }

    /// This rank's share of `count` images from the noise that `purpose` and `index` name.
    fn generate(&self, pass: &Pass, (purpose, index): (&str, u64), count: usize, mode: Mode) -> Result<Tape> {
        let size = self.generator.architecture.input.channels;
        let key = seed::key(self.config.seed, purpose, index);
        let images = pass.ranks.share(count);
        // A device is idle meanwhile, so all threads help.
        let positions = (images.start * size..images.end * size).into_par_iter().with_min_len(NOISE_PER_TASK);
        let z = positions.map(|position| seed::normal(key, position)).collect();
        let z =
            pass.store_values(pass.site("noise", "output", Role::Activation), z, [images.len(), 1, 1, size])?;
        self.generator.forward(pass, z, mode)
    }

    /// Passes `images` through the critic, and `delta` back from each score. Returns the scores, and the images'
    /// delta if that is wanted.
    fn criticize(
        &mut self,
        pass: &Pass,
        images: QTensor,
        delta: f32,
        wanted: Wanted,
    ) -> Result<(QTensor, Option<QTensor>)> {
        let tape = self.critic.forward(pass, images, TRAIN)?;
        let scores = tape.output.clone();
        let delta = pass.store_values(
            pass.site("loss", "delta", Role::Delta),
            vec![delta; tape.output.len()],
            tape.output.shape(),
        )?;
        Ok((scores, self.critic.backward(pass, tape, delta, wanted)?))
    }

    /// Returns the Wasserstein estimate.
    fn critic_step(&mut self, pass: &Pass, counters: &mut Counters, batch: &Batch) -> Result<f64> {
        let scale = counters.loss_scaler.scale(&self.config.loss_scaling) as f32;
        self.critic.clip(pass, self.settings.clip)?;
        let images = pass.whole_count(batch.len);
        let fakes = self.generate(pass, ("critic noise", counters.batches), images, Mode::Sample)?.output;
        let (fake_scores, _) = self.criticize(&pass.with_usage("fake"), fakes, -scale, Wanted::Gradients)?;
        let reals = pass.store_pixels(&batch.pixels, self.image_shape(), self.input.centre_and_gain(3))?;
        let (real_scores, _) = self.criticize(&pass.with_usage("real"), reals, scale, Wanted::Gradients)?;
        let estimate = |scores: &[Vec<f32>]| wasserstein::estimate(&scores[0], &scores[1]);
        counters.optimize(
            &self.config,
            pass,
            &mut self.critic,
            images,
            [&fake_scores, &real_scores],
            estimate,
        )
    }

    fn generator_step(&mut self, pass: &Pass, counters: &mut Counters) -> Result<()> {
        let scale = counters.loss_scaler.scale(&self.config.loss_scaling) as f32;
        let tape = self.generate(pass, ("generator noise", counters.step), self.config.batch_size, TRAIN)?;
        let wanted = Wanted::InputDelta(self.generator.architecture.output_activation());
        let (scores, delta) =
            self.criticize(&pass.with_usage("generator"), tape.output.clone(), scale, wanted)?;
        if let Some(delta) = delta {
            self.generator.backward(pass, tape, delta, Wanted::Gradients)?;
        }
        let total = |scores: &[Vec<f32>]| scores[0].iter().copied().map(f64::from).sum();
        counters
            .optimize(&self.config, pass, &mut self.generator, self.config.batch_size, [&scores], total)
            .map(drop)
    }

    /// Batch number `index` of the fixed noise, as bytes.
    fn sample(&self, pass: &Pass, index: usize, count: usize) -> Result<Vec<u8>> {
        interrupt::check()?;
        let pass = &pass.over(count);
        let values = pass
            .read_values(&self.generate(pass, ("sample noise", index as u64), count, Mode::Sample)?.output)?;
        let channels = (0..3).cycle();
        let bytes = values.iter().zip(channels).map(|(&value, channel)| self.input.byte_of(value, channel));
        pass.ranks.gather(&Vec::from_iter(bytes))
    }
}

/// Square RGB images of this side, laid out in rows.
fn grid(images: &[u8], side: usize) -> RgbImage {
    let pixels = images.as_chunks::<3>().0;
    RgbImage::from_fn((GRID * side) as u32, (GRID * side) as u32, |x, y| {
        let [x, y] = [x as usize, y as usize];
        let image = y / side * GRID + x / side;
        Rgb(pixels[(image * side + y % side) * side + x % side])
    })
}

impl Task for Gan {
    fn columns(&self) -> [&'static [&'static str]; 2] {
        [
            &["critic_steps", "wasserstein", "wasserstein_median"],
            &["fid", "fid_dims", "random_feature_distance", "critic_steps"],
        ]
    }

    fn networks(&mut self) -> Vec<&mut Network> {
        vec![&mut self.generator, &mut self.critic]
    }

    fn prepare_evaluation(&mut self, data: &TaskData, engine: &dyn Engine) -> Result<String> {
        self.evaluator = self
            .config
            .fid
            .as_ref()
            .filter(|fid| fid.enabled)
            .map(|fid| FidEvaluator::new(fid, data.images()?, engine)?.with_inception(fid, engine))
            .transpose()?;
        Ok(self.evaluator.as_ref().map(FidEvaluator::identity).unwrap_or_default())
    }

    fn resume_evaluation(
        &mut self,
        began_with: &str,
        data: &TaskData,
        engine: &dyn Engine,
    ) -> Result<String> {
        let fid = self.config.fid.as_ref().filter(|fid| fid.enabled);
        let resume = |fid| FidEvaluator::new(fid, data.images()?, engine)?.resumed(began_with, fid, engine);
        self.evaluator = fid.map(resume).transpose()?;
        Ok(self.evaluator.as_ref().map(FidEvaluator::identity).unwrap_or_default())
    }

    fn batches_after(&self, made: u64) -> u64 {
        self.settings.critic_steps_after(made)
    }

    fn train(&mut self, pass: &Pass, counters: &mut Counters, batch: &TaskBatch) -> Result<Option<Step>> {
        let estimate = self.critic_step(pass, counters, batch.images()?)?;
        if counters.since_step < self.batches_after(counters.step) {
            return Ok(None);
        }
        self.generator_step(pass, counters)?;
        counters.end_step();
        let median = if estimate.is_finite() { counters.wasserstein.add(estimate) } else { f64::NAN };
        let metrics = StepMetrics {
            critic_steps: Some(counters.batches),
            wasserstein: Some(estimate),
            wasserstein_median: Some(median),
            ..StepMetrics::default()
        };
        Ok(Some(Step { metrics, headline: ("Wasserstein", estimate) }))
    }

    fn evaluate(&self, pass: &Pass, counters: &Counters, _: &TaskData, _: usize) -> Result<Evaluation> {
        let size = self.config.batch_size;
        let shape = self.image_shape();
        let samples = grid(&self.sample(&pass.with_usage("grid"), 0, GRID * GRID)?, shape.width);
        let count = self.config.fid.as_ref().filter(|fid| fid.enabled).map_or(0, |fid| fid.samples);
        // Batch norm sees full batches to the end, as in training.
        let mut batches = (0..count.div_ceil(size)).map(|index| {
            let mut bytes = self.sample(&pass.with_usage("evaluation"), index, size)?;
            bytes.truncate((count - index * size) * shape.values());
            Ok(bytes)
        });
        let score = match &self.evaluator {
            Some(evaluator) => {
                Some(evaluator.score(pass.engine, shape.width, &mut batches, &interrupt::check)?)
            }
            // Only the first rank has an evaluator, but all help to make its samples.
            None => batches.try_for_each(|batch| batch.map(drop)).map(|()| None)?,
        };
        let (fid, dims) = score.as_ref().map_or((None, None), |score| (score.fid, score.dims));
        let random = score.map(|score| score.random_feature_distance);
        let headline = match (fid.zip(dims), random) {
            (Some((fid, dims)), _) => format!("FID {fid:.4} on {dims} features"),
            (_, Some(distance)) => format!("random-feature distance {distance:.4}"),
            _ => "samples drawn".into(),
        };
        let metrics = EvaluationMetrics {
            fid,
            fid_dims: dims.map(|dims| dims as u64),
            random_feature_distance: random,
            critic_steps: Some(counters.batches),
            ..EvaluationMetrics::default()
        };
        Ok(Evaluation { metrics, headline, samples: Some(samples) })
    }
}
