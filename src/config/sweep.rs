//! A config's `[sweep]` table, expanded into runs.

use std::collections::{BTreeMap, HashSet};

use anyhow::{Context, Result};
use toml::{Table, Value};

use super::settings::LIST_KEYS;
use super::tables::{KeyPath, dotted, key_path, leaves, retain_leaves, value_under};
use super::{Config, Preset, Purpose, Settings};
use crate::format::former_spelling;
use crate::support::error::usage;

pub const MAX_RUNS: usize = 10_000;

#[derive(Clone)]
pub struct Member {
    /// Its folder within the sweep's.
    pub folder: String,
    pub config: Config,
}

impl Member {
    /// One seed's run of the trial with this name.
    pub fn of_trial(name: &str, mut config: Config, seed: u64) -> Self {
        config.seed = seed;
        Self { folder: folder_name(&format!("{}_seed{seed}", name.replace(' ', "-"))), config }
    }
}

/// One setting and the values that it takes.
struct Dimension {
    path: KeyPath,
    values: Vec<Value>,
    /// Whether a flag lists them, and not the file.
    is_of_flag: bool,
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
        // `gpt.biases` is true or false, and `alexnet.biases` is a list.
        let is_whole_value = |item: &Value| !LIST_KEYS.contains(&key) || item.is_array() || item.is_bool();
        value.as_array().and_then(|list| list.first()).is_some_and(is_whole_value)
    };
    let lists =
        leaves(&flags.table).into_iter().filter(|(path, value)| is_axis(&path[path.len() - 1], value));
    let axes = lists
        .filter_map(|(path, values)| {
            Some(Dimension { path, values: values.as_array()?.clone(), is_of_flag: true })
        })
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
            axes.push(Dimension { path, values, is_of_flag: false });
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
pub fn expand(file: Settings, flags: &Settings) -> Result<Vec<Member>> {
    expand_for(Purpose::Training, file, flags)
}

/// Whether `flags` have a list where one value belongs.
pub fn has_lists(flags: &Settings) -> bool {
    !take_lists(&mut flags.clone()).is_empty()
}

/// As [`expand`], for members that may be something other than training runs.
pub fn expand_for(purpose: Purpose, mut file: Settings, flags: &Settings) -> Result<Vec<Member>> {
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
    let grid = Grid { purpose, file, flags, axes, variants };
    let mut verdicts = Verdicts::new();
    let mut folders = HashSet::new();
    let mut members = Vec::new();
    for place in 0..runs as usize {
        let member = grid.member(place, &mut verdicts)?;
        if let Some(Member { folder, .. }) = &member
            && !folders.insert(folder.to_lowercase())
        {
            return Err(usage(format!("the sweep lists the run {folder} twice; remove the repeated value")));
        }
        members.push(member);
    }
    if let Some(refusal) = verdicts.into_values().flatten().next() {
        return Err(usage(refusal));
    }
    grid.check_axes(&members)?;
    Ok(members.into_iter().flatten().collect())
}

/// Each given setting's refusal, until it has an effect in some member. A variant's own settings go with its name.
type Verdicts = BTreeMap<(Option<String>, KeyPath), Option<String>>;

/// All combinations, numbered so that the variants change fastest and the first axis slowest.
struct Grid<'a> {
    purpose: Purpose<'a>,
    file: Settings,
    flags: Settings,
    axes: Vec<Dimension>,
    variants: Vec<(Option<String>, Settings)>,
}

