//! Just enough of MATLAB's level 5 format for the table of classes in the ImageNet devkit's `meta.mat`.

use std::collections::BTreeMap;
use std::io::Read;

use flate2::bufread::ZlibDecoder;

const HEADER_BYTES: usize = 128;
/// It bounds a file, and what all its elements expand to. The real table expands to about a megabyte.
pub const MAX_BYTES: u64 = 64 << 20;
/// The real table has 8.
const MAX_FIELDS: usize = 1024;
const COMPRESSED: u32 = 15;

/// The WordNet id for each of the devkit's class numbers, or `None` if the file has no such table.
/// The table also lists broader categories, under numbers above 1000.
pub fn synsets(file: &[u8]) -> Option<BTreeMap<usize, String>> {
    let (header, body) = file.split_at_checked(HEADER_BYTES)?;
    header.ends_with(b"IM").then_some(())?;
    let mut room = MAX_BYTES;
    elements(body).find_map(|(kind, data)| {
        if kind != COMPRESSED {
            return table(data);
        }
        let mut expanded = Vec::new();
        let outcome = ZlibDecoder::new(data).take(room).read_to_end(&mut expanded);
        room -= expanded.len() as u64;
        outcome.ok()?;
        table(elements(&expanded).next()?.1)
    })
}

/// A struct array is its flags, shape, name, the width of a field's name, those names, and then
/// one matrix for each field of each struct.
fn table(array: &[u8]) -> Option<BTreeMap<usize, String>> {
    let mut parts = elements(array).skip(3);
    let width = number(parts.next()?).filter(|&width| width > 0)?;
    let names = Some(parts.next()?.1.chunks(width)).filter(|names| names.len() <= MAX_FIELDS)?;
    let names: Vec<_> = names.filter_map(|name| name.split(|&byte| byte == 0).next()).collect();
    let id = names.iter().position(|name| name.starts_with(b"ILSVRC") && name.ends_with(b"_ID"))?;
    let wnid = names.iter().position(|name| name == b"WNID")?;
    // A matrix is its flags, shape, name and values.
    let values: Vec<_> = parts.map(|(_, matrix)| elements(matrix).nth(3)).collect();
    let rows = values.chunks_exact(names.len()).map(|row| {
        // The id is ASCII, whether stored in one byte a letter or in two.
        let letters = row[wnid]?.1.iter().filter(|&&byte| byte != 0).map(|&byte| char::from(byte));
        Some((number(row[id]?)?, letters.collect()))
    });
    rows.collect()
}

/// The type and data of each element in a row of them.
fn elements(mut bytes: &[u8]) -> impl Iterator<Item = (u32, &[u8])> {
    std::iter::from_fn(move || {
        let (tag, rest) = bytes.split_first_chunk::<8>()?;
        let [kind, len] =
            [0, 4].map(|at| u32::from_le_bytes([tag[at], tag[at + 1], tag[at + 2], tag[at + 3]]));
        // Data of up to four bytes is packed into its tag.
        if kind >> 16 != 0 {
            bytes = rest;
            return Some((kind & 0xffff, tag[4..].get(..(kind >> 16) as usize)?));
        }
        let len = len as usize;
        bytes =
            rest.get(if kind == COMPRESSED { len } else { len.next_multiple_of(8) }..).unwrap_or_default();
        Some((kind, rest.get(..len)?))
    })
}

/// MATLAB stores a number in the smallest type that holds it.
fn number((kind, data): (u32, &[u8])) -> Option<usize> {
    match kind {
        1..=6 | 12 | 13 if data.len() <= 8 => {
            Some(data.iter().rev().fold(0, |number, &byte| number << 8 | usize::from(byte)))
        }
        9 => Some(f64::from_le_bytes(data.try_into().ok()?) as usize),
        _ => None,
    }
}
