//! Finding the site to blame when a format ruins a network.
//!
//! Statistics cannot tell it: GPT-2's output layer is cast with no more noise than its other layers, and still does most
//! of the harm. So one batch is scored again and again, with parts of the network put back in float32.

use anyhow::Result;

use super::rounded::{self, Part, Rounded};
use super::{TrainedNetwork, score};
use crate::config::Config;
use crate::engine::Engine;
use crate::format::Format;
use crate::nn::Sites;
use crate::quant::{Cast, LayerRule, OperandKind, ProductRule, Role, Rule};
use crate::support::note;
use crate::train::divergence::untrained_loss;
use crate::train::tasks::TaskData;

/// A result has collapsed if its loss has gone this share of the way from float32's to an untrained network's.
const COLLAPSE_SHARE: f64 = 0.2;
/// If every site has this signal-to-noise ratio, about eight bits, no collapse is looked for.
const HARMLESS_DECIBELS: f64 = 48.0;
/// A layer is to blame if it alone undoes this share of a collapse.
const BLAME_SHARE: f64 = 0.25;

impl Rounded {
    fn site(&self) -> String {
        let tensor = match self.part {
            Part::Stored(Role::Activation) => "output",
            Part::Stored(Role::Norm) => "gamma",
            Part::Stored(_) => "weight",
            Part::Operand(OperandKind::Weight) => "forward.weight",
            Part::Operand(_) => "forward.input",
        };
        format!("{}.{tensor}", self.layer)
    }

    /// The rule that leaves it in float32.
    fn exemption(&self) -> LayerRule {
        let uncast = Some(Box::new(ProductRule { format: Some(Cast::None), ..ProductRule::default() }));
        let with_any_sums = ProductRule { accumulator: Some(Default::default()), ..ProductRule::default() };
        let products = match self.part {
            Part::Operand(OperandKind::Weight) => ProductRule { weight: uncast, ..with_any_sums },
            Part::Operand(_) => ProductRule { input: uncast, ..with_any_sums },
            Part::Stored(_) => with_any_sums,
        };
        let mut rule = Rule { products: Some(products), ..Rule::default() };
        if let Part::Stored(role) = self.part {
            (rule.format, rule.roles) = (Some(Format::FLOAT32), Some(vec![role]));
        }
        LayerRule { pattern: self.layer.clone(), rule }
    }
}

/// The flags that leave these parts of one layer in float32.
fn flags_for(parts: &[Rounded]) -> String {
    let flag = |part: &Rounded| {
        let setting =
            if matches!(part.part, Part::Operand(_)) { "products.format=none" } else { "format=float32" };
        format!("--set 'layers.{}.{setting}'", part.layer.replace('\'', "'\\''"))
    };
    let mut flags = Vec::from_iter(parts.iter().map(flag));
    flags.dedup();
    flags.join(" ")
}

struct Probe<'a> {
    network: &'a TrainedNetwork,
    config: &'a Config,
    engine: &'a dyn Engine,
    data: &'a TaskData,
}

impl Probe<'_> {
    /// The first batch's loss with the parts of these `layers` in float32. It is infinite if that diverges.
    fn loss_without(&self, layers: &[&[Rounded]]) -> Result<f64> {
        let mut config = self.config.clone();
        config.log.count_every = 0;
        config.layers.extend(layers.iter().copied().flatten().map(Rounded::exemption));
        if layers.len() > 1 {
            // Layers that are not listed, such as attention's products, may now get float32 too.
            config.products.accumulator = None;
        }
        let trainer = self.network.load(&config, self.engine, self.data)?;
        let loss = score(&trainer, self.engine, 1)?.metrics.val_loss;
        Ok(loss.filter(|loss| loss.is_finite()).unwrap_or(f64::INFINITY))
    }

    /// The one of `candidates` without which the loss is lowest, and that loss.
    fn best_of<'a>(
        &self,
        candidates: impl IntoIterator<Item = &'a [Rounded]>,
    ) -> Result<Option<(&'a [Rounded], f64)>> {
        let scored = candidates.into_iter().map(|parts| Ok((parts, self.loss_without(&[parts])?)));
        Ok(scored.collect::<Result<Vec<_>>>()?.into_iter().min_by(|a, b| a.1.total_cmp(&b.1)))
    }

    /// Halves the `layers` until one is left, and keeps each time the half that does more harm.
    fn bisect<'a>(&self, mut layers: &[&'a [Rounded]]) -> Result<&'a [Rounded]> {
        while layers.len() > 1 {
            let (early, late) = layers.split_at(layers.len() / 2);
            layers = if self.loss_without(early)? < self.loss_without(late)? { early } else { late };
        }
        Ok(layers[0])
    }
}

/// A warning that names the site to blame, if the evaluation with these `sites` and this `loss` has collapsed.
pub fn explain_collapse(
    network: &TrainedNetwork,
    config: &Config,
    engine: &dyn Engine,
    data: &TaskData,
    sites: &Sites,
    loss: f64,
) -> Result<Option<String>> {
    let Some(untrained) = untrained_loss(config, data.classes()) else { return Ok(None) };
    let is_noisy =
        sites.collect(|site| site.state.tally.noise.snr_db()).iter().any(|&ratio| ratio < HARMLESS_DECIBELS);
    if !is_noisy || loss < COLLAPSE_SHARE * untrained {
        return Ok(None);
    }
    let all = rounded::all(config, data.classes())?;
    let layers = Vec::from_iter(all.chunk_by(|a, b| a.layer == b.layer));
    let (Some(&first), Some(&last)) = (layers.first(), layers.last()) else { return Ok(None) };
    let probe = Probe { network, config, engine, data };
    let (as_given, in_float32) = (probe.loss_without(&[])?, probe.loss_without(&layers)?);
    let harm = as_given - in_float32;
    // A network that has hardly learnt has nothing to lose.
    let learnt = untrained - in_float32;
    if learnt < COLLAPSE_SHARE * untrained || harm < COLLAPSE_SHARE * learnt {
        return Ok(None);
    }

    note("the result has collapsed; looking for the site to blame");
    let verdict = format!(
        "the result has collapsed: the first batch's loss is {as_given:.3}, and {in_float32:.3} with nothing rounded"
    );
    // Much small harm in one half can hide a large one in the other, and the ends are the usual suspects.
    let Some((layer, without_layer)) = probe.best_of([probe.bisect(&layers)?, first, last])? else {
        return Ok(None);
    };
    let Some(([part], without_site)) = probe.best_of(layer.chunks(1))? else { return Ok(None) };
    let (site, name) = (part.site(), &part.layer);
    Ok(Some(match as_given - without_layer >= BLAME_SHARE * harm {
        true => format!(
            "{verdict}. The site to blame is {site}, in {}: without its rounding the loss is {without_site:.3}, and \
             without any in {name} {without_layer:.3}. Try {}",
            part.format,
            flags_for(layer)
        ),
        false => format!(
            "{verdict}. The harm is spread over the layers. The worst site found is {site}, and without any rounding in \
             {name} the loss is still {without_layer:.3}"
        ),
    }))
}
