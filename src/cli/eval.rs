//! `flextrain eval`: a trained network's metrics.

use std::path::PathBuf;

use anyhow::Result;
use serde_json::{Map, Number, Value};

use super::flags::{self, Data, Machine, Numerics};
use super::print;
use crate::train::evaluate::evaluate;

const EXAMPLES: &str = "\
Examples:
  flextrain eval runs/resnet_float32_seed0                      in the run's own format
  flextrain eval runs/resnet_float32_seed0 --format flex16+5    with weights and activations in another";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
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
