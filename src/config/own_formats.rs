//! The table `formats`, whose names the other settings may use.

use anyhow::Result;
use toml::{Table, Value};

use super::common::Common;
use super::explain::explain;
use super::settings::{FORMAT_KEYS, Settings, normalize};
use super::tables::leaves;
use crate::format::Definitions;

const KEY: &str = "formats";

#[derive(serde::Deserialize)]
struct Defining {
    #[serde(default)]
    formats: Definitions,
}

/// The formats that some settings define.
pub fn definitions_in(table: &Table) -> Result<Definitions, toml::de::Error> {
    let only = Table::from_iter(table.get(KEY).map(|formats| (KEY.to_owned(), formats.clone())));
    Ok(only.try_into::<Defining>()?.formats)
}

impl Common {
    /// A definition that nothing names is dropped. So a sweep's baseline stays the same run when one is edited.
    pub(super) fn from_table(table: Table) -> Result<Self> {
        let mut common: Self = definitions_in(&table)?.scope(|| table.try_into())?;
        if !common.formats.is_empty() {
            let table = Table::try_from(&common)?;
            let of_formats =
                leaves(&table).into_iter().filter(|(path, _)| FORMAT_KEYS.contains(&&*path[path.len() - 1]));
            common
                .formats
                .retain_named(&Vec::from_iter(of_formats.filter_map(|(_, name)| Value::as_str(name))));
        }
        Ok(common)
    }
}

impl Settings {
    pub fn definitions(&self) -> Result<Definitions> {
        let mut table = self.table.clone();
        normalize(&mut table);
        definitions_in(&table).map_err(|error| explain(&error, &Table::new()))
    }
}
