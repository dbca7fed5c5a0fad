//! The keys of a config, which every part of the API takes.

use super::{Result, attempt};
use crate::config;
use crate::support::error::usage;

/// Config keys and their values, as a TOML file or `--set` gives them. They are checked when they are used.
///
/// ```
/// let settings = flextrain::Settings::new()
///     .with("model", "resnet")
///     .with("depth", 20)
///     .with("optimizer.learning_rate", 0.05);
/// assert!(settings.has("optimizer.learning_rate"));
/// ```
#[derive(Clone, Debug, Default)]
pub struct Settings(pub(super) config::Settings);

impl Settings {
    /// No settings, so that every key has its default.
    pub fn new() -> Self {
        Self::default()
    }

    /// Those in a TOML text.
    pub fn parse(toml: &str) -> Result<Self> {
        attempt(|| config::Settings::parse(toml).map(Self))
    }

    /// Those of a TOML file, a run's folder, a built-in config or a model's name.
    pub fn load(source: &str) -> Result<Self> {
        attempt(|| config::Settings::load_or_model(source).map(Self))
    }

    /// Sets a dotted key to a number, a text, a `bool`, a `Vec` of those, or any other [`Value`](crate::Value).
    pub fn with(mut self, key: &str, value: impl Into<toml::Value>) -> Self {
        self.0.set(key, value);
        self
    }

    /// Sets `KEY=VALUE`, as `--set` reads it.
    pub fn with_assignment(self, assignment: &str) -> Result<Self> {
        let (key, value) = attempt(|| config::parse_assignment(assignment).map_err(usage))?;
        Ok(self.with(&key, value))
    }

    /// These with `over` on top, as flags lie on top of a file. `over` may also move what depends on it: its `epochs`
    /// take the place of any `max_steps`, and its learning rate moves that of the biases.
    pub fn under(self, over: Self) -> Self {
        Self(self.0.under(over.0))
    }

    /// Whether they set this dotted key.
    pub fn has(&self, key: &str) -> bool {
        self.0.has(key)
    }
}

#[doc(hidden)]
impl From<config::Settings> for Settings {
    fn from(settings: config::Settings) -> Self {
        Self(settings)
    }
}
