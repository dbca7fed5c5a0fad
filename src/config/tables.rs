//! Nested TOML tables, and the dotted keys that lead into them.

use toml::Spanned;
use toml::de::DeValue;
use toml::{Table, Value};

/// No setting lies deeper in tables and lists. Code that follows them recursively relies on this limit.
pub(super) const MAX_DEPTH: usize = 16;

/// The keys that lead to a setting.
pub(super) type KeyPath = Vec<String>;

/// Whether `value` has tables or lists more than `levels` deep.
pub(super) fn is_deeper(value: &DeValue, levels: usize) -> bool {
    let is_too_deep = |inner: &Spanned<DeValue>| levels == 0 || is_deeper(inner.get_ref(), levels - 1);
    match value {
        DeValue::Table(table) => table.values().any(is_too_deep),
        DeValue::Array(items) => items.iter().any(is_too_deep),
        _ => false,
    }
}

/// A path as messages write it, with a layer's pattern in quotes.
pub(super) fn dotted(path: &[impl AsRef<str>]) -> String {
    match &Vec::from_iter(path.iter().map(AsRef::as_ref))[..] {
        ["layers", pattern, keys @ ..] => format!("layers.\"{pattern}\".{}", keys.join(".")),
        keys => keys.join("."),
    }
}

/// The parts of a dotted key. In `layers.PATTERN.key` and `layers.PATTERN.products.key`, the pattern may have dots
/// of its own. A key with too many parts keeps the rest in its last, and so names no setting.
pub(super) fn key_path(key: &str) -> KeyPath {
    let plain =
        |parts: &str| Vec::from_iter(parts.splitn(MAX_DEPTH, '.').map(|part| part.trim().replace('-', "_")));
    let after_layers = key.trim().strip_prefix("layers.");
    match after_layers.and_then(|rest| Some(rest.split_at(rest.rfind(".products.").or(rest.rfind('.'))?))) {
        Some((pattern, keys)) => {
            [vec!["layers".into(), pattern.trim_matches(['"', '\'']).into()], plain(&keys[1..])].concat()
        }
        None => plain(key),
    }
}

/// Puts `over` on top of `under`, table by table.
pub(super) fn merge(under: &mut Table, over: Table) {
    for (key, value) in over {
        match (under.get_mut(&key), value) {
            (Some(Value::Table(under)), Value::Table(over)) => merge(under, over),
            (_, value) => drop(under.insert(key, value)),
        }
    }
}

/// Every value that is not a table, with its path.
pub(super) fn leaves(table: &Table) -> Vec<(KeyPath, &Value)> {
    let below = |key: &String, (path, value): (Vec<String>, _)| ([vec![key.clone()], path].concat(), value);
    let entries = table.iter().map(|(key, value)| match value {
        Value::Table(inner) => leaves(inner).into_iter().map(|leaf| below(key, leaf)).collect(),
        _ => vec![(vec![key.clone()], value)],
    });
    entries.flatten().collect()
}

/// The value under a dotted key.
pub(super) fn value_at<'a>(table: &'a Table, key: &str) -> Option<&'a Value> {
    value_under(table, &key_path(key))
}

pub(super) fn value_under<'a>(table: &'a Table, path: &[String]) -> Option<&'a Value> {
    path[1..].iter().try_fold(table.get(&path[0])?, |value, part| value.get(part))
}

/// Keeps the values that `keep` accepts, given their paths, and the tables that still hold one.
pub(super) fn retain_leaves(table: &mut Table, keep: &dyn Fn(&[&str], &Value) -> bool) {
    table.retain(|key, value| match value {
        Value::Table(inner) => {
            retain_leaves(inner, &|path, value| keep(&[&[key], path].concat(), value));
            !inner.is_empty()
        }
        _ => keep(&[key], value),
    });
}
