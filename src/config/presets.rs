//! Presets: frameworks' recipes for low precision, as a layer of settings between a model's recipe and the user's.

use anyhow::Result;
use toml::{Table, Value};

use super::tables::{leaves, merge, retain_leaves, value_at, value_under};
use super::{Config, Settings};
use crate::format::AnyFormat;
use crate::nn::LossScaling;
use crate::quant::Delayed;
use crate::support::error::usage;
use crate::support::suggestion;

pub struct Preset {
    pub name: &'static str,
    text: &'static str,
}

macro_rules! presets {
    ($($name:literal),* $(,)?) => {
        &[$(Preset { name: $name, text: include_str!(concat!("../../configs/presets/", $name, ".toml")) }),*]
    };
}

pub const PRESETS: &[Preset] = presets![
    "autocast-bf16",
    "autocast-fp16",
    "fp8-delayed",
    "fp8-current",
    "fp8-blockwise",
    "mxfp8",
    "nvfp4"
];

const KEY: &str = "preset";
/// The value of `preset` that asks for none, as a sweep's baseline does.
const NONE: &str = "none";

impl Preset {
    /// The preset that `table` names, if any.
    pub fn of(table: &Table) -> Result<Option<&'static Self>> {
        // A value that is not text is left for the check of all settings' types.
        let Some(typed) = table.get(KEY).and_then(Value::as_str) else { return Ok(None) };
        let name = typed.trim().to_lowercase().replace('_', "-");
        let names = || PRESETS.iter().map(|preset| preset.name);
        match PRESETS.iter().find(|preset| preset.name == name) {
            None if name != NONE => Err(usage(format!(
                "`{typed}` in `{KEY}` is not one of {}, {NONE}{}",
                Vec::from_iter(names()).join(", "),
                suggestion(&name, names())
            ))),
            preset => Ok(preset),
        }
    }

    /// Its name where a format's would stand. Two presets share theirs with a format.
    pub fn label(&self) -> String {
        format!("preset-{}", self.name)
    }

    pub fn summary(&self) -> &'static str {
        self.text.lines().next().unwrap_or_default().trim_start_matches("# ")
    }

    fn table(&self) -> Table {
        self.text.parse().expect("the built-in presets are TOML")
    }

    /// Whether the preset has this very setting.
    pub(super) fn sets(&self, path: &[String], value: &Value) -> bool {
        means_the_same(Some(value), value_under(&self.table(), path))
    }

    /// The preset's settings, less those that would outrank one of the `user`'s by being narrower.
    fn yielding_to(&self, user: &Table) -> Table {
        let own = self.table();
        let departs = |key: &str| {
            value_at(user, key).is_some_and(|value| !means_the_same(Some(value), value_at(&own, key)))
        };
        let format = user.get("format");
        let names_block_format = as_format(format).and_then(AnyFormat::block).is_some()
            || format.and_then(Value::as_str).is_some_and(|name| name.contains(':'));
        let mut kept = own.clone();
        retain_leaves(&mut kept, &|path, _| match path {
            ["roles", _, "format"] => !departs("format"),
            ["products", .., "format"] => !(names_block_format || departs("products.format")),
            ["products", .., key] => !(departs(key) || departs(&format!("products.{key}"))),
            _ => true,
        });
        kept
    }

    /// Takes from a run's recorded settings those that are this preset's, and puts back the defaults that they
    /// replaced.
    pub fn undo(&self, recorded: &mut Table) -> Result<()> {
        let own = self.table();
        retain_leaves(recorded, &|path, value| !means_the_same(Some(value), value_at(&own, &path.join("."))));
        recorded.remove(KEY);
        let mut defaults = Table::new();
        defaults.insert("delayed".into(), Table::try_from(Delayed::default())?.into());
        defaults.insert("loss_scaling".into(), Table::try_from(LossScaling::default())?.into());
        merge(&mut defaults, std::mem::take(recorded));
        *recorded = defaults;
        Ok(())
    }
}

fn as_format(value: Option<&Value>) -> Option<AnyFormat> {
    value?.as_str()?.parse().ok()
}

/// Whether two values are equal, or are two spellings of one format.
fn means_the_same(a: Option<&Value>, b: Option<&Value>) -> bool {
    a == b || as_format(a).is_some_and(|format| Some(format) == as_format(b))
}

impl Settings {
    /// These settings on top of those of their preset.
    pub(super) fn over_preset(mut self) -> Result<Self> {
        match Preset::of(&self.table)? {
            Some(preset) => Ok(Self::from(preset.yielding_to(&self.table)).under(self)),
            None => {
                self.table.retain(|key, value| key != KEY || !value.is_str());
                Ok(self)
            }
        }
    }

    /// Drops what these settings' preset resolved to, if `over` names another. A run's config.toml holds all of that,
    /// and it would otherwise beat the new preset.
    pub(super) fn leave_preset_for(&mut self, over: &Self) {
        let Ok(Some(old)) = Preset::of(&self.table) else { return };
        if !over.has(KEY)
            || Preset::of(&over.table).is_ok_and(|new| new.is_some_and(|new| new.name == old.name))
        {
            return;
        }
        let own = old.table();
        let is_recorded = leaves(&own).iter().all(|(path, _)| self.has(&path.join(".")));
        if is_recorded {
            self.set_numerics_aside();
        }
    }

    /// Makes the settings of a `run` give way to other numerics, if `over` names a format or a preset.
    pub fn yield_numerics_to(&mut self, over: &Self, run: &Config) {
        let names = |keys: &[&str]| keys.iter().any(|key| over.has(key) || over.has(&format!("sweep.{key}")));
        let names_preset = names(&[KEY, "presets"]);
        if names_preset || names(&["format"]) || over.has("sweep.formats") {
            self.set_numerics_aside();
            // The preset `none` names no format, and means float32 here.
            self.set("format", "float32");
        } else if names(&["products.format"]) {
            // The run's stored formats stay, and all that it said of its products goes.
            self.remove(KEY);
            self.remove("products");
            self.set("format", run.format.stored().to_string());
        }
        if names_preset {
            self.remove("delayed");
        }
    }

    /// Drops all that these settings say about numbers, and their name for it.
    pub(super) fn set_numerics_aside(&mut self) {
        const NUMERICS: [&str; 11] = [
            KEY,
            "format",
            "rounding",
            "scaling",
            "saturate",
            "exponent_offset",
            "roles",
            "layers",
            "products",
            "loss_scaling",
            "variant",
        ];
        if self.has(KEY) {
            self.remove("delayed");
        }
        NUMERICS.iter().for_each(|key| drop(self.remove(key)));
    }
}

impl Config {
    /// A note on each of the preset's settings that another one has beaten.
    pub fn departures_from_preset(&self) -> Result<Option<String>> {
        let table = self.to_table()?;
        let Some(preset) = Preset::of(&table)? else { return Ok(None) };
        let own = preset.table();
        let keys = leaves(&own).into_iter().map(|(path, _)| path.join("."));
        let beaten =
            Vec::from_iter(keys.filter(|key| !means_the_same(value_at(&table, key), value_at(&own, key))));
        Ok((!beaten.is_empty()).then(|| {
            format!("other settings beat these of the preset {}: {}", preset.name, beaten.join(", "))
        }))
    }
}
