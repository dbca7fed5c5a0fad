//! The settings that have no effect in a run. `quant` finds those among the rules for formats.

use anyhow::Result;
use toml::Table;

use super::tables::{dotted, retain_leaves, value_at};
use super::{Config, Device, EngineKind, Purpose};
use crate::data::{SYNTHETIC, View};
use crate::engine::cpu::Isa;
use crate::format::Rounding;
use crate::models::{Examples, Objective};
use crate::nn::{Architecture, LossScalingMode, Method, Optimizer, ParameterSpec};
use crate::quant::{Idle, LogOptions, Outcome, Role};
use crate::support::{name_of, suggestion};

/// The keys that say how numbers are stored and multiplied. An [`Outcome`] holds all that they come to.
const RULES: [&str; 13] = [
    "formats",
    "preset",
    "format",
    "rounding",
    "scaling",
    "saturate",
    "exponent_offset",
    "roles",
    "layers",
    "products",
    "autoflex",
    "dfxp",
    "delayed",
];
/// What a command without a network takes beside those.
const MACHINE_AND_SEED: [&str; 5] = ["engine", "device", "isa", "threads", "seed"];
/// What another program's network takes beside both.
const OF_FOREIGN_TRAINING: [&str; 5] = ["name", "variant", "master_weights", "loss_scaling", "log"];

/// Whether a network that another program runs takes this key.
pub fn suits_foreign_network(key: &str) -> bool {
    [&RULES[..], &MACHINE_AND_SEED, &OF_FOREIGN_TRAINING].iter().any(|keys| keys.contains(&key))
}

/// The keys that only a run with a folder uses.
const OF_A_RUN: [&str; 10] = [
    "log.statistics_every",
    "name",
    "epochs",
    "max_steps",
    "eval_every",
    "checkpoint_minutes",
    "keep_checkpoints",
    "from",
    "log.dump_step",
    "log.dump_layers",
];
const OF_FIRST_WEIGHTS: [&str; 5] = [
    "mlp.weight_range",
    "alexnet.weight_deviations",
    "alexnet.biases",
    "gpt.weight_deviation",
    "wgan.weight_deviation",
];
const OF_TRAINING: [&str; 14] = [
    "optimizer",
    "bias_optimizer",
    "loss_scaling",
    "master_weights",
    "log",
    "input.augment",
    "onnx.from_scratch",
    "onnx.as_exported",
    "gpt.dropout",
    "wgan.clip",
    "wgan.critic_steps",
    "wgan.long_critic_steps",
    "wgan.long_first",
    "wgan.long_every",
];
const OF_EVALUATION: [&str; 7] = [
    "eval_limit",
    "eval_split",
    "classes",
    "fid",
    "resnet.calibration_share",
    "gpt.sample_tokens",
    "gpt.sample_temperature",
];

/// The idle keys and tables of a run.
#[derive(Default)]
pub(super) struct IdleKeys(Vec<Idle>);

impl IdleKeys {
    fn add_if(&mut self, is_idle: bool, keys: impl IntoIterator<Item = impl Into<String>>, reason: &str) {
        let idle = keys.into_iter().map(|key| Idle { key: key.into(), reason: reason.into() });
        self.0.extend(idle.filter(|_| is_idle));
    }

    /// Why the setting at `path` has no effect, if it has none.
    pub fn reason(&self, path: &[impl AsRef<str>]) -> Option<&str> {
        let key = dotted(path);
        let covers = |idle: &&Idle| {
            key.strip_prefix(&idle.key).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
        };
        self.0.iter().find(covers).map(|idle| idle.reason.as_str())
    }

