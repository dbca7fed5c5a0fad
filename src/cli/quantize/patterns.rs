//! Lines of bit patterns, for `--read-bits`.

use anyhow::{Context, Result, bail};
use flextrain::internal::format::{Format, power_of_two};
use flextrain::internal::support::error::usage;

pub struct PatternReader {
    format: Format,
    /// What a code is multiplied by to give its value.
    scale: f64,
}

impl PatternReader {
    /// Patterns of `format`. If that is the `site_format`, they have the site's `held_shift`.
    pub fn new(format: Format, site_format: flextrain::Format, held_shift: Option<i32>) -> Result<Self> {
        // Names leave out the settings in which the site's format may differ.
        let shift = held_shift.filter(|_| format.to_string() == site_format.to_string());
        if format.is_flex() && shift.is_none() {
            bail!(usage(format!(
                "patterns of {format} have no scale of their own; give --format {format} and --exponent"
            )));
        }
        Ok(Self { format, scale: power_of_two(shift.unwrap_or(0)) })
    }

    /// The values of a line. A blank line or a comment has none.
    pub fn read(&self, line: &str) -> Result<Vec<f32>> {
        // Verilog's `$readmemh` files have comments after two slashes.
        let uncommented = line.split("//").next().unwrap_or_default();
        if uncommented.split_whitespace().next() == Some("#") {
            return Ok(Vec::new());
        }
        let words = uncommented
            .split(|c: char| c.is_whitespace() || ",;|\"".contains(c))
            .filter(|word| !word.is_empty());
        words
            .enumerate()
            .map(|(index, word)| self.value(word).with_context(|| format!("value {}", index + 1)))
            .collect()
    }

    fn value(&self, word: &str) -> Result<f32> {
        let (bits, _) = self.format.bits_and_precision();
        let lower_case = word.to_lowercase().replace('_', "");
        let digits = lower_case.strip_prefix("0x").unwrap_or(&lower_case);
        let pattern = u32::from_str_radix(digits, 16).ok().filter(|_| !digits.starts_with('+'));
        match pattern.and_then(|pattern| self.format.decode(pattern)) {
            Some(code) => Ok((code * self.scale) as f32),
            None => {
                bail!("`{word}` is not a pattern of {}; write up to {bits} bits in hexadecimal", self.format)
            }
        }
    }
}
