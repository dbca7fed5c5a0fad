//! What may differ between a run and its resumption.

use std::collections::BTreeMap;

use anyhow::Result;

use super::Config;
use super::tables::leaves;

/// Settings that leave a run's numbers alone, up to where it ends. The data, its classes and the Inception
/// weights are compared by what they turn out to be instead.
const FREE: [&str; 16] = [
    "keep_checkpoints",
    "epochs",
    "max_steps",
    "threads",
    "isa",
    "device",
    "checkpoint_minutes",
    "log.dump_step",
    "log.dump_layers",
    "name",
    "variant",
    "data",
    "classes",
    "fid.inception",
    "fid.other_weights",
    "fid.statistics",
];

/// Whether `pinned` is the hub's `name` at one commit, as a sweep stores it. Both are in quotes.
fn is_pin_of(pinned: &str, name: &str) -> bool {
    const COMMIT_DIGITS: usize = 40;
    let Some((model, commit)) = pinned.trim_matches('"').split_once('@') else { return false };
    let (named_model, revision) =
        name.trim_matches('"').split_once('@').unwrap_or((name.trim_matches('"'), ""));
    model == named_model && commit.len() >= COMMIT_DIGITS && revision.len() < COMMIT_DIGITS
}

impl Config {
    fn fixed_settings(&self) -> Result<BTreeMap<String, String>> {
        let table = self.to_table()?;
        let mut settings: BTreeMap<String, String> =
            leaves(&table).into_iter().map(|(path, value)| (path.join("."), value.to_string())).collect();
        settings.retain(|key, _| !FREE.contains(&key.as_str()));

        let layer_order = Vec::from_iter(self.layers.iter().map(|layer| layer.pattern.as_str())).join(", ");
        settings.insert("layers".into(), format!("[{layer_order}]"));
        settings.insert("input.augment".into(), self.augments().to_string());
        // A network's file may move, but not change.
        if let Some((argument, file)) = self.kind.file.as_ref().zip(self.model.file()) {
            settings.insert(argument.key.into(), format!("a network with the digest {:.16}", file.digest()));
        }
        Ok(settings)
    }

    /// The settings that all ranks of a run must have in common.
    pub fn shared_settings(&self) -> Result<BTreeMap<String, String>> {
        let mut settings = self.fixed_settings()?;
        for (key, value) in
            [("epochs", self.epochs), ("max_steps", self.max_steps), ("log.dump_step", self.log.dump_step)]
        {
            settings.extend(value.map(|value| (key.to_owned(), value.to_string())));
        }
        Ok(settings)
    }

    /// The settings that would change the result of a run begun with `earlier`, in words.
    pub fn conflicts(&self, earlier: &Self) -> Result<Vec<String>> {
        let was = earlier.fixed_settings()?;
        let now = self.fixed_settings()?;
        let keys = was.keys().chain(now.keys().filter(|key| !was.contains_key(*key)));
        let show = |value: Option<&String>| value.map_or("unset", String::as_str).to_owned();
        let weights_key = self.kind.pretrained.as_ref().map(|pretrained| pretrained.key);
        let is_pinned = |key: &String| {
            let names = was.get(key).zip(now.get(key)).filter(|_| Some(key.as_str()) == weights_key);
            names.is_some_and(|(was, now)| is_pin_of(was, now) || is_pin_of(now, was))
        };
        let changed = keys.filter(|key| was.get(*key) != now.get(*key) && !is_pinned(key));
        Ok(changed
            .map(|key| format!("{key} was {} and is now {}", show(was.get(key)), show(now.get(key))))
            .collect())
    }
}
