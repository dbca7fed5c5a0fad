//! Settings as TOML tables, one over another: the recipe, then a file, then flags.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use toml::de::{DeTable, DeValue};
use toml::{Table, Value};

use super::Device;
use super::builtin::built_in;
use super::schedule::WrittenFor;
use super::tables::{KeyPath, MAX_DEPTH, dotted, is_deeper, key_path, leaves, merge, value_at, value_under};
use crate::models::KINDS;
use crate::support::error::usage;
use crate::support::paths::expand_home;
use crate::support::text;

/// Keys whose values are text even if they look like numbers.
const TEXT_KEYS: [&str; 12] = [
    "eval_split",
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
pub(super) const LIST_KEYS: [&str; 13] = [
    "values",
    "mean",
    "divisor",
    "outputs",
    "weight_deviations",
    "biases",
    "drops",
    "drop_steps",
    "trace",
    "histograms",
    "dump_layers",
    "roles",
    "keep_checkpoints",
];
/// Keys whose values are names in lower case, joined by hyphens.
const NAME_KEYS: [&str; 14] = [
    "special",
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
/// The keys whose values name a format.
pub(super) const FORMAT_KEYS: [&str; 3] = ["format", "first_and_last", "accumulator"];

/// A run that some settings may go on with, or from.
#[derive(Clone, Debug)]
pub(super) struct StoredRun {
    pub folder_name: OsString,
    pub table: Table,
}

/// A run folder's copy of the file that a setting names.
#[derive(Clone, Debug)]
pub(super) struct KeptCopy {
    pub key: &'static str,
    /// The path that the run's settings give.
    pub original: String,
    pub path: PathBuf,
    /// Whether it is read even if the original exists.
    pub is_preferred: bool,
}

/// Some settings, not yet checked.
#[derive(Clone, Debug, Default)]
pub struct Settings {
    pub(super) table: Table,
    /// The folder of the file that they came from, from which the paths in its `[sweep]` start.
    pub(super) folder: PathBuf,
    /// Copies that can stand in for the files that they name.
    pub(super) copies: Vec<KeptCopy>,
    /// Those of them that come from a stored run.
    pub(super) inherited: BTreeSet<KeyPath>,
    /// The runs that they may go on with, or from.
    pub(super) stored_runs: Arc<Vec<StoredRun>>,
    /// The table as it was before each upper one was added.
    pub(super) beneath: Vec<Table>,
    pub(super) written_for: WrittenFor,
}

impl From<Table> for Settings {
    fn from(table: Table) -> Self {
        Self { table, ..Self::default() }
    }
}

fn too_deep() -> String {
    format!("its tables and lists are nested more than {MAX_DEPTH} levels deep, which no setting is")
}

/// Reads `KEY=VALUE`. The value is TOML, but text needs no quotes, and a list of names or of a key's own no brackets.
pub fn parse_assignment(assignment: &str) -> Result<(String, Value), String> {
    let (key, typed) =
        assignment.split_once('=').ok_or("write KEY=VALUE, such as optimizer.learning_rate=0.05")?;
    let typed = typed.trim();
    if DeValue::parse(typed).is_ok_and(|value| is_deeper(value.get_ref(), MAX_DEPTH)) {
        return Err(too_deep());
    }
    let last = key_path(key).pop().unwrap_or_default();
    let is_text = TEXT_KEYS.contains(&&*last);
    let scalar = |typed: &str| match typed.parse::<Value>() {
        Ok(value) if value.is_str() || !is_text => value,
        // TOML has no number that begins with its point.
        _ if typed.starts_with('.') && !is_text => {
            typed.parse::<f64>().map_or_else(|_| typed.into(), Value::from)
        }
        _ => typed.into(),
    };
    let list = |items: &str| {
        let items = items.trim_matches(['[', ']']).split(',').map(str::trim).filter(|item| !item.is_empty());
        Value::Array(items.map(scalar).collect())
    };
    let is_name = NAME_KEYS.contains(&&*last) || FORMAT_KEYS.contains(&&*last);
    let value = match (typed.parse::<Value>(), scalar(typed)) {
        (Ok(Value::Array(items)), _) if !is_text || items.iter().all(Value::is_str) => items.into(),
        _ if typed.starts_with('[') && typed.ends_with(']') => list(typed),
        (_, Value::String(text)) if LIST_KEYS.contains(&&*last) || (is_name && text.contains(',')) => {
            list(&text)
        }
        (_, value) => value,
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
            Value::String(_) | Value::Integer(_) | Value::Float(_) if LIST_KEYS.contains(&key.as_str()) => {
                *value = Value::Array(vec![value.clone()])
            }
            _ => {}
        }
    }
}

impl Settings {
    pub fn parse(text: &str) -> Result<Self> {
        // The parser limits brackets and dotted keys, but not the depth that they reach together.
        let is_too_deep =
            DeTable::parse(text).is_ok_and(|table| is_deeper(&DeValue::Table(table.into_inner()), MAX_DEPTH));
        ensure!(!is_too_deep, usage(too_deep()));
        let table = text.parse::<Table>().map_err(|error: toml::de::Error| {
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
        })?;
        Self::from(table).recognize_stored(text)
    }

    /// A file, or else a built-in config.
    pub fn load(source: &str) -> Result<Self> {
        let path = expand_home(source);
        let file = if path.is_dir() { path.join("config.toml") } else { path };
        if !file.exists() {
            let text = built_in(source)?;
            if let Some(name) = source.strip_suffix(".toml") {
                return Err(usage(format!(
                    "there is no file {source}; for the built-in config, write {name}"
                )));
            }
            return Self::parse(text);
        }
        let settings = Self::parse(&text::read(&file)?).with_context(|| file.display().to_string())?;
        // A pipe lies in no folder of the user's.
        let folder =
            file.parent().filter(|_| file.is_file() && !file.starts_with("/dev")).unwrap_or(Path::new(""));
        Ok(Self { folder: folder.to_owned(), ..settings }
            .with_paths_from(folder)
            .with_spare_copies_in(folder))
    }

    /// As [`Self::load`], but a model's name gives only the model. Its recipe then stays below all other settings,
    /// those of a preset or of an earlier run included.
    pub fn load_or_model(source: &str) -> Result<Self> {
        if Self::names_model(source) {
            return Ok(Table::from_iter([("model".into(), source.into())]).into());
        }
        Self::load(source)
    }

    /// Whether `source` is a model's name, and no file's.
    pub fn names_model(source: &str) -> bool {
        KINDS.iter().any(|kind| kind.name == source) && !Path::new(source).exists()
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

    /// Takes any list out of `device`, for a sweep to spread its runs over. One of them stays, to check the settings by.
    pub fn take_device_list(&mut self) -> Result<Vec<Device>> {
        let Some(Value::Array(names)) = self.table.get("device") else { return Ok(Vec::new()) };
        let parse = |name: &Value| name.as_str().unwrap_or_default().parse().map_err(usage);
        let listed = names.iter().map(parse).collect::<Result<Vec<Device>>>()?;
        let Some(strictest) = Device::strictest_of(&listed)? else { return Ok(Vec::new()) };
        self.set("device", strictest.to_string());
        Ok(listed)
    }

    /// The device that they name. One that cannot be read counts as the CPU, until resolving them refuses it.
    pub fn device(&self) -> Device {
        self.table.get("device").and_then(|name| name.as_str()?.parse().ok()).unwrap_or_default()
    }

    /// Whether they set this dotted key.
    pub fn has(&self, key: &str) -> bool {
        value_at(&self.table, key).is_some()
    }

    /// The first key to which these and the `other` settings give different values.
    pub fn first_disagreement(&self, other: &Self) -> Option<String> {
        let differs = |(path, value): &(KeyPath, &Value)| {
            value_under(&other.table, path).is_some_and(|of_other| of_other != *value)
        };
        leaves(&self.table).into_iter().find(differs).map(|(path, _)| dotted(&path))
    }

    pub fn remove(&mut self, key: &str) -> Option<Value> {
        self.table.remove(key)
    }

    /// With `over` on top. Settings that give a run's length in only one way decide it alone.
    pub fn under(mut self, over: Self) -> Self {
        self.beneath.push(self.table.clone());
        for lower in &over.beneath {
            let mut table = self.table.clone();
            merge(&mut table, lower.clone());
            self.beneath.push(table);
        }
        self.follow_schedule(&over);
        if over.has("epochs") || over.has("max_steps") {
            self.remove("epochs");
            self.remove("max_steps");
        }
        self.leave_preset_for(&over);
        self.let_biases_follow(&over);
        // A path that is given anew means the file there, for as long as it exists.
        self.copies.iter_mut().filter(|copy| over.has(copy.key)).for_each(|copy| copy.is_preferred = false);
        self.copies.extend(over.copies);
        if self.folder.as_os_str().is_empty() {
            self.folder = over.folder;
        }
        for (path, _) in leaves(&over.table) {
            self.inherited.remove(&path);
        }
        self.inherited.extend(over.inherited);
        if !over.stored_runs.is_empty() {
            Arc::make_mut(&mut self.stored_runs).extend_from_slice(&over.stored_runs);
        }
        merge(&mut self.table, over.table);
        self
    }
}
