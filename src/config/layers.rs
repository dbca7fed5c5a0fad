//! Settings as layers of TOML: the recipe, then a file, then flags.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use toml::{Table, Value};

use super::builtin::built_in;
use super::kept::KeptCopy;
use super::tables::{key_path, merge, value_at};
use crate::models::KINDS;
use crate::support::error::usage;
use crate::support::paths::expand_home;
use crate::support::{note, text};

/// Keys whose values are text even if they look like numbers.
const TEXT_KEYS: [&str; 11] = [
    "name",
    "variant",
    "data",
    "device",
    "format",
    "inception",
    "statistics",
    "file",
    "classes",
    "weights",
    "from",
];
/// Keys whose values are lists, for which one value will do.
pub(super) const LIST_KEYS: [&str; 10] = [
    "mean",
    "divisor",
    "outputs",
    "weight_deviations",
    "biases",
    "drops",
    "trace",
    "histograms",
    "roles",
    "keep_checkpoints",
];
/// Keys whose values are names in lower case, joined by hyphens.
const NAME_KEYS: [&str; 13] = [
    "model",
    "preset",
    "scale_rule",
    "rounding",
    "scaling",
    "engine",
    "device",
    "isa",
    "method",
    "mode",
    "interpolation",
    "gelu",
    "second_moment",
];

/// Some settings, not yet checked.
#[derive(Clone, Debug, Default)]
pub struct Settings {
    pub(super) table: Table,
    /// The folder of the file that they came from.
    pub(super) folder: Option<PathBuf>,
    /// Copies that can stand in for the files that they name.
    pub(super) copies: Vec<KeptCopy>,
}

impl From<Table> for Settings {
    fn from(table: Table) -> Self {
        Self { table, ..Self::default() }
    }
}

/// Reads `KEY=VALUE`. The value is TOML, but text needs no quotes and lists no brackets.
pub fn parse_assignment(assignment: &str) -> Result<(String, Value), String> {
    let (key, typed) =
        assignment.split_once('=').ok_or("write KEY=VALUE, such as optimizer.learning_rate=0.05")?;
    let last = key_path(key).pop().unwrap_or_default();
    let scalar = |typed: &str| match typed.parse::<Value>() {
        Ok(value) if value.is_str() || !TEXT_KEYS.contains(&&*last) => value,
        _ => typed
            .parse::<f64>()
            .ok()
            .filter(|_| typed.starts_with('.') && !TEXT_KEYS.contains(&&*last))
            .map_or_else(|| typed.into(), Value::from),
    };
    let value = match scalar(typed.trim()) {
        Value::String(list) if LIST_KEYS.contains(&&*last) => {
            let items =
                list.trim_matches(['[', ']']).split(',').map(str::trim).filter(|item| !item.is_empty());
            Value::Array(items.map(scalar).collect())
        }
        value => value,
    };
    Ok((key.to_owned(), value))
}

/// Forgives the case of names, and a single value where a list belongs.
pub(super) fn normalize(table: &mut Table) {
    for (key, value) in table {
        match value {
            Value::Table(inner) => normalize(inner),
            Value::String(name) if NAME_KEYS.contains(&key.as_str()) => {
                *name = name.trim().to_lowercase().replace('_', "-")
            }
            Value::String(_) | Value::Integer(_) if LIST_KEYS.contains(&key.as_str()) => {
                *value = Value::Array(vec![value.clone()])
            }
            _ => {}
        }
    }
}

impl Settings {
    pub fn parse(text: &str) -> Result<Self> {
        text.parse::<Table>().map(Self::from).map_err(|error: toml::de::Error| {
            let line =
                error.span().and_then(|span| text.get(..span.start)?.split('\n').count().checked_sub(1));
            let line = line.and_then(|line| text.lines().nth(line)).unwrap_or_default();
            let hint = if line.contains(['“', '”', '‘', '’']) {
                "use straight quotes"
            } else if line.contains('\\') {
                "put a path with backslashes in 'single quotes'"
            } else if line.contains('\u{a0}') {
                "the line holds a no-break space; type an ordinary one"
            } else {
                "each line is `key = value`, with text in quotes and a point in decimal numbers"
            };
            usage(format!("{}\n({hint})", error.to_string().trim_end()))
        })
    }

    /// A file, or else a built-in config.
    pub fn load(source: &str) -> Result<Self> {
        let path = expand_home(source);
        let file = if path.is_dir() { path.join("config.toml") } else { path };
        if !file.exists() {
            let text = built_in(source)?;
            if source.ends_with(".toml") {
                note(format_args!(
                    "note: there is no file {source}, so this is the built-in config of that name"
                ));
            }
            return Self::parse(text);
        }
        let mut settings = Self::parse(&text::read(&file)?).with_context(|| file.display().to_string())?;
        settings.folder = file.parent().map(Path::to_owned);
        settings.warn_of_shadowed_paths(&file);
        let folder = settings.folder.clone().unwrap_or_default();
        Ok(settings.with_paths_beside_file().with_spare_copies_in(&folder))
    }

    /// As [`Self::load`], but a model's name gives only the model. Its recipe then stays below all other settings,
    /// those of a preset or of an earlier run included.
    pub fn load_or_model(source: &str) -> Result<Self> {
        if KINDS.iter().any(|kind| kind.name == source) && !Path::new(source).exists() {
            return Ok(Table::from_iter([("model".into(), source.into())]).into());
        }
        Self::load(source)
    }

    pub fn set(&mut self, key: &str, value: impl Into<Value>) {
        self.set_path(&key_path(key), value.into());
    }

    pub(super) fn set_path(&mut self, path: &[String], value: Value) {
        let nest = |inner, key: &String| Value::Table(Table::from_iter([(key.clone(), inner)]));
        if let Value::Table(nested) = path.iter().rev().fold(value, nest) {
            merge(&mut self.table, nested);
        }
    }

    /// Whether they set this dotted key.
    pub fn has(&self, key: &str) -> bool {
        value_at(&self.table, key).is_some()
    }

    pub fn remove(&mut self, key: &str) -> Option<Value> {
        self.table.remove(key)
    }

    /// With `over` on top. A layer that gives a run's length in only one way decides it alone.
    pub fn under(mut self, over: Self) -> Self {
        if over.has("epochs") || over.has("max_steps") {
            self.remove("epochs");
            self.remove("max_steps");
        }
        self.leave_preset_for(&over);
        // A path that is given anew means the file there, for as long as it exists.
        self.copies.iter_mut().filter(|copy| over.has(copy.key)).for_each(|copy| copy.is_preferred = false);
        self.copies.extend(over.copies);
        self.folder = self.folder.or(over.folder);
        merge(&mut self.table, over.table);
        self
    }
}
