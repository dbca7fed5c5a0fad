//! The files of configs/, built into the binary.

use anyhow::Result;

use crate::support::error::usage;
use crate::support::suggestion;

macro_rules! configs {
    ($($name:literal),* $(,)?) => {
        &[$(($name, include_str!(concat!("../../configs/", $name, ".toml")))),*]
    };
}

/// Each name with its text. A model's recipe has the model's name.
pub const BUILT_IN: &[(&str, &str)] = configs![
    "resnet",
    "alexnet",
    "wgan",
    "mlp",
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
];

/// The text of a built-in config.
pub fn built_in(name: &str) -> Result<&'static str> {
    let bare = name.strip_suffix(".toml").unwrap_or(name);
    BUILT_IN.iter().find(|config| config.0 == bare).map(|config| config.1).ok_or_else(|| {
        let hint = suggestion(bare, BUILT_IN.iter().map(|config| config.0));
        usage(format!("{name} is neither a config file nor one that `flextrain configs` lists{hint}"))
    })
}
