//! What makes a run the run that it is: its settings, with each file named by its content.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use super::run::{LAYER_ORDER, Run, Settings};
use crate::format::Format;
use crate::onnx::OnnxFile;

/// The settings and tables that say how numbers are stored and summed, or that only name a run.
const NUMERICS: [&str; 18] = [
    "formats",
    "name",
    "variant",
    "preset",
    "format",
    "stored_format",
    "rounding",
    "scaling",
    "saturate",
    "exponent_offset",
    "master_weights",
    "roles",
    "layers",
    "products",
    "autoflex",
    "dfxp",
    "delayed",
    "loss_scaling",
];

/// Those that leave a run's numbers alone, and its seed. The data's fingerprint covers the classes.
const INCIDENTAL: [&str; 7] =
    ["seed", "threads", "isa", "checkpoint_minutes", "keep_checkpoints", "classes", "log"];

/// The settings that hold a path or a hub's name.
const SOURCES: [&str; 4] = ["data", "onnx.file", "gpt.weights", "from"];

fn table_of(key: &str) -> &str {
    key.split('.').next().unwrap_or(key)
}

/// Whether runs that differ in this setting may be set against each other.
pub fn is_numerics(key: &str) -> bool {
    NUMERICS.contains(&table_of(key)) || key.ends_with("optimizer.second_moment")
}

/// Whether this setting rounds something that the run's own format may not.
pub fn rounds(key: &str, value: &str) -> bool {
    match key.rsplit('.').next() {
        _ if key == "format" => false,
        Some("format" | "stored_format" | "first_and_last") => !matches!(value, "float32" | "none"),
        Some("accumulator") => value != "auto",
        Some("hadamard") => value != "false",
        _ => false,
    }
}

/// The keys that do not have one value in all of `settings`.
pub fn differing<'a>(settings: &[&'a Settings]) -> BTreeSet<&'a str> {
    let keys = settings.iter().flat_map(|settings| settings.keys());
    let mut keys: BTreeSet<&str> = keys.map(String::as_str).collect();
    keys.retain(|&key| settings.iter().any(|other| other.get(key) != settings[0].get(key)));
    keys
}

/// The keys in which two runs differ, apart from their numerics. Only runs without any may be compared.
pub fn obstacles<'a>(one: &'a Settings, other: &'a Settings) -> Vec<&'a str> {
    differing(&[one, other]).into_iter().filter(|key| !is_numerics(key)).collect()
}

pub fn file_name(path: &str) -> &str {
    path.trim_end_matches(['/', '\\']).rsplit(['/', '\\']).next().unwrap_or(path)
}

/// A digest of what the setting `key` named when the run began.
///
/// Earlier releases recorded only the data's, and kept a copy of an ONNX network. Anything else of theirs is the same
/// only within one folder of runs, under one name, and from one step.
fn content(run: &Run, key: &str) -> String {
    let record = &run.record;
    let recorded = match key {
        "data" => record.data.as_ref().and_then(|data| data.fingerprint.clone()),
        "from" => record.provenance.start.as_ref().map(|start| start.digest.clone()),
        _ => record.provenance.weights.clone(),
    };
    let of_copy = || {
        let copy = Some(run.folder.join("kept-network.onnx")).filter(|_| key == "onnx.file")?;
        Some(OnnxFile::read(&copy).ok()?.digest())
    };
    recorded.or_else(of_copy).unwrap_or_else(|| {
        let folder = run.folder.canonicalize().unwrap_or_default();
        let sweep = folder.parent().unwrap_or(Path::new("")).display();
        let circumstances = format!("{sweep}\n{}\n{}", run.setting(key), run.start_step());
        format!("{:08x}", crc32fast::hash(circumstances.as_bytes()))
    })
}

