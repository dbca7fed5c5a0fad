//! A run's folder: who may write to it, and what becomes of a run that is already there.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use image::RgbImage;

use super::own_files::{self, CONFIG, HEADING, SAMPLES};
use super::{checkpoint, dump, logs, record};
use crate::config::{Config, Settings, kept_file_names};
use crate::models::Objective;
use crate::support::error::usage;
use crate::support::files::{self, check_replaceable};
use crate::support::lock::FolderLock;
use crate::support::text;

/// The report draws this file, and checks that it is ours before a run begins.
const CURVES: &str = "curves.svg";
/// Holds the number of the last job that cleared the folder with [`Existing::OverwriteOnce`].
const OVERWRITTEN_BY: &str = ".overwritten-by";

/// What to do with a run that the folder already holds.
#[deny(missing_docs)]
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Existing {
    /// Fail, and change nothing.
    Refuse,
    /// Go on from its checkpoint, or start if there is none yet.
    Resume,
    /// Replace it.
    Overwrite,
    /// Overwrite, and record that the job of this number did. The same job then resumes its own run.
    OverwriteOnce(u64),
}

impl Existing {
    pub(crate) fn overwrites(self) -> bool {
        matches!(self, Self::Overwrite | Self::OverwriteOnce(_))
    }

    /// What this comes to in one folder: a job that has overwritten the run there goes on with its own.
    pub(crate) fn in_folder(self, folder: &Path) -> Self {
        let last_job = || fs::read_to_string(folder.join(OVERWRITTEN_BY)).ok()?.trim().parse().ok();
        match self {
            Self::OverwriteOnce(job) if last_job() == Some(job) => Self::Resume,
            _ => self,
        }
    }
}

/// The settings that a folder's run was last started with.
pub fn stored_config(folder: &Path) -> Result<Option<Config>> {
    let path = folder.join(CONFIG);
    let read = || Settings::parse(&text::read(&path)?)?.of_run_in(folder).resolve();
    path.exists().then(|| read().with_context(|| path.display().to_string())).transpose()
}

/// Held for as long as this process may write.
pub struct Folder {
    pub path: PathBuf,
    existing: Existing,
    _lock: FolderLock,
}

/// The ending of the samples that a run writes, if it writes any.
fn sample_ending(config: &Config) -> Option<&'static str> {
    match config.model.objective() {
        Objective::Generate(_) => Some("png"),
        Objective::PredictTokens(sampling) if sampling.tokens > 0 => Some("txt"),
        _ => None,
    }
}

/// The copies that the run in `folder` keeps of its network and its classes.
fn kept_copies(folder: &Path) -> Vec<&'static str> {
    let path = folder.join(CONFIG);
    let stored = own_files::is_config(&path).then(|| Settings::parse(&text::read(&path).ok()?).ok());
    stored.flatten().map_or(Vec::new(), |settings| settings.kept_names())
}

/// Refuses a folder in which the run of `config` would replace or remove a file that flextrain did not write.
pub fn check_files(folder: &Path, config: &Config, existing: Existing) -> Result<()> {
    let goes_on = existing == Existing::Resume && folder.join(checkpoint::FILE).exists();
    // A run that goes on holds its logs to its checkpoint's marks, and says if that is damaged.
    if !goes_on {
        logs::FILES.iter().try_for_each(|name| check_replaceable(&folder.join(name), own_files::is_log))?;
        check_replaceable(&folder.join(checkpoint::FILE), own_files::is_tensor_file)?;
    }
    // A config with no run beside it was copied there, unless it is this very run's.
    let mut run_files = logs::FILES.into_iter().chain([checkpoint::FILE, record::FILE]);
    let has_run = run_files.any(|name| folder.join(name).exists());
    let own_text = config_text(config)?;
    let is_this_runs = |path: &Path| fs::read_to_string(path).is_ok_and(|text| text == own_text);
    check_replaceable(&folder.join(CONFIG), |path| {
        own_files::is_config(path) && (has_run || is_this_runs(path))
    })?;
    check_replaceable(&folder.join(record::FILE), own_files::is_record)?;

    let kept_checkpoints = config.keep_checkpoints.iter().map(|&epoch| checkpoint::kept_name(epoch));
    for name in kept_checkpoints.chain(config.log.dump_step.map(dump::file_name)) {
        check_replaceable(&folder.join(name), own_files::is_tensor_file)?;
    }
    if let Some(ending) = sample_ending(config) {
        let ours = own_files::samples(folder);
        for path in own_files::named(&folder.join(SAMPLES), |name| own_files::is_sample_name(name, ending)) {
            check_replaceable(&path, |path| ours.iter().any(|(_, sample)| sample == path))?;
        }
    }
    let ours = kept_copies(folder);
    if kept_file_names().any(|name| !ours.contains(&name) && folder.join(name).exists()) {
        for (name, contents) in config.kept_files()? {
            let is_same = |path: &Path| fs::read(path).is_ok_and(|bytes| bytes == contents);
            check_replaceable(&folder.join(name), |path| ours.contains(&name) || is_same(path))?;
        }
    }
    Ok(())
}

fn config_text(config: &Config) -> Result<String> {
    Ok(HEADING.to_owned() + &config.to_toml()?)
}

fn remove(path: &Path) -> Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        outcome => outcome.with_context(|| format!("cannot remove {}", path.display())),
    }
}

