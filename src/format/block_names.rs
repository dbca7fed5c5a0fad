//! Block formats as users spell them: a name, a name with another shape, or `ELEMENT:SHAPE:SCALE`.

use std::fmt;
use std::str::FromStr;

use super::names::widths;
use super::spelling::{normalized, serde_as_text};
use super::{BlockFormat, Element, Float, Format, ScaleKind, ScaleRule, Specials};

/// A block longer than any axis is the whole axis, so this only keeps sizes from overflowing.
const MAX_EXTENT: usize = 1 << 24;

const SYNTAX: &str = "write ELEMENT:SHAPE:SCALE, such as int8:64:e8m0 or float8_e4m3fn:128x128:float32";

const E4M3: ScaleKind = ScaleKind::TwoLevel { float: Float::E4M3FN, has_sign: true };
const SCALE_KINDS: [(&str, ScaleKind); 4] =
    [("e8m0", ScaleKind::E8m0), ("ue8m0", ScaleKind::E8m0), ("float32", ScaleKind::Float32), ("e4m3", E4M3)];

const fn mx(element: Element) -> BlockFormat {
    BlockFormat { element, length: 32, breadth: 1, scale: ScaleKind::E8m0, scale_rule: ScaleRule::Floor }
}

const MXFP4: BlockFormat = mx(Element::Float(Float::E2M1FN));

/// The block formats with a name of their own: the name, its other spellings, the format.
pub const NAMED_BLOCKS: &[(&str, &[&str], BlockFormat)] = &[
    ("mxfp8_e4m3", &["mxfp8"], mx(Element::Float(Float::E4M3FN))),
    ("mxfp8_e5m2", &[], mx(Element::Float(Float::E5M2))),
    ("mxfp6_e3m2", &[], mx(Element::Float(Float::E3M2FN))),
    ("mxfp6_e2m3", &[], mx(Element::Float(Float::E2M3FN))),
    ("mxfp4", &["mxfp4_e2m1"], MXFP4),
    ("mxint8", &[], mx(Element::Integer(8))),
    ("nvfp4", &[], BlockFormat { length: 16, scale: E4M3, ..MXFP4 }),
];

fn named_block(name: &str) -> Option<BlockFormat> {
    NAMED_BLOCKS.iter().find(|(own, others, _)| *own == name || others.contains(&name)).map(|named| named.2)
}

/// intN, if that is what `name` is meant to be.
fn integer_element(name: &str) -> Option<Result<Element, String>> {
    let bits = name.strip_prefix("int").filter(|bits| !bits.starts_with(char::is_alphabetic))?;
    let bits = bits.parse().ok().filter(|bits| (2..=16).contains(bits));
    Some(bits.map(Element::Integer).ok_or_else(|| "an element intN needs N from 2 to 16".into()))
}

fn parse_element(name: &str) -> Result<Element, String> {
    integer_element(name).unwrap_or_else(|| match name.parse()? {
        Format::Float(float) if float.grid().is_narrow() => Ok(Element::Float(float)),
        Format::Table(table) if table.grid().is_narrow() => Ok(Element::Table(table)),
        _ => {
            Err("an element is intN, or a float or a table with the range of up to six exponent bits".into())
        }
    })
}

impl FromStr for ScaleKind {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        const ADVICE: &str = "a block's scale is e8m0, float32, or a float of up to six exponent bits and ten mantissa \
                              bits, such as e4m3 or ue5m3";
        if let Some(&(_, kind)) = SCALE_KINDS.iter().find(|(known, _)| *known == name) {
            return Ok(kind);
        }
        let (float, has_sign) = match (widths(name, "ue", 'm'), name.parse()) {
            (Some((x @ 1..=6, y @ 1..=10)), _) => (Float::new(x as u8, y as u8, Specials::NanOnly), false),
            (None, Ok(Format::Float(float))) => (float, true),
            _ => return Err(ADVICE.into()),
        };
        let is_small = float.grid().is_narrow() && float.mantissa_bits <= 10;
        is_small.then_some(Self::TwoLevel { float, has_sign }).ok_or(ADVICE.into())
    }
}

