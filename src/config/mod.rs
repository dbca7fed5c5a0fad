//! A run's settings: recipes, TOML files and overrides in; one validated [`Config`] out.

mod biases;
mod builtin;
mod common;
mod compare;
mod device;
pub mod diagnosis;
mod division;
mod explain;
mod idle;
mod kept;
mod memory;
mod naming;
mod networks;
mod own_formats;
mod paths;
mod presets;
mod purpose;
mod refusals;
mod resolve;
mod schedule;
mod settings;
mod stored;
pub mod sweep;
mod tables;
#[cfg(test)]
mod tests;
mod validate;
pub mod widths;

use std::fmt;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use anyhow::Result;
use toml::Table;

pub use builtin::{built_in, built_in_configs};
pub use common::{Common, EngineKind};
pub use device::Device;
pub use kept::kept_file_names;
pub use naming::numerics_name;
pub use own_formats::definitions_in;
pub use presets::{PRESETS, Preset};
pub use purpose::{ForeignLayer, Purpose};
pub use settings::{Settings, parse_assignment};
pub use stored::{HEADING, stored_table};

use crate::models::{Model, ModelKind};

/// The `model` in the folder of a PyTorch model's log.
pub const FOREIGN_MODEL: &str = "torch";

/// Every setting of one run. It dereferences to those that all models share.
#[derive(Clone)]
pub struct Config {
    pub kind: &'static ModelKind,
    pub model: Arc<dyn Model>,
    common: Common,
    /// The files that are read from a run folder's copies, and not from the paths in the settings.
    copies: Vec<settings::KeptCopy>,
}

impl Deref for Config {
    type Target = Common;

    fn deref(&self) -> &Common {
        &self.common
    }
}

impl DerefMut for Config {
    fn deref_mut(&mut self) -> &mut Common {
        &mut self.common
    }
}

impl PartialEq for Config {
    fn eq(&self, other: &Self) -> bool {
        self.to_table().ok() == other.to_table().ok()
    }
}

impl fmt::Debug for Config {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.to_table().fmt(out)
    }
}

impl Config {
    /// The model's own values follow `seed`, and its own tables come before `[optimizer]`.
    pub fn to_table(&self) -> Result<Table> {
        let (own_tables, own_values): (Table, Table) =
            self.model.settings()?.into_iter().partition(|(_, value)| value.is_table());
        let mut table = Table::from_iter([("model".into(), self.kind.name.into())]);
        for (key, value) in Table::try_from(&self.common)? {
            if key == "optimizer" {
                table.extend(own_tables.clone());
            }
            table.insert(key.clone(), value);
            if key == "seed" {
                table.extend(own_values.clone());
            }
        }
        Ok(table)
    }

    /// As config.toml holds it.
    pub fn to_toml(&self) -> Result<String> {
        Ok(format!("{} = {}\n{}", stored::VERSION_KEY, stored::VERSION, toml::to_string(&self.to_table()?)?))
    }

    /// The same for a new run, which has its own variant's name, and may be on another machine.
    pub fn to_portable_toml(&self) -> Result<String> {
        let mut table = Table::from_iter([(stored::VERSION_KEY.into(), stored::VERSION.into())]);
        table.extend(
            self.to_table()?
                .into_iter()
                .filter(|(key, _)| !["variant", "threads", "device"].contains(&&**key)),
        );
        Ok(toml::to_string(&table)?)
    }

    /// As config.toml holds it for a PyTorch model of this class, with so many parameters.
    pub fn to_foreign_toml(&self, class: &str, parameters: u64) -> Result<String> {
        let mut table = Table::from_iter([
            (stored::VERSION_KEY.into(), stored::VERSION.into()),
            ("model".into(), FOREIGN_MODEL.into()),
            ("class".into(), class.into()),
            ("parameters".into(), i64::try_from(parameters)?.into()),
        ]);
        table.extend(self.to_table()?.into_iter().filter(|(key, _)| idle::suits_foreign_network(key)));
        Ok(toml::to_string(&table)?)
    }

    /// For progress lines and messages.
    pub fn title(&self) -> String {
        let model = self.model.title().unwrap_or_else(|| self.kind.name.into());
        let numerics = self.variant.clone().unwrap_or_else(|| self.numerics_name());
        format!("{model} {numerics}")
    }
}
