//! Nested TOML tables, and the dotted keys that lead into them.

use toml::{Table, Value};

/// The parts of a dotted key. In `layers.PATTERN.key`, the pattern may have dots of its own.
pub(super) fn key_path(key: &str) -> Vec<String> {
    let plain = |part: &str| part.trim().replace('-', "_");
    match key.trim().strip_prefix("layers.").and_then(|rest| rest.rsplit_once('.')) {
        Some((pattern, last)) => vec!["layers".into(), pattern.trim_matches(['"', '\'']).into(), plain(last)],
        None => key.split('.').map(plain).collect(),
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