impl Grid<'_> {
    /// How many places lie between two neighbouring values of an axis.
    fn stride(&self, axis: usize) -> usize {
        self.axes[axis + 1..].iter().map(|axis| axis.values.len()).product::<usize>() * self.variants.len()
    }

    /// Which of an axis's values the member at `place` has.
    fn index(&self, axis: usize, place: usize) -> usize {
        place / self.stride(axis) % self.axes[axis].values.len()
    }

    /// A variant that sets a listed key runs once, so it has no member at that key's other values.
    fn member(&self, place: usize, verdicts: &mut Verdicts) -> Result<Option<Member>> {
        let (name, variant) = &self.variants[place % self.variants.len()];
        let own = variant.given_paths();
        if let Some((name, path)) =
            name.as_ref().zip(self.flags.given_paths().iter().find(|path| own.contains(path)))
        {
            return Err(usage(format!(
                "a flag sets `{}`, and so does the variant `{name}`, whose name would no longer be true; change the config instead",
                dotted(path)
            )));
        }
        let mut of_file = Settings::default();
        let mut flags = self.flags.clone();
        let mut listed = Vec::new();
        for (number, axis) in self.axes.iter().enumerate() {
            let index = self.index(number, place);
            if !own.contains(&axis.path) {
                let layer = if axis.is_of_flag { &mut flags } else { &mut of_file };
                layer.set_path(&axis.path, axis.values[index].clone());
                listed.push((&axis.path[..], &axis.values[index]));
            } else if index > 0 {
                return Ok(None);
            }
        }
        name.iter().for_each(|name| of_file.set("variant", name.as_str()));
        let of_sweep = [of_file, variant.clone()].map(|layer| layer.with_paths_from(&self.file.folder));
        let mut settings = of_sweep.into_iter().fold(self.file.clone(), Settings::under);
        // The file and its [sweep] count as one layer: its settings must act in the runs that it lists.
        settings.beneath = self.file.beneath.clone();
        let settings = settings.under(flags);
        let config = settings.clone().define(self.purpose).with_context(|| {
            name.as_ref().map_or("in the sweep".into(), |name| format!("in the variant `{name}`"))
        })?;

        let key = |path: &KeyPath| (name.clone().filter(|_| own.contains(path)), path.clone());
        let mut doubtful = settings.given_paths();
        doubtful.retain(|path| verdicts.get(&key(path)).is_none_or(Option::is_some));
        for (path, refusal) in doubtful.iter().zip(settings.refusals(&config, self.purpose, &doubtful)?) {
            let place = key(path).0.map_or("in every run".into(), |name| format!("in the variant `{name}`"));
            verdicts.insert(key(path), refusal.map(|refusal| format!("{place}, {refusal}")));
        }
        Ok(Some(Member { folder: self.folder(name.as_deref(), &listed, &config), config }))
    }

    /// The folder of a member with these `listed` values.
    fn folder(&self, variant: Option<&str>, listed: &[(&[String], &Value)], config: &Config) -> String {
        let lists = |key: &str| listed.iter().any(|(path, _)| *path == [key]);
        let mut parts = Vec::from_iter(variant.map(str::to_owned));
        if variant.is_none() || lists("format") || lists("preset") {
            parts.extend(config.preset().map(Preset::label));
            parts.extend((config.preset().is_none() || lists("format")).then(|| config.format.to_string()));
        }
        for (path, value) in listed {
            let text =
                value.as_str().map_or_else(|| value.to_string().replace([' ', '[', ']'], ""), str::to_owned);
            let is_named_apart = ["seed", "format", "preset"].iter().any(|key| *path == [*key]);
            parts.extend((!is_named_apart).then(|| format!("{}={text}", path.join("."))));
        }
        let name = format!("{}_seed{}", parts.join("_"), config.seed);
        // A run with config version 1 stays in the folder that it began in.
        let [folder, former] = [&name, &former_spelling(&name)].map(|name| folder_name(name));
        let has_begun_there =
            former != folder && self.file.stored_runs.iter().any(|run| run.folder_name == *former);
        if has_begun_there { former } else { folder }
    }

    /// Refuses an axis whose values all give the same run, and variants that all do. Their table would read as a finding.
    fn check_axes(&self, members: &[Option<Member>]) -> Result<()> {
        // `first` gives the place of the member that differs only in having the axis's first value.
        let varies = |first: &dyn Fn(usize) -> usize| -> Result<bool> {
            for place in (0..members.len()).filter(|&place| first(place) != place) {
                if let (Some(one), Some(other)) = (&members[first(place)], &members[place])
                    && one.config.essence(self.purpose)? != other.config.essence(self.purpose)?
                {
                    return Ok(true);
                }
            }
            Ok(false)
        };
        for (number, axis) in self.axes.iter().enumerate().filter(|(_, axis)| axis.values.len() > 1) {
            let first = |place| place - self.index(number, place) * self.stride(number);
            if !varies(&first)? && !self.has_begun(&axis.path, members)? {
                return Err(usage(format!(
                    "every value of `{}` gives the same run, since it has no effect here; leave that list out",
                    dotted(&axis.path)
                )));
            }
        }
        let has_rivals = self.variants.len() > 1 && members.iter().all(Option::is_some);
        let first = |place| place - place % self.variants.len();
        if has_rivals && !varies(&first)? && !self.has_begun(&["variant".into()], members)? {
            return Err(usage(
                "every variant gives the same run, since what sets them apart has no effect here",
            ));
        }
        Ok(())
    }

    /// Whether the sweep's folder holds runs with all the values that the members have at `path`.
    fn has_begun(&self, path: &[String], members: &[Option<Member>]) -> Result<bool> {
        let is_stored =
            |member: &Member| Ok(self.file.is_stored(path, value_under(&member.config.to_table()?, path)));
        members.iter().flatten().try_fold(true, |all, member| if all { is_stored(member) } else { Ok(false) })
    }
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
