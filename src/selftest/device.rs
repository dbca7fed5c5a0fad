//! The short check with which a run on a GPU begins, so that a device's fault is not recorded as a format's.

use std::collections::BTreeMap;

use anyhow::{Context, Result};

use super::{compare, kernels};
use crate::config::Config;
use crate::engine::Engine;
use crate::engine::cpu::{self, Isa};
use crate::format::Format;
use crate::train;

/// The formats in which a run stores or casts whole tensors, by name. Blocks are cast on the host.
fn formats_of(config: &Config) -> Result<BTreeMap<String, Format>> {
    let rules = config.plan();
    let architectures = config.architectures(config.model.usual_classes())?;
    let mut formats = Vec::new();
    for list in config.sites(&architectures) {
        formats.extend(list.tensors.iter().map(|&(_, role)| rules.choose(list.layer, role).format));
    }
    let operands = rules.cast_operands(&config.product_layers(&architectures));
    formats.extend(operands.iter().map(|operand| operand.choice.format));
    Ok(formats.into_iter().map(|format| (format.to_string(), format)).collect())
}

/// Fails unless `candidate` rounds to the run's formats, and multiplies, as the tuned engine does.
pub(super) fn check_formats(config: &Config, candidate: &dyn Engine) -> Result<()> {
    let reference = cpu::engine(Isa::Auto).context("this processor has no tuned engine")?;
    let cases = kernels::device_cases(formats_of(config)?.into_values());
    for outcome in compare(&cases, &*reference, candidate) {
        outcome.result.with_context(|| {
            format!(
                "{} fails the selftest of {}, so its fault could pass for the format's. Use --device cpu",
                candidate.describe(),
                outcome.name
            )
        })?;
    }
    Ok(())
}

/// Checks the device of each of these runs that is not on the CPU.
pub fn check_device<'a>(configs: impl IntoIterator<Item = &'a Config>) -> Result<()> {
    let mut on_devices = configs.into_iter().filter(|config| config.device != "cpu");
    on_devices.try_for_each(|config| check_formats(config, &*train::engine(config)?))
}
