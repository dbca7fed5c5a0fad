//! `flextrain sweep`: one run for each combination in a config's `[sweep]` table, then the report.

use anyhow::Result;
use flextrain::internal::batch;

use super::baseline::BaselineFlag;
use super::batch::Batch;
use super::flags::{self, Training};

const EXAMPLES: &str = "\
Examples:
  flextrain sweep quickstart                  four formats on generated images, in a minute or so
  flextrain sweep resnet --format float32,flex16+5 --seed 0,1,2
  flextrain sweep paper-resnet --dry-run      list the runs
  flextrain sweep my.toml --jobs 4            four at a time, sharing the cores
  flextrain sweep my.toml --jobs 4 --device cuda:0,cuda:1
                                              two at a time on each of two GPUs
  flextrain sweep my.toml --shard 2/8         this machine's eighth of the runs

Flags for numerics, --seed, --lr, --depth and --batch-size take lists with commas.
The same command again skips the finished runs and resumes the others.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// A TOML file, or the name of a built-in config
    config: String,

    #[command(flatten)]
    batch: Batch,
    #[command(flatten)]
    baseline: BaselineFlag,
    #[command(flatten)]
    training: Training,
}

pub fn run(mut args: Args) -> Result<()> {
    let devices = args.training.take_device_list()?;
    let out = args.batch.out.clone().unwrap_or_else(|| batch::usual_folder(&args.config));
    let members = batch::members_of(&args.config, &flags::settings(&[&args.training])?, &out)?;
    let options = args.baseline.options_for(&members)?;
    let Some(outcome) = args.batch.run(&out, &members, &devices)? else { return Ok(()) };
    let table = batch::write_results(&out, &members, &options)?;
    args.batch.finish(
        outcome,
        table,
        format!("wrote summary.csv, table.tex, report.html and the figures in {}", out.display()),
    )
}
