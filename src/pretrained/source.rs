//! Where a model's files come from: a folder, or the hub.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};

use crate::data::download::{HubName, HubSettings, Repository};
use crate::data::hub;
use crate::support::paths::expand_home;

pub const CONFIG: &str = "config.json";

pub enum Source {
    Folder(PathBuf),
    Hub(Box<Repository>),
}

impl Source {
    /// A path that exists beats a name on the hub.
    pub fn open(name: &str, hub_settings: impl FnOnce() -> Result<HubSettings>) -> Result<Self> {
        let path = expand_home(name);
        if path.exists() {
            ensure!(
                path.is_dir(),
                "{name} is a file; give the model's folder, which holds {CONFIG} and the weights"
            );
            return Ok(Self::Folder(model_folder(&path)));
        }
        let hub_name = HubName::parse(name).with_context(|| {
            format!("there is no folder {name}; give a model's folder, or a name on the hub such as openai-community/gpt2")
        })?;
        let repository = Repository::open(hub_name, hub_settings()?, CONFIG)
            .with_context(|| format!("{name} is not a folder, and cannot be had from the hub"))?;
        Ok(Self::Hub(Box::new(repository)))
    }

    /// For a model on the hub, `OWNER/NAME@COMMIT`, which opens these very files wherever the branch moves.
    pub fn pinned_name(&self) -> Option<String> {
        match self {
            Self::Folder(_) => None,
            Self::Hub(repository) => Some(repository.pinned_name()),
        }
    }

    /// The folder that holds the files that `find` has found.
    pub fn folder(&self) -> PathBuf {
        match self {
            Self::Folder(folder) => folder.clone(),
            Self::Hub(repository) => repository.snapshot(),
        }
    }

    /// The path of one of the model's files, after downloading it if need be.
    pub fn find(&self, file: &str) -> Result<Option<PathBuf>> {
        match self {
            Self::Folder(folder) => Ok(Some(folder.join(file)).filter(|path| path.is_file())),
            Self::Hub(repository) => repository.fetch(file),
        }
    }

    pub fn require(&self, file: &str) -> Result<PathBuf> {
        self.find(file)?.ok_or_else(|| self.lacks(file))
    }

    /// The error for files that `find` did not find.
    pub fn lacks(&self, files: &str) -> anyhow::Error {
        match self {
            Self::Folder(folder) => anyhow!(
                "{} has no {files}; give a folder to which `save_pretrained` has written the model and its tokenizer",
                folder.display()
            ),
            Self::Hub(repository) => repository.lacks(files),
        }
    }
}

/// `folder` itself, or its current snapshot if it is a model's folder in the hub's cache.
fn model_folder(folder: &Path) -> PathBuf {
    let main_commit = std::fs::read_to_string(folder.join("refs/main"));
    match main_commit {
        Ok(commit) if hub::is_repository(folder) => folder.join("snapshots").join(commit.trim()),
        _ => folder.to_owned(),
    }
}
