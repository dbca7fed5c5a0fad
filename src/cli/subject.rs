//! The one run that `diagnose`, `narrow` and `cost` are about.

use std::path::{Path, PathBuf};

use anyhow::Result;
use flextrain::internal::batch::with_spare_copies;
use flextrain::internal::config::diagnosis::settle_sweep;
use flextrain::internal::config::{Device, Settings};
use flextrain::internal::support::error::usage;
use flextrain::internal::train;

use super::flags::{self, Training};
use super::model::{kind_named, naming};

#[derive(clap::Args)]
pub struct Subject {
    /// A model, a TOML file, a run's folder, or the name of a built-in config
    #[arg(value_name = "MODEL|CONFIG")]
    config: String,

    /// The network's file, for onnx
    file: Option<PathBuf>,

    /// onnx: start from new weights, not from the file's
    #[arg(long)]
    from_scratch: bool,

    /// gpt: start from this GPT-2
    #[arg(long, value_name = "GPT2")]
    weights: Option<PathBuf>,

    #[command(flatten)]
    pub training: Training,
}

/// What the runs of a diagnosis or a search start from.
pub struct Trials {
    pub settings: Settings,
    /// Those of the settings that came as flags.
    pub flags: Settings,
    pub devices: Vec<Device>,
}

impl Subject {
    /// For runs in the folder `out`, if one is given.
    pub fn trials(&mut self, out: Option<&Path>) -> Result<Trials> {
        let devices = self.training.take_device_list()?;
        let (mut settings, flags) = self.settings()?;
        if let Some(out) = out {
            settings = with_spare_copies(settings, out);
        }
        Ok(Trials { settings, flags, devices })
    }

    /// The run's settings, and those of them that came as flags.
    pub fn settings(&self) -> Result<(Settings, Settings)> {
        let mut flags = flags::settings(&[&self.training])?;
        if self.from_scratch {
            flags::add(&mut flags, "onnx.from_scratch", true)?;
        }
        if let Some(weights) = &self.weights {
            flags::add(&mut flags, "gpt.weights", flags::path_text(weights)?)?;
        }
        let mut file = match (kind_named(&self.config), &self.file) {
            (Some(kind), Some(file)) => naming(kind, Some(file))?,
            (None, Some(file)) => {
                return Err(usage(format!("only the model onnx takes a file; leave out {}", file.display())));
            }
            (_, None) => Settings::load_or_model(&self.config)?,
        };
        settle_sweep(&mut file, &flags)?;
        Ok((train::settings_for_branch(file, &flags)?.under(flags.clone()), flags))
    }
}