    /// `parameters` are those that follow this optimizer.
    fn add_of_optimizer(&mut self, table: &str, optimizer: &Optimizer, parameters: &[&ParameterSpec]) {
        self.add_if(parameters.is_empty(), [table], "no parameter of this network follows that table");
        let mut add_if = |is_idle, keys: &[&str], reason: &str| {
            self.add_if(is_idle, keys.iter().map(|key| format!("{table}.{key}")), reason);
        };
        let is_on = |setting: Option<f64>| setting.is_some_and(|value| value != 0.0);
        let method = optimizer.method;
        let unused: &[&str] = match method {
            Method::Sgd => &["rho", "beta1", "beta2", "second_moment", "epsilon"],
            Method::Rmsprop => &["beta1", "beta2", "second_moment", "rescale_momentum"],
            Method::Adamw => &["rho", "rescale_momentum"],
        };
        add_if(true, unused, &format!("`{table}.method` is {}, which does not use it", name_of(&method)));
        let has_beta1 = method == Method::Adamw && optimizer.beta1.is_some();
        add_if(has_beta1 && is_on(optimizer.momentum), &["momentum"], "adamw takes `beta1` in its place");
        add_if(!is_on(optimizer.momentum), &["rescale_momentum"], "there is no `momentum`");
        add_if(!is_on(optimizer.weight_decay), &["decay_vectors"], "there is no `weight_decay`");
        let has_vectors = parameters.iter().any(|parameter| parameter.rank <= 1);
        add_if(!has_vectors, &["decay_vectors"], "it is for biases and norms, and there are none");
        add_if(!optimizer.has_drops(), &["drop_factor"], "there are no `drops`");
        let has_cosine = optimizer.cosine_end > Some(0);
        add_if(!has_cosine, &["final_share"], "there is no `cosine_end`");
        let has_schedule = has_cosine || optimizer.warmup_steps > Some(0) || optimizer.has_drops();
        add_if(!has_schedule, &["rescale_momentum"], "the rate never changes");
    }
}

/// All that decides a run's results. Two runs with equal ones are the same run.
#[derive(PartialEq)]
pub(super) struct Essence(Table, Outcome);

impl Config {
    pub(super) fn idle_keys(&self, purpose: Purpose) -> Result<(IdleKeys, Outcome)> {
        let architectures = self.architectures(self.model.usual_classes())?;
        let rules = self.rules();
        let work = self.workload(purpose, &architectures);
        let outcome = rules.outcome(&work);

        let mut idle = IdleKeys::default();
        self.add_of_other_commands(&mut idle, purpose)?;
        idle.0.extend(rules.idle_settings(&work, &outcome));
        // A block format in `format` stands for `products.format`.
        if let Some(reason) = idle.reason(&["products", "format"]).map(str::to_owned) {
            idle.add_if(self.format.block().is_some(), ["format"], &reason);
        }
        let is_parameter = |role: Role| matches!(role, Role::Weight | Role::Norm);
        let rounds_parameters = work
            .tensors
            .iter()
            .any(|&(layer, role)| is_parameter(role) && rules.choose(layer, role).is_rounded());
        idle.add_if(
            self.master_weights && !rounds_parameters,
            ["master_weights"],
            "the weights are stored in float32",
        );
        let draws_samples = self.model.objective().is_adversarial()
            || architectures.iter().any(Architecture::needs_calibration);
        let uses_seed = matches!(purpose, Purpose::Training | Purpose::Benchmark | Purpose::Foreign(_))
            || draws_samples
            || value_at(&self.model.settings()?, "onnx.from_scratch") == Some(&true.into())
            || outcome.choices().any(|choice| choice.rounding == Rounding::Stochastic);
        idle.add_if(self.seed != 0 && !uses_seed, ["seed"], "only stochastic rounding would use it here");
        if self.isa != Isa::default() {
            idle.add_if(
                self.engine == EngineKind::Candle,
                ["isa"],
                "only the cpu engine has instruction sets",
            );
            idle.add_if(self.device != Device::Cpu, ["isa"], "only the device `cpu` has instruction sets");
        }
        if purpose.has_network() {
            self.add_of_training(&mut idle, &architectures);
            self.add_of_logs(&mut idle, &architectures)?;
            self.add_of_model(&mut idle)?;
        }
        Ok((idle, outcome))
    }

