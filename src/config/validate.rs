//! Refusing settings that cannot work, before any data is read.

use anyhow::{Context, Result, ensure};

use super::{Config, EngineKind};
use crate::format::Rounding;
use crate::metrics::fid::check_dims;
use crate::nn::{Architecture, LossScalingMode, Method, Optimizer};
use crate::quant::{Role, Watch};
use crate::support::suggestion;

const MAX_DEPTH: usize = 100_001;
const MAX_WIDTH: usize = 1 << 20;
const MAX_THREADS: usize = 1024;

fn within<T: PartialOrd + std::fmt::Display>(key: &str, value: T, low: T, high: T) -> Result<()> {
    ensure!(low <= value && value <= high, "`{key}` is {value}, but must be from {low} to {high}");
    Ok(())
}

fn count(key: &str, value: impl Into<Option<u64>>) -> Result<()> {
    value.into().map_or(Ok(()), |value| within(key, value, 1, 1_000_000_000_000))
}

fn positive(key: &str, value: f64) -> Result<()> {
    ensure!(
        value > 0.0 && value <= f32::MAX.into(),
        "`{key}` is {value}, but must be a finite number above 0"
    );
    Ok(())
}

fn not_negative(key: &str, value: f64) -> Result<()> {
    ensure!(
        value >= 0.0 && value <= f32::MAX.into(),
        "`{key}` is {value}, but must be a finite number, 0 or more"
    );
    Ok(())
}

fn check_optimizer(table: &str, optimizer: &Optimizer) -> Result<()> {
    let key = |name: &str| format!("{table}.{name}");
    let Optimizer { method, learning_rate, momentum, weight_decay, rho, epsilon, drop_factor, .. } =
        *optimizer;
    not_negative(&key("learning_rate"), learning_rate)?;
    within(&key("momentum"), momentum.unwrap_or(0.0), 0.0, 1.0)?;
    within(&key("rho"), rho.unwrap_or(0.0), 0.0, 1.0)?;
    not_negative(&key("weight_decay"), weight_decay.unwrap_or(0.0))?;
    positive(&key("epsilon"), epsilon.unwrap_or(1.0))?;
    not_negative(&key("drop_factor"), drop_factor.unwrap_or(1.0))?;
    ensure!(
        optimizer.drops.is_empty() || drop_factor.is_some(),
        "`{table}.drops` needs a `{table}.drop_factor`"
    );
    if method == Method::Rmsprop {
        ensure!(rho.is_some() && epsilon.is_some(), "rmsprop needs `{table}.rho` and `{table}.epsilon`");
        let unused = momentum.unwrap_or(0.0) + weight_decay.unwrap_or(0.0);
        ensure!(unused == 0.0, "rmsprop has neither momentum nor weight decay: set both to 0 in `{table}`");
    }
    Ok(())
}

impl Config {
    pub(super) fn validate(&self) -> Result<()> {
        self.check_general()?;
        self.check_model()?;
        let architectures = self.architectures(self.model.classes())?;
        let tensors: Vec<_> =
            architectures.iter().flat_map(Architecture::roles).chain(self.outer_layers()).collect();
        self.plan().check(&tensors)?;
        self.check_loss_scaling(&tensors)?;
        self.check_patterns(&architectures)
    }

    fn check_general(&self) -> Result<()> {
        count("epochs", self.epochs)?;
        count("max_steps", self.max_steps)?;
        count("eval_every", self.eval_every)?;
        count("log.dump_step", self.log.dump_step)?;
        count("batch_size", self.batch_size as u64)?;
        count("train_limit", self.train_limit.map(|limit| limit as u64))?;
        count("eval_limit", self.eval_limit.map(|limit| limit as u64))?;
        within("threads", self.threads.unwrap_or(1), 1, MAX_THREADS)?;
        within("checkpoint_minutes", self.checkpoint_minutes, 0.0, 1e6)?;
        ensure!(!self.data.is_empty(), "`data` is empty: give a path, or `synthetic`");
        ensure!(
            self.engine == EngineKind::Candle || self.device == "cpu",
            "the cpu engine cannot run on the device `{}`: use `--engine candle`",
            self.device
        );
        positive("input.divisor", self.input.divisor)?;
        self.input.mean.iter().try_for_each(|&mean| within("input.mean", mean, 0.0, 255.0))?;
        check_optimizer("optimizer", &self.optimizer)?;
        self.bias_optimizer.iter().try_for_each(|optimizer| check_optimizer("bias_optimizer", optimizer))?;
        positive("autoflex.alpha", self.autoflex.alpha)?;
        not_negative("autoflex.beta", self.autoflex.beta)?;
        not_negative("autoflex.gamma", self.autoflex.gamma.unwrap_or(0.0))?;
        within("autoflex.window", self.autoflex.window, 1, 4096)?;
        within("delayed.window", self.delayed.window, 1, 4096)?;
        within("delayed.margin", self.delayed.margin, 0, 32)?;
        count("dfxp.interval", self.dfxp.interval)?;
        within("dfxp.max_overflow", self.dfxp.max_overflow, 0.0, 1.0)?;
        positive("loss_scaling.scale", self.loss_scaling.scale)?;
        count("loss_scaling.interval", self.loss_scaling.interval)
    }

