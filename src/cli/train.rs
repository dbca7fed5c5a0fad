//! `flextrain resnet`, `alexnet`, `wgan`, `mlp` and `run`: one training run.

use std::fmt::Write;
use std::path::PathBuf;

use anyhow::Result;

use super::flags::{self, Training};
use super::print;
use crate::config::{Config, Model, Settings};
use crate::report;
use crate::support::error::usage;
use crate::support::note;
use crate::train::{self, Existing, Job};

pub const RESNET_EXAMPLES: &str = "\
Examples:
  flextrain resnet --format flex16+5                         the paper's run
  flextrain resnet --data synthetic --depth 11 --epochs 4    a small one that needs no data
  flextrain resnet --depth 20 --epochs 2 --set optimizer.drops=1 --out runs/short
  flextrain resnet --out runs/short --resume --epochs 3      go on for one more epoch";

pub const ALEXNET_EXAMPLES: &str = "\
Examples:
  flextrain alexnet --data /datasets/imagenet --format float16
  flextrain alexnet --data synthetic --batch-size 32 --max-steps 20";

pub const WGAN_EXAMPLES: &str = "\
Examples:
  flextrain wgan --data bedroom_train_lmdb --format flex16+5
  flextrain wgan --data cifar10 --set wgan.width=16 --set wgan.extra_layers=0 --epochs 5
  flextrain wgan --data synthetic --max-steps 1 --set wgan.long_critic_steps=5 --no-fid";

pub const MLP_EXAMPLES: &str = "\
Examples:
  flextrain mlp --trace 'fc1.*'                  record Autoflex at work
  flextrain mlp --data synthetic --format flex8+5";

pub const RUN_EXAMPLES: &str = "\
Examples:
  flextrain run my.toml --seed 3
  flextrain run autoflex                         one of `flextrain configs`
  flextrain run runs/a/config.toml --out runs/b  repeat a run";

#[derive(clap::Args)]
pub struct Args {
    /// The run's folder [default: runs/MODEL_FORMAT_seedN]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,

    /// Go on from the folder's checkpoint, or start if it has none
    #[arg(long)]
    resume: bool,

    /// Replace the run that the folder holds
    #[arg(long, conflicts_with = "resume")]
    overwrite: bool,

    /// List the layers with their shapes and sites, and do not train
    #[arg(long)]
    layers: bool,

    #[command(flatten)]
    training: Training,
}

#[derive(clap::Args)]
pub struct RunArgs {
    /// A TOML file, or the name of a built-in config
    config: String,

    #[command(flatten)]
    args: Args,
}

pub fn run_model(model: Model, args: Args) -> Result<()> {
    let mut flags = flags::settings(&[&args.training])?;
    if flags.has("model") {
        return Err(usage("the command names the model, so --set cannot; use `flextrain run` with a config"));
    }
    flags.set("model", model.to_string());
    let config = flags.clone().resolve();
    // A resumed run keeps the settings that the flags do not mention.
    let folder = args.out.clone().or_else(|| config.as_ref().ok().map(default_folder));
    let stored = folder.as_deref().filter(|_| args.resume).map(train::stored_config).transpose()?.flatten();
    match stored.filter(|stored| stored.model == model) {
        Some(stored) => {
            let mut settings = Settings::of(&stored)?;
            settings.remove("threads");
            start(&settings.under(flags).resolve()?, Args { out: folder, ..args })
        }
        None => start(&config?, args),
    }
}

pub fn run_config(RunArgs { config, args }: RunArgs) -> Result<()> {
    let mut file = Settings::load(&config)?;
    if file.remove("sweep").is_some() {
        note(format_args!(
            "note: this is one run, without the [sweep] table; `flextrain sweep {config}` runs them all"
        ));
    }
    start(&file.under(flags::settings(&[&args.training])?).resolve()?, args)
}

fn default_folder(config: &Config) -> PathBuf {
    let name = config.name.clone().unwrap_or_else(|| config.model.to_string());
    PathBuf::from("runs")
        .join(crate::config::sweep::folder_name(&format!("{name}_{}_seed{}", config.format, config.seed)))
}

fn list_layers(config: &Config) -> Result<()> {
    let architectures = config.architectures(config.model.classes())?;
    let shapes = architectures.iter().flat_map(|net| net.layers.iter().zip(&net.shapes[1..]));
    let shapes = shapes.map(|(layer, [height, width, channels])| {
        (layer.name.as_str(), format!("{height}x{width}x{channels}"))
    });
    let (sites, mut table) =
        (config.sites(&architectures), format!("{:<28}{:<12}sites\n", "layer", "output"));
    let layers = config.outer_layers().into_iter().map(|(name, _)| (name, String::new())).chain(shapes);
    for ((name, shape), (_, tensors)) in layers.zip(sites) {
        writeln!(table, "{name:<28}{shape:<12}{}", tensors.join(" "))?;
    }
    print(table)
}

fn start(config: &Config, args: Args) -> Result<()> {
    if args.layers {
        return list_layers(config);
    }
    let existing = match (args.resume, args.overwrite) {
        (true, _) => Existing::Resume,
        (_, true) => Existing::Overwrite,
        _ => Existing::Refuse,
    };
    let folder = &args.out.unwrap_or_else(|| default_folder(config));
    train::run(&Job { config, folder, existing, label: config.title(), draw: report::write_curves })
}
