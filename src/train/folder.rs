//! A run's folder: who may write to it, and what becomes of a run that is already there.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use image::RgbImage;

use super::{checkpoint, dump, logs, record};
use crate::config::{Config, Settings, kept_file_names};
use crate::support::error::usage;
use crate::support::lock::FolderLock;
use crate::support::{files, text};

const CONFIG: &str = "config.toml";
/// Tells a run's config.toml from one that a user wrote.
const HEADING: &str = "# Written by flextrain: every setting of this run.\n";
const SAMPLES: &str = "samples";
/// Holds the number of the last job that cleared the folder with [`Existing::OverwriteOnce`].
const OVERWRITTEN_BY: &str = ".overwritten-by";

/// What to do with a run that the folder already holds.
#[derive(Clone, Copy, PartialEq)]
pub enum Existing {
    Refuse,
    /// Go on from its checkpoint, or start if there is none yet.
    Resume,
    Overwrite,
    /// Overwrite, and record that the job of this number did. See [`Existing::in_folder`].
    OverwriteOnce(u64),
}

impl Existing {
    /// What this comes to in one folder: a job that has overwritten the run there goes on with its own.
    pub fn in_folder(self, folder: &Path) -> Self {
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

fn run_files() -> impl Iterator<Item = &'static str> {
    logs::FILES.into_iter().chain([checkpoint::FILE, record::FILE, CONFIG, "curves.svg"])
}

/// The step of a sample, by its file's name.
fn sample_step(name: &str) -> Option<u64> {
    let stem = name.strip_suffix(".png").or_else(|| name.strip_suffix(".txt"))?;
    stem.strip_prefix("step-").filter(|digits| digits.len() >= 8)?.parse().ok()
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
    /// Fails if the folder holds a run that `existing` does not let go. Changes nothing.
    pub fn check(path: &Path, existing: Existing) -> Result<()> {
        let holds = |name: &str| path.join(name).exists();
        let foreign_config =
            fs::read(path.join(CONFIG)).is_ok_and(|text| !text.starts_with(HEADING.as_bytes()));
        let samples = fs::read_dir(path.join(SAMPLES)).into_iter().flatten().flatten();
        let has_samples =
            samples.into_iter().any(|entry| entry.file_name().to_str().and_then(sample_step).is_some());
        let mut entries = fs::read_dir(path).into_iter().flatten().flatten();
        let is_numbered = |name: &str| dump::step_of(name).or(checkpoint::epoch_of(name)).is_some();
        let has_tensors = entries.any(|entry| entry.file_name().to_str().is_some_and(is_numbered));
        let has_results = has_samples || has_tensors || logs::FILES.into_iter().any(holds);
        match existing {
            _ if foreign_config && !has_results && !holds(checkpoint::FILE) => Err(usage(format!(
                "a run would replace {}, which flextrain did not write: rename it, or give another --out",
                path.join(CONFIG).display()
            ))),
            Existing::Refuse if has_results || run_files().any(holds) => Err(usage(format!(
                "{} already holds a run: add --resume to go on with it or --overwrite to replace it, or give another --out",
                path.display()
            ))),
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

    pub fn claim(path: &Path, existing: Existing) -> Result<Self> {
        let lock = FolderLock::acquire(path)?;
        Self::check(path, existing)?;
        Ok(Self { path: path.to_owned(), existing, _lock: lock })
    }

    pub fn has_checkpoint(&self) -> bool {
        self.path.join(checkpoint::FILE).exists()
    }

    fn remove_where(folder: &Path, unwanted: impl Fn(&str) -> bool) -> Result<()> {
        for path in fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path()) {
            if path.file_name().and_then(|name| name.to_str()).is_some_and(&unwanted) {
                fs::remove_file(&path).with_context(|| format!("cannot remove {}", path.display()))?;
            }
        }
        Ok(())
    }

    /// Removes a run's own files, and nothing else.
    pub fn clear(&self) -> Result<()> {
        // In this order, a run that is killed half way is never left with results but no checkpoint.
        self.tidy(None)?;
        Self::remove_where(&self.path, |name| dump::step_of(name).or(checkpoint::epoch_of(name)).is_some())?;
        run_files().try_for_each(|file| Self::remove_where(&self.path, |name| name == file))?;
        match self.existing {
            // This comes last, so that a job killed half way clears the folder again.
            Existing::OverwriteOnce(job) => {
                files::replace(&self.path.join(OVERWRITTEN_BY), format!("{job}\n"))
            }
            _ => Ok(()),
        }
    }

    /// Removes what a killed process was writing, and the samples after the step `last_sampled`.
    pub fn tidy(&self, last_sampled: Option<u64>) -> Result<()> {
        Self::remove_where(&self.path, files::is_partial)?;
        Self::remove_where(&self.path.join(SAMPLES), |name| {
            files::is_partial(name) || sample_step(name) > last_sampled
        })
    }

    /// Makes these the copies that the folder keeps. One may have been read from here, so an old copy goes only
    /// when the new one is whole.
    pub fn keep(&self, copies: &[(&str, Vec<u8>)]) -> Result<()> {
        for name in kept_file_names() {
            match copies.iter().find(|(wanted, _)| *wanted == name) {
                Some((_, contents)) => files::replace(&self.path.join(name), contents)?,
                None => Self::remove_where(&self.path, |other| other == name)?,
            }
        }
        Ok(())
    }

    pub fn write_config(&self, config: &Config) -> Result<()> {
        files::replace(&self.path.join(CONFIG), HEADING.to_owned() + &config.to_toml()?)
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
        files::replace(&folder.join(format!("step-{step:08}.{ending}")), contents)
    }
}
