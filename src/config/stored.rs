//! The settings that a run has stored, in its config.toml and its checkpoints, and their migration.

use std::ffi::OsString;
use std::sync::Arc;

use anyhow::{Result, ensure};
use toml::{Table, Value};

use super::settings::{FORMAT_KEYS, Settings, StoredRun};
use super::tables::leaves;
use crate::format::current_name;
use crate::support::error::usage;

/// Tells a run's config.toml from one that a user wrote.
pub const HEADING: &str = "# Written by flextrain: every setting of this run.\n";
/// Stored settings without this key have version 1.
pub(super) const VERSION_KEY: &str = "version";
pub(super) const VERSION: i64 = 2;

/// From version 1, in which a bare `e4m3` and its like were IEEE-style floats.
fn migrate(table: &mut Table) {
    for (key, value) in table {
        match value {
            Value::Table(inner) => migrate(inner),
            Value::String(name) if FORMAT_KEYS.contains(&key.as_str()) => *name = current_name(name),
            _ => {}
        }
    }
}

/// The settings of a run's config.toml, with today's names.
pub fn stored_table(text: &str) -> Result<Table> {
    Ok(Settings::parse(text)?.of_version_1_unless_stored().table)
}

impl Settings {
    /// Takes the settings that were read from `text` as a run's, if it says that they are.
    pub(super) fn recognize_stored(mut self, text: &str) -> Result<Self> {
        let Some(version) = self.remove(VERSION_KEY) else {
            let has_heading = text.trim_start().starts_with(HEADING.trim_end());
            return Ok(if has_heading { self.of_version_1_unless_stored() } else { self });
        };
        ensure!(
            version.as_integer() == Some(VERSION),
            usage(format!(
                "`{VERSION_KEY}` is {version}, and this flextrain reads {VERSION}: install a newer one"
            ))
        );
        Ok(self.into_stored())
    }

    /// For settings that are known to be a run's, whether or not their text says so.
    pub(super) fn of_version_1_unless_stored(mut self) -> Self {
        if !self.stored_runs.is_empty() {
            return self;
        }
        migrate(&mut self.table);
        self.into_stored()
    }

    pub(super) fn into_stored(mut self) -> Self {
        self.inherited = leaves(&self.table).into_iter().map(|(path, _)| path).collect();
        self.stored_runs =
            Arc::new(vec![StoredRun { folder_name: OsString::new(), table: self.table.clone() }]);
        self
    }
}
