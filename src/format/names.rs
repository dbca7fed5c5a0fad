//! Formats as users spell them.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer};

use super::block_names::NAMED_BLOCKS;
use super::definitions::in_scope;
use super::spelling::{normalized, serde_as_text};
use super::table::NF4;
use super::{BlockFormat, Flex, Float, Format};
use crate::support::suggestion;

/// The formats with a name of their own: the name, its other spellings, the format.
pub static NAMED: &[(&str, &[&str], Format)] = &[
    ("float32", &["fp32", "f32", "single", "binary32"], Format::FLOAT32),
    ("float16", &["fp16", "f16", "half", "binary16"], Format::FLOAT16),
    ("flex16+5", &["flex16", "flexpoint"], Format::FLEX16),
    ("bfloat16", &["bf16"], Format::BFLOAT16),
    ("tf32", &["tfloat32"], Format::Float(Float::TF32)),
    ("float8_e4m3fn", &["e4m3fn", "fp8_e4m3fn"], Format::Float(Float::E4M3FN)),
    ("float8_e5m2", &["fp8_e5m2"], Format::Float(Float::E5M2)),
    ("float8_e4m3fnuz", &["e4m3fnuz", "fp8_e4m3fnuz"], Format::Float(Float::E4M3FNUZ)),
    ("float8_e5m2fnuz", &["e5m2fnuz", "fp8_e5m2fnuz"], Format::Float(Float::E5M2FNUZ)),
    ("binary8p1", &[], Format::Float(Float::binary8(1))),
    ("binary8p2", &[], Format::Float(Float::binary8(2))),
    ("binary8p3", &[], Format::Float(Float::binary8(3))),
    ("binary8p4", &[], Format::Float(Float::binary8(4))),
    ("binary8p5", &[], Format::Float(Float::binary8(5))),
    ("binary8p6", &[], Format::Float(Float::binary8(6))),
    ("binary8p7", &[], Format::Float(Float::binary8(7))),
    ("float6_e3m2fn", &["e3m2fn", "fp6_e3m2fn"], Format::Float(Float::E3M2FN)),
    ("float6_e2m3fn", &["e2m3fn", "fp6_e2m3fn"], Format::Float(Float::E2M3FN)),
    ("float4_e2m1fn", &["e2m1fn", "fp4_e2m1fn"], Format::Float(Float::E2M1FN)),
    ("nf4", &[], Format::Table(&NF4)),
];

/// The widths that OCP has a format of. Its name would be taken for the IEEE-style float's, and the other way round.
const AMBIGUOUS: [(&str, Float); 4] =
    [("e4m3", Float::E4M3FN), ("e3m2", Float::E3M2FN), ("e2m3", Float::E2M3FN), ("e2m1", Float::E2M1FN)];

/// The refusal of a name that gives only such widths.
pub(super) fn ambiguity(typed: &str) -> Option<String> {
    let name = normalized(typed);
    let kinds = ["fp8_", "fp6_", "fp4_", "float8_", "float6_", "float4_"];
    let widths = kinds.iter().find_map(|kind| name.strip_prefix(kind)).unwrap_or(&name);
    let &(_, ocp) = AMBIGUOUS.iter().find(|&&(bare, _)| bare == widths)?;
    let ieee = Format::ieee(ocp.exponent_bits, ocp.mantissa_bits);
    Some(format!(
        "`{typed}` could be two formats: name {}, which is OCP's and ends at {}, or {ieee}, which has infinities and \
         ends at {}",
        Format::Float(ocp),
        ocp.grid().highest,
        ieee.grid().highest
    ))
}

/// Today's name of a format or an accumulator that a run has stored. There, a bare `e4m3` is IEEE-style.
pub fn current_name(stored: &str) -> String {
    let element = stored.split([':', '/']).next().unwrap_or(stored);
    let is_ambiguous = AMBIGUOUS.iter().any(|&(bare, _)| bare == element);
    if is_ambiguous { format!("ieee-{stored}") } else { stored.to_owned() }
}

/// `text` as config version 1 spelled the formats in it, which is how its runs' folders are named.
pub fn former_spelling(text: &str) -> String {
    AMBIGUOUS.iter().fold(text.to_owned(), |text, (bare, _)| text.replace(&format!("ieee-{bare}"), bare))
}

/// For serde's `deserialize_with`: reads a format that a run has stored.
pub fn stored_format<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Format, D::Error> {
    current_name(&String::deserialize(deserializer)?).parse().map_err(serde::de::Error::custom)
}

