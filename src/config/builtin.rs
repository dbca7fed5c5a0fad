//! The files of configs/, built into the binary.

use anyhow::Result;

use crate::models::KINDS;
use crate::support::error::usage;
use crate::support::suggestion;

macro_rules! configs {
    ($($name:literal),* $(,)?) => {
        &[$(($name, include_str!(concat!("../../configs/", $name, ".toml")))),*]
    };
}

/// The configs other than the models' recipes.
const EXPERIMENTS: &[(&str, &str)] = configs![
    "quickstart",
    "paper-resnet",
    "paper-alexnet",
    "paper-wgan",
    "autoflex",
    "mantissa-width",
    "exponent-width",
    "policies",
    "formats-16-bit",
    "formats-8-bit",
    "gpt-formats",
    "presets-gpt",
    "presets-resnet",
    "accumulator-width",
    "accumulator-fp8",
];

/// Each name with its text. A model's recipe has the model's name.
pub fn built_in_configs() -> impl Iterator<Item = (&'static str, &'static str)> {
    let for_pretrained = KINDS.into_iter().filter_map(|kind| kind.pretrained.as_ref()?.recipe);
    KINDS
        .into_iter()
        .map(|kind| (kind.name, kind.recipe))
        .chain(for_pretrained)
        .chain(EXPERIMENTS.iter().copied())
}

/// The text of a built-in config.
pub fn built_in(name: &str) -> Result<&'static str> {
    let bare = name.strip_suffix(".toml").unwrap_or(name);
    built_in_configs().find(|&(known, _)| known == bare).map(|(_, text)| text).ok_or_else(|| {
        let hint = suggestion(bare, built_in_configs().map(|(known, _)| known));
        usage(format!("{name} is neither a config file nor one that `flextrain configs` lists{hint}"))
    })
}
