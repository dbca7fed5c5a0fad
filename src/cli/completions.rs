//! `flextrain completions`: a script that completes commands and flags.

use anyhow::Result;
use clap::CommandFactory;

use super::{Cli, print};

const EXAMPLES: &str = "\
Examples:
  source <(flextrain completions bash)
  flextrain completions zsh > ~/.zfunc/_flextrain
  flextrain completions fish > ~/.config/fish/completions/flextrain.fish";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    shell: clap_complete::Shell,
}

pub fn run(args: Args) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut Cli::command(), "flextrain", &mut script);
    print(String::from_utf8(script)?)
}
