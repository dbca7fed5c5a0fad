//! Arithmetic on float32 and float64, which must be rounded to nearest in so many words.

use std::num::FpCategory;

use super::decoder::Decoder;
use super::lanewise::{binary, ternary, unary, with_float, with_word};
use crate::error::{Result, bail};
use crate::instruction::Op;
use crate::syntax::Type;

pub fn decode(decoder: &mut Decoder) -> Result<Op> {
    let ty = decoder.ty()?;
    match decoder.opcode {
        "add" | "sub" | "mul" | "div" | "fma" | "mad" | "sqrt" | "rcp" => rounded(decoder, ty),
        "neg" => with_float!(ty, Float => unary(decoder, |value: Float| -value)),
        "abs" => with_float!(ty, Float => unary(decoder, Float::abs)),
        "min" | "max" => extremum(decoder, ty),
        "copysign" => with_word!(ty, Word => binary(decoder, |sign: Word, magnitude: Word| {
            (sign & !(Word::MAX >> 1)) | (magnitude & (Word::MAX >> 1))
        })),
        "testp" => test(decoder, ty),
        _ => bail!("the instruction is not supported"),
    }
}

fn rounded(decoder: &mut Decoder, ty: Type) -> Result<Op> {
    if !decoder.take("rn") {
        bail!(
            "float arithmetic needs `.rn`: ptxas may fuse it if unrounded, and other modes are not supported"
        );
    }
    with_float!(ty, Float => match decoder.opcode {
        "add" => binary(decoder, |a: Float, b: Float| a + b),
        "sub" => binary(decoder, |a: Float, b: Float| a - b),
        "mul" => binary(decoder, |a: Float, b: Float| a * b),
        "div" => binary(decoder, |a: Float, b: Float| a / b),
        "sqrt" => unary(decoder, Float::sqrt),
        "rcp" => unary(decoder, Float::recip),
        _ => ternary(decoder, Float::mul_add),
    })
}

/// These put −0 below +0, and drop a NaN unless they have `.NaN`.
fn extremum(decoder: &mut Decoder, ty: Type) -> Result<Op> {
    let keeps_nan = decoder.take("NaN");
    let is_max = decoder.opcode == "max";
    with_float!(ty, Float => binary(decoder, move |a: Float, b: Float| {
        let a_is_less = (a < b) | ((a == b) & a.is_sign_negative());
        let ordered = if a_is_less == is_max { b } else { a };
        let unordered = if a.is_nan() == keeps_nan { a } else { b };
        if a.is_nan() | b.is_nan() { unordered } else { ordered }
    }))
}

fn test(decoder: &mut Decoder, ty: Type) -> Result<Op> {
    let [nan, infinite, zero, subnormal, normal] =
        [FpCategory::Nan, FpCategory::Infinite, FpCategory::Zero, FpCategory::Subnormal, FpCategory::Normal]
            .map(|category| 1u32 << category as u32);
    let tests = [
        ("finite", zero | subnormal | normal),
        ("infinite", infinite),
        ("number", !nan),
        ("notanumber", nan),
        // The manual counts the zeros as normal.
        ("normal", zero | normal),
        ("subnormal", subnormal),
    ];
    let Some(categories) = decoder.choose(&tests) else {
        bail!("it names no test");
    };
    with_float!(ty, Float => unary(decoder, move |value: Float| {
        categories & (1 << value.classify() as u32) != 0
    }))
}