    fn add_of_other_commands(&self, idle: &mut IdleKeys, purpose: Purpose) -> Result<()> {
        match purpose {
            Purpose::Training => {}
            Purpose::Benchmark => {
                let reason = "`bench` only times steps on generated data";
                idle.add_if(true, OF_A_RUN.into_iter().chain(OF_EVALUATION), reason);
                idle.add_if(self.data != SYNTHETIC, ["data"], reason);
            }
            Purpose::Evaluation => idle.add_if(
                true,
                [&OF_A_RUN[..], &OF_FIRST_WEIGHTS, &OF_TRAINING].concat(),
                "`eval` trains nothing",
            ),
            Purpose::Foreign(_) => {
                let others = self
                    .to_table()?
                    .into_iter()
                    .map(|(key, _)| key)
                    .filter(|key| !suits_foreign_network(key));
                let reason = "your own code trains this model, so only the settings for numbers apply";
                idle.add_if(
                    true,
                    others.chain(["log.dump_step", "log.dump_layers"].map(String::from)),
                    reason,
                );
                self.add_of_loss_scaling(idle);
            }
            Purpose::Site { .. } | Purpose::Product { .. } => {
                let is_taken = |key: &str| RULES.contains(&key) || MACHINE_AND_SEED.contains(&key);
                let others = self.to_table()?.into_iter().map(|(key, _)| key).filter(|key| !is_taken(key));
                idle.add_if(true, others, "this command has no network, and takes only settings for numbers");
                let is_one_write = matches!(purpose, Purpose::Product { .. });
                idle.add_if(
                    is_one_write,
                    ["autoflex", "dfxp", "delayed"],
                    "an operand that is cast once has no history",
                );
            }
        }
        Ok(())
    }

    fn add_of_training(&self, idle: &mut IdleKeys, architectures: &[Architecture]) {
        let parameters = architectures.iter().flat_map(|network| &network.parameters);
        let (of_all, of_biases): (Vec<_>, Vec<_>) =
            parameters.partition(|parameter| std::ptr::eq(self.optimizer_of(parameter), &self.optimizer));
        idle.add_of_optimizer("optimizer", &self.optimizer, &of_all);
        if let Some(optimizer) = &self.bias_optimizer {
            idle.add_of_optimizer("bias_optimizer", optimizer, &of_biases);
        }
        idle.add_if(self.from.is_some(), OF_FIRST_WEIGHTS, "the weights come from the run in `from`");
        self.add_of_loss_scaling(idle);
        if let Some((last, kept)) = self.epochs.zip(self.keep_checkpoints.iter().max()) {
            idle.add_if(
                *kept > last,
                ["keep_checkpoints"],
                &format!("the run ends with epoch {last}, before epoch {kept}"),
            );
        }
    }

    fn add_of_loss_scaling(&self, idle: &mut IdleKeys) {
        let mode = self.loss_scaling.mode;
        let off = "the loss is not scaled until `loss_scaling.mode` is `constant` or `dynamic`";
        idle.add_if(mode == LossScalingMode::Off, ["loss_scaling.scale"], off);
        idle.add_if(
            mode != LossScalingMode::Dynamic,
            ["loss_scaling.interval"],
            "`loss_scaling.mode` is not `dynamic`",
        );
    }

    fn add_of_logs(&self, idle: &mut IdleKeys, architectures: &[Architecture]) -> Result<()> {
        let log = &self.log;
        if let Some((last, dumped)) = self.max_steps.zip(log.dump_step) {
            idle.add_if(dumped > last, ["log.dump_step"], &format!("the run ends with step {last}"));
        }
        idle.add_if(log.dump_step.is_none(), ["log.dump_layers"], "no step is dumped without --dump-step");
        let layers = Vec::from_iter(self.sites(architectures).into_iter().map(|list| list.layer));
        for pattern in log
            .dump_layers
            .iter()
            .filter(|pattern| !layers.iter().any(|layer| LogOptions::matches(pattern, layer)))
        {
            let hint = suggestion(pattern, &layers);
            idle.add_if(
                true,
                ["log.dump_layers"],
                &format!("`{pattern}` matches no layer (`--layers` lists them){hint}"),
            );
        }
        let lacks_integers = log.accumulator_bits && !self.logs_integer_sums(architectures)?;
        idle.add_if(
            lacks_integers,
            ["log.accumulator_bits"],
            "no product has two integer operands, nor two of FP8, FP6 or FP4",
        );
        let histograms = log.histograms.as_deref().unwrap_or_default();
        let is_uncounted = log.count_every == 0 && !histograms.is_empty();
        idle.add_if(is_uncounted, ["log.histograms"], "`log.count_every` is 0, so no values are counted");
        for (key, patterns) in [("log.trace", &log.trace[..]), ("log.histograms", histograms)] {
            let sites = if patterns.is_empty() { Vec::new() } else { self.site_names(architectures) };
            for pattern in patterns {
                let site = pattern.split('@').next().unwrap_or(pattern);
                if !sites.iter().any(|name| LogOptions::matches(site, name)) {
                    let hint = suggestion(pattern, &sites);
                    idle.add_if(
                        true,
                        [key],
                        &format!("`{pattern}` matches no site (`--layers` lists the layers){hint}"),
                    );
                }
            }
        }
        Ok(())
    }

