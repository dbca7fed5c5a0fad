//! NumPy's `.npy`: one array after a header that is a Python dict.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use npyz::{AutoSerialize, Deserialize, NpyFile, Order, WriteOptions, WriterBuilder};

use crate::support::files::first_bytes;

/// NumPy's own limit. npyz allocates whatever length a header claims.
const MAX_HEADER_BYTES: usize = 10_000;
/// The header of an array of numbers has two. npyz's time doubles with each one that is nested.
const MAX_BRACKETS: usize = 8;
/// How a header that flextrain wrote ends. Readers skip these blanks like the spaces that other writers pad with.
const OUR_PADDING: &[u8] = b"\t \t\t\n";
/// The length of every header of up to two axes, with the bytes before it.
const OUR_HEADER_BYTES: usize = 128;
pub(super) const DAMAGED: &str = "it is cut off or damaged; make or fetch it again";

/// An array, with its values in a type that holds them.
#[derive(Debug, PartialEq)]
pub struct Array<T = f64> {
    pub shape: Vec<usize>,
    /// In row-major order, whatever the file's order is.
    pub values: Vec<T>,
}

/// Reads the bytes of a `.npy` file. Errors call the array `name`.
pub fn parse(name: &str, bytes: &[u8]) -> Result<Array> {
    let file = open(name, bytes)?;
    let descr = file.dtype().descr();
    match descr.trim_matches(['\'', '<', '>']) {
        "f8" => widen(file, bytes, |value: f64| value),
        "f4" => widen(file, bytes, |value: f32| value.into()),
        "f2" => widen(file, bytes, half::f16::to_f64),
        "i8" => widen(file, bytes, |value: i64| value as f64),
        _ => bail!("`{name}` has the type {descr}; save it as float64 or float32"),
    }
}

/// As [`parse`], if the array holds float32.
pub fn parse_float32(name: &str, bytes: &[u8]) -> Result<Option<Array<f32>>> {
    let file = open(name, bytes)?;
    (file.dtype().descr().trim_matches(['\'', '<', '>']) == "f4")
        .then(|| widen(file, bytes, |value: f32| value))
        .transpose()
}

/// As [`parse`], if the array holds integers.
pub fn parse_integers(name: &str, bytes: &[u8]) -> Result<Option<Array<i128>>> {
    let file = open(name, bytes)?;
    let array = match file.dtype().descr().trim_matches(['\'', '<', '>', '|']) {
        "i1" => widen::<i8, _>(file, bytes, i128::from),
        "i2" => widen::<i16, _>(file, bytes, i128::from),
        "i4" => widen::<i32, _>(file, bytes, i128::from),
        "i8" => widen::<i64, _>(file, bytes, i128::from),
        "u1" => widen::<u8, _>(file, bytes, i128::from),
        "u2" => widen::<u16, _>(file, bytes, i128::from),
        "u4" => widen::<u32, _>(file, bytes, i128::from),
        "u8" => widen::<u64, _>(file, bytes, i128::from),
        _ => return Ok(None),
    };
    array.map(Some)
}

fn open<'a>(name: &str, bytes: &'a [u8]) -> Result<NpyFile<&'a [u8]>> {
    let file = has_plain_header(bytes).then(|| NpyFile::new(bytes).ok()).flatten();
    file.with_context(|| format!("`{name}` is not a numpy array"))
}

/// Whether npyz can read the header in little time and memory.
fn has_plain_header(bytes: &[u8]) -> bool {
    // After the magic and the version comes the header's length, in two bytes or in four.
    let (len, rest) = match *bytes.get(6..).unwrap_or_default() {
        [1, _, a, b, ref rest @ ..] => (u32::from_le_bytes([a, b, 0, 0]), rest),
        [_, _, a, b, c, d, ref rest @ ..] => (u32::from_le_bytes([a, b, c, d]), rest),
        _ => return false,
    };
    let header = rest.get(..len as usize).filter(|header| header.len() <= MAX_HEADER_BYTES);
    header.is_some_and(|header| header.iter().filter(|byte| b"([{".contains(byte)).count() <= MAX_BRACKETS)
}

fn widen<T: Deserialize, U: Copy>(
    file: NpyFile<&[u8]>,
    bytes: &[u8],
    wider: impl Fn(T) -> U,
) -> Result<Array<U>> {
    let shape = Vec::from_iter(file.shape().iter().map(|&len| len as usize));
    let order = file.order();
    // A damaged header may claim any length, but a value takes at least a byte.
    let mut values = Vec::with_capacity(bytes.len().min(file.len() as usize));
    for value in file.data()? {
        values.push(wider(value.ok().context(DAMAGED)?));
    }
    let count = shape.iter().try_fold(1, |count, &len| len.checked_mul(count));
    ensure!(count == Some(values.len()), DAMAGED);
    let values = if order == Order::Fortran { to_row_major(&values, &shape) } else { values };
    Ok(Array { shape, values })
}

fn to_row_major<T: Copy>(column_major: &[T], shape: &[usize]) -> Vec<T> {
    // Axes of length 1 move nothing, and a header may list thousands of them.
    let axes: Vec<usize> = shape.iter().copied().filter(|&len| len > 1).collect();
    let value_at = |mut row_major_index: usize| {
        let mut column_major_index = 0;
        for len in axes.iter().rev() {
            column_major_index = column_major_index * len + row_major_index % len;
            row_major_index /= len;
        }
        column_major[column_major_index]
    };
    (0..column_major.len()).map(value_at).collect()
}

/// The bytes of a `.npy` file that holds `values`, which are in row-major order and fill a `shape` of up to two axes.
pub fn encode<T: AutoSerialize + Copy>(shape: &[usize], values: &[T]) -> Vec<u8> {
    assert!(shape.len() <= 2, "only a short header has room for the padding");
    let shape = Vec::from_iter(shape.iter().map(|&len| len as u64));
    let mut bytes = Vec::with_capacity(OUR_HEADER_BYTES + size_of_val(values));
    let mut write = || {
        let mut writer = WriteOptions::new().default_dtype().shape(&shape).writer(&mut bytes).begin_nd()?;
        writer.extend(values.iter().copied())?;
        writer.finish()
    };
    write().expect("the values fill the shape");
    bytes[OUR_HEADER_BYTES - OUR_PADDING.len()..OUR_HEADER_BYTES].copy_from_slice(OUR_PADDING);
    bytes
}

/// Whether [`encode`] made this file.
pub fn is_ours(path: &Path) -> bool {
    let header = first_bytes(path, OUR_HEADER_BYTES as u64);
    header.starts_with(b"\x93NUMPY") && header.ends_with(OUR_PADDING)
}
