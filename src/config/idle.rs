//! Settings that were changed but have no effect. A sweep may share them among runs, so they only warn.

use anyhow::Result;

use super::{Config, Settings};
use crate::nn::{Architecture, LossScaling, LossScalingMode, Optimizer};
use crate::quant::{Autoflex, Delayed, Dfxp, Policy};

impl Config {
    /// A warning for each table that this run ignores.
    pub fn idle_settings(&self, architectures: &[Architecture]) -> Result<Vec<String>> {
        let plan = self.plan();
        let tensors = architectures.iter().flat_map(|net| net.roles()).chain(self.outer_layers());
        let product_layers = self.product_layers(architectures);
        let stored = tensors.map(|(layer, role)| plan.choose(layer, role));
        let cast = plan.cast_operands(&product_layers).into_iter().map(|operand| operand.choice);
        let policies: Vec<_> = stored.chain(cast).filter_map(|choice| choice.policy).collect();
        let tables = [
            ("autoflex", self.autoflex != Autoflex::default(), Policy::Autoflex(self.autoflex)),
            ("dfxp", self.dfxp != Dfxp::default(), Policy::Dfxp(self.dfxp)),
            ("delayed", self.delayed != Delayed::default(), Policy::Delayed(self.delayed)),
        ];
        let idle = tables.into_iter().filter(|(_, changed, policy)| *changed && !policies.contains(policy));
        let mut warnings: Vec<_> = idle
            .map(|(name, ..)| format!("`[{name}]` has no effect, since no tensor has `scaling = \"{name}\"`"))
            .collect();
        if self.loss_scaling.mode == LossScalingMode::Off && self.loss_scaling != LossScaling::default() {
            warnings
                .push("`[loss_scaling]` has no effect until its `mode` is `constant` or `dynamic`".into());
        }
        if self.leaves_biases_behind() {
            warnings.push(
                "`[optimizer]` and --lr have no effect on the biases, which follow `[bias_optimizer]`".into(),
            );
        }
        if self.log.accumulator_bits && !self.logs_integer_sums(architectures)? {
            warnings.push(
                "`log.accumulator_bits` has no effect, since no product has two integer operands".into(),
            );
        }
        if let Some((epochs, late)) =
            self.epochs.zip(self.keep_checkpoints.iter().max()).filter(|(epochs, late)| *late > epochs)
        {
            warnings
                .push(format!("`keep_checkpoints` lists epoch {late}, and the run ends with epoch {epochs}"));
        }
        warnings.extend(plan.idle_product_settings(&product_layers));
        Ok(warnings)
    }

    /// Whether the method, the rate or its schedule was changed from the recipe's, but not for the biases.
    fn leaves_biases_behind(&self) -> bool {
        let recipe =
            self.bias_optimizer.as_ref().and_then(|_| Settings::parse(self.kind.recipe).ok()?.resolve().ok());
        let outline = |optimizer: &Optimizer| {
            (optimizer.method, optimizer.learning_rate, optimizer.warmup_steps, optimizer.cosine_end)
        };
        recipe.is_some_and(|recipe| {
            self.bias_optimizer == recipe.bias_optimizer
                && outline(&self.optimizer) != outline(&recipe.optimizer)
        })
    }

    /// A warning if `[input]` seems to be written for another range of pixel values.
    pub fn doubt_about_input(&self) -> Option<&'static str> {
        self.input.as_ref()?.seems_meant_for_unit_range().then_some(
            "`input.mean` and `input.divisor` apply to bytes from 0 to 255; multiply torchvision's mean and std by 255",
        )
    }
}