    fn add_of_model(&self, idle: &mut IdleKeys) -> Result<()> {
        let is_never_augmented =
            matches!(self.model.examples(), Examples::Images(View::Plain | View::Square(_)));
        idle.add_if(
            is_never_augmented,
            ["input.augment"],
            "this model's images are never cropped or flipped",
        );
        // The sizes still act when `eval` scores the run.
        let is_unscored = self.fid.as_ref().is_some_and(|fid| !fid.enabled);
        idle.add_if(
            is_unscored,
            ["fid.inception", "fid.statistics", "fid.other_weights"],
            "--no-fid turns FID off",
        );
        match self.model.objective() {
            Objective::Classify { .. } => {}
            Objective::Generate(turns) => {
                idle.add_if(true, ["eval_split"], "a GAN is scored on `fid.real_samples` training images");
                let has_long_turns = turns.long_first > 0 || turns.long_every > 0;
                idle.add_if(
                    !has_long_turns,
                    ["wgan.long_critic_steps"],
                    "`long_first` and `long_every` are 0",
                );
            }
            Objective::PredictTokens(sampling) => {
                idle.add_if(sampling.tokens == 0, ["gpt.sample_temperature"], "`gpt.sample_tokens` is 0");
                let is_pretrained = value_at(&self.model.settings()?, "gpt.weights").is_some();
                idle.add_if(is_pretrained, ["gpt.weight_deviation"], "the weights come from `gpt.weights`");
            }
        }
        Ok(())
    }

    pub(super) fn essence(&self, purpose: Purpose) -> Result<Essence> {
        let (idle, outcome) = self.idle_keys(purpose)?;
        let mut config = self.clone();
        // A schedule may reach beyond the run's end, since a run can be extended. An epoch has at least one step,
        // unless the steps are a generator's.
        let last_step = self.max_steps.unwrap_or(u64::MAX);
        let most_epochs = if self.model.objective().is_adversarial() { u64::MAX } else { last_step };
        let most_epochs = self.epochs.unwrap_or(u64::MAX).min(most_epochs);
        for optimizer in
            std::iter::once(&mut config.common.optimizer).chain(&mut config.common.bias_optimizer)
        {
            let changes_rate = optimizer.drop_factor != Some(1.0);
            optimizer.drops.retain(|drop| drop.0 < most_epochs as f64 && changes_rate);
            optimizer.drop_steps.retain(|&drop| drop < last_step && changes_rate);
            optimizer.drop_factor = optimizer.drop_factor.filter(|_| optimizer.has_drops());
            if optimizer.warmup_steps >= Some(last_step) {
                (optimizer.cosine_end, optimizer.final_share) = (None, None);
            }
        }
        config.master_weights &= idle.reason(&["master_weights"]).is_none();
        let mut table = config.to_table()?;
        let is_label = |key: &str| ["name", "variant", "checkpoint_minutes"].contains(&key);
        retain_leaves(&mut table, &|path, _| {
            let is_idle = path != ["master_weights"] && idle.reason(path).is_some();
            !(RULES.contains(&path[0]) || is_label(path[0]) || is_idle)
        });
        Ok(Essence(table, outcome))
    }
}
