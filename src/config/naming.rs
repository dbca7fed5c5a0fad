//! What results and folders call a run's numbers.

use toml::{Table, Value};

use super::tables::leaves;
use super::{Common, Preset};
use crate::format::former_spelling;
use crate::quant::Cast;

/// The run's format or preset, after whatever else is rounded, as in `flex4+5-weight-and-int32-sums-on-float32`. So it
/// is `float32` only if nothing is rounded.
pub fn numerics_name(config: &Table) -> String {
    let preset = Preset::of(config).ok().flatten();
    let format = config.get("format").and_then(Value::as_str).unwrap_or_default();
    let mut parts = Vec::new();
    for (path, value) in leaves(config) {
        if preset.is_some_and(|preset| preset.sets(&path, value)) {
            continue;
        }
        let name = value.as_str().unwrap_or_default();
        let adds_nothing = ["float32", "none", format].contains(&name);
        let part = match Vec::from_iter(path.iter().map(String::as_str))[..] {
            ["format"] if preset.is_some() => format!("{name}-format"),
            ["products", "format"] if name != "none" && name != format => name.to_owned(),
            [.., "hadamard"] if value.as_bool() == Some(true) => "hadamard".to_owned(),
            [.., "accumulator"] if name != "auto" && [name, format] != ["float32"; 2] => {
                format!("{name}-sums")
            }
            _ if adds_nothing => continue,
            ["roles", role, "format"] => format!("{name}-{role}"),
            ["layers", _, "format"] => format!("{name}-layers"),
            [_, .., "format" | "first_and_last"] => format!("{name}-operands"),
            _ => continue,
        };
        parts.extend(Some(part).filter(|part| !parts.contains(part)));
    }
    let base = preset.map_or_else(|| format.to_owned(), Preset::label);
    if parts.is_empty() { base } else { format!("{}-on-{base}", parts.join("-and-")) }
}

impl Common {
    /// See [`numerics_name`].
    pub fn numerics_name(&self) -> String {
        numerics_name(&Table::try_from(self).unwrap_or_default())
    }

    /// The name in the default folders of runs that have config version 1.
    pub fn former_numerics_name(&self) -> String {
        former_spelling(&match (self.preset(), self.products.format) {
            (Some(preset), _) => preset.label(),
            (None, Some(Cast::To(operands))) if operands != self.format => {
                format!("{operands}-on-{}", self.format)
            }
            (None, _) => self.format.to_string(),
        })
    }
}