/// Gives `key` one value for each content: the shortest name that sets it apart from the others.
fn name_by_content(key: &str, runs: &[Run], identities: &mut [Settings]) {
    let mut contents = BTreeMap::<String, Vec<usize>>::new();
    let has_key = |&index: &usize| key == "data" || runs[index].settings.contains_key(key);
    let mut order = Vec::from_iter((0..runs.len()).filter(has_key));
    order.sort_by_key(|&index| !runs[index].has_begun());
    for index in order {
        let run = &runs[index];
        // A run that has read nothing yet is placed with those that have its path.
        let has_path = |members: &&mut Vec<usize>| runs[members[0]].setting(key) == run.setting(key);
        match contents.values_mut().filter(|_| !run.has_begun()).find(has_path) {
            Some(members) => members.push(index),
            None => contents.entry(content(run, key)).or_default().push(index),
        }
    }
    let names = |(digest, members): (&String, &Vec<usize>)| {
        let run = &runs[members[0]];
        let path = run.setting(key);
        let step = if key == "from" { format!("@{}", run.start_step()) } else { String::new() };
        let short = format!("{}{step}", file_name(path));
        [short.clone(), format!("{path}{step}"), format!("{short}#{digest:.8}")]
    };
    let all_names = Vec::from_iter(contents.iter().map(names));
    for (names, members) in all_names.iter().zip(contents.values()) {
        let is_unique =
            |&form: &usize| all_names.iter().filter(|other| other[form] == names[form]).count() == 1;
        let name = &names[(0..2).find(is_unique).unwrap_or(2)];
        for &index in members {
            identities[index].insert(key.to_owned(), name.clone());
        }
    }
}

/// Whether the run's sweep compares devices, which the names of its folders then say. Elsewhere a device is incidental.
fn has_swept_device(run: &Run) -> bool {
    run.folder.file_name().is_some_and(|name| name.to_string_lossy().contains("_device="))
}

/// Whether the run has the same bytes in arithmetic versions 1 and 2, which differ only in sums that it takes exactly.
fn is_alike_in_versions_1_and_2(run: &Run) -> bool {
    let is_exact = |name: &str| name.parse().is_ok_and(Format::has_exact_sums);
    let names_a_format = |key: &str| key.ends_with("format") || key.ends_with("first_and_last");
    let mut formats = run.settings.iter().filter(|(key, _)| names_a_format(key));
    formats.all(|(_, name)| is_exact(name))
        && run.setting("master_weights") != "true"
        && ["1", "2"].contains(&run.record.arithmetic.to_string().as_str())
}

/// Each run's arithmetic version. One that belongs to both 1 and 2 takes that of the others, so that it is compared with them.
fn arithmetic_versions(runs: &[Run]) -> Vec<String> {
    let own = |run: &Run| run.record.arithmetic.to_string();
    let others = BTreeSet::from_iter(runs.iter().filter(|run| !is_alike_in_versions_1_and_2(run)).map(own));
    let shared = if others.contains("1") && !others.contains("2") { "1" } else { "2" };
    runs.iter().map(|run| if is_alike_in_versions_1_and_2(run) { shared.into() } else { own(run) }).collect()
}

/// For each run, all that can change its result but its seed. Runs are seeds of one group if these are equal.
pub fn identities(runs: &[Run]) -> Vec<Settings> {
    let orders = BTreeSet::from_iter(runs.iter().map(|run| run.setting(LAYER_ORDER)));
    let patterns = |order| BTreeSet::from_iter(str::split(order, " then "));
    let is_reordered =
        orders.iter().map(|order| patterns(order)).collect::<BTreeSet<_>>().len() < orders.len();
    let identity = |(run, version): (&Run, String)| {
        let mut settings = run.settings.clone();
        settings
            .retain(|key, _| !INCIDENTAL.contains(&table_of(key)) && (is_reordered || key != LAYER_ORDER));
        if !has_swept_device(run) {
            settings.remove("device");
        }
        settings.insert("arithmetic_version".to_owned(), version);
        settings
    };
    let mut identities = Vec::from_iter(runs.iter().zip(arithmetic_versions(runs)).map(identity));
    if runs.len() > 1 {
        SOURCES.iter().for_each(|key| name_by_content(key, runs, &mut identities));
    }
    identities
}
