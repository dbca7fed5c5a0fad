//! A config's `[sweep]` table, expanded into runs.

use std::collections::HashSet;

use anyhow::{Context, Result};
use toml::{Table, Value};

use super::layers::LIST_KEYS;
use super::tables::{key_path, leaves, retain_leaves};
use super::{Config, Preset, Settings};
use crate::support::error::usage;

pub const MAX_RUNS: usize = 10_000;

#[derive(Clone)]
pub struct Member {
    /// Its folder within the sweep's.
    pub folder: String,
    pub config: Config,
}

/// One setting and the values that it takes.
struct Dimension {
    path: Vec<String>,
    values: Vec<Value>,
}

/// Whether Windows takes `name` for a device, as it does `aux` and `com1` with anything after a dot.
fn is_windows_device(name: &str) -> bool {
    let stem = name.split('.').next().unwrap_or(name).to_ascii_lowercase();
    let port = stem.strip_suffix(|c: char| c.is_ascii_digit());
    matches!(&*stem, "con" | "prn" | "aux" | "nul") || matches!(port, Some("com" | "lpt"))
}

/// `name` with only characters that are safe in paths and shells. A hash keeps altered names apart.
pub fn folder_name(name: &str) -> String {
    let safe = |c: char| if c.is_ascii_alphanumeric() || "+-_.=".contains(c) { c } else { '_' };
    let mut cleaned: String =
        name.trim_start_matches(['.', '-', '=', '+']).chars().map(safe).take(120).collect();
    if cfg!(windows) && is_windows_device(&cleaned) {
        cleaned.insert(0, '_');
    }
    if cleaned == name && !name.is_empty() {
        cleaned
    } else {
        format!("{cleaned}_{:08x}", crc32fast::hash(name.as_bytes()))
    }
}

/// Takes out of `flags` each list that stands where one value belongs.
fn take_lists(flags: &mut Settings) -> Vec<Dimension> {
    let is_axis = |key: &str, value: &Value| {
        value.as_array().is_some_and(|list| !list.is_empty()) && !LIST_KEYS.contains(&key)
    };
    let lists =
        leaves(&flags.table).into_iter().filter(|(path, value)| is_axis(&path[path.len() - 1], value));
    let axes = lists
        .filter_map(|(path, values)| Some(Dimension { path, values: values.as_array()?.clone() }))
        .collect();
    retain_leaves(&mut flags.table, &|path, value| !is_axis(path[path.len() - 1], value));
    axes
}

/// The table's axes, less those that `flags` settle, and then the flags' own lists, which are taken out of them.
/// Seeds come first, so that they change slowest and a sweep cut short has compared everything on its first seeds.
fn axes(sweep: &Table, flags: &mut Settings) -> Result<Vec<Dimension>> {
    let settled: Vec<_> = leaves(&flags.table).into_iter().map(|leaf| leaf.0).collect();
    let mut axes = Vec::new();
    for (path, values) in leaves(sweep) {
        let path = match path.join(".").as_str() {
            "formats" => vec!["format".into()],
            "presets" => vec!["preset".into()],
            "seeds" => vec!["seed".into()],
            key => key_path(key),
        };
        let values = values.as_array().filter(|values| !values.is_empty()).cloned();
        let values = values.ok_or_else(|| {
            usage(format!("`sweep.{}` must be a list of one value or more", path.join(".")))
        })?;
        let is_length = |path: &Vec<String>| path == &["epochs"] || path == &["max_steps"];
        if !settled.iter().any(|flag| *flag == path || (is_length(flag) && is_length(&path))) {
            axes.push(Dimension { path, values });
        }
    }
    axes.extend(take_lists(flags));
    axes.sort_by_key(|axis| axis.path != ["seed"]);
    Ok(axes)
}

/// Each variant's name and settings; one without a name if the sweep has none.
fn variants(sweep: &mut Table) -> Result<Vec<(Option<String>, Settings)>> {
    let malformed = || usage("each variant is a table of settings, such as `[sweep.variants.my-name]`");
    let named = |(name, settings): (String, Value)| match settings {
        Value::Table(settings) => Ok((Some(name), settings.into())),
        _ => Err(malformed()),
    };
    match sweep.remove("variants") {
        None => Ok(vec![(None, Settings::default())]),
        Some(Value::Table(variants)) if !variants.is_empty() => variants.into_iter().map(named).collect(),
        Some(_) => Err(malformed()),
    }
}

