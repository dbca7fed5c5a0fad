//! The run that another goes on from, in the setting `from`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::checkpoint::{self, Checkpoint};
use crate::config::{Config, Settings};
use crate::quant::Role;
use crate::support::error::usage;
use crate::support::paths::expand_home;

/// What belongs to one run alone, and is not handed on.
const OWN_SETTINGS: [&str; 5] = ["threads", "variant", "keep_checkpoints", "from", "log"];

/// `from` may be a run's folder, which stands for its latest checkpoint.
pub(super) fn checkpoint_path(from: &Path) -> PathBuf {
    if from.is_dir() { from.join(checkpoint::FILE) } else { from.to_owned() }
}

/// The checkpoint that `config` goes on from, if any. A sweep has a `copy` of it to read.
pub(super) fn load(config: &Config, copy: Option<&Path>) -> Result<Option<Checkpoint>> {
    let load = |from| {
        let path = checkpoint_path(from);
        checkpoint::read(copy.unwrap_or(&path))
            .and_then(|bytes| Checkpoint::parse(&bytes, &path))
            .context("`from` must be a run's folder, or a checkpoint such as `keep_checkpoints` leaves")
    };
    config.from.as_deref().map(load).transpose()
}

/// `file` on top of the settings of the run that it or the `flags` go on from. A format or a preset in either sets that
/// run's numerics aside.
///
/// A checkpoint that is gone changes nothing: a branch that has begun holds all its settings itself.
pub fn with_parent_settings(file: Settings, flags: &Settings) -> Result<Settings> {
    let settings = file.clone().under(flags.clone());
    let Some(path) =
        settings.path_at("from").map(|from| checkpoint_path(&expand_home(from))).filter(|path| path.exists())
    else {
        return Ok(file);
    };
    let parent = Checkpoint::load_file(&path)?.config;
    if let Some(model) =
        settings.path_at("model").filter(|model| !model.eq_ignore_ascii_case(parent.kind.name))
    {
        return Err(usage(format!("{} holds the model {}, not {model}", path.display(), parent.kind.name)));
    }
    let mut inherited = Settings::of(&parent)?;
    OWN_SETTINGS.iter().for_each(|key| drop(inherited.remove(key)));
    inherited.yield_numerics_to(&settings, &parent);
    Ok(inherited.under(file))
}

/// Whether this layer's tensors of this role have another format than they had in the `earlier` run.
pub(super) fn changes_format(config: &Config, earlier: &Config, layer: &str, role: Role) -> bool {
    config.plan().choose(layer, role).format != earlier.plan().choose(layer, role).format
}

pub(super) fn check_same_network(config: &Config, earlier: &Config) -> Result<()> {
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
