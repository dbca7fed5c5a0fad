//! `flextrain diagnose`: why a format fails, and what fixes it.

use std::path::{Path, PathBuf};

use anyhow::Result;
use flextrain::Existing;
use flextrain::internal::config::diagnosis::{Diagnosis, TrialKind};
use flextrain::internal::config::sweep::{Member, folder_name};
use flextrain::internal::config::{numerics_name, stored_table};
use flextrain::internal::report;
use flextrain::internal::support::error::Stop;
use flextrain::internal::support::note;
use flextrain::internal::train::cost;
use flextrain::internal::train::sweep::is_over;
use indicatif::HumanDuration;

use super::baseline::BaselineFlag;
use super::batch::Batch;
use super::subject::{Subject, Trials};

const EXAMPLES: &str = "\
It trains the baseline, with the settings as given, with each role or product alone in float32, and with each usual
remedy that applies. With one seed, the baseline runs with two more, to tell a difference from noise.

Examples:
  flextrain diagnose resnet --depth 20 --epochs 2 --format flex8+5
  flextrain diagnose gpt --preset nvfp4 --max-steps 500 --seed 0,1,2 --jobs 4
  flextrain diagnose my.toml --dry-run                                 only the cost and the runs
  flextrain diagnose resnet --from runs/a/checkpoint-82.safetensors --epochs 84

The same command again skips the finished runs and resumes the others.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(flatten)]
    subject: Subject,
    #[command(flatten)]
    batch: Batch,
    #[command(flatten)]
    baseline: BaselineFlag,
}

fn default_folder(diagnosis: &Diagnosis) -> PathBuf {
    let given = diagnosis.given();
    let name = given.name.as_deref().unwrap_or(given.kind.name);
    let [folder, former] = [given.numerics_name(), given.former_numerics_name()]
        .map(|numerics| Path::new("runs").join(folder_name(&format!("diagnose_{name}_{numerics}"))));
    // A diagnosis that an earlier release began stays in its folder.
    let stored =
        std::fs::read_to_string(former.join(&diagnosis.trials[1].runs[0].folder).join("config.toml"));
    let has_begun_there = stored.is_ok_and(|text| {
        stored_table(&text).is_ok_and(|table| numerics_name(&table) == given.numerics_name())
    });
    if has_begun_there && !folder.exists() { former } else { folder }
}

/// Says how many runs there are, and about how long those that are left will take.
fn say_cost(diagnosis: &Diagnosis, runs: usize, runs_left: usize) -> Result<()> {
    let count = |kind| diagnosis.trials.iter().filter(|trial| trial.kind == kind).count();
    let mut text = format!(
        "{runs} runs: {}, the settings as given, {} roles or products, and {} remedies",
        diagnosis.trials[0].name,
        count(TrialKind::Role),
        count(TrialKind::Remedy)
    );
    if runs_left > 0 {
        let of_baseline = cost::estimate(diagnosis.baseline())?;
        // The settings as given may diverge in their first steps, or be refused for a benchmark.
        let of_given = match cost::estimate(diagnosis.given()) {
            Err(error) if matches!(Stop::within(&error), Some(Stop::Diverged(_) | Stop::Usage(_))) => {
                of_baseline
            }
            outcome => outcome?,
        };
        let time = HumanDuration(of_baseline.max(of_given).mul_f64(runs_left as f64));
        text += &format!(". The {runs_left} to make here take about {time}");
    }
    note(text);
    Ok(())
}

pub fn run(mut args: Args) -> Result<()> {
    let Trials { settings, flags, devices } = args.subject.trials(args.batch.out.as_deref())?;
    let diagnosis = Diagnosis::plan(settings, &flags, args.baseline.name.as_deref())?;
    let out = args.batch.out.clone().unwrap_or_else(|| default_folder(&diagnosis));

    let members: Vec<Member> = diagnosis.members();
    report::check_diagnosis_folder(&out)?;
    say_cost(&diagnosis, members.len(), args.batch.runs_left(&out, &members))?;
    let Some(outcome) = args.batch.run(&out, &members, &devices)? else { return Ok(()) };
    let others_left = members.iter().filter(|member| !is_over(&out, member, Existing::Resume)).count();
    if others_left > outcome.failures.len() {
        let waiting = format!(
            "{others_left} runs are not over yet; once they are, the same command gives the diagnosis"
        );
        return args.batch.finish(outcome, String::new(), waiting);
    }
    report::write_summary(&out, &members)?;
    let findings = report::write_diagnosis(&out, &diagnosis)?;
    args.batch.finish(
        outcome,
        findings,
        format!("wrote diagnosis.csv, diagnosis.svg and report.html in {}", out.display()),
    )
}
