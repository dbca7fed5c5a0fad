//! `flextrain eval`: a trained network's metrics.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use serde_json::{Map, Number, Value};

use super::flags::{self, Data, Machine, Numerics};
use super::{model, print};
use crate::config::Settings;
use crate::models::KINDS;
use crate::support::error::usage;
use crate::train::evaluate::{Row, evaluate_file, evaluate_run};

const EXAMPLES: &str = "\
Settings that no flag names are the run's own. --format also sets aside its rounding, scaling and
rules for roles and layers. An ONNX file is evaluated in float32 unless --format says otherwise.

Examples:
  flextrain eval runs/short                      in the run's own format
  flextrain eval runs/short --format flex16+5    with weights and activations in another
  flextrain eval net.onnx --data val --format flex16+5 --classes LOC_synset_mapping.txt";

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
    /// The folder of a run, in which nothing is changed, or an ONNX file
    #[arg(value_name = "RUN_DIR|FILE")]
    network: PathBuf,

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

/// A file is taken for a model's, unless it is one of a run's own.
fn evaluate(path: &Path, flags: Settings) -> Result<Row> {
    let mut kinds = KINDS.into_iter().filter(|kind| kind.file.is_some());
    let has_ending = |name: &str| path.extension().is_some_and(|ending| ending.eq_ignore_ascii_case(name));
    let is_other_file = path.is_file() && !has_ending("safetensors") && !has_ending("toml");
    let Some(kind) = kinds.find(|kind| !path.is_dir() && (has_ending(kind.name) || is_other_file)) else {
        return evaluate_run(path, flags);
    };
    ensure!(!flags.has("model"), usage("the file names the model, so --set cannot"));
    let mut settings = model::naming(kind, Some(path))?;
    settings.set("format", "float32");
    evaluate_file(&settings.under(flags).resolve()?)
}

pub fn run(args: Args) -> Result<()> {
    let cells = evaluate(&args.network, flags::settings(&[&args.numerics, &args.data, &args.machine])?)?;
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
