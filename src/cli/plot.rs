//! `flextrain plot`: figures and a report from run folders.

use std::path::PathBuf;

use anyhow::Result;
use flextrain::internal::report;
use flextrain::internal::support::note;

use super::baseline::BaselineFlag;

const EXAMPLES: &str = "\
Examples:
  flextrain plot runs/quickstart                     a sweep, into runs/quickstart/plots
  flextrain plot runs/a runs/b --out comparison      two runs side by side
  flextrain plot runs/gpt --baseline bfloat16        differences from another format
  flextrain plot runs/mlp --sites 'fc1.*'            traces and histograms of one layer";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Folders of runs or sweeps, finished or not
    #[arg(required = true, value_name = "RUN_OR_SWEEP_DIR")]
    dirs: Vec<PathBuf>,

    /// Where the figures and report.html go [default: plots in the one folder given, else ./plots]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,

    /// Sites to draw traces and histograms of, with * and ? as wildcards; may be repeated
    /// [default: one layer's weights, activations, updates and deltas]
    #[arg(long, value_name = "PATTERN", value_delimiter = ',')]
    sites: Vec<String>,

    /// Leave titles and captions out of the figures, for a paper that has its own
    #[arg(long)]
    bare: bool,

    #[command(flatten)]
    baseline: BaselineFlag,
}

pub fn run(args: Args) -> Result<()> {
    let out = args.out.unwrap_or_else(|| report::usual_folder(&args.dirs));
    let options = report::Options { sites: args.sites, is_bare: args.bare, ..args.baseline.options() };
    let table = report::write_report(&args.dirs, &out, &options)?;
    super::print(table)?;
    note(format_args!("wrote {} and its figures", out.join("report.html").display()));
    Ok(())
}
