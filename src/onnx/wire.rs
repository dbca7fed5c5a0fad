//! A count of a file's protobuf fields, taken before it is decoded.
//!
//! An empty node takes two bytes in a file and about 170 in memory, so a file's size alone is no useful bound.

use anyhow::{Context, Result, bail, ensure};

/// An unoptimised export has a few hundred for each layer. A packed list of numbers counts as one field.
const MAX_FIELDS: usize = 1 << 20;

const VARINT: usize = 0;
const FIXED_64: usize = 1;
const LENGTH_DELIMITED: usize = 2;
const FIXED_32: usize = 5;
/// A field's key is its number, followed by this many bits for its wire type.
const WIRE_TYPE_BITS: usize = 3;

/// The fields of a message that are messages with lists in them, by their numbers in `proto.rs`.
struct Nesting(&'static [(usize, Nesting)]);

const FLAT: Nesting = Nesting(&[]);
const ATTRIBUTE: Nesting = Nesting(&[(5, FLAT)]);
const NODE: Nesting = Nesting(&[(5, ATTRIBUTE)]);
const TENSOR_TYPE: Nesting = Nesting(&[(2, FLAT)]);
const TYPE: Nesting = Nesting(&[(1, TENSOR_TYPE)]);
const VALUE_INFO: Nesting = Nesting(&[(2, TYPE)]);
const GRAPH: Nesting = Nesting(&[(1, NODE), (5, FLAT), (11, VALUE_INFO), (12, VALUE_INFO)]);
const MODEL: Nesting = Nesting(&[(7, GRAPH)]);

pub fn check_field_count(file: &[u8]) -> Result<()> {
    count_fields(file, &MODEL, &mut 0)
}

fn count_fields(mut message: &[u8], nesting: &Nesting, count: &mut usize) -> Result<()> {
    while !message.is_empty() {
        *count += 1;
        ensure!(*count <= MAX_FIELDS, "it has more than {MAX_FIELDS} fields");
        let key = prost::decode_length_delimiter(&mut message)?;
        let length = match key % (1 << WIRE_TYPE_BITS) {
            VARINT => message.iter().take_while(|&&byte| byte >= 0x80).count() + 1,
            FIXED_64 => 8,
            LENGTH_DELIMITED => prost::decode_length_delimiter(&mut message)?,
            FIXED_32 => 4,
            other => bail!("a field has the wire type {other}"),
        };
        let (field, rest) = message.split_at_checked(length).context("a field runs past the end")?;
        if let Some((_, inner)) = nesting.0.iter().find(|(number, _)| *number == key >> WIRE_TYPE_BITS) {
            count_fields(field, inner, count)?;
        }
        message = rest;
    }
    Ok(())
}
