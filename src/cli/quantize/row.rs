//! One write of `flextrain quantize`, as the cells of its row.

use std::fmt::{self, Display, Write};

use anyhow::{Result, ensure};
use flextrain::internal::format::power_of_two;
use flextrain::internal::support::error::usage;
use flextrain::{Format, Scales, Stored};

/// The columns that flags add.
#[derive(Clone, Copy, clap::Args)]
pub struct Columns {
    /// Add the integer mantissas, and the shift: a value is its mantissa times 2^shift (flex formats only)
    #[arg(long)]
    mantissas: bool,

    /// Add each code's bit pattern in hexadecimal, and the shift or the patterns of the blocks' scales
    #[arg(long)]
    bits: bool,

    /// Add each block's scale, by which its elements are multiplied (block formats only)
    #[arg(long)]
    scales: bool,
}

impl Columns {
    pub fn check(self, format: Format, role: &str) -> Result<()> {
        let refusal = |flag: &str, kind: &str| {
            usage(format!("{flag} needs a {kind} format, and the role {role} is in {format}"))
        };
        ensure!(!self.mantissas || format.is_flex(), refusal("--mantissas", "flex"));
        ensure!(!self.scales || format.block_length().is_some(), refusal("--scales", "block"));
        Ok(())
    }

    /// The names of the cells after `step`.
    pub fn names(self, format: Format) -> Vec<&'static str> {
        let optional = match format.block_length() {
            None => vec![
                ("mantissas", self.mantissas),
                ("bits", self.bits),
                ("shift", self.mantissas || self.bits),
            ],
            Some(_) => vec![
                ("scales", self.scales),
                ("bits", self.bits),
                ("scale_bits", self.bits),
                ("tensor_scale", self.bits && format.has_tensor_scale()),
            ],
        };
        let asked_for = optional.into_iter().filter_map(|(name, is_asked_for)| is_asked_for.then_some(name));
        ["exponent", "gamma", "overflow", "values"].into_iter().chain(asked_for).collect()
    }

    /// The cells of one write after `step`.
    pub fn cells(self, stored: &Stored) -> Vec<String> {
        self.names(stored.format).into_iter().map(|name| cell(name, stored).unwrap_or_default()).collect()
    }
}

/// Prints exactly as a double, and so as a float32 too.
struct Exact(f64);

impl Display for Exact {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Self(value) = self;
        if *value == 0.0 || (1e-5..1e16).contains(&value.abs()) {
            value.fmt(out)
        } else {
            write!(out, "{value:e}")
        }
    }
}

fn list(words: impl Iterator<Item = impl Display>) -> String {
    let mut text = String::new();
    words.for_each(|word| write!(text, "{word} ").expect("a string takes any text"));
    text.pop();
    text
}

/// Each of the numbers, which come from codes of `format`, times `scale`.
fn number_list(numbers: &[f32], format: Format, scale: f64) -> String {
    // An integer has no negative zero.
    let zero = if format.has_integer_codes() { 0.0 } else { -0.0 };
    list(numbers.iter().map(|&number| Exact(f64::from(number) * scale + zero)))
}

/// Patterns of so many bits, in hexadecimal.
fn pattern_list(patterns: &[u32], bits: u8) -> String {
    let digits = usize::from(bits.div_ceil(4));
    list(patterns.iter().map(|pattern| format!("0x{pattern:0digits$x}")))
}

/// The cell of this column, if the write has one.
fn cell(column: &str, stored: &Stored) -> Option<String> {
    let format = stored.format;
    Some(match (column, &stored.scales) {
        ("gamma", _) => Exact(stored.gamma).to_string(),
        ("overflow", _) => u8::from(stored.has_overflowed).to_string(),
        ("mantissas", _) => number_list(&stored.codes, format, 1.0),
        ("bits", _) => pattern_list(&stored.patterns(), format.code_bits()),
        ("exponent", &Scales::Tensor { exponent, .. }) => exponent?.to_string(),
        ("shift", Scales::Tensor { shift, .. }) => shift.to_string(),
        ("values", &Scales::Tensor { shift, .. }) => number_list(&stored.codes, format, power_of_two(shift)),
        ("values", Scales::Blocks { .. }) => number_list(&stored.values, format, 1.0),
        ("scales", Scales::Blocks { scales, .. }) => list(scales.iter().map(|&scale| Exact(scale.into()))),
        ("scale_bits", Scales::Blocks { patterns, .. }) => pattern_list(patterns, format.scale_bits()?),
        ("tensor_scale", &Scales::Blocks { tensor_scale, .. }) => Exact(tensor_scale?.into()).to_string(),
        _ => return None,
    })
}
