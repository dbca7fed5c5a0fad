//! NumPy's `.npy`: one array after a header that is a Python dict.
//!
//! candle's reader refuses Fortran order, which `np.cov` and any transpose give, and allocates what a header claims.

use anyhow::{Context, Result, bail, ensure};

const MAGIC: &[u8] = b"\x93NUMPY";
/// NumPy's own limit. It keeps a shape, and a message that shows one, from filling memory.
const MAX_HEADER_BYTES: usize = 10_000;
/// NumPy pads the header so that the data starts at a multiple of this many bytes.
const ALIGNMENT: usize = 64;
pub(super) const DAMAGED: &str = "it is cut off or damaged; make or fetch it again";

/// An array of float32, float64 or int64, with its values as float64.
#[derive(Debug, PartialEq)]
pub struct Array {
    pub shape: Vec<usize>,
    /// In row-major order, whatever the file's order is.
    pub values: Vec<f64>,
}

/// Reads the bytes of a `.npy` file. Errors call the array `name`.
pub fn parse(name: &str, bytes: &[u8]) -> Result<Array> {
    let (header, data) =
        Header::split_off(bytes).with_context(|| format!("`{name}` is not a numpy array"))?;
    let Header { descr, fortran_order, shape } = header;
    let values = match descr {
        "<f8" => decode(data, f64::from_le_bytes),
        ">f8" => decode(data, f64::from_be_bytes),
        "<f4" => decode(data, |bytes| f32::from_le_bytes(bytes).into()),
        ">f4" => decode(data, |bytes| f32::from_be_bytes(bytes).into()),
        "<i8" => decode(data, |bytes| i64::from_le_bytes(bytes) as f64),
        _ => bail!("`{name}` has the type {descr:?}; save it as float64 or float32"),
    };
    let count = shape.iter().try_fold(1, |count, &len| len.checked_mul(count));
    ensure!(count == Some(values.len()), DAMAGED);
    let values = if fortran_order { to_row_major(&values, &shape) } else { values };
    Ok(Array { shape, values })
}

/// The fields of a header, under NumPy's names.
struct Header<'a> {
    /// The byte order and type of an element, such as `<f4`.
    descr: &'a str,
    /// Whether the first axis varies fastest.
    fortran_order: bool,
    shape: Vec<usize>,
}

impl<'a> Header<'a> {
    /// The header of a file, and the data after it.
    fn split_off(bytes: &'a [u8]) -> Option<(Self, &'a [u8])> {
        // After the major and minor version comes the header's length, in two bytes or in four.
        let (len, rest) = match *bytes.strip_prefix(MAGIC)? {
            [1, _, a, b, ref rest @ ..] => (u32::from_le_bytes([a, b, 0, 0]), rest),
            [2 | 3, _, a, b, c, d, ref rest @ ..] => (u32::from_le_bytes([a, b, c, d]), rest),
            _ => return None,
        };
        let len = usize::try_from(len).ok().filter(|&len| len <= MAX_HEADER_BYTES)?;
        let (text, data) = rest.split_at_checked(len)?;
        Some((Self::parse(str::from_utf8(text).ok()?)?, data))
    }

    fn parse(text: &'a str) -> Option<Self> {
        let after = |key: &str| text.split_once(key).map(|(_, rest)| rest.trim_start());
        let (descr, _) = after("'descr':")?.strip_prefix('\'')?.split_once('\'')?;
        let fortran_order = after("'fortran_order':").is_some_and(|rest| rest.starts_with("True"));
        let (axes, _) = after("'shape':")?.strip_prefix('(')?.split_once(')')?;
        // Python 2 ends a long integer with an L.
        let lens = axes.split([',', ' ', 'L']).filter(|len| !len.is_empty());
        let shape = lens.map(|len| len.parse().ok()).collect::<Option<_>>()?;
        Some(Self { descr, fortran_order, shape })
    }
}

fn decode<const N: usize>(data: &[u8], read: impl Fn([u8; N]) -> f64) -> Vec<f64> {
    data.as_chunks().0.iter().copied().map(read).collect()
}

fn to_row_major(column_major: &[f64], shape: &[usize]) -> Vec<f64> {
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

/// A type of element that can be written.
pub trait Element: Copy {
    /// NumPy's name for the type in little-endian order.
    const DESCR: &str;

    fn le_bytes(self) -> impl IntoIterator<Item = u8>;
}

impl Element for f64 {
    const DESCR: &str = "<f8";

    fn le_bytes(self) -> impl IntoIterator<Item = u8> {
        self.to_le_bytes()
    }
}

impl Element for f32 {
    const DESCR: &str = "<f4";

    fn le_bytes(self) -> impl IntoIterator<Item = u8> {
        self.to_le_bytes()
    }
}

impl Element for i64 {
    const DESCR: &str = "<i8";

    fn le_bytes(self) -> impl IntoIterator<Item = u8> {
        self.to_le_bytes()
    }
}

/// The bytes of a `.npy` file of version 1 that holds `values`, which are in row-major order.
pub fn encode<T: Element>(shape: &[usize], values: &[T]) -> Vec<u8> {
    let axes = match shape {
        // A Python tuple of one item needs its comma.
        [len] => format!("{len},"),
        _ => shape.iter().map(usize::to_string).collect::<Vec<_>>().join(", "),
    };
    let dict = format!("{{'descr': '{}', 'fortran_order': False, 'shape': ({axes}), }}", T::DESCR);
    let version = [1, 0];
    let header_start = MAGIC.len() + version.len() + size_of::<u16>();
    let header_len = (header_start + dict.len() + "\n".len()).next_multiple_of(ALIGNMENT) - header_start;
    let header = format!("{dict:width$}\n", width = header_len - 1);
    let mut bytes = [MAGIC, &version, &(header_len as u16).to_le_bytes(), header.as_bytes()].concat();
    bytes.extend(values.iter().flat_map(|value| value.le_bytes()));
    bytes
}
