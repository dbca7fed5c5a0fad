//! Sound files that get given as statistics, in forms that are not read.

use std::fs::File;
use std::io::{BufReader, Read};
use std::path::Path;

use zip::{CompressionMethod, ZipArchive};

/// The form that statistics must have, for messages.
pub const STATISTICS_FORM: &str =
    "an .npz file with the arrays `mu` and `sigma`, as `numpy.savez(FILE, mu=mu, sigma=sigma)` writes";

/// How many of an archive's arrays a message names.
const MAX_NAMED: usize = 5;

/// What `path` is, if it holds arrays but cannot be read as statistics. It completes "it is …".
pub fn foreign_form(path: &Path) -> Option<String> {
    // Reading from a pipe would take its bytes away.
    if !path.is_file() {
        return None;
    }
    let mut start = Vec::new();
    File::open(path).ok()?.take(16).read_to_end(&mut start).ok()?;
    let form = match start[..] {
        [_, _, _, _, 0, 0, 0, 0, b'{', ..] => "a safetensors file",
        [b'P', b'K', ..] => return foreign_zip(path),
        // The pickles with no ending are CIFAR's batches, about which the search for data has more to say.
        [0x80, 2..=5, ..] if path.extension().is_some() => "a Python pickle",
        _ if start.starts_with(b"\x93NUMPY") => "a single NumPy array (.npy)",
        _ if start.starts_with(b"\x89HDF\r\n") => "an HDF5 file",
        _ if start.starts_with(b"MATLAB ") => "a MATLAB file",
        _ => return None,
    };
    Some(form.into())
}

fn foreign_zip(path: &Path) -> Option<String> {
    let mut archive = ZipArchive::new(BufReader::new(File::open(path).ok()?)).ok()?;
    let names: Vec<String> = archive.file_names().flatten().map(Into::into).collect();
    if names.iter().any(|name| name.ends_with("/data.pkl")) {
        return Some("a file that torch.save wrote".into());
    }
    let arrays: Vec<_> = names.iter().filter_map(|name| name.strip_suffix(".npy")).collect();
    if arrays.is_empty() || arrays.len() < names.len() && !arrays.contains(&"mu") {
        return None;
    }
    if !(arrays.contains(&"mu") && arrays.contains(&"sigma")) {
        let more = if arrays.len() > MAX_NAMED { " and more" } else { "" };
        let named = arrays[..arrays.len().min(MAX_NAMED)].join("`, `");
        return Some(format!("an .npz file of `{named}`{more}"));
    }
    let index = archive.index_for_name("sigma.npy")?;
    let method = archive.by_index_raw(index).ok()?.compression();
    let is_read = matches!(method, CompressionMethod::Stored | CompressionMethod::Deflated);
    (!is_read).then(|| "an .npz file with another compression than NumPy's own".into())
}
