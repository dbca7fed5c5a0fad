//! The run that another goes on from, in the setting `from`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::config::Config;
use crate::quant::Role;
use crate::support::error::usage;
use crate::train::checkpoint::{self, Checkpoint};

/// `from` may be a run's folder, which stands for its latest checkpoint.
pub fn checkpoint_path(from: &Path) -> PathBuf {
    if from.is_dir() { from.join(checkpoint::FILE) } else { from.to_owned() }
}

/// The checkpoint that `config` goes on from, if any. A sweep has a `copy` of it to read.
pub fn load(config: &Config, copy: Option<&Path>) -> Result<Option<Checkpoint>> {
    let load = |from| {
        let path = checkpoint_path(from);
        checkpoint::read(copy.unwrap_or(&path))
            .and_then(|bytes| Checkpoint::parse(&bytes, &path))
            .context("`from` must be a run's folder, or a checkpoint such as `keep_checkpoints` leaves")
    };
    config.from.as_deref().map(load).transpose()
}

/// Whether this layer's tensors of this role have another format than they had in the `earlier` run.
pub(super) fn changes_format(config: &Config, earlier: &Config, layer: &str, role: Role) -> bool {
    config.rules().choose(layer, role).format != earlier.rules().choose(layer, role).format
}

pub fn check_same_network(config: &Config, earlier: &Config) -> Result<()> {
    let parameters = |config: &Config| -> Result<Vec<_>> {
        let architectures = config.architectures(config.model.usual_classes())?;
        Ok(architectures
            .iter()
            .flat_map(|net| &net.parameters)
            .map(|spec| (spec.name(), spec.shape))
            .collect())
    };
    // These change what the parameters mean, and leave their shapes alone.
    let meaning = |config: &Config| -> Result<_> {
        let settings = config.model.settings()?;
        let of_gpt = ["heads", "gelu", "norm_epsilon"].map(|key| settings.get("gpt")?.get(key).cloned());
        Ok((of_gpt, config.model.file().map(|file| file.digest())))
    };
    ensure!(
        parameters(config)? == parameters(earlier)? && meaning(config)? == meaning(earlier)?,
        usage(
            "these settings describe another network than the one that was trained; leave its file, its depth and its sizes alone"
        )
    );
    Ok(())
}
