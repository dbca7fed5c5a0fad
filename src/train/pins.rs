//! What a sweep settles once for all its runs, because it may change while they wait their turn: the checkpoint
//! that `from` names, and the commit behind a name on the hub.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::checkpoint::{self, Checkpoint};
use super::folder::Existing;
use super::inheritance::parent;
use super::own_files;
use crate::config::sweep::Member;
use crate::config::{Config, Settings};
use crate::support::{files, lock, note};

const FILE: &str = "pins.json";

/// A checkpoint of which the sweep's folder keeps a copy.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct PinnedCheckpoint {
    digest: String,
    step: u64,
}

/// The contents of pins.json.
#[derive(Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Settled {
    /// The number of the last job that settled them anew with `--overwrite-once`.
    overwritten_by: Option<u64>,
    /// By the value of `from`.
    checkpoints: BTreeMap<PathBuf, PinnedCheckpoint>,
    /// Each name on the hub, and that name with its commit.
    hub: BTreeMap<String, String>,
}

impl Settled {
    fn read(path: &Path) -> Option<Self> {
        serde_json::from_slice(&fs::read(path).ok()?).ok()
    }
}

/// The pins of one sweep.
pub struct Pins {
    folder: PathBuf,
    settled: Settled,
}

fn copy_name(digest: &str) -> String {
    format!("from-{digest:.16}.safetensors")
}

/// The setting that names a run's first weights on the hub, and that name.
fn hub_name(config: &Config) -> Option<(&'static str, String)> {
    let key = config
        .kind
        .pretrained
        .as_ref()
        .filter(|_| config.from.is_none() && config.model.file().is_none())?
        .key;
    let name = Settings::of(config).ok()?.path_at(key)?.to_owned();
    (!Path::new(&name).exists()).then_some((key, name))
}

impl Pins {
    /// Takes over what an earlier command or another shard has settled, and settles the rest now.
    pub fn settle(folder: &Path, members: &[Member], existing: Existing) -> Result<Self> {
        let mut pins = Self { folder: folder.to_owned(), settled: Settled::default() };
        if members.iter().all(|member| member.config.from.is_none() && hub_name(&member.config).is_none()) {
            return Ok(pins);
        }
        let path = folder.join(FILE);
        files::check_replaceable(&path, |path| Settled::read(path).is_some())?;
        let unwritable = || format!("cannot write to the folder {}", folder.display());
        fs::create_dir_all(folder).with_context(unwritable)?;
        // Shards that start together take turns. Without locks they may differ, which each run.json then shows.
        let turn = lock::open(&folder.join(".pins.lock")).with_context(unwritable)?;
        let _ = turn.lock();

        let earlier = Settled::read(&path).unwrap_or_default();
        match existing {
            Existing::OverwriteOnce(job) if earlier.overwritten_by != Some(job) => {
                pins.settled.overwritten_by = Some(job)
            }
            Existing::Overwrite => {}
            _ => pins.settled = earlier,
        }
        let mut origins = Vec::from_iter(members.iter().filter_map(|member| member.config.from.as_deref()));
        origins.sort();
        origins.dedup();
        origins.into_iter().try_for_each(|from| pins.settle_checkpoint(from))?;
        members.iter().for_each(|member| pins.settle_commit(&member.config));
        files::replace(&path, serde_json::to_string_pretty(&pins.settled)? + "\n")?;
        Ok(pins)
    }

    fn settle_checkpoint(&mut self, from: &Path) -> Result<()> {
        if let Some(pinned) = self.settled.checkpoints.get(from) {
            note(format_args!(
                "the runs start from {} as it was after step {}, when the sweep began",
                from.display(),
                pinned.step
            ));
            return Ok(());
        }
        let original = parent::checkpoint_path(from);
        if !original.is_file() {
            // Runs that have begun need no parent, and any other says that it is missing.
            return Ok(());
        }
        // The parent may write its next checkpoint at any time, so it is read once, and only the copy is opened.
        let bytes = checkpoint::read(&original)?;
        let checkpoint = Checkpoint::parse(&bytes, &original)?;
        let digest = checkpoint.digest();
        let copy = self.folder.join(copy_name(&digest));
        files::check_replaceable(&copy, own_files::is_tensor_file)?;
        files::replace(&copy, bytes)?;
        let step = checkpoint.state.counters.step;
        self.settled.checkpoints.insert(from.to_owned(), PinnedCheckpoint { digest, step });
        Ok(())
    }

    fn settle_commit(&mut self, config: &Config) {
        // Runs that have begun need no weights, and any other says why there are none.
        if let Some((_, name)) = hub_name(config)
            && !self.settled.hub.contains_key(&name)
            && let Ok(Some(origin)) = config.model.origin()
        {
            self.settled.hub.extend(origin.pinned_name.map(|pinned| (name, pinned)));
        }
    }

    /// `member`, with the settled commit in its name for the hub.
    pub fn apply(&self, member: Member) -> Result<Member> {
        let Some((key, name)) = hub_name(&member.config) else { return Ok(member) };
        let Some(pinned) = self.settled.hub.get(&name) else { return Ok(member) };
        let mut settings = Settings::of(&member.config)?;
        settings.set(key, pinned.as_str());
        Ok(Member { config: settings.resolve()?, ..member })
    }

    /// The copy to read in place of the checkpoint that `from` names.
    pub fn copy_of(&self, from: &Path) -> Option<PathBuf> {
        self.settled.checkpoints.get(from).map(|pinned| self.folder.join(copy_name(&pinned.digest)))
    }
}