/// `format` with the shape `LENGTH` or `BREADTHxLENGTH`.
fn with_shape(format: BlockFormat, shape: &str) -> Result<BlockFormat, String> {
    let (breadth, length) = shape.split_once(['x', '×']).unwrap_or(("1", shape));
    let extent = |text: &str| {
        let extent = text.parse().ok().filter(|extent| (1..=MAX_EXTENT).contains(extent));
        extent.ok_or(format!(
            "a shape is a length or a tile, such as 32 or 16x16, of 1 to {MAX_EXTENT} each way"
        ))
    };
    Ok(BlockFormat { breadth: extent(breadth)?, length: extent(length)?, ..format })
}

fn parse_block(name: &str) -> Result<BlockFormat, String> {
    match Vec::from_iter(name.split(':'))[..] {
        [name] if let Some(element) = integer_element(name) => {
            Ok(BlockFormat { length: MAX_EXTENT, scale: ScaleKind::Tensor, ..mx(element?) })
        }
        [name] => named_block(name).ok_or_else(|| SYNTAX.into()),
        [name, shape] => with_shape(named_block(name).ok_or(SYNTAX)?, shape),
        [element, shape, scale] => {
            let scale = scale.parse()?;
            with_shape(BlockFormat { scale, ..mx(parse_element(element)?) }, shape)
        }
        _ => Err(SYNTAX.into()),
    }
}

impl FromStr for BlockFormat {
    type Err = String;

    fn from_str(typed: &str) -> Result<Self, String> {
        parse_block(&normalized(typed)).map_err(|advice| format!("`{typed}` is not a block format: {advice}"))
    }
}

impl fmt::Display for Element {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match *self {
            Self::Float(float) => Format::Float(float).fmt(out),
            Self::Integer(bits) => write!(out, "int{bits}"),
            Self::Table(table) => out.write_str(table.name),
        }
    }
}

impl fmt::Display for ScaleKind {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match *self {
            _ if let Some((name, _)) = SCALE_KINDS.iter().find(|(_, kind)| kind == self) => {
                out.write_str(name)
            }
            Self::TwoLevel { float, has_sign: true } => Format::Float(float).fmt(out),
            Self::TwoLevel { float, .. } => write!(out, "ue{}m{}", float.exponent_bits, float.mantissa_bits),
            _ => out.write_str("float32"),
        }
    }
}

/// The shortest spelling. The scale rule is a setting of its own.
impl fmt::Display for BlockFormat {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Self { element, length, breadth, scale, .. } = *self;
        let shape = if breadth == 1 { length.to_string() } else { format!("{breadth}x{length}") };
        match NAMED_BLOCKS.iter().find(|(.., named)| named.element == element && named.scale == scale) {
            _ if scale == ScaleKind::Tensor => element.fmt(out),
            Some((name, _, named)) if named.length == length && breadth == 1 => out.write_str(name),
            Some((name, ..)) => write!(out, "{name}:{shape}"),
            None => write!(out, "{element}:{shape}:{scale}"),
        }
    }
}

/// A format with one scale for the tensor, or with one for each block.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum AnyFormat {
    Tensor(Format),
    Block(BlockFormat),
}

impl AnyFormat {
    /// The format of a run's stored tensors, if this is its `format`.
    pub fn stored(self) -> Format {
        match self {
            Self::Tensor(format) => format,
            Self::Block(_) => Format::FLOAT32,
        }
    }

    pub fn block(self) -> Option<BlockFormat> {
        match self {
            Self::Tensor(_) => None,
            Self::Block(block) => Some(block),
        }
    }

    /// The format of the numbers that a multiplier gets.
    pub fn code_format(self) -> Format {
        self.block().map_or(self.stored(), |block| block.element.code_format().0)
    }
}

impl FromStr for AnyFormat {
    type Err = String;

    fn from_str(typed: &str) -> Result<Self, String> {
        match typed.parse() {
            Ok(block) => Ok(Self::Block(block)),
            Err(error) if typed.contains(':') => Err(error),
            Err(_) => typed.parse().map(Self::Tensor),
        }
    }
}

impl fmt::Display for AnyFormat {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Tensor(format) => format.fmt(out),
            Self::Block(block) => block.fmt(out),
        }
    }
}

serde_as_text!(AnyFormat);
