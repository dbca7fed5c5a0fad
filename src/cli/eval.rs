//! `flextrain eval`: a trained network's metrics.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use flextrain::internal::config::{Purpose, Settings};
use flextrain::internal::models::{KINDS, Pretrained};
use flextrain::internal::support::error::{Stop, usage};
use flextrain::internal::train::evaluate::{Evaluated, evaluate_pretrained, evaluate_run, is_run};
use serde_json::{Map, Number, Value};

use super::flags::{self, Data, Machine, Numerics, Products};
use super::print;

const EXAMPLES: &str = "\
Settings that no flag names are the run's own. --format and --preset also set aside its rounding, scaling and
rules for roles, layers and products. A network from elsewhere is evaluated in float32
unless --format says otherwise.

Examples:
  flextrain eval runs/short                      in the run's own format
  flextrain eval runs/short --format flex16+5    with weights and activations in another
  flextrain eval net.onnx --data val --format flex16+5 --classes LOC_synset_mapping.txt
  flextrain eval openai-community/gpt2 --data wiki.txt --format bfloat16";

/// The help of a flag whose default is whatever the run had.
fn as_in_the_run(flag: clap::Arg) -> clap::Arg {
    let help = flag.get_help().map(ToString::to_string).unwrap_or_default();
    match help.split_once("[default:") {
        Some((meaning, _)) if !["threads", "device"].contains(&flag.get_id().as_str()) => {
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

    /// Print a JSON object instead of a CSV row
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    numerics: Numerics,
    #[command(flatten)]
    products: Products,
    #[command(flatten)]
    data: Data,
    #[command(flatten)]
    machine: Machine,
}

/// The model, and its setting, for a network that was trained elsewhere.
fn pretrained_at(path: &Path, flags: &Settings) -> Option<(&'static str, &'static Pretrained)> {
    // Without data, a path that leads nowhere is more likely a mistyped run than a name on the hub.
    let may_be_pretrained =
        !is_run(path) && (path.exists() || path.extension().is_some() || flags.has("data"));
    KINDS.into_iter().find_map(|kind| {
        let pretrained = kind.pretrained.as_ref()?;
        (may_be_pretrained && (pretrained.recognizes)(path)).then_some((kind.name, pretrained))
    })
}

fn evaluate(path: &Path, flags: Settings) -> Result<Evaluated> {
    let Some((model, pretrained)) = pretrained_at(path, &flags) else { return evaluate_run(path, flags) };
    ensure!(!flags.has("model"), usage("the network names the model, so --set cannot"));
    let mut settings = Settings::parse(pretrained.evaluation_settings)?;
    settings.set("model", model);
    settings.set(pretrained.key, flags::path_text(path)?);
    settings.set("format", "float32");
    evaluate_pretrained(&settings.under(flags).resolve_for(Purpose::Evaluation)?)
}

fn as_csv(cells: Vec<(&str, String)>) -> Result<String> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record(cells.iter().map(|(name, _)| name))?;
    writer.write_record(cells.iter().map(|(_, cell)| cell))?;
    Ok(String::from_utf8(writer.into_inner()?)?)
}

fn as_json(cells: Vec<(&str, String)>) -> String {
    let field = |(name, cell): (&str, String)| match name {
        "format" | "status" => (name.into(), cell.into()),
        _ => (name.into(), cell.parse::<Number>().map_or(Value::Null, Value::Number)),
    };
    format!("{}\n", Value::Object(Map::from_iter(cells.into_iter().map(field))))
}

pub fn run(args: Args) -> Result<()> {
    let flags = flags::settings(&[&args.numerics, &args.products, &args.data, &args.machine])?;
    let Evaluated { cells, divergence } = evaluate(&args.network, flags)?;
    print(if args.json { as_json(cells) } else { as_csv(cells)? })?;
    divergence.map_or(Ok(()), |cause| Err(Stop::Diverged(cause).into()))
}
