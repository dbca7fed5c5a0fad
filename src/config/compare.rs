//! What may differ between a run and its resumption.

use std::collections::BTreeMap;

use anyhow::Result;

use super::layers::leaves;
use super::{Config, Settings};

/// Settings that leave a run's numbers alone, up to where it ends. The data and the Inception weights
/// are compared by what they turn out to be instead.
const FREE: [&str; 11] = [
    "epochs",
    "max_steps",
    "threads",
    "isa",
    "checkpoint_minutes",
    "log.dump_step",
    "name",
    "variant",
    "data",
    "fid.inception",
    "fid.statistics",
];

impl Config {
    fn fixed_settings(&self) -> Result<BTreeMap<String, String>> {
        let table = Settings::of(self)?.table;
        let order = Vec::from_iter(self.layers.iter().map(|layer| layer.pattern.as_str())).join(", ");
        let settings = leaves(&table).into_iter().map(|(path, value)| (path.join("."), value.to_string()));
        Ok(settings
            .filter(|setting| !FREE.contains(&&*setting.0))
            .chain([("layers".into(), format!("[{order}]"))])
            .collect())
    }

    /// The settings that would change the result of a run begun with `earlier`, in words.
    pub fn conflicts(&self, earlier: &Self) -> Result<Vec<String>> {
        let (was, now) = (earlier.fixed_settings()?, self.fixed_settings()?);
        let keys = was.keys().chain(now.keys().filter(|key| !was.contains_key(*key)));
        let show = |value: Option<&String>| value.map_or("unset", String::as_str).to_owned();
        let changed = keys.filter(|key| was.get(*key) != now.get(*key));
        Ok(changed
            .map(|key| format!("{key} was {} and is now {}", show(was.get(key)), show(now.get(key))))
            .collect())
    }
}
