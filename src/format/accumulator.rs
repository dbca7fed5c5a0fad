//! Accumulators as data: what adds up a product's terms. `engine/matmul/sums.rs` specifies the arithmetic.

use std::fmt;
use std::str::FromStr;

use super::names::ambiguity;
use super::spelling::{normalized, serde_as_text};
use super::{AnyFormat, Float, Format};
use crate::support::suggestion;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum TensorCore {
    V100,
    A100,
    Ada,
    H100,
    /// With any L, F and P, for any floats.
    Given {
        terms: u16,
        alignment_bits: u8,
        result_bits: u8,
    },
}

/// With these limits, the aligned terms of an instruction add up exactly in float64.
const MOST_TERMS: u16 = 1024;
const MOST_ALIGNMENT_BITS: u8 = 40;
/// A float of up to eight bits is summed as an integer if it spans no more steps than E5M2 can.
const MOST_STEPS: f64 = (1u64 << 33) as f64;

const TENSOR_CORES: [(&str, TensorCore); 4] = [
    ("v100", TensorCore::V100),
    ("a100", TensorCore::A100),
    ("ada", TensorCore::Ada),
    ("h100", TensorCore::H100),
];

/// An accumulator without its chunks.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Adder {
    /// Exact for flex operands, and float32 in the engine's own order for others.
    #[default]
    Auto,
    Float(Float),
    Integer {
        bits: u8,
        wraps: bool,
    },
    TensorCore(TensorCore),
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Accumulator {
    pub adder: Adder,
    /// So many terms are summed from zero at a time, and those sums are added in float32.
    pub chunk: Option<usize>,
}

/// One instruction of a tensor core.
#[derive(Clone, Copy, Debug)]
pub struct Instruction {
    /// L: the terms that it adds to the running sum at once.
    pub terms: usize,
    /// F: the bits below the greatest exponent that survive alignment.
    pub alignment_bits: i32,
    /// P: the fraction bits of its result.
    pub result_bits: i32,
    /// The least normal exponent of each operand's format, which its subnormals have too.
    pub least_exponents: [i32; 2],
}

/// How an accumulator sums one chunk, once its operands' formats are known.
#[derive(Clone, Copy, Debug)]
pub enum Summation {
    Float(Float),
    Integer { bits: u8, wraps: bool },
    TensorCore(Instruction),
}

impl TensorCore {
    /// The instruction for these operands, as recordings on the device have shown it to be.
    fn instruction(self, operands: [Format; 2]) -> Option<Instruction> {
        let [Format::Float(left), Format::Float(right)] = operands else { return None };
        let floats = [left.plain(), right.plain()];
        let both_are = |format: Format| floats.iter().all(|&float| Format::Float(float) == format);
        let is_float16 = both_are(Format::FLOAT16);
        let is_16_bit = is_float16 || both_are(Format::BFLOAT16);
        let is_fp8 = floats.iter().all(|float| [Float::E4M3FN, Float::E5M2].contains(float));
        let (terms, alignment_bits, result_bits) = match self {
            Self::V100 if is_float16 => (4, 23, 23),
            Self::A100 | Self::Ada if is_16_bit => (8, 24, 23),
            Self::H100 if is_16_bit => (16, 25, 23),
            Self::Ada if is_fp8 => (16, 13, 13),
            Self::H100 if is_fp8 => (32, 13, 13),
            Self::Given { terms, alignment_bits, result_bits } => {
                (terms.into(), alignment_bits.into(), result_bits.into())
            }
            _ => return None,
        };
        let least_exponents = floats.map(Float::least_exponent);
        Some(Instruction { terms, alignment_bits, result_bits, least_exponents })
    }

    fn operands_in_words(self) -> &'static str {
        match self {
            Self::V100 => "two float16 operands",
            Self::Given { .. } => "two floats",
            Self::A100 => "two float16 or two bfloat16 operands",
            Self::Ada | Self::H100 => {
                "two float16, two bfloat16 or two FP8 operands (float8_e4m3fn, float8_e5m2)"
            }
        }
    }
}

/// Whether an integer accumulator takes codes of this format. It counts a float's in its [steps](Format::step).
fn counts_in_steps(format: Format) -> bool {
    let is_small_float = matches!(format, Format::Float(_)) && format.bits_and_precision().0 <= 8;
    format.is_flex() || (is_small_float && format.grid().largest() / format.step() < MOST_STEPS)
}

/// From the `L:F:P` after `core:`.
fn parse_core(numbers: &str) -> Option<TensorCore> {
    let [terms, alignment_bits, result_bits] = Vec::from_iter(numbers.split(':'))[..] else { return None };
    Some(TensorCore::Given {
        terms: terms.parse().ok().filter(|terms| (1..=MOST_TERMS).contains(terms))?,
        alignment_bits: alignment_bits
            .parse()
            .ok()
            .filter(|bits| (1..=MOST_ALIGNMENT_BITS).contains(bits))?,
        result_bits: result_bits
            .parse()
            .ok()
            .filter(|bits| (1..=Float::FLOAT32.mantissa_bits).contains(bits))?,
    })
}

