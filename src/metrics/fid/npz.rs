//! Statistics as numpy's `.npz`: a zip of the arrays `mu` and `sigma`, and in ours `samples` too.
//!
//! candle's reader refuses Fortran order, which `np.cov` can give, and allocates what a header claims.

use std::fs::File;
use std::io::{BufReader, Cursor, Read, Write};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipArchive, ZipWriter};

use super::statistics::Statistics;
use crate::support::files;

const MAGIC: &[u8] = b"\x93NUMPY";
/// Eight times the covariance of 2048 features.
const MAX_BYTES: u64 = 1 << 28;
/// numpy's own limit. It keeps a shape, and a message that shows one, from filling memory.
const MAX_HEADER_BYTES: usize = 10_000;
const DAMAGED: &str = "it is cut off or damaged; make or fetch it again";

type Archive = ZipArchive<BufReader<File>>;

/// Whether `path` is meant as statistics, by its ending or by its content.
pub fn is_statistics(path: &Path) -> bool {
    path.extension().is_some_and(|ending| ending.eq_ignore_ascii_case("npz"))
        || path.is_file() && open(path).is_ok_and(|archive| has(&archive, "mu"))
}

pub fn read(path: &Path) -> Result<Statistics> {
    let mut archive = open(path)?;
    ensure!(
        has(&archive, "mu") && has(&archive, "sigma"),
        "it lacks the arrays `mu` and `sigma`; `flextrain fid IMAGES --save FILE` writes them"
    );
    let ((mean_shape, mean), (shape, covariance)) =
        (array(&mut archive, "mu")?, array(&mut archive, "sigma")?);
    let dims = mean.len();
    ensure!(
        dims > 0 && mean_shape == [dims] && shape == [dims, dims],
        "`mu` has the shape {mean_shape:?} and `sigma` {shape:?}, but they must be [n] and [n, n]"
    );
    ensure!(mean.iter().chain(&covariance).all(|value| value.is_finite()), "it holds NaN or infinity");
    // Symmetry also makes row order and column order the same. The slack is for sums in float32.
    let slack = 1e-4 * covariance.iter().fold(0.0, |largest, value| value.abs().max(largest));
    let sound = |row: usize| {
        covariance[row * dims + row] >= -slack
            && (0..row).all(|at| (covariance[row * dims + at] - covariance[at * dims + row]).abs() <= slack)
    };
    ensure!((0..dims).all(sound), "`sigma` is no covariance: it is not symmetric, or a variance is negative");
    let samples = array(&mut archive, "samples").ok().filter(|(shape, _)| shape.is_empty());
    Ok(Statistics { mean, covariance, samples: samples.map(|(_, count)| count[0] as usize) })
}

fn open(path: &Path) -> Result<Archive> {
    ZipArchive::new(BufReader::new(File::open(path)?)).context("it is not an .npz file, or it is cut off")
}

fn has(archive: &Archive, name: &str) -> bool {
    archive.index_for_name(&format!("{name}.npy")).is_some()
}

/// An array's shape and values.
fn array(archive: &mut Archive, name: &str) -> Result<(Vec<usize>, Vec<f64>)> {
    let entry = archive.by_name(&format!("{name}.npy")).context(DAMAGED)?;
    let (size, mut bytes) = (entry.size(), Vec::new());
    ensure!(size <= MAX_BYTES, "`{name}` is beyond the limit of {} MiB", MAX_BYTES >> 20);
    // Asking for one byte more reaches the end, where the checksum is verified.
    entry.take(size + 1).read_to_end(&mut bytes).context(DAMAGED)?;
    let (element, shape, data) =
        split_header(&bytes).with_context(|| format!("`{name}` is not a numpy array"))?;
    let values = match element {
        "<f8" => decode(data, f64::from_le_bytes),
        ">f8" => decode(data, f64::from_be_bytes),
        "<f4" => decode(data, |bytes| f32::from_le_bytes(bytes).into()),
        ">f4" => decode(data, |bytes| f32::from_be_bytes(bytes).into()),
        "<i8" => decode(data, |bytes| i64::from_le_bytes(bytes) as f64),
        _ => bail!("`{name}` has the type {element:?}; save it as float64"),
    };
    ensure!(shape.iter().try_fold(1, |count, &len| len.checked_mul(count)) == Some(values.len()), DAMAGED);
    Ok((shape, values))
}

/// The element type, shape and data of a `.npy` file.
fn split_header(bytes: &[u8]) -> Option<(&str, Vec<usize>, &[u8])> {
    let (len, rest) = match *bytes.strip_prefix(MAGIC)? {
        [1, _, a, b, ref rest @ ..] => (u32::from_le_bytes([a, b, 0, 0]), rest),
        [2 | 3, _, a, b, c, d, ref rest @ ..] => (u32::from_le_bytes([a, b, c, d]), rest),
        _ => return None,
    };
    let (header, data) = rest.split_at_checked(len as usize).filter(|_| len as usize <= MAX_HEADER_BYTES)?;
    let header = str::from_utf8(header).ok()?;
    let field = |key: &str, open: char, close: char| {
        Some(header.split_once(key)?.1.split_once(open)?.1.split_once(close)?.0)
    };
    // Python 2 ends a long integer with an L.
    let lens = field("'shape':", '(', ')')?.split([',', ' ', 'L']).filter(|len| !len.is_empty());
    Some((field("'descr':", '\'', '\'')?, lens.map(|len| len.parse().ok()).collect::<Option<_>>()?, data))
}

fn decode<const N: usize>(data: &[u8], read: impl Fn([u8; N]) -> f64) -> Vec<f64> {
    data.as_chunks().0.iter().copied().map(read).collect()
}

/// Replaces `path` in one step.
pub fn write(path: &Path, statistics: &Statistics) -> Result<()> {
    let mut archive = ZipWriter::new(Cursor::new(Vec::new()));
    let mut add = |name: &str, element: &str, shape: &str, data: &[[u8; 8]]| -> Result<()> {
        // Measured floats hardly compress.
        let options = SimpleFileOptions::default().compression_method(CompressionMethod::Stored);
        archive.start_file(format!("{name}.npy"), options)?;
        let fields = format!("{{'descr': '{element}', 'fortran_order': False, 'shape': ({shape}), }}");
        // The data starts at byte 128, as in numpy's own files.
        let header = format!("{fields:117}\n");
        for part in [MAGIC, &[1, 0, header.len() as u8, 0], header.as_bytes(), data.as_flattened()] {
            archive.write_all(part)?;
        }
        Ok(())
    };
    let bytes = |values: &[f64]| values.iter().map(|value| value.to_le_bytes()).collect::<Vec<_>>();
    let dims = statistics.dims();
    add("mu", "<f8", &format!("{dims},"), &bytes(&statistics.mean))?;
    add("sigma", "<f8", &format!("{dims}, {dims}"), &bytes(&statistics.covariance))?;
    if let Some(samples) = statistics.samples {
        add("samples", "<i8", "", &[(samples as i64).to_le_bytes()])?;
    }
    files::replace(path, archive.finish()?.into_inner())
}
