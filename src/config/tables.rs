//! Nested TOML tables, and the dotted keys that lead into them.

use toml::{Table, Value};

/// The parts of a dotted key. In `layers.PATTERN.key` and `layers.PATTERN.products.key`, the pattern may have dots
/// of its own.
pub(super) fn key_path(key: &str) -> Vec<String> {
    let plain = |parts: &str| Vec::from_iter(parts.split('.').map(|part| part.trim().replace('-', "_")));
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
pub(super) fn leaves(table: &Table) -> Vec<(Vec<String>, &Value)> {
    let below = |key: &String, (path, value): (Vec<String>, _)| ([vec![key.clone()], path].concat(), value);
    let entries = table.iter().map(|(key, value)| match value {
        Value::Table(inner) => leaves(inner).into_iter().map(|leaf| below(key, leaf)).collect(),
        _ => vec![(vec![key.clone()], value)],
    });
    entries.flatten().collect()
}

/// The value under a dotted key.
pub(super) fn value_at<'a>(table: &'a Table, key: &str) -> Option<&'a Value> {
    let path = key_path(key);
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
