//! `flextrain eval`: a trained network's metrics.

use std::path::PathBuf;

use anyhow::Result;
use serde_json::{Map, Number, Value};

use super::flags::{self, Data, Machine, Numerics};
use super::print;
use crate::train::evaluate::evaluate;

const EXAMPLES: &str = "\
Settings that no flag names are the run's own. --format also sets aside its rounding, scaling and
rules for roles and layers.

Examples:
  flextrain eval runs/short                      in the run's own format
  flextrain eval runs/short --format flex16+5    with weights and activations in another";

/// The help of a flag whose default is whatever the run had.
fn as_in_the_run(flag: clap::Arg) -> clap::Arg {
    let help = flag.get_help().map(ToString::to_string).unwrap_or_default();
    match help.split_once("[default:") {
        Some((meaning, _)) if flag.get_id() != "threads" => {
            flag.help(format!("{meaning}[default: the run's]"))
        }
        _ => flag,
    }
}

#[derive(clap::Args)]
#[command(after_help = EXAMPLES, mut_args = as_in_the_run)]
pub struct Args {
    /// The folder of a run; nothing in it is changed
    run_dir: PathBuf,

    /// Print a JSON object instead of a CSV row
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    numerics: Numerics,
    #[command(flatten)]
    data: Data,
    #[command(flatten)]
    machine: Machine,
}

pub fn run(args: Args) -> Result<()> {
    let cells = evaluate(&args.run_dir, flags::settings(&[&args.numerics, &args.data, &args.machine])?)?;
    if !args.json {
        let (names, values): (Vec<_>, Vec<_>) = cells.into_iter().unzip();
        return print(format!("{}\n{}\n", names.join(","), values.join(",")));
    }
    let field = |(name, cell): (&str, String)| match name {
        "format" => (name.into(), cell.into()),
        _ => (name.into(), cell.parse::<Number>().map_or(Value::Null, Value::Number)),
    };
    print(format!("{}\n", Value::Object(Map::from_iter(cells.into_iter().map(field)))))
}
