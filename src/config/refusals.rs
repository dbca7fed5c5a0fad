//! Refusing the settings that the user gave and that have no effect.
//!
//! These are never refused: a stored run's, a recipe's and a preset's settings, and a file's setting that acts until a
//! flag turns it off, as `--format float32` does for a control.

use anyhow::{Result, ensure};
use toml::{Table, Value};

use super::resolve::defaults_of;
use super::tables::{KeyPath, dotted, key_path, leaves, value_under};
use super::{Config, Purpose, Settings};
use crate::models::Input;
use crate::support::error::usage;

impl Settings {
    /// The settings that do not come from a stored run.
    pub(super) fn given_paths(&self) -> Vec<KeyPath> {
        let paths = leaves(&self.table).into_iter().map(|(path, _)| path);
        paths.filter(|path| !self.inherited.contains(path)).collect()
    }

    /// Whether a run that these settings go on with, or from, has `value` at `path`.
    pub(super) fn is_stored(&self, path: &[String], value: Option<&Value>) -> bool {
        value.is_some() && self.stored_runs.iter().any(|run| value_under(&run.table, path) == value)
    }

    /// Refuses a mean or a divisor in the wrong unit, unless a stored run has it.
    pub(super) fn check_input_unit(&self, config: &Config) -> Result<()> {
        let Some(Err(refusal)) = config.input.as_ref().map(Input::check_unit) else { return Ok(()) };
        let resolved = config.to_table()?;
        let is_stored = |path: KeyPath| {
            !self.given_paths().contains(&path) || self.is_stored(&path, value_under(&resolved, &path))
        };
        ensure!(
            ["input.mean", "input.divisor"].map(key_path).into_iter().all(is_stored),
            usage(refusal.to_string())
        );
        Ok(())
    }

    /// The values that a config may spell out although its run does not use them, as a run's config.toml does.
    fn usual_values(&self, config: &Config) -> Table {
        let mut defaults = defaults_of(config.kind.name);
        // Whoever gives a scale and no mode expects the loss to be scaled.
        defaults.retain(|key, _| key != "loss_scaling" || self.has("loss_scaling.mode"));
        defaults
    }

    /// Whether the setting at `path` had an effect before an upper layer was added.
    fn acted_beneath(&self, path: &[String], purpose: Purpose) -> bool {
        let has_it = |table: &&Table| value_under(table, path) == value_under(&self.table, path);
        self.beneath.iter().filter(has_it).any(|table| {
            let lower = Self { table: table.clone(), ..self.clone() };
            let idle = lower.define(purpose).and_then(|config| config.idle_keys(purpose));
            idle.is_ok_and(|(idle, _)| idle.reason(path).is_none())
        })
    }

    /// The refusal, if any, of the setting at each of `paths`. `config` is what these settings define.
    pub(super) fn refusals(
        &self,
        config: &Config,
        purpose: Purpose,
        paths: &[KeyPath],
    ) -> Result<Vec<Option<String>>> {
        if paths.is_empty() {
            return Ok(Vec::new());
        }
        let (idle, _) = config.idle_keys(purpose)?;
        let resolved = config.to_table()?;
        let refusal = |path: &KeyPath| {
            let reason = idle.reason(path)?;
            let value = value_under(&resolved, path);
            let is_restated = purpose == Purpose::Training
                && (self.is_stored(path, value) || value_under(&self.usual_values(config), path) == value);
            (!is_restated && !self.acted_beneath(path, purpose))
                .then(|| format!("`{}` would have no effect, so leave it out: {reason}", dotted(path)))
        };
        Ok(paths.iter().map(refusal).collect())
    }
}
