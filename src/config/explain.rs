//! serde's complaints about settings, put in the user's terms.

use toml::{Table, Value};

use super::Device;
use super::tables::leaves;
use crate::support::error::usage;
use crate::support::suggestion;

/// Whether the complaint is of a number, `true` or `false` that stands in quotes.
fn is_quoted_by_mistake(message: &str) -> bool {
    let text = message.strip_prefix("invalid type: string \"").and_then(|rest| rest.split_once('"'));
    text.and_then(|(text, _)| text.parse::<Value>().ok())
        .is_some_and(|value| value.is_integer() || value.is_float() || value.is_bool())
}

/// One line with the fix. `defaults` holds the settings that the model has.
pub fn explain(error: &toml::de::Error, defaults: &Table) -> anyhow::Error {
    let full = error.to_string();
    let key = full.lines().find_map(|line| line.strip_prefix("in `")?.strip_suffix('`'));
    let place = key.map_or(String::new(), |key| format!(" in `{key}`"));
    let message = error.message().trim_end();
    let quoted: Vec<String> = message.split('`').skip(1).step_by(2).map(str::to_owned).collect();
    let known = || leaves(defaults).into_iter().map(|leaf| leaf.0.join("."));
    usage(match (quoted.split_first(), key) {
        (Some((typed, expected)), _) if message.starts_with("unknown field") => {
            let hint = suggestion(typed, known().chain(expected.iter().chain(defaults.keys()).cloned()));
            let hint = if hint.is_empty() {
                format!("; the settings there are {}", expected.join(", "))
            } else {
                hint
            };
            format!("unknown setting `{typed}`{place}{hint}")
        }
        (Some((typed, expected)), _) if message.starts_with("unknown variant") => {
            format!("`{typed}`{place} is not one of {}{}", expected.join(", "), suggestion(typed, expected))
        }
        (_, Some(key)) if message.contains("expected struct") || message.ends_with("expected a map") => {
            let example = match key {
                "formats" => "formats.NAME.values".to_owned(),
                "roles" => "roles.delta.format".to_owned(),
                "products" => "products.format".to_owned(),
                "layers" => "layers.PATTERN.format".to_owned(),
                _ => known()
                    .find(|known| known.starts_with(&format!("{key}.")))
                    .unwrap_or_else(|| format!("{key}.format")),
            };
            format!("`{key}` takes a table, not a value: set its keys, such as `{example}`")
        }
        (_, Some("formats")) if message.starts_with("invalid type: sequence") => {
            "`formats` defines formats, as in `[formats.mine]`; to compare several, list them under `[sweep]`"
                .into()
        }
        (_, Some("formats")) if message.starts_with('`') => message.to_owned(),
        (_, Some("device")) if message.starts_with("invalid type: sequence") => Device::LIST_REFUSAL.into(),
        (_, Some(key)) if message.starts_with("invalid type: sequence") => {
            format!(
                "`{key}` takes one value: to compare several, use `flextrain sweep`, with a list in a flag or under `[sweep]`"
            )
        }
        (_, Some(key)) if is_quoted_by_mistake(message) => {
            format!("`{key}` does not take text: write its value without quotes")
        }
        (_, Some(key)) => format!("in `{key}`: {message}"),
        (_, None) => message.to_owned(),
    })
}
