//! Changes to some settings, as the flags that make them.

use anyhow::Result;

use crate::config::resolve::defaults_of;
use crate::config::tables::{dotted, leaves, value_under};
use crate::config::{Config, Purpose, Settings, parse_assignment};

/// The keys that have a flag of their own, which `--set` may not contradict.
const OWN_FLAGS: [(&str, &str); 7] = [
    ("format", "--format"),
    ("rounding", "--rounding"),
    ("scaling", "--scaling"),
    ("preset", "--preset"),
    ("products.format", "--product-format"),
    ("products.scale_rule", "--scale-rule"),
    ("products.accumulator", "--accumulator"),
];

/// Dotted keys with their new values, as they are typed.
#[derive(Clone, Default)]
pub struct Changes(Vec<(String, String)>);

/// `word` in quotes, if a shell would otherwise make something else of it.
fn quoted(word: &str) -> String {
    let is_plain = word.chars().all(|c| c.is_ascii_alphanumeric() || "+-_.=/:,".contains(c));
    if is_plain { word.to_owned() } else { format!("'{}'", word.replace('\'', "'\\''")) }
}

impl Changes {
    pub fn with(self, key: impl Into<String>, value: &str) -> Self {
        self.with_each([key.into()], value)
    }

    /// Sets each of `keys` that is not set yet.
    pub fn with_each(mut self, keys: impl IntoIterator<Item = String>, value: &str) -> Self {
        for key in keys {
            if self.0.iter().all(|(earlier, _)| *earlier != key) {
                self.0.push((key, value.to_owned()));
            }
        }
        self
    }

    pub fn applied_to(&self, settings: &Settings) -> Settings {
        let mut flags = Settings::default();
        for (key, value) in self.0.iter().flat_map(|(key, value)| parse_assignment(&format!("{key}={value}")))
        {
            flags.set(&key, value);
        }
        settings.clone().under(flags)
    }

    /// The flags to add to a command with the flags `typed`, which then gives `config`.
    ///
    /// A command refuses a flag that has no effect, so these also take back each one that the changes leave without.
    pub fn as_flags_after(&self, typed: &Settings, config: &Config) -> Result<String> {
        let (idle, _) = config.idle_keys(Purpose::Training)?;
        let defaults = defaults_of(config.kind.name);
        let mut changes = self.clone();
        let mut to_leave_out = Vec::new();
        for (path, value) in leaves(&typed.table) {
            let key = dotted(&path);
            if idle.reason(&path).is_none() || self.0.iter().any(|(changed, _)| *changed == key) {
                continue;
            }
            match value_under(&defaults, &path) {
                Some(default) if default == value => {}
                Some(default) => changes = changes.with(key, default.to_string().trim_matches('"')),
                None if key.ends_with(".rounding") => changes = changes.with(key, "nearest"),
                None if key.ends_with(".scaling") => changes = changes.with(key, "auto"),
                None => to_leave_out.push(key),
            }
        }
        Ok(changes.as_flags_without(to_leave_out))
    }

    /// The flags, and a comment that names the keys `to_leave_out`.
    pub fn as_flags_without(&self, to_leave_out: Vec<String>) -> String {
        match Vec::from_iter(to_leave_out.iter().map(|key| quoted(key))).join(", ") {
            keys if keys.is_empty() => self.as_flags(),
            keys => format!("{} # and leave out {keys}", self.as_flags()),
        }
    }

    fn as_flags(&self) -> String {
        let flag = |(key, value): &(String, String)| match OWN_FLAGS.iter().find(|(own, _)| own == key) {
            Some((_, flag)) => format!("{flag} {}", quoted(value)),
            None if key == "saturate" => "--saturate".to_owned(),
            None => format!("--set {}", quoted(&format!("{key}={value}"))),
        };
        Vec::from_iter(self.0.iter().map(flag)).join(" ")
    }
}
