//! `flextrain sweep`: one run for each combination in a config's `[sweep]` table, then the report.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};

use super::flags::{self, Training};
use super::{ReaderLeft, print};
use crate::config::{Settings, sweep};
use crate::report;
use crate::support::error::Stop;
use crate::support::{interrupt, note};
use crate::train::Existing;
use crate::train::sweep::{check_folder, check_machine, intention, run_all};

const EXAMPLES: &str = "\
Examples:
  flextrain sweep quickstart                  three formats on generated images, in minutes
  flextrain sweep paper-resnet --dry-run      list the runs
  flextrain sweep my.toml --jobs 4            four at a time, sharing the cores
  flextrain sweep my.toml --shard 2/8         this machine's eighth of the runs

The same command again skips the finished runs and resumes the others.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// A TOML file, or the name of a built-in config
    config: String,

    /// The sweep's folder, with a folder for each run inside [default: runs/CONFIG]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,

    /// Runs at a time; they divide the threads among them
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=1024))]
    jobs: u16,

    /// Take only every Nth run, starting from the Ith; I counts from 1
    #[arg(long, value_name = "I/N", default_value = "1/1", value_parser = parse_shard, hide_default_value = true)]
    shard: (usize, usize),

    /// List the runs and what would be done with each
    #[arg(long)]
    dry_run: bool,

    /// Start every run again, finished or not
    #[arg(long)]
    overwrite: bool,

    /// As --overwrite, but resume the runs that this job number has already started again
    #[arg(long, value_name = "JOB", conflicts_with = "overwrite")]
    overwrite_once: Option<u64>,

    /// What a sweep does anyway
    #[arg(long, hide = true, conflicts_with_all = ["overwrite", "overwrite_once"])]
    resume: bool,

    #[command(flatten)]
    training: Training,
}

fn parse_shard(typed: &str) -> Result<(usize, usize), String> {
    let numbers = typed
        .split_once('/')
        .and_then(|(index, count)| index.trim().parse().ok().zip(count.trim().parse().ok()));
    numbers
        .filter(|&(index, count)| 1 <= index && index <= count)
        .ok_or("write I/N with I from 1 to N, such as 2/8".into())
}

pub fn run(args: Args) -> Result<()> {
    let out = args
        .out
        .unwrap_or_else(|| Path::new("runs").join(Path::new(&args.config).file_stem().unwrap_or_default()));
    let mut file = Settings::load(&args.config)?;
    for run in std::fs::read_dir(&out).into_iter().flatten().flatten() {
        file = file.with_spare_copies_in(&run.path());
    }
    let members = sweep::expand(file, &flags::settings(&[&args.training])?)?;
    let total = members.len();
    let (index, shards) = args.shard;
    let members: Vec<_> = members.into_iter().skip(index - 1).step_by(shards).collect();
    let existing = match args.overwrite_once {
        Some(job) => Existing::OverwriteOnce(job),
        None if args.overwrite => Existing::Overwrite,
        None => Existing::Resume,
    };
    check_machine(&members, args.jobs.into())?;
    if args.dry_run {
        let line = |member: &sweep::Member| {
            format!("{}\t{}\n", out.join(&member.folder).display(), intention(&out, member, existing))
        };
        return print(members.iter().map(line).collect::<String>());
    }
    if members.is_empty() {
        note(format_args!("the sweep has {total} runs, which leaves none for shard {index} of {shards}"));
        return Ok(());
    }
    check_folder(&out, &members, existing)?;
    let failures = run_all(&out, &members, args.jobs.into(), existing, report::write_curves);
    let again = if args.overwrite { "the same command without --overwrite" } else { "the same command" };
    if interrupt::check().is_err() {
        return Err(Stop::Interrupted(format!("{again} goes on with {}", out.display())).into());
    }
    report::write_summary(&out)?;
    let table = report::write_report(std::slice::from_ref(&out), &out)?;
    // The report holds the table too, so a lost terminal or a closed pipe leaves the exit status to the runs.
    if let Err(error) = print(table)
        && !error.is::<ReaderLeft>()
    {
        note(format_args!("warning: {error:#}"));
    }
    note(format_args!("wrote summary.csv, report.html and the figures in {}", out.display()));
    let Some(first) = failures.first() else { return Ok(()) };
    bail!(
        "{} of {} runs failed, and {again} tries them again once the cause is mended. The first: {first}",
        failures.len(),
        members.len()
    )
}