/// The two numbers of `{prefix}A{separator}B`.
pub(super) fn widths(name: &str, prefix: &str, separator: char) -> Option<(u32, u32)> {
    let (first, second) = name.strip_prefix(prefix)?.split_once(separator)?;
    Some((first.parse().ok()?, second.parse().ok()?))
}

/// What `typed` means if it is, or looks like, a built-in name.
pub(super) fn built_in(typed: &str) -> Option<Result<Format, String>> {
    let name = normalized(typed);
    if let Some(named) = NAMED.iter().find(|(own, others, _)| *own == name || others.contains(&&*name)) {
        return Some(Ok(named.2));
    }
    let ieee_widths = widths(&name, "ieee_e", 'm').or(widths(&name, "e", 'm'));
    let is_numbered = |prefix| name.strip_prefix(prefix).is_some_and(|bits| bits.parse::<u8>().is_ok());
    Some(Err(match (widths(&name, "flex", '+'), ieee_widths) {
        _ if let Some(refusal) = ambiguity(typed) => refusal,
        (Some((n @ 4..=24, m @ 1..=7)), _) => return Some(Ok(Format::flex(n as u8, m as u8))),
        (Some(_), _) => format!("`{typed}`: flexN+M needs N from 4 to 24 and M from 1 to 7"),
        (_, Some((x @ 2..=8, y @ 1..=23))) => return Some(Ok(Format::ieee(x as u8, y as u8))),
        (_, Some(_)) => format!("`{typed}`: eXmY needs X from 2 to 8 and Y from 1 to 23"),
        _ if ["fp8", "float8", "f8"].contains(&&*name) => {
            format!("`{typed}` could be two formats: name float8_e4m3fn or float8_e5m2")
        }
        _ if ["fp4", "float4"].contains(&&*name) => {
            format!("`{typed}` could be three formats: name float4_e2m1fn, mxfp4 or nvfp4")
        }
        _ if ["fp6", "float6", "mxfp6"].contains(&&*name) => format!(
            "`{typed}` could be several formats: name mxfp6_e2m3, mxfp6_e3m2, float6_e2m3fn or float6_e3m2fn"
        ),
        _ if is_numbered("int") => format!(
            "`{typed}`: intN, with N from 2 to 16, is for a product's operands, as in `products.delta.format`; a stored \
             tensor takes flexN+M"
        ),
        _ if name.parse::<BlockFormat>().is_ok() => format!(
            "`{typed}` is a block format. Its blocks lie along the axis that a product sums over, so only a \
             product's operands can take it: set it under `products`, as in `products.delta.format`"
        ),
        _ if is_numbered("flex") => format!("`{typed}` lacks the exponent's width; did you mean `{name}+5`?"),
        _ if is_numbered("binary8p") => format!("`{typed}`: binary8pP needs P from 1 to 7"),
        _ if widths(&name, "ue", 'm').is_some() => {
            format!(
                "`{typed}` has no sign, so it serves only as a block's scale, as in float4_e2m1fn:16:{name}"
            )
        }
        _ => return None,
    }))
}

impl FromStr for Format {
    type Err = String;

    fn from_str(typed: &str) -> Result<Self, String> {
        built_in(typed).unwrap_or_else(|| {
            let name = normalized(typed);
            let own = in_scope();
            own.iter().copied().find(|format| format.to_string() == name).ok_or_else(|| {
                let built_in =
                    NAMED.iter().map(|named| named.0).chain(NAMED_BLOCKS.iter().map(|named| named.0));
                let known = built_in.map(str::to_owned).chain(own.iter().map(Self::to_string));
                format!(
                    "unknown format `{typed}` (`flextrain formats` lists them, and says how to define one){}",
                    suggestion(&name, known)
                )
            })
        })
    }
}

/// The name alone: the exponent window and saturation are settings of their own.
impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match *self {
            Self::Flex(Flex { mantissa_bits, exponent_bits, .. }) => {
                write!(f, "flex{mantissa_bits}+{exponent_bits}")
            }
            Self::Table(table) => f.write_str(table.name),
            Self::Float(Float { name: Some(name), .. }) => f.write_str(name),
            Self::Float(float) => {
                let plain = Self::Float(float.plain());
                match NAMED.iter().find(|named| named.2 == plain) {
                    Some(named) => f.write_str(named.0),
                    None => f.write_str(&current_name(&format!(
                        "e{}m{}",
                        float.exponent_bits, float.mantissa_bits
                    ))),
                }
            }
        }
    }
}

serde_as_text!(Format);
