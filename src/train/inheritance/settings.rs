//! The settings that are inherited.

use anyhow::Result;

use super::parent::checkpoint_path;
use crate::config::{Config, Settings};
use crate::support::error::usage;
use crate::support::paths::expand_home;
use crate::train::checkpoint::Checkpoint;

/// What belongs to one run alone, and is not handed on.
const OWN_SETTINGS: [&str; 4] = ["variant", "keep_checkpoints", "from", "log"];

/// A stored run's settings, without the threads and the device that suited the machine on which it ran.
fn on_this_machine(run: &Config) -> Result<Settings> {
    let mut settings = Settings::of(run)?;
    settings.remove("threads");
    settings.remove("device");
    Ok(settings)
}

/// A resumed run keeps the settings that the `flags` do not mention. Another model keeps none, and is refused later.
pub fn settings_for_resume(run: &Config, mut flags: Settings) -> Result<Settings> {
    let is_same_model = flags.path_at("model").is_none_or(|model| model.eq_ignore_ascii_case(run.kind.name));
    let inherited = if is_same_model { on_this_machine(run)? } else { Settings::default() };
    if let Some(pretrained) = &run.kind.pretrained {
        flags.recall_missing_path(pretrained.key, &inherited);
    }
    flags.recall_missing_path("from", &inherited);
    Ok(inherited.under(flags))
}

/// `file` on top of the settings of the run that it or the `flags` go on from. A format or a preset in either sets that
/// run's numerics aside.
///
/// A checkpoint that is gone changes nothing: a branch that has begun holds all its settings itself.
pub fn settings_for_branch(file: Settings, flags: &Settings) -> Result<Settings> {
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
    let mut inherited = on_this_machine(&parent)?;
    OWN_SETTINGS.iter().for_each(|key| drop(inherited.remove(key)));
    inherited.yield_numerics_to(&settings, &parent);
    Ok(inherited.under(file))
}

/// The run's settings, as they lie beneath the `flags` of an evaluation.
pub fn settings_for_evaluation(run: &Config, flags: &Settings) -> Result<Settings> {
    let mut settings = on_this_machine(run)?;
    settings.yield_numerics_to(flags, run);
    if flags.has("fid.inception") {
        // Weights are given to be used, even if training went without FID.
        settings.set("fid.enabled", true);
        settings.set("fid.other_weights", false);
    } else if run.fid.as_ref().is_some_and(|fid| fid.inception.is_some()) {
        // These are the weights that the run was scored with, whether they are the standard ones or not.
        settings.set("fid.other_weights", true);
    }
    Ok(settings)
}
