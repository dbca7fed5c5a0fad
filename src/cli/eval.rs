//! `flextrain eval`: a trained network's metrics.

use std::path::{Path, PathBuf};

use anyhow::Result;
use flextrain::internal::config::Purpose;
use flextrain::internal::config::sweep::{self, Member};
use flextrain::internal::report;
use flextrain::internal::support::error::Stop;
use flextrain::internal::support::note;
use flextrain::internal::train::evaluate::{Evaluated, TrainedNetwork, check_folder};
use serde_json::{Map, Number, Value};

use super::baseline::BaselineFlag;
use super::flags::{self, Data, Machine, Numerics, Products};
use super::print;

const EXAMPLES: &str = "\
Settings that no flag names are the run's own. --format and --preset also set aside its rounding, scaling and
rules for roles, layers and products. A network from elsewhere is evaluated in float32
unless --format says otherwise. Flags for numerics take lists with commas.

Examples:
  flextrain eval runs/short                      in the run's own format
  flextrain eval runs/short --format flex16+5    with weights and activations in another
  flextrain eval net.onnx --data val --format flex16+5 --classes LOC_synset_mapping.txt
  flextrain eval openai-community/gpt2 --data wiki.txt --format bfloat16
  flextrain eval runs/short --format float32,mxfp8,nvfp4 --out compared    a table, figures and a report";

/// The help of a flag whose default is whatever the run had.
fn as_in_the_run(flag: clap::Arg) -> clap::Arg {
    let help = flag.get_help().map(ToString::to_string).unwrap_or_default();
    match help.split_once("[default:") {
        Some((meaning, _)) if !["threads", "device", "name"].contains(&flag.get_id().as_str()) => {
            flag.help(format!("{meaning}[default: the run's]"))
        }
        _ => flag,
    }
}

#[derive(clap::Args)]
#[command(after_help = EXAMPLES, mut_args = as_in_the_run)]
pub struct Args {
    /// The folder of a run, in which nothing is changed; an ONNX file; or a GPT-2's folder or name on the hub
    #[arg(value_name = "RUN_DIR|FILE|GPT2")]
    network: PathBuf,

    /// Print a JSON object on a line for each evaluation, instead of CSV rows or a table
    #[arg(long)]
    json: bool,

    /// Write a sweep's folder, with each site's statistics, figures and a report, and print its table
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,

    /// Replace other evaluations that --out holds under the same names
    #[arg(long, requires = "out")]
    overwrite: bool,

    #[command(flatten)]
    baseline: BaselineFlag,
    #[command(flatten)]
    numerics: Numerics,
    #[command(flatten)]
    products: Products,
    #[command(flatten)]
    data: Data,
    #[command(flatten)]
    machine: Machine,
}

fn as_csv(all: &[Evaluated]) -> Result<String> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record(all[0].cells.iter().map(|(name, _)| name))?;
    for Evaluated { cells, .. } in all {
        writer.write_record(cells.iter().map(|(_, cell)| cell))?;
    }
    Ok(String::from_utf8(writer.into_inner()?)?)
}

fn as_json(Evaluated { cells, .. }: &Evaluated) -> String {
    let field = |&(name, ref cell): &(&str, String)| match name {
        "format" | "status" | "run" => (name.into(), cell.as_str().into()),
        _ => (name.into(), cell.parse::<Number>().map_or(Value::Null, Value::Number)),
    };
    format!("{}\n", Value::Object(Map::from_iter(cells.iter().map(field))))
}

fn evaluate_all(network: &TrainedNetwork, members: &[Member], out: Option<&Path>) -> Result<Vec<Evaluated>> {
    let evaluate = |(index, member): (usize, &Member)| {
        note(format_args!("[{}/{}] {}", index + 1, members.len(), member.folder));
        let mut evaluated =
            network.evaluate(&member.config, out.map(|out| out.join(&member.folder)).as_deref())?;
        evaluated
            .divergence
            .iter()
            .for_each(|cause| note(format_args!("{}: diverged: {cause}", member.folder)));
        evaluated.cells.push(("run", member.folder.clone()));
        Ok(evaluated)
    };
    members.iter().enumerate().map(evaluate).collect()
}

impl Args {
    fn print_rows(&self, all: &[Evaluated]) -> Result<()> {
        print(if self.json { all.iter().map(as_json).collect() } else { as_csv(all)? })
    }

    /// Evaluates the `members` into `out`, and writes their report.
    fn compare(&self, network: &TrainedNetwork, members: &[Member], out: &Path) -> Result<()> {
        let options = self.baseline.options_for(members)?;
        report::check_sweep_folder(out, members)?;
        for Member { folder, config } in members {
            check_folder(&out.join(folder), network, config, self.overwrite)?;
        }
        let all = evaluate_all(network, members, Some(out))?;
        report::write_summary(out, members)?;
        let table = report::write_report(&[out.to_owned()], out, &options)?;
        if self.json { self.print_rows(&all) } else { print(table) }
    }
}

pub fn run(args: Args) -> Result<()> {
    let flags = flags::settings(&[&args.numerics, &args.products, &args.data, &args.machine])?;
    let network = TrainedNetwork::open(flags::path_text(&args.network)?, &flags)?;
    let settings = network.settings.clone();
    if args.out.is_none() && args.baseline.name.is_none() && !sweep::has_lists(&flags) {
        let evaluated = network.evaluate(&settings.under(flags).resolve_for(Purpose::Evaluation)?, None)?;
        args.print_rows(std::slice::from_ref(&evaluated))?;
        return evaluated.divergence.map_or(Ok(()), |cause| Err(Stop::Diverged(cause).into()));
    }
    // As in a sweep, diverging is a result here, and no failure.
    let members = sweep::expand_for(Purpose::Evaluation, settings, &flags)?;
    match &args.out {
        Some(out) => {
            args.compare(&network, &members, out)?;
            note(format_args!(
                "wrote summary.csv, table.tex, report.html and the figures in {}",
                out.display()
            ));
            Ok(())
        }
        None if args.baseline.name.is_some() => args.compare(&network, &members, tempfile::tempdir()?.path()),
        None => args.print_rows(&evaluate_all(&network, &members, None)?),
    }
}
