mod devices;
mod pytorch;
mod ranks;
mod reads;
mod sites;
mod texts;

use super::tasks::{self, Counters, Task, TaskBatch};
use crate::config::{Config, Settings};
use crate::data::Batch;
use crate::data::text::Windows;
use crate::engine::Engine;
use crate::models::Examples;
use crate::nn::{Parameter, Pass, Sites};
use crate::support::seed;

const RESNET: &str = "model = 'resnet'\ndepth = 20\nresnet.width = 4\noptimizer = { learning_rate = 0.01, weight_decay = 1e-2 }";
const ALEXNET: &str = "model = 'alexnet'\nalexnet.outputs = [4, 6, 9, 8, 5, 24, 17]";
const WGAN: &str = "model = 'wgan'\nwgan = { width = 3, extra_layers = 1, noise_size = 7, critic_steps = 2, long_critic_steps = 2 }";

const GPT: &str = "model = 'gpt'\ngpt.blocks = 2\ngpt.heads = 3\ngpt.width = 21\ngpt.context = 13\ngpt.weight_deviation = 0.2\n\
                   optimizer.learning_rate = 0.01\noptimizer.warmup_steps = 3\noptimizer.cosine_end = 8\noptimizer.clip_norm = 2";

/// A small model, trained on batches of six noise images or six windows of random tokens.
struct Trial<'a> {
    config: Config,
    engine: &'a dyn Engine,
    task: Box<dyn Task>,
    sites: Sites,
    counters: Counters,
}

impl<'a> Trial<'a> {
    fn new(engine: &'a dyn Engine, model: &str, more: &str) -> Self {
        let config = Settings::parse(&format!("{model}\nbatch_size = 6\n{more}")).unwrap().resolve().unwrap();
        let (task, sites) = tasks::build(&config, engine, 10).unwrap();
        Self { config, engine, task, sites, counters: Counters::default() }
    }

    /// Takes one batch, and returns the loss if that completed a step.
    fn advance(&mut self) -> Option<f64> {
        self.counters.begin_batch(1000);
        let number = self.counters.batches;
        let input = self.task.networks().pop().unwrap().architecture.input;
        let batch = match self.config.model.examples() {
            Examples::Images(_) => {
                let key = seed::key(0, "pixels", number);
                let pixels =
                    (0..6 * input.values()).map(|at| (seed::uniforms(key, at)[0] * 256.0) as u8).collect();
                let labels = (0..6).map(|image| (image * 3 + number as u32) % 10).collect();
                TaskBatch::Images(Batch { pixels, labels, len: 6, unreadable: Vec::new() })
            }
            Examples::Text { context } => {
                let key = seed::key(0, "tokens", number);
                let inputs =
                    Vec::from_iter((0..6 * context).map(|at| (seed::uniforms(key, at)[0] * 10.0) as u32));
                let targets = inputs.iter().map(|token| (3 * token + 1) % 10).collect();
                TaskBatch::Text(Windows { count: 6, length: context, inputs, targets })
            }
        };
        let step = self.task.train(&Pass::new(self.engine, &self.sites), &mut self.counters, &batch);
        step.unwrap().map(|step| step.headline.1)
    }

    fn parameters(&mut self) -> Vec<&mut Parameter> {
        self.task.networks().into_iter().flat_map(|network| network.parameters_mut()).collect()
    }
}
