//! A whole training run, into a folder.

use std::path::{Path, PathBuf};

use super::settings::Settings;
use super::{Result, attempt};
use crate::config::{self, Config};
use crate::report;
use crate::support::events::Monitor;
use crate::train::inheritance::{settings_for_branch, settings_for_resume};
use crate::train::{self, Existing, Job};

/// A run whose settings have been checked. [`Run::train`] writes its folder, as the command line does: the CSVs,
/// checkpoints, `config.toml`, `run.json` and `curves.svg`.
pub struct Run {
    config: Config,
    folder: PathBuf,
    existing: Existing,
    monitor: Monitor,
}

/// Gives the settings of a run that resumes in a folder, from those given and from those with a parent's beneath them.
type Resumption = fn(&Path, config::Settings, config::Settings) -> anyhow::Result<config::Settings>;

impl Run {
    /// As `flextrain MODEL`: a run that is resumed keeps the stored settings that these do not mention.
    ///
    /// Without a `folder`, it takes `runs/MODEL_FORMAT_seedN`. `existing` says what becomes of a run that is there.
    pub fn new(
        settings: Settings,
        folder: Option<&Path>,
        existing: Existing,
        monitor: &Monitor,
    ) -> Result<Self> {
        Self::resolve(settings, folder, existing, monitor, |folder, given, with_parent| {
            train::stored_config(folder)?
                .map_or(Ok(with_parent), |stored| settings_for_resume(&stored, given))
        })
    }

    /// As `flextrain run`: the settings are a whole config, so a key that they lack has its default even in a run that is
    /// resumed. Otherwise it is [`Self::new`].
    pub fn from_config(
        settings: Settings,
        folder: Option<&Path>,
        existing: Existing,
        monitor: &Monitor,
    ) -> Result<Self> {
        Self::resolve(settings, folder, existing, monitor, |folder, _, with_parent| {
            Ok(with_parent.with_spare_copies_in(folder))
        })
    }

    fn resolve(
        Settings(given): Settings,
        folder: Option<&Path>,
        existing: Existing,
        monitor: &Monitor,
        resumption: Resumption,
    ) -> Result<Self> {
        let monitor = monitor.for_one_run();
        let resolve = || {
            let with_parent = settings_for_branch(given.clone(), &config::Settings::default())?;
            let folder = match folder {
                Some(folder) => folder.to_owned(),
                None => with_parent.clone().default_folder()?,
            };
            let existing = existing.in_folder(&folder);
            let settings = match existing {
                Existing::Resume => resumption(&folder, given, with_parent)?,
                _ => with_parent,
            };
            Ok(Self { config: settings.resolve()?, folder, existing, monitor: monitor.clone() })
        };
        attempt(|| monitor.during(resolve))
    }

    /// Where it writes.
    pub fn folder(&self) -> &Path {
        &self.folder
    }

    #[doc(hidden)]
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// Trains to the end. The monitor gets each step and evaluation, and a stop leaves a checkpoint to resume.
    pub fn train(self) -> Result<()> {
        let job = Job {
            config: &self.config,
            folder: &self.folder,
            existing: self.existing,
            is_in_sweep: false,
            parent_copy: None,
            label: self.config.title(),
            draw: report::write_curves,
        };
        attempt(|| {
            report::check_run_folder(&self.folder)?;
            self.monitor.during(|| train::run(&job))
        })
    }
}