/// Fails if there are reasons why the folder's run cannot go on.
pub fn refuse_conflicts(folder: &Path, conflicts: &[String]) -> Result<()> {
    let advice = "Use the old settings, another --out, or --overwrite to start again";
    let message = format!(
        "cannot resume {}, because these would change its result:\n  {}\n{advice}",
        folder.display(),
        conflicts.join("\n  ")
    );
    if conflicts.is_empty() { Ok(()) } else { Err(usage(message)) }
}

impl Folder {
    /// Fails if the folder holds a user's file that is in the way, or a run that `existing` does not let go.
    /// Changes nothing.
    pub fn check(path: &Path, config: &Config, existing: Existing) -> Result<()> {
        let holds = |name: &str| path.join(name).exists();
        check_files(path, config, existing)?;
        let has_results =
            logs::FILES.into_iter().any(holds) || !own_files::numbered_tensor_files(path).is_empty();
        match existing {
            Existing::Refuse
                if has_results || [checkpoint::FILE, record::FILE, CONFIG].into_iter().any(holds) =>
            {
                Err(usage(format!(
                    "{} already holds a run: add --resume to go on with it or --overwrite to replace it, or give \
                     another --out",
                    path.display()
                )))
            }
            Existing::Resume if !holds(checkpoint::FILE) && has_results => {
                bail!(
                    "{} holds a run without its {}, so it cannot go on; --overwrite starts it again",
                    path.display(),
                    checkpoint::FILE
                )
            }
            _ => Ok(()),
        }
    }

    pub fn claim(path: &Path, config: &Config, existing: Existing) -> Result<Self> {
        let lock = FolderLock::acquire(path)?;
        Self::check(path, config, existing)?;
        Ok(Self { path: path.to_owned(), existing, _lock: lock })
    }

    pub fn has_checkpoint(&self) -> bool {
        self.path.join(checkpoint::FILE).exists()
    }

    /// Removes the results of the run that was here.
    pub fn clear(&self) -> Result<()> {
        // In this order, a run that is killed half way is never left with results but no checkpoint.
        self.tidy(None)?;
        own_files::numbered_tensor_files(&self.path).iter().try_for_each(|path| remove(path))?;
        for name in logs::FILES.into_iter().chain([CURVES, checkpoint::FILE, record::FILE, CONFIG]) {
            remove(&self.path.join(name))?;
        }
        Ok(())
    }

    /// Clears the folder, and makes it that of a new run.
    pub fn begin(&self, config: &Config) -> Result<()> {
        // A copy may be read from this very folder.
        let copies = config.kept_files()?;
        let old_copies = kept_copies(&self.path);
        self.clear()?;
        self.keep(&copies, &old_copies)?;
        self.write_config(config)?;
        // This comes last, so that a job killed half way clears the folder again.
        match self.existing {
            Existing::OverwriteOnce(job) => {
                files::replace(&self.path.join(OVERWRITTEN_BY), format!("{job}\n"))
            }
            Existing::Overwrite => remove(&self.path.join(OVERWRITTEN_BY)),
            _ => Ok(()),
        }
    }

    /// Records the settings with which a run goes on.
    pub fn go_on(&self, config: &Config) -> Result<()> {
        self.keep(&config.kept_files()?, &kept_copies(&self.path))?;
        self.write_config(config)
    }

    /// Removes what a killed process was writing, and the samples after the step `last_sampled`.
    pub fn tidy(&self, last_sampled: Option<u64>) -> Result<()> {
        let mut unwanted = own_files::named(&self.path, files::is_partial);
        unwanted.extend(own_files::named(&self.path.join(SAMPLES), files::is_partial));
        let samples = own_files::samples(&self.path).into_iter();
        unwanted.extend(samples.filter(|&(step, _)| Some(step) > last_sampled).map(|(_, path)| path));
        unwanted.iter().try_for_each(|path| remove(path))
    }

    /// Makes `copies` the ones that the folder keeps, in place of the `old` ones.
    fn keep(&self, copies: &[(&str, Vec<u8>)], old: &[&str]) -> Result<()> {
        copies.iter().try_for_each(|(name, contents)| files::replace(&self.path.join(name), contents))?;
        let mut unwanted = old.iter().filter(|&old| copies.iter().all(|(name, _)| name != old));
        unwanted.try_for_each(|name| remove(&self.path.join(name)))
    }

    pub fn write_config(&self, config: &Config) -> Result<()> {
        files::replace(&self.path.join(CONFIG), config_text(config)?)
    }

    pub fn write_samples(&self, step: u64, grid: &RgbImage) -> Result<()> {
        let mut png = std::io::Cursor::new(Vec::new());
        grid.write_to(&mut png, image::ImageFormat::Png)?;
        self.write_sample(step, "png", png.get_ref())
    }

    pub fn write_text_sample(&self, step: u64, text: &str) -> Result<()> {
        self.write_sample(step, "txt", text.as_bytes())
    }

    fn write_sample(&self, step: u64, ending: &str, contents: &[u8]) -> Result<()> {
        let folder = self.path.join(SAMPLES);
        fs::create_dir_all(&folder).with_context(|| format!("cannot create {}", folder.display()))?;
        files::replace(&folder.join(own_files::sample_name(step, ending)), contents)
    }
}
