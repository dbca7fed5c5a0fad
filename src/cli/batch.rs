//! What `sweep`, `diagnose` and `narrow` share: running many runs in one folder.

use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use anyhow::{Result, bail};
use flextrain::Existing;
use flextrain::internal::batch;
use flextrain::internal::config::Device;
use flextrain::internal::config::sweep::Member;
use flextrain::internal::support::error::Stop;
use flextrain::internal::support::{interrupt, note};
use flextrain::internal::train::sweep::{Sharing, check_machine, intention, is_over};

use super::{ReaderLeft, print};

#[derive(clap::Args)]
pub struct Batch {
    /// The folder, with a folder for each run inside [default: one in runs/, named after the config]
    #[arg(long, value_name = "DIR")]
    pub out: Option<PathBuf>,

    /// Runs at a time; they divide the threads among them, and share the GPUs [default: 1 for each --device]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    jobs: Option<u16>,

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
}

fn parse_shard(typed: &str) -> Result<(usize, usize), String> {
    let numbers = typed
        .split_once('/')
        .and_then(|(index, count)| index.trim().parse().ok().zip(count.trim().parse().ok()));
    numbers
        .filter(|&(index, count)| 1 <= index && index <= count)
        .ok_or("write I/N with I from 1 to N, such as 2/8".into())
}

/// The runs of a batch, once they have all had their turn.
pub struct Outcome {
    runs: usize,
    /// The cause of each failure.
    pub failures: Vec<String>,
}

impl Batch {
    /// For several rounds in one folder. `--overwrite` then spares what an earlier one of them made.
    pub fn overwriting_once(self) -> Self {
        let own_job = UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
        Self { overwrite_once: self.overwrite_once.or(self.overwrite.then_some(own_job)), ..self }
    }

    pub fn existing(&self) -> Existing {
        match self.overwrite_once {
            Some(job) => Existing::OverwriteOnce(job),
            None if self.overwrite => Existing::Overwrite,
            None => Existing::Resume,
        }
    }

    /// The command that goes on with the batch.
    fn again(&self) -> &'static str {
        if self.overwrite { "the same command without --overwrite" } else { "the same command" }
    }

    fn shard_of(&self, members: &[Member]) -> Vec<Member> {
        let (index, shards) = self.shard;
        members.iter().skip(index - 1).step_by(shards).cloned().collect()
    }

    /// How many runs this shard still has to make.
    pub fn runs_left(&self, out: &Path, members: &[Member]) -> usize {
        self.shard_of(members).iter().filter(|member| !is_over(out, member, self.existing())).count()
    }

    /// Runs this shard's members, spread over the `devices` if any are listed. There is no outcome after a dry run, or if the shard has none.
    pub fn run(&self, out: &Path, all_members: &[Member], devices: &[Device]) -> Result<Option<Outcome>> {
        let members = self.shard_of(all_members);
        let existing = self.existing();
        let sharing = Sharing { jobs: self.jobs.map_or(devices.len().max(1), usize::from), devices };
        check_machine(&members, sharing)?;
        if self.dry_run {
            let line = |member: &Member| {
                format!("{}\t{}\n", out.join(&member.folder).display(), intention(out, member, existing))
            };
            return print(members.iter().map(line).collect::<String>()).map(|()| None);
        }
        if members.is_empty() {
            let (index, shards) = self.shard;
            note(format_args!(
                "the sweep has {} runs, which leaves none for shard {index} of {shards}",
                all_members.len()
            ));
            return Ok(None);
        }
        let failures = batch::run(out, all_members, &members, sharing, existing)?;
        if interrupt::check().is_err() {
            return Err(Stop::Interrupted(format!("{} goes on with {}", self.again(), out.display())).into());
        }
        Ok(Some(Outcome { runs: members.len(), failures }))
    }

    /// Prints the `result` and says which files were `written`. It is an error if any run failed.
    pub fn finish(&self, outcome: Outcome, result: String, written: String) -> Result<()> {
        // The files hold the result too, so a lost terminal or a closed pipe leaves the exit status to the runs.
        if let Err(error) = print(result)
            && !error.is::<ReaderLeft>()
        {
            note(format_args!("warning: {error:#}"));
        }
        note(written);
        self.check(&outcome)
    }

    /// It is an error if any run failed.
    pub fn check(&self, outcome: &Outcome) -> Result<()> {
        let Some(first) = outcome.failures.first() else { return Ok(()) };
        bail!(
            "{} of {} runs failed, and {} tries them again once the cause is fixed. The first: {first}",
            outcome.failures.len(),
            outcome.runs,
            self.again()
        )
    }
}
