//! `flextrain run`, and what it shares with the models' commands: one training run.

use std::path::PathBuf;

use anyhow::Result;
use flextrain::internal::batch;
use flextrain::internal::config::Settings;
use flextrain::{Existing, Run};

use super::flags::{self, Training};
use super::process::MONITOR;
use super::{layers, print};

pub const RUN_EXAMPLES: &str = "\
Examples:
  flextrain run my.toml --seed 3
  flextrain run autoflex                         one of `flextrain configs`
  flextrain run runs/a/config.toml --out runs/b  repeat a run";

#[derive(clap::Args)]
pub struct Args {
    /// The run's folder [default: runs/MODEL_FORMAT_seedN]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,

    /// Go on from the folder's checkpoint, or start if it has none
    #[arg(long)]
    resume: bool,

    /// Replace the run that the folder holds
    #[arg(long, conflicts_with = "resume")]
    overwrite: bool,

    /// As --overwrite, but resume the run if this job number has already started it again
    #[arg(long, value_name = "JOB", conflicts_with_all = ["resume", "overwrite"])]
    overwrite_once: Option<u64>,

    /// List the layers, and the format, rounding and policy of each site and operand; do not train. A pattern such as
    /// 'block1.*' lists only those that match
    #[arg(long, value_name = "PATTERN", num_args = 0..=1, default_missing_value = "*")]
    layers: Option<String>,

    #[command(flatten)]
    training: Training,
}

#[derive(clap::Args)]
pub struct RunArgs {
    /// A TOML file, or the name of a built-in config
    config: String,

    #[command(flatten)]
    args: Args,
}

impl Args {
    pub fn flags(&self) -> Result<Settings> {
        flags::settings(&[&self.training])
    }

    fn existing(&self) -> Existing {
        match self.overwrite_once {
            Some(job) => Existing::OverwriteOnce(job),
            None if self.resume => Existing::Resume,
            None if self.overwrite => Existing::Overwrite,
            None => Existing::Refuse,
        }
    }
}

pub fn run_model(flags: Settings, args: Args) -> Result<()> {
    start(Run::new(flags.into(), args.out.as_deref(), args.existing(), &MONITOR)?, &args)
}

pub fn run_config(RunArgs { config, args }: RunArgs) -> Result<()> {
    let settings = if args.layers.is_some() {
        let mut file = Settings::load_or_model(&config)?;
        file.remove("sweep");
        file.under(args.flags()?)
    } else {
        batch::one_run_of(&config, args.flags()?)?
    };
    start(Run::from_config(settings.into(), args.out.as_deref(), args.existing(), &MONITOR)?, &args)
}

fn start(run: Run, args: &Args) -> Result<()> {
    match &args.layers {
        Some(pattern) => print(layers::describe(run.config(), pattern)?),
        None => Ok(run.train()?),
    }
}
