//! Settings as layers of TOML: the recipe, then a file, then flags.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use toml::{Table, Value};

use super::explain::explain;
use super::{Config, Model, built_in};
use crate::support::error::usage;
use crate::support::paths::expand_home;
use crate::support::{note, text};

/// What holds for every model unless something says otherwise.
const BASE: &str = "format = 'flex16+5'\ndevice = 'cpu'\ncheckpoint_minutes = 5";

/// Keys whose values are text even if they look like numbers.
const TEXT_KEYS: [&str; 7] = ["name", "variant", "data", "device", "format", "inception", "statistics"];
/// Keys whose values are lists, for which one value will do.
const LIST_KEYS: [&str; 8] =
    ["mean", "outputs", "weight_deviations", "biases", "drops", "trace", "histograms", "roles"];
/// Keys whose values are names in lower case, joined by hyphens.
const NAME_KEYS: [&str; 8] = ["model", "rounding", "scaling", "engine", "device", "isa", "method", "mode"];
/// Keys that only one model has.
const OWNERS: [(&str, Model); 7] = [
    ("depth", Model::Resnet),
    ("resnet", Model::Resnet),
    ("alexnet", Model::Alexnet),
    ("bias_optimizer", Model::Alexnet),
    ("wgan", Model::Wgan),
    ("fid", Model::Wgan),
    ("mlp", Model::Mlp),
];

/// Some settings, not yet checked.
#[derive(Clone, Debug, Default)]
pub struct Settings {
    pub(super) table: Table,
    /// The folder of the file that they came from.
    pub(super) folder: Option<PathBuf>,
}

impl From<Table> for Settings {
    fn from(table: Table) -> Self {
        Self { table, folder: None }
    }
}

/// The parts of a dotted key. In `layers.PATTERN.key`, the pattern may have dots of its own.
pub(super) fn key_path(key: &str) -> Vec<String> {
    let plain = |part: &str| part.trim().replace('-', "_");
    match key.trim().strip_prefix("layers.").and_then(|rest| rest.rsplit_once('.')) {
        Some((pattern, last)) => vec!["layers".into(), pattern.trim_matches(['"', '\'']).into(), plain(last)],
        None => key.split('.').map(plain).collect(),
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

fn merge(under: &mut Table, over: Table) {
    for (key, value) in over {
        match (under.get_mut(&key), value) {
            (Some(Value::Table(under)), Value::Table(over)) => merge(under, over),
            (_, value) => drop(under.insert(key, value)),
        }
    }
}

/// Forgives the case of names, and a single value where a list belongs.
fn normalize(table: &mut Table) {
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

/// Every value that is not a table, with its path.
pub(super) fn leaves(table: &Table) -> Vec<(Vec<String>, &Value)> {
    let below = |key: &String, (path, value): (Vec<String>, _)| ([vec![key.clone()], path].concat(), value);
    let entries = table.iter().map(|(key, value)| match value {
        Value::Table(inner) => leaves(inner).into_iter().map(|leaf| below(key, leaf)).collect(),
        _ => vec![(vec![key.clone()], value)],
    });
    entries.flatten().collect()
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
        Ok(settings.with_paths_beside_file())
    }

    pub fn of(config: &Config) -> Result<Self> {
        Ok(Table::try_from(config)?.into())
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

    pub fn has(&self, key: &str) -> bool {
        self.table.contains_key(key)
    }

    pub fn has_within(&self, table: &str, key: &str) -> bool {
        self.table.get(table).is_some_and(|table| table.get(key).is_some())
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
        merge(&mut self.table, over.table);
        self
    }

    fn check_owners(&self, model: Model) -> Result<()> {
        let foreign = OWNERS.iter().find(|(key, owner)| self.has(key) && *owner != model);
        let Some((key, owner)) = foreign else { return Ok(()) };
        let flags = if *key == "fid" { ", which --inception and --no-fid set," } else { "" };
        Err(usage(format!(
            "`{key}`{flags} belongs to {owner}, and this run's model is {model}; leave it out"
        )))
    }

    /// Puts these settings on top of their model's recipe, and checks the result.
    pub fn resolve(mut self) -> Result<Config> {
        normalize(&mut self.table);
        let model = self.table.get("model").cloned().ok_or_else(|| {
            let misspelt =
                self.table.keys().find(|key| strsim::damerau_levenshtein(&key.to_lowercase(), "model") <= 2);
            let hint = misspelt.map_or(String::new(), |key| format!("; by `{key}`, did you mean `model`?"));
            usage(format!("no model is named: add `model = \"resnet\"` (or alexnet, wgan, mlp){hint}"))
        })?;
        let model: Model = model.try_into().map_err(|error| explain(&error, &Table::new()))?;
        self.check_owners(model)?;
        let recipe = Self::parse(BASE)?.under(Self::parse(built_in(&model.to_string())?)?);
        let mut known = recipe.table.clone();
        let mut all = recipe.under(self).table;
        let engine = if all["device"].as_str() == Some("cpu") { "cpu" } else { "candle" };
        all.entry("engine").or_insert(engine.into());
        let mut config: Config = all.try_into().map_err(|error| {
            known.insert("engine".into(), engine.into());
            let defaults = known.try_into::<Config>().ok().and_then(|config| Table::try_from(config).ok());
            explain(&error, &defaults.unwrap_or_default())
        })?;
        config.validate().map_err(|error| usage(format!("{error:#}")))?;
        config.anchor_paths()?;
        Ok(config)
    }
}
