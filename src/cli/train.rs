//! `flextrain run`, and what it shares with the models' commands: one training run.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use super::flags::{self, Training};
use super::{layers, print};
use crate::config::{Config, Settings};
use crate::models::ModelKind;
use crate::report;
use crate::support::error::usage;
use crate::support::note;
use crate::train::{self, Existing, Job};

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

    /// List the layers, and the format, rounding and policy of each site and operand; do not train
    #[arg(long)]
    layers: bool,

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

    fn existing_in(&self, folder: &Path) -> Existing {
        match self.overwrite_once {
            Some(job) => Existing::OverwriteOnce(job).in_folder(folder),
            None if self.resume => Existing::Resume,
            None if self.overwrite => Existing::Overwrite,
            None => Existing::Refuse,
        }
    }

    fn folder(&self, settings: &Settings) -> Result<PathBuf> {
        self.out.clone().map_or_else(|| settings.clone().default_folder(), Ok)
    }
}

pub fn run_model(kind: &ModelKind, mut flags: Settings, args: Args) -> Result<()> {
    let with_parent = train::with_parent_settings(flags.clone(), &Settings::default())?;
    let folder = args.folder(&with_parent)?;
    let stored =
        if args.existing_in(&folder) == Existing::Resume { train::stored_config(&folder)? } else { None };
    if stored.is_none() {
        flags = with_parent;
    }
    // A resumed run keeps the settings that the flags do not mention.
    let mut settings = match stored {
        Some(stored) if stored.kind.name == kind.name => Settings::of(&stored)?,
        _ => Settings::default(),
    };
    settings.remove("threads");
    kind.pretrained.iter().for_each(|pretrained| flags.recall_missing_path(pretrained.key, &settings));
    flags.recall_missing_path("from", &settings);
    start(&settings.under(flags).resolve()?, &folder, &args)
}

pub fn run_config(RunArgs { config, args }: RunArgs) -> Result<()> {
    let mut file = Settings::load_or_model(&config)?;
    if file.remove("sweep").is_some() && !args.layers {
        // The table would have no effect, and the run would have a format that nobody named.
        ensure!(
            ["format", "preset"].into_iter().any(|key| args.flags().is_ok_and(|flags| flags.has(key))),
            usage(format!(
                "{config} has a [sweep] table: `flextrain sweep {config}` makes its runs. For one run without that \
                 table, name its --format or --preset"
            ))
        );
        note("note: this is one run, without the [sweep] table");
    }
    let settings = train::with_parent_settings(file.under(args.flags()?), &Settings::default())?;
    let folder = args.folder(&settings)?;
    let settings = if args.existing_in(&folder) == Existing::Resume {
        settings.with_spare_copies_in(&folder)
    } else {
        settings
    };
    start(&settings.resolve()?, &folder, &args)
}

fn start(config: &Config, folder: &Path, args: &Args) -> Result<()> {
    if args.layers {
        return print(layers::describe(config)?);
    }
    report::check_run_folder(folder)?;
    let existing = args.existing_in(folder);
    let label = config.title();
    train::run(&Job {
        config,
        folder,
        existing,
        is_in_sweep: false,
        parent_copy: None,
        label,
        draw: report::write_curves,
    })
}
