//! Formats as users spell them.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{Flex, Float, Format};
use crate::support::suggestion;

const E4M3FN: Float = Float { exponent_bits: 4, mantissa_bits: 3, has_infinity: false, saturate: false };

/// The formats with a name of their own: the name, its other spellings, the format.
pub const NAMED: &[(&str, &[&str], Format)] = &[
    ("float32", &["fp32", "f32", "single", "binary32"], Format::FLOAT32),
    ("float16", &["fp16", "f16", "half", "binary16"], Format::FLOAT16),
    ("flex16+5", &["flex16", "flexpoint"], Format::FLEX16),
    ("bfloat16", &["bf16"], Format::ieee(8, 7)),
    ("float8_e4m3fn", &["e4m3fn", "fp8_e4m3fn"], Format::Float(E4M3FN)),
    ("float8_e5m2", &["fp8_e5m2"], Format::ieee(5, 2)),
];

/// The two numbers of `{prefix}A{separator}B`.
fn widths(name: &str, prefix: &str, separator: char) -> Option<(u32, u32)> {
    let (first, second) = name.strip_prefix(prefix)?.split_once(separator)?;
    Some((first.parse().ok()?, second.parse().ok()?))
}

impl FromStr for Format {
    type Err = String;

    fn from_str(typed: &str) -> Result<Self, String> {
        let name = typed.to_lowercase().replace(char::is_whitespace, "").replace('-', "_");
        if let Some(named) = NAMED.iter().find(|(own, others, _)| *own == name || others.contains(&&*name)) {
            return Ok(named.2);
        }
        match (widths(&name, "flex", '+'), widths(&name, "e", 'm')) {
            (Some((n @ 4..=24, m @ 1..=7)), _) => Ok(Self::flex(n as u8, m as u8)),
            (Some(_), _) => Err(format!("`{typed}`: flexN+M needs N from 4 to 24 and M from 1 to 7")),
            (_, Some((x @ 2..=8, y @ 1..=23))) => Ok(Self::ieee(x as u8, y as u8)),
            (_, Some(_)) => Err(format!("`{typed}`: eXmY needs X from 2 to 8 and Y from 1 to 23")),
            _ if ["fp8", "float8", "f8"].contains(&&*name) => {
                Err(format!("`{typed}` could be two formats: name float8_e4m3fn or float8_e5m2"))
            }
            _ if name.strip_prefix("flex").is_some_and(|bits| bits.parse::<u8>().is_ok()) => {
                Err(format!("`{typed}` lacks the exponent's width; did you mean `{name}+5`?"))
            }
            _ => Err(format!(
                "unknown format `{typed}` (`flextrain formats` lists them){}",
                suggestion(&name, NAMED.iter().map(|named| named.0))
            )),
        }
    }
}

/// The name alone: the exponent window and saturation are settings of their own.
impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match *self {
            Self::Flex(Flex { mantissa_bits, exponent_bits, .. }) => {
                write!(f, "flex{mantissa_bits}+{exponent_bits}")
            }
            Self::Float(float) => {
                let plain = Self::Float(Float { saturate: false, ..float });
                match NAMED.iter().find(|named| named.2 == plain) {
                    Some(named) => f.write_str(named.0),
                    None => write!(f, "e{}m{}", float.exponent_bits, float.mantissa_bits),
                }
            }
        }
    }
}

impl Serialize for Format {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Format {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}