impl Accumulator {
    pub const AUTO: Self = Self::whole(Adder::Auto);
    /// What an exact sum of integers is measured in.
    pub const INT64: Self = Self::whole(Adder::Integer { bits: 64, wraps: false });
    pub const FLOAT32: Self = Self::whole(Adder::Float(Float::FLOAT32));

    const fn whole(adder: Adder) -> Self {
        Self { adder, chunk: None }
    }

    /// How it sums operands of these formats, or why it cannot.
    pub fn summation(self, operands: [AnyFormat; 2]) -> Result<Summation, String> {
        let [left, right] = operands;
        let codes = operands.map(AnyFormat::code_format);
        let refusal = |needs: &str| format!("the accumulator `{self}` takes {needs}, not {left} and {right}");
        match self.adder {
            Adder::Auto => Ok(Summation::Float(Float::FLOAT32)),
            Adder::Float(float) => Ok(Summation::Float(float)),
            Adder::Integer { bits, wraps } if codes.into_iter().all(counts_in_steps) => {
                Ok(Summation::Integer { bits, wraps })
            }
            Adder::Integer { .. } => {
                Err(refusal("integer operands (a flex format, or blocks such as mxint8), or FP8, FP6 or FP4"))
            }
            Adder::TensorCore(core) => core
                .instruction(codes)
                .map(Summation::TensorCore)
                .ok_or_else(|| refusal(core.operands_in_words())),
        }
    }
}

fn parse_adder(name: &str) -> Result<Adder, String> {
    if name == "auto" {
        return Ok(Adder::Auto);
    }
    if let Some(&(_, core)) = TENSOR_CORES.iter().find(|(known, _)| *known == name) {
        return Ok(Adder::TensorCore(core));
    }
    if let Some(numbers) = name.strip_prefix("core:") {
        return parse_core(numbers).map(Adder::TensorCore).ok_or(format!(
            "core:L:F:P needs L from 1 to {MOST_TERMS}, F from 1 to {MOST_ALIGNMENT_BITS} and P from 1 to 23, as in core:32:13:13"
        ));
    }
    if let Some(width) = name.strip_prefix("int").filter(|width| !width.starts_with(char::is_alphabetic)) {
        let bits = width.strip_suffix("_wrap").unwrap_or(width).parse().ok();
        let bits =
            bits.filter(|bits| (8..=64).contains(bits)).ok_or("intK and intK-wrap need K from 8 to 64")?;
        return Ok(Adder::Integer { bits, wraps: width.ends_with("_wrap") });
    }
    if let Some(refusal) = ambiguity(name) {
        return Err(refusal);
    }
    match name.parse() {
        Ok(Format::Float(float)) if float.mantissa_bits > 0 => Ok(Adder::Float(float)),
        Ok(Format::Float(_) | Format::Table(_)) => {
            Err("a float that sums needs a mantissa, which a table lacks too".into())
        }
        _ => {
            let known =
                TENSOR_CORES.iter().map(|(name, _)| *name).chain(["auto", "float32", "float16", "bfloat16"]);
            Err(format!(
                "name auto, a float such as float16 or e6m9, intK, intK-wrap, v100, a100, ada, h100 or core:L:F:P{}",
                suggestion(name, known)
            ))
        }
    }
}

fn parse_accumulator(name: &str) -> Result<Accumulator, String> {
    let Some((name, chunk)) = name.split_once('/') else { return parse_adder(name).map(Accumulator::whole) };
    let chunk = chunk.parse().ok().filter(|&chunk| chunk > 0);
    match (parse_adder(name)?, chunk) {
        (Adder::Auto, _) => Err("auto has no chunks; name the adder, as in float32/128".into()),
        (_, None) => Err("a chunk is a number of terms, as in h100/128".into()),
        (adder, chunk) => Ok(Accumulator { adder, chunk }),
    }
}

impl FromStr for Accumulator {
    type Err = String;

    fn from_str(typed: &str) -> Result<Self, String> {
        parse_accumulator(&normalized(typed))
            .map_err(|advice| format!("`{typed}` is not an accumulator: {advice}"))
    }
}

impl fmt::Display for Accumulator {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self.adder {
            Adder::Auto => out.write_str("auto"),
            Adder::Float(float) => Format::Float(float).fmt(out),
            Adder::Integer { bits, wraps } => write!(out, "int{bits}{}", if wraps { "-wrap" } else { "" }),
            Adder::TensorCore(TensorCore::Given { terms, alignment_bits, result_bits }) => {
                write!(out, "core:{terms}:{alignment_bits}:{result_bits}")
            }
            Adder::TensorCore(core) => TENSOR_CORES
                .iter()
                .filter(|(_, known)| *known == core)
                .try_for_each(|(name, _)| out.write_str(name)),
        }?;
        self.chunk.iter().try_for_each(|chunk| write!(out, "/{chunk}"))
    }
}

serde_as_text!(Accumulator);
