//! Training and evaluating a model that predicts the next token.

use anyhow::Result;

use super::counters::Counters;
use super::data::{TaskBatch, TaskData};
use super::task::{Evaluation, Step, Task};
use crate::config::Config;
use crate::engine::{Op, QTensor};
use crate::metrics::errors::Errors;
use crate::models::Sampling;
use crate::nn::{Mode, Network, Pass, Past, Scores, Shape, Tape};
use crate::support::events::{EvaluationMetrics, StepMetrics};
use crate::support::progress::Progress;
use crate::support::{interrupt, seed};

/// The network has no batch norm, so it needs no statistics.
const EVALUATE: Mode = Mode::Evaluate(&[]);

pub struct LanguageModel {
    pub config: Config,
    pub sampling: Sampling,
    pub network: Network,
}

/// A loss is in nats for each token.
fn perplexity(loss: f64) -> f64 {
    libm::exp(loss)
}

/// The token that a uniform number in 0..1 picks, when each has its softmax's probability at this temperature.
fn draw(logits: &[f32], temperature: f64, uniform: f32) -> u32 {
    let largest = logits.iter().copied().fold(f32::NEG_INFINITY, f32::max);
    let weights =
        Vec::from_iter(logits.iter().map(|logit| libm::exp(f64::from(logit - largest) / temperature)));
    let mut remaining = f64::from(uniform) * weights.iter().sum::<f64>();
    let is_picked = |weight: &f64| {
        remaining -= weight;
        remaining < 0.0
    };
    // Logits that are not numbers pick none.
    weights.iter().position(is_picked).unwrap_or(0) as u32
}

/// `tokens` holds whole windows of this length, which may be shorter than the context.
fn upload_windows(pass: &Pass, tokens: &[u32], length: usize) -> Result<QTensor> {
    let shape = Shape::tokens(length, 1).batch_of(tokens.len() / length);
    pass.engine.upload_values(tokens.iter().map(|&token| token as f32).collect(), shape)
}

impl LanguageModel {
    fn forward(&self, pass: &Pass, tokens: &[u32], length: usize, mode: Mode) -> Result<Tape> {
        self.network.forward(pass, upload_windows(pass, tokens, length)?, mode)
    }

    /// The logits of the token that follows these, which continue the text of `pasts`.
    fn continue_with(&self, pass: &Pass, tokens: &[u32], pasts: &[Past]) -> Result<Vec<f32>> {
        let mut logits = Vec::new();
        for &token in tokens {
            logits = pass.read_values(&self.network.continue_text(
                pass,
                upload_windows(pass, &[token], 1)?,
                pasts,
            )?)?;
        }
        Ok(logits)
    }

    /// The logits of the token that follows `text`, of which the network sees as much as its context holds.
    fn next_logits(&self, pass: &Pass, text: &[u32]) -> Result<Vec<f32>> {
        let context = self.network.architecture.input.width;
        let window = &text[text.len().saturating_sub(context)..];
        let logits = self.forward(pass, window, window.len(), EVALUATE)?.output;
        let [.., count] = logits.shape();
        let x = &logits.reshaped([1, 1, 1, logits.len()])?;
        pass.read_values(&pass.engine.run_exact(Op::Slice { x, first: x.len() - count, count })?.tensor()?)
    }
}

impl Task for LanguageModel {
    fn columns(&self) -> [&'static [&'static str]; 2] {
        [
            &["learning_rate", "loss", "perplexity"],
            &["train_loss", "val_loss", "top1_error", "top5_error", "perplexity"],
        ]
    }

    fn networks(&mut self) -> Vec<&mut Network> {
        vec![&mut self.network]
    }

    fn train(&mut self, pass: &Pass, counters: &mut Counters, batch: &TaskBatch) -> Result<Option<Step>> {
        let windows = batch.windows()?;
        let ids = upload_windows(pass, &windows.inputs, windows.length)?;
        let (rate, loss) =
            counters.learn_labels(&self.config, pass, &mut self.network, ids, &windows.targets)?;
        let metrics = StepMetrics {
            learning_rate: Some(rate),
            loss: Some(loss),
            perplexity: Some(perplexity(loss)),
            ..StepMetrics::default()
        };
        Ok(Some(Step { metrics, headline: ("loss", loss) }))
    }

    fn evaluate(
        &self,
        pass: &Pass,
        counters: &Counters,
        data: &TaskData,
        most_batches: usize,
    ) -> Result<Evaluation> {
        let corpus = data.text()?;
        let pass = pass.with_usage("evaluation");
        let total = corpus.validation_windows();
        let mut progress = Progress::new("evaluating", 0, total as u64);
        let mut errors = Errors::default();
        let mut done = 0;
        for windows in corpus.validation_batches(self.config.batch_size).take(most_batches) {
            interrupt::check()?;
            let pass = pass.over(windows.count);
            let share = windows.part(pass.ranks.share(windows.count));
            let logits = self.forward(&pass, &share.inputs, share.length, EVALUATE)?.output;
            errors.add(pass.ranks, &Scores::read(&pass, &logits)?, &share.targets)?;
            done += windows.count;
            progress.update(done as u64, format_args!("{done} of {total} windows"));
        }
        let [loss, top1, top5] = errors.rates();
        let train_loss = counters.loss_sum / counters.loss_count as f64;
        Ok(Evaluation {
            metrics: EvaluationMetrics {
                train_loss: Some(train_loss),
                val_loss: Some(loss),
                top1_error: Some(top1),
                top5_error: Some(top5),
                perplexity: Some(perplexity(loss)),
                ..EvaluationMetrics::default()
            },
            headline: format!("validation loss {loss:.4}, perplexity {:.3}", perplexity(loss)),
            samples: None,
        })
    }

    /// Every evaluation's sample has the same beginning and the same random numbers.
    fn write_text(&self, pass: &Pass, data: &TaskData) -> Result<Option<String>> {
        if self.sampling.tokens == 0 {
            return Ok(None);
        }
        let corpus = data.text()?;
        let sites = pass.sites.afresh();
        let pass = pass.with_sites(&sites).undivided().with_usage("sample");
        // A lone token's tensors have other scales than a window's.
        let token_sites = sites.afresh();
        let token_pass = pass.with_sites(&token_sites);
        let key = seed::key(self.config.seed, "sample text", 0);
        let mut text = corpus.prompt();
        let context = self.network.architecture.input.width;
        let pasts = self.network.begin_text(&token_pass);
        let mut seen = 0;
        for position in 0..self.sampling.tokens {
            interrupt::check()?;
            // Once the window slides, every token's position changes, so nothing that was kept holds.
            let mut logits = match pasts.as_deref().filter(|_| text.len() <= context) {
                Some(pasts) => self.continue_with(&token_pass, &text[seen..], pasts)?,
                None => self.next_logits(&pass, &text)?,
            };
            seen = text.len();
            // The network's table may have room for tokens that do not exist.
            logits.truncate(corpus.vocabulary.size());
            let [uniform, _] = seed::uniforms(key, position);
            text.push(draw(&logits, self.sampling.temperature, uniform));
        }
        Ok(Some(corpus.vocabulary.decode(&text)))
    }
}

#[test]
fn tokens_are_drawn_by_their_probabilities() {
    let logits = [0.0, f32::NEG_INFINITY, 3f32.ln()];
    assert_eq!([0.0, 0.24, 0.26, 0.999].map(|uniform| draw(&logits, 1.0, uniform)), [0, 0, 2, 2]);
    assert_eq!([0.09, 0.11].map(|uniform| draw(&logits, 0.5, uniform)), [0, 2]);
}
