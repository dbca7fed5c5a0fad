//! `flextrain narrow`: the narrowest formats and accumulator that train.

use std::path::Path;

use anyhow::Result;
use flextrain::Existing;
use flextrain::internal::config::sweep::{Member, folder_name};
use flextrain::internal::narrowing::{Narrowing, Request, Waiting};
use flextrain::internal::report;
use flextrain::internal::support::error::Stop;
use flextrain::internal::support::note;
use flextrain::internal::train::sweep::is_over;
use indicatif::HumanDuration;

use super::baseline::BaselineFlag;
use super::batch::Batch;
use super::print;
use super::subject::{Subject, Trials};

const EXAMPLES: &str = "\
It starts from the formats that you give, and bisects the width of each role and then the accumulator's. It checks what it
found on seeds that the search did not use.

Examples:
  flextrain narrow resnet --depth 20 --epochs 2 --format flex16+5 --search roles
  flextrain narrow gpt --format bfloat16 --max-steps 500 --tolerance 0.02 --jobs 4
  flextrain narrow mlp --search weight,accumulator --dry-run      only the cost and the next round's runs
  flextrain narrow resnet --from runs/a/checkpoint-82.safetensors --epochs 84

The same command again skips the finished runs and resumes the others.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(flatten)]
    subject: Subject,
    /// How far behind the baseline a run may end: in points of error, or in the loss or FID [default: the seeds' noise]
    #[arg(long, value_name = "GAP", help_heading = None, allow_negative_numbers = true)]
    tolerance: Option<f64>,
    /// Go on to each layer that has a product
    #[arg(long, help_heading = None)]
    by_layer: bool,
    /// Search only these: a role, `roles` for all of them, or `accumulator`, whose runs are slow [default: all]
    #[arg(long, value_name = "PARTS", value_delimiter = ',', help_heading = None)]
    search: Vec<String>,
    #[command(flatten)]
    batch: Batch,
    #[command(flatten)]
    baseline: BaselineFlag,
}

fn say_cost(narrowing: &Narrowing) -> Result<()> {
    let grid = narrowing.grid_runs();
    let grid = if grid < 1e6 { grid.to_string() } else { format!("{:.0e}", grid.min(f64::MAX)) };
    let time = match narrowing.usual_time() {
        // The settings as given may diverge in their first steps, or be refused for a benchmark.
        Err(error) if matches!(Stop::within(&error), Some(Stop::Diverged(_) | Stop::Usage(_))) => {
            String::new()
        }
        time => format!(" One after another, they take about {} here.", HumanDuration(time?)),
    };
    note(format_args!(
        "The whole search makes about {} runs, where a grid has {grid}.{time}",
        narrowing.usual_runs()
    ));
    Ok(())
}

pub fn run(mut args: Args) -> Result<()> {
    let Trials { settings, flags, devices } = args.subject.trials(args.batch.out.as_deref())?;
    let request = Request {
        baseline: args.baseline.name,
        tolerance: args.tolerance,
        only: args.search,
        is_by_layer: args.by_layer,
    };
    let narrowing = Narrowing::plan(settings, flags, &request)?;
    let given = narrowing.given();
    let name =
        format!("narrow_{}_{}", given.name.as_deref().unwrap_or(given.kind.name), given.numerics_name());
    let out = args.batch.out.clone().unwrap_or_else(|| Path::new("runs").join(folder_name(&name)));
    report::check_narrowing_folder(&out)?;

    let batch = args.batch.overwriting_once();
    let mut has_said_cost = false;
    let mut run_round = |members: &[Member]| -> Result<()> {
        let is_round_over = |existing| members.iter().all(|member| is_over(&out, member, existing));
        if is_round_over(batch.existing()) {
            return Ok(());
        }
        if !std::mem::replace(&mut has_said_cost, true) {
            say_cost(&narrowing)?;
        }
        let outcome = batch.run(&out, members, &devices)?.ok_or(Waiting)?;
        batch.check(&outcome)?;
        if is_round_over(Existing::Resume) { Ok(()) } else { Err(Waiting.into()) }
    };
    match narrowing.run(&out, &mut run_round) {
        Err(error) if error.is::<Waiting>() => note(error),
        findings => {
            print(findings?)?;
            note(format_args!("wrote narrowest.toml, narrow.csv and report.html in {}", out.display()));
        }
    }
    Ok(())
}