    fn check_model(&self) -> Result<()> {
        if let (Some(depth), Some(resnet)) = (self.depth, &self.resnet) {
            within("depth", depth, 11, MAX_DEPTH)?;
            let below = depth - (depth - 2) % 9;
            ensure!(
                depth == below,
                "`depth` is {depth}, but must be 9n + 2, such as {below} or {}",
                below + 9
            );
            within("resnet.width", resnet.width, 1, MAX_WIDTH)?;
            positive("resnet.norm_epsilon", resnet.norm_epsilon)?;
            within("resnet.calibration_share", resnet.calibration_share, 0.0, 1.0)?;
            ensure!(self.batch_size > 1, "`batch_size` is 1, but batch norm on the logits needs at least 2");
        }
        if let Some(alexnet) = &self.alexnet {
            alexnet
                .outputs
                .iter()
                .try_for_each(|&outputs| within("alexnet.outputs", outputs, 1, MAX_WIDTH))?;
            alexnet
                .weight_deviations
                .iter()
                .try_for_each(|&each| not_negative("alexnet.weight_deviations", each))?;
            alexnet.biases.iter().try_for_each(|&bias| within("alexnet.biases", bias, -1e6, 1e6))?;
            within("alexnet.keep", alexnet.keep, 0.0, 1.0)?;
        }
        if let Some(mlp) = &self.mlp {
            within("mlp.hidden", mlp.hidden, 1, MAX_WIDTH)?;
            not_negative("mlp.weight_range", mlp.weight_range)?;
        }
        if let (Some(wgan), Some(fid)) = (&self.wgan, &self.fid) {
            within("wgan.width", wgan.width, 1, MAX_WIDTH)?;
            within("wgan.noise_size", wgan.noise_size, 1, MAX_WIDTH)?;
            within("wgan.extra_layers", wgan.extra_layers, 0, 10_000)?;
            not_negative("wgan.weight_deviation", wgan.weight_deviation)?;
            within("wgan.leak", wgan.leak, 0.0, 1.0)?;
            positive("wgan.norm_epsilon", wgan.norm_epsilon)?;
            positive("wgan.clip", wgan.clip)?;
            count("wgan.critic_steps", wgan.critic_steps)?;
            count("wgan.long_critic_steps", wgan.long_critic_steps)?;
            within("fid.samples", fid.samples, 2, 100_000_000)?;
            within("fid.real_samples", fid.real_samples, 2, 100_000_000)?;
            fid.dims.map_or(Ok(()), check_dims).context("in `fid.dims`")?;
        }
        Ok(())
    }

    fn check_loss_scaling(&self, tensors: &[(&str, Role)]) -> Result<()> {
        if self.loss_scaling.mode != LossScalingMode::Dynamic {
            return Ok(());
        }
        let plan = self.plan();
        for &(layer, role) in
            tensors.iter().filter(|tensor| matches!(tensor.1, Role::Delta | Role::Gradient | Role::Norm))
        {
            let choice = plan.choose(layer, role);
            ensure!(
                choice.format.grid().overflow.is_some() && choice.rounding != Rounding::TowardZero,
                "dynamic loss scaling backs off when a gradient is not finite, and {} saturates instead in \
                 {layer}; use `loss_scaling.mode = \"constant\"`",
                choice.format
            );
        }
        Ok(())
    }

    fn check_patterns(&self, architectures: &[Architecture]) -> Result<()> {
        let trace = self.log.trace.iter().map(|pattern| ("log.trace", pattern));
        for (key, pattern) in
            trace.chain(self.log.histograms.iter().flatten().map(|pattern| ("log.histograms", pattern)))
        {
            let names = |(layer, tensors): (&str, Vec<String>)| {
                Vec::from_iter(tensors.iter().map(|tensor| format!("{layer}.{tensor}")))
            };
            let sites: Vec<String> = self.sites(architectures).into_iter().flat_map(names).collect();
            let site = pattern.split('@').next().unwrap_or(pattern);
            if let Some((_, usage)) = pattern.split_once('@') {
                let known = ["fake", "real", "generator"].iter().any(|known| Watch::matches(usage, known));
                ensure!(
                    known && self.wgan.is_some(),
                    "`{pattern}` in `{key}`: only the critic's sites have uses, which are @fake, @real and @generator"
                );
            }
            ensure!(
                sites.iter().any(|name| Watch::matches(site, name)),
                "`{pattern}` in `{key}` matches no site (`--layers` lists the layers){}",
                suggestion(pattern, &sites)
            );
        }
        Ok(())
    }
}
