//! Settings and names as Python sends them.

use anyhow::Result;
use flextrain::internal::config::Settings;
use flextrain::internal::support::error::usage;
use serde::de::DeserializeOwned;
use serde::de::value::{Error, StrDeserializer};

/// From a JSON object, whose outermost keys may be dotted.
pub fn from_json(json: &str) -> Result<Settings> {
    let table: toml::Table = serde_json::from_str(json).map_err(|error| usage(error.to_string()))?;
    let mut settings = Settings::default();
    table.into_iter().for_each(|(key, value)| settings.set(&key, value));
    Ok(settings)
}

/// The variant with this name, for the `argument` that gave it.
pub fn named<T: DeserializeOwned>(argument: &str, name: &str) -> Result<T> {
    T::deserialize(StrDeserializer::<Error>::new(name))
        .map_err(|error| usage(format!("`{argument}`: {error}")))
}