/// Every combination. A flag or a variant beats a listed value, which beats the rest of the file.
pub fn expand(mut file: Settings, flags: &Settings) -> Result<Vec<Member>> {
    if flags.has("sweep") {
        return Err(usage(
            "--set cannot change the [sweep] table: edit the config (`flextrain configs NAME` prints a built-in one)",
        ));
    }
    let mut sweep = match file.remove("sweep") {
        None => Table::new(),
        Some(Value::Table(sweep)) => sweep,
        Some(_) => {
            return Err(usage(
                "`sweep` must be a table: write `[sweep]`, then lines such as `seed = [0, 1]`",
            ));
        }
    };
    let variants = variants(&mut sweep)?;
    let mut flags = flags.clone();
    let axes = axes(&sweep, &mut flags)?;
    let combinations: f64 = axes.iter().map(|axis| axis.values.len() as f64).product();
    let runs = combinations * variants.len() as f64;
    if runs > MAX_RUNS as f64 {
        return Err(usage(format!(
            "this sweep has {runs} runs, and the limit is {MAX_RUNS}; list fewer values"
        )));
    }
    let mut members = Vec::<Member>::new();
    let mut folders = HashSet::new();
    for (combination, (name, variant)) in
        (0..combinations as usize).flat_map(|index| variants.iter().map(move |variant| (index, variant)))
    {
        let own: Vec<_> = leaves(&variant.table).into_iter().map(|leaf| leaf.0).collect();
        if let Some((name, (key, _))) =
            name.as_ref().zip(leaves(&flags.table).iter().find(|flag| own.contains(&flag.0)))
        {
            return Err(usage(format!(
                "a flag sets `{}`, and so does the variant `{name}`, whose name would no longer be true; change the config instead",
                key.join(".")
            )));
        }
        let mut chosen = Settings::default();
        let mut parts = Vec::new();
        let mut rest = combination;
        let mut repeats = false;
        for Dimension { path, values } in axes.iter().rev() {
            let value = &values[rest % values.len()];
            if own.contains(path) {
                // A variant that sets a listed key runs once, not once for each value.
                repeats |= !rest.is_multiple_of(values.len());
            } else {
                chosen.set_path(path, value.clone());
                let text = value
                    .as_str()
                    .map_or_else(|| value.to_string().replace([' ', '[', ']'], ""), str::to_owned);
                let is_named_apart = ["seed", "format", "preset"].iter().any(|key| path == &[*key]);
                parts.extend((!is_named_apart).then(|| format!("{}={text}", path.join("."))));
            }
            rest /= values.len();
        }
        if repeats {
            continue;
        }
        name.iter().for_each(|name| chosen.set("variant", name.as_str()));
        let names_format = name.is_none() || chosen.has("format") || chosen.has("preset");
        let varies_format = chosen.has("format");
        let from_file = file.clone().under(chosen).under(variant.clone()).with_paths_beside_file();
        let settings = from_file.under(flags.clone());
        let config = settings.resolve().with_context(|| {
            name.as_ref().map_or("in the sweep".into(), |name| format!("in the variant `{name}`"))
        })?;
        let preset = config.preset().map(Preset::label);
        let format = (preset.is_none() || varies_format).then(|| config.format.to_string());
        let lead = name.iter().cloned().chain(preset.into_iter().chain(format).filter(|_| names_format));
        let folder = folder_name(
            &Vec::from_iter(lead.chain(parts.into_iter().rev()).chain([format!("seed{}", config.seed)]))
                .join("_"),
        );
        if !folders.insert(folder.to_lowercase()) {
            return Err(usage(format!("the sweep lists the run {folder} twice; remove the repeated value")));
        }
        members.push(Member { folder, config });
    }
    Ok(members)
}

#[cfg(test)]
mod tests {
    use super::is_windows_device;

    #[test]
    fn windows_devices_are_known_by_what_precedes_the_first_dot() {
        assert_eq!(["aux.v2_seed0", "COM1.x", "nul"].map(is_windows_device), [true; 3]);
        assert_eq!(["aux_seed0", "com.x", "conv.x"].map(is_windows_device), [false; 3]);
    }
}
