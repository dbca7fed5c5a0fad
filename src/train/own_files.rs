//! Telling the files that a run wrote from a user's files of the same names.

use std::fs;
use std::path::{Path, PathBuf};

use super::{checkpoint, dump, logs, record};
pub use crate::config::HEADING;
use crate::support::files::first_bytes;

pub const CONFIG: &str = "config.toml";
pub const SAMPLES: &str = "samples";

/// A run's settings lie within this many bytes of the start of each file that holds them.
const HEAD_BYTES: u64 = 1 << 20;

fn head(path: &Path) -> String {
    String::from_utf8_lossy(&first_bytes(path, HEAD_BYTES)).into()
}

/// A copy in which someone has written comments is theirs.
pub fn is_config(path: &Path) -> bool {
    let is_comment = |line: &str| line.trim_start().starts_with('#');
    head(path).strip_prefix(HEADING).is_some_and(|rest| !rest.lines().any(is_comment))
}

/// Checkpoints and dumps hold the run's settings in their header, so even one that was cut short is known.
pub fn is_tensor_file(path: &Path) -> bool {
    head(path).contains("\\ncheckpoint_minutes = ")
}

pub fn is_record(path: &Path) -> bool {
    let text = head(path);
    ["\"status\"", "\"steps_per_epoch\"", "\"images_per_second\""].iter().all(|key| text.contains(key))
}

/// Another program's log may well have our columns, so a log is ours only beside a run's other files.
pub fn is_log(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let is_beside_a_run = is_config(&path.with_file_name(CONFIG))
        || is_record(&path.with_file_name(record::FILE))
        || is_tensor_file(&path.with_file_name(checkpoint::FILE));
    is_beside_a_run && logs::is_header_of(&name, &head(path))
}

/// The paths in `folder` whose names `is_wanted` picks.
pub fn named(folder: &Path, is_wanted: impl Fn(&str) -> bool) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let wanted = entries.filter(|entry| entry.file_name().to_str().is_some_and(&is_wanted));
    wanted.map(|entry| entry.path()).collect()
}

/// The dumps and the kept checkpoints of the run in `folder`.
pub fn numbered_tensor_files(folder: &Path) -> Vec<PathBuf> {
    let mut paths = named(folder, |name| dump::step_of(name).is_some());
    paths.extend(named(folder, |name| {
        checkpoint::epoch_of(name).is_some_and(|epoch| was_asked_to_keep(&folder.join(name), epoch))
    }));
    paths.retain(|path| !path.is_symlink() && is_tensor_file(path));
    paths
}

/// Whether a checkpoint's own settings keep this epoch. If not, a user copied it to its name.
fn was_asked_to_keep(path: &Path, epoch: u64) -> bool {
    let head = head(path);
    let list = head.split_once("\\nkeep_checkpoints = [").and_then(|(_, rest)| rest.split(']').next());
    list.is_some_and(|list| list.split(|c: char| !c.is_ascii_digit()).any(|kept| kept.parse() == Ok(epoch)))
}

pub fn sample_name(step: u64, ending: &str) -> String {
    format!("step-{step:08}.{ending}")
}

/// Whether a run's sample with this ending could have this name.
pub fn is_sample_name(name: &str, ending: &str) -> bool {
    let step = name.strip_prefix("step-").and_then(|rest| rest.split('.').next()?.parse().ok());
    step.is_some_and(|step| name == sample_name(step, ending))
}

/// The step and the path of each sample that the run in `folder` has written. Its eval.csv has a row for each.
pub fn samples(folder: &Path) -> Vec<(u64, PathBuf)> {
    let log = folder.join(logs::EVAL);
    if !is_log(&log) {
        return Vec::new();
    }
    let ending = if head(&log).starts_with("epoch,step,fid") { "png" } else { "txt" };
    let steps = logs::column::<u64>(&log, "step").into_iter();
    let paths = steps.map(|step| (step, folder.join(SAMPLES).join(sample_name(step, ending))));
    paths.filter(|(_, path)| path.is_file() && !path.is_symlink()).collect()
}
