//! `flextrain configs`: the configs that are built in.

use anyhow::Result;
use flextrain::internal::config::{built_in, built_in_configs};

use super::print;

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  flextrain configs\n  flextrain configs policies > my.toml")]
pub struct Args {
    /// Print this config, as a start for one of your own
    name: Option<String>,
}

pub fn run(args: Args) -> Result<()> {
    let summary = |(name, text): (&str, &str)| {
        format!("{name:<19}{}\n", text.lines().next().unwrap_or_default().trim_start_matches("# "))
    };
    match args.name {
        Some(name) => print(built_in(&name)?),
        None => print(built_in_configs().map(summary).collect::<String>()),
    }
}
