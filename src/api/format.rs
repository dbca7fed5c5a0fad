//! Number formats by their names.

use std::fmt;
use std::str::FromStr;

use super::settings::Settings;
use super::{Result, attempt};
use crate::format::{self, AnyFormat, BlockFormat};
use crate::support::error::{Error, usage};

/// A number format, parsed from any name that `flextrain formats` lists.
///
/// A value is a *code* times a scale. A stored format, such as `flex16+5` or `float16`, has one scale for a tensor.
/// A block format, such as `mxfp4`, has one for each block.
///
/// ```
/// let format: flextrain::Format = "mxfp4".parse()?;
/// assert_eq!((format.code_bits(), format.block_length()), (4, Some(32)));
/// assert_eq!(format.decode(0b0111), Some(6.0));
/// # Ok::<(), flextrain::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Format(pub(super) AnyFormat);

impl Format {
    /// As parsing, for a name that may use the formats that `settings` define.
    ///
    /// ```
    /// let settings = flextrain::Settings::new().with("formats.ternary.values", vec![-1, 0, 1]);
    /// let format = flextrain::Format::defined_by(&settings, "ternary")?;
    /// assert_eq!(flextrain::cast(&[0.4, -7.0], format)?.values, [0.0, -1.0]);
    /// # Ok::<(), flextrain::Error>(())
    /// ```
    pub fn defined_by(settings: &Settings, name: &str) -> Result<Self> {
        attempt(|| settings.0.definitions())?.scope(|| name.parse())
    }

    /// The format whose bit patterns the codes have.
    pub(super) fn of_codes(self) -> format::Format {
        self.0.block().map_or(self.0.stored(), |block| block.element.code_format().0)
    }

    /// The bits of one code, without its share of a scale.
    pub fn code_bits(self) -> u8 {
        self.of_codes().bits_and_precision().0
    }

    /// The most significant bits that a code has beside its sign.
    pub fn precision(self) -> u8 {
        self.of_codes().bits_and_precision().1
    }

    /// The largest finite code; for a table, the largest magnitude.
    pub fn largest_code(self) -> f64 {
        self.of_codes().grid().largest()
    }

    /// Whether the codes are integers, as flex's and MXINT8's are.
    pub fn has_integer_codes(self) -> bool {
        self.of_codes().is_flex()
    }

    /// Whether it is flexN+M.
    pub fn is_flex(self) -> bool {
        self.0.stored().is_flex()
    }

    /// How many values of a row share a scale, in a block format.
    pub fn block_length(self) -> Option<usize> {
        self.0.block().map(|block| block.length)
    }

    /// How many rows share a scale, in a block format. That is more than one in a tile.
    pub fn block_breadth(self) -> Option<usize> {
        self.0.block().map(|block| block.breadth)
    }

    /// The bits of one block's scale, in a block format.
    pub fn scale_bits(self) -> Option<u8> {
        self.0.block().map(|block| block.scale.encode(1.0).1)
    }

    /// Whether the blocks' scales share a scale of their own, as NVFP4's do.
    pub fn has_tensor_scale(self) -> bool {
        self.0.block().is_some_and(BlockFormat::is_two_level)
    }

    /// The code that a bit pattern stands for, unless the pattern has too many bits.
    pub fn decode(self, pattern: u32) -> Option<f64> {
        self.of_codes().decode(pattern)
    }
}

impl FromStr for Format {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        name.parse().map(Self).map_err(|cause: String| Error::of(usage(cause)))
    }
}

impl fmt::Display for Format {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(out)
    }
}
