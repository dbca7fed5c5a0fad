//! Block formats as users spell them: a name, a name with another shape, or `ELEMENT:SHAPE:SCALE`.

use std::fmt;
use std::str::FromStr;

use super::spelling::{normalized, serde_as_text};
use super::{BlockFormat, Element, Float, Format, ScaleKind, ScaleRule};

/// A block longer than any axis is the whole axis, so this only keeps sizes from overflowing.
const MAX_EXTENT: usize = 1 << 24;

const SYNTAX: &str = "write ELEMENT:SHAPE:SCALE, such as int8:64:e8m0 or float8_e4m3fn:128x128:float32";

const SCALE_KINDS: [(&str, ScaleKind); 3] =
    [("e8m0", ScaleKind::E8m0), ("float32", ScaleKind::Float32), ("e4m3", ScaleKind::E4m3)];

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
    ("nvfp4", &[], BlockFormat { length: 16, scale: ScaleKind::E4m3, ..MXFP4 }),
];

fn named_block(name: &str) -> Option<BlockFormat> {
    NAMED_BLOCKS.iter().find(|(own, others, _)| *own == name || others.contains(&name)).map(|named| named.2)
}

fn parse_element(name: &str) -> Result<Element, String> {
    if let Some(bits) = name.strip_prefix("int") {
        let bits = bits.parse().ok().filter(|bits| (2..=16).contains(bits));
        return bits.map(Element::Integer).ok_or_else(|| "an element intN needs N from 2 to 16".into());
    }
    match name.parse()? {
        // Wider exponents would take a block's products out of float32's range.
        Format::Float(float) if float.exponent_bits <= 6 => Ok(Element::Float(float)),
        _ => Err("an element is intN, or a float of up to six exponent bits".into()),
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
        [name] => named_block(name).ok_or_else(|| SYNTAX.into()),
        [name, shape] => with_shape(named_block(name).ok_or(SYNTAX)?, shape),
        [element, shape, scale] => {
            let kind = SCALE_KINDS.iter().find(|(known, _)| *known == scale);
            let &(_, scale) = kind.ok_or("a block's scale is e8m0, float32 or e4m3")?;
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
        }
    }
}

impl fmt::Display for ScaleKind {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        SCALE_KINDS.iter().filter(|(_, kind)| kind == self).try_for_each(|(name, _)| out.write_str(name))
    }
}

/// The shortest spelling. The scale rule is a setting of its own.
impl fmt::Display for BlockFormat {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Self { element, length, breadth, scale, .. } = *self;
        let shape = if breadth == 1 { length.to_string() } else { format!("{breadth}x{length}") };
        match NAMED_BLOCKS.iter().find(|(.., named)| named.element == element && named.scale == scale) {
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
