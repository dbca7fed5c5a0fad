//! Refusing settings that cannot work, before any data is read.

use anyhow::{Context, Result, ensure};

use super::{Common, Config, Device, EngineKind, Purpose};
use crate::format::Rounding;
use crate::metrics::fid::check_dims;
use crate::models::Input;
use crate::nn::{LossScalingMode, Method, Optimizer};
use crate::quant::{Cast, LogOptions, OperandKind, Role, Workload};
use crate::support::ranges::{count, not_negative, positive, within};

const MAX_THREADS: usize = 1024;

fn check_optimizer(table: &str, optimizer: &Optimizer) -> Result<()> {
    let key = |name: &str| format!("{table}.{name}");
    let Optimizer { method, learning_rate, momentum, weight_decay, rho, epsilon, drop_factor, .. } =
        *optimizer;
    not_negative(&key("learning_rate"), learning_rate)?;
    within(&key("momentum"), momentum.unwrap_or(0.0), 0.0, 1.0)?;
    within(&key("rho"), rho.unwrap_or(0.0), 0.0, 1.0)?;
    not_negative(&key("weight_decay"), weight_decay.unwrap_or(0.0))?;
    positive(&key("epsilon"), epsilon.unwrap_or(1.0))?;
    optimizer.drops.iter().try_for_each(|drop| not_negative(&key("drops"), drop.0))?;
    not_negative(&key("drop_factor"), drop_factor.unwrap_or(1.0))?;
    ensure!(!optimizer.has_drops() || drop_factor.is_some(), "`{table}.drops` needs a `{table}.drop_factor`");
    not_negative(&key("clip_norm"), optimizer.clip_norm.unwrap_or(0.0))?;
    within(&key("final_share"), optimizer.final_share.unwrap_or(0.0), 0.0, 1.0)?;
    let warmup_steps = optimizer.warmup_steps.unwrap_or(0);
    ensure!(
        optimizer.cosine_end.is_none_or(|end| end == 0 || end > warmup_steps),
        "`{table}.cosine_end` must lie after the {warmup_steps} steps of `{table}.warmup_steps`, or be 0 for no cosine"
    );
    if method == Method::Adamw {
        for (name, beta) in [("beta1", optimizer.beta1.or(momentum)), ("beta2", optimizer.beta2)] {
            let beta = beta.unwrap_or(0.0);
            ensure!(
                (0.0..1.0).contains(&beta),
                "`{table}.{name}` is {beta}, but must be at least 0 and below 1"
            );
        }
    }
    if method == Method::Rmsprop {
        ensure!(rho.is_some() && epsilon.is_some(), "rmsprop needs `{table}.rho` and `{table}.epsilon`");
        let unused = momentum.unwrap_or(0.0) + weight_decay.unwrap_or(0.0);
        ensure!(unused == 0.0, "rmsprop has neither momentum nor weight decay: set both to 0 in `{table}`");
    }
    Ok(())
}

impl Common {
    pub(super) fn validate(&self) -> Result<()> {
        count("epochs", self.epochs)?;
        count("max_steps", self.max_steps)?;
        count("eval_every", self.eval_every)?;
        count("log.statistics_every", self.log.statistics_every)?;
        count("log.dump_step", self.log.dump_step)?;
        count("keep_checkpoints", self.keep_checkpoints.iter().copied().min())?;
        count("batch_size", self.batch_size as u64)?;
        count("train_limit", self.train_limit.map(|limit| limit as u64))?;
        count("eval_limit", self.eval_limit.map(|limit| limit as u64))?;
        within("threads", self.threads.unwrap_or(1), 1, MAX_THREADS)?;
        within("checkpoint_minutes", self.checkpoint_minutes, 0.0, 1e6)?;
        ensure!(
            self.device == Device::Cpu || self.engine == EngineKind::Cpu,
            "the candle engine runs only on the CPU, and `device` is {}; give --engine cpu, or --device cpu",
            self.device
        );
        if let Some((block, other)) = self.format.block().zip(self.products.format) {
            ensure!(
                other == Cast::To(self.format),
                "`format` is {block}, which sets `products.format`, and that is also set to {other}; give the stored \
                 tensors' format, such as float32, as `format`"
            );
        }
        self.input.iter().try_for_each(Input::check)?;
        ensure!(
            self.bias_optimizer.iter().all(|optimizer| optimizer.clip_norm.is_none()),
            "all gradients are clipped together: set `optimizer.clip_norm`, not `bias_optimizer.clip_norm`"
        );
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
        count("loss_scaling.interval", self.loss_scaling.interval)?;
        if let Some(fid) = &self.fid {
            within("fid.samples", fid.samples, 2, 100_000_000)?;
            within("fid.real_samples", fid.real_samples, 2, 100_000_000)?;
            fid.dims.map_or(Ok(()), check_dims).context("in `fid.dims`")?;
        }
        Ok(())
    }
}

impl Config {
    /// Checks the settings that name layers, sites or roles.
    pub(super) fn check_against_networks(&self, purpose: Purpose) -> Result<()> {
        let rescales = self.optimizer.rescale_momentum == Some(true);
        ensure!(
            !(rescales && self.model.objective().is_adversarial()),
            "`optimizer.rescale_momentum` is for networks that are updated once in each step, unlike a GAN's; leave it out"
        );
        let architectures = self.architectures(self.model.usual_classes())?;
        let work = self.workload(purpose, &architectures);
        self.rules().check(&work)?;
        self.check_loss_scaling(&work)?;
        self.check_uses()
    }

    fn check_loss_scaling(&self, Workload { tensors, products, .. }: &Workload) -> Result<()> {
        if self.loss_scaling.mode != LossScalingMode::Dynamic {
            return Ok(());
        }
        let plan = self.rules();
        let backward =
            tensors.iter().filter(|tensor| matches!(tensor.1, Role::Delta | Role::Gradient | Role::Norm));
        let stored = backward.map(|&(layer, role)| (layer, plan.choose(layer, role)));
        // A block with an infinity becomes NaN, so a block format hides none.
        let operands = plan.cast_operands(products).into_iter();
        let cast = operands
            .filter(|operand| operand.id.operand == OperandKind::Delta && operand.choice.block.is_none());
        for (layer, choice) in stored.chain(cast.map(|operand| (operand.layer, operand.choice))) {
            ensure!(
                choice.format.grid().overflow.is_some() && choice.rounding != Rounding::TowardZero,
                "dynamic loss scaling backs off when a gradient is not finite, and {} saturates instead in \
                 {layer}; use `loss_scaling.mode = \"constant\"`",
                choice.format
            );
        }
        Ok(())
    }

    /// Checks what follows the `@` in a pattern of sites.
    fn check_uses(&self) -> Result<()> {
        for pattern in self.log.trace.iter().chain(self.log.histograms.iter().flatten()) {
            let Some((_, usage)) = pattern.split_once('@') else { continue };
            let known = ["fake", "real", "generator"].iter().any(|known| LogOptions::matches(usage, known));
            ensure!(
                known && self.model.objective().is_adversarial(),
                "`{pattern}` in `[log]`: only the critic's sites have uses, which are @fake, @real and @generator"
            );
        }
        Ok(())
    }
}
