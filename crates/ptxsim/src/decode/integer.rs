//! Integer arithmetic. Operands are named `a`, `b` and `c`, as in the PTX manual.

use super::decoder::Decoder;
use super::lanewise::{binary, ternary, unary, with_integer, with_word};
use crate::error::{Result, bail};
use crate::instruction::Op;
use crate::machine::registers::Value;
use crate::syntax::Type;

pub fn decode(decoder: &mut Decoder) -> Result<Op> {
    let ty = decoder.ty()?;
    let opcode = decoder.opcode;
    match opcode {
        "add" if ty == Type::S32 && decoder.take("sat") => binary(decoder, i32::saturating_add),
        "sub" if ty == Type::S32 && decoder.take("sat") => binary(decoder, i32::saturating_sub),
        "add" => with_word!(ty, Word => binary(decoder, Word::wrapping_add)),
        "sub" => with_word!(ty, Word => binary(decoder, Word::wrapping_sub)),
        "neg" => with_word!(ty, Word => unary(decoder, Word::wrapping_neg)),
        "abs" => absolute(decoder, ty),
        "min" => with_integer!(ty, Int => binary(decoder, Int::min)),
        "max" => with_integer!(ty, Int => binary(decoder, Int::max)),
        "mul" | "mad" => multiply(decoder, ty),
        "mul24" | "mad24" => multiply_24_bits(decoder, ty),
        // The manual leaves division by zero to the machine. Here it gives all ones.
        "div" => {
            with_integer!(ty, Int => binary(decoder, |a: Int, b| if b == 0 { !0 } else { a.wrapping_div(b) }))
        }
        "rem" => {
            with_integer!(ty, Int => binary(decoder, |a: Int, b| if b == 0 { !0 } else { a.wrapping_rem(b) }))
        }
        "sad" => with_integer!(ty, Int => ternary(decoder, |a: Int, b: Int, c: Int| {
            a.max(b).wrapping_sub(a.min(b)).wrapping_add(c)
        })),
        "dp2a" | "dp4a" => dot_product(decoder, ty),
        _ => bail!("the instruction is not supported"),
    }
}

fn absolute(decoder: &mut Decoder, ty: Type) -> Result<Op> {
    match ty.bits {
        16 => unary(decoder, i16::wrapping_abs),
        32 => unary(decoder, i32::wrapping_abs),
        _ => unary(decoder, i64::wrapping_abs),
    }
}

fn multiply(decoder: &mut Decoder, ty: Type) -> Result<Op> {
    if decoder.take("lo") {
        return with_word!(ty, Word => product(decoder, Word::wrapping_mul, Word::wrapping_add));
    }
    if decoder.take("hi") {
        return with_integer!(ty, Int => {
            let high_half = |a: Int, b: Int| (i128::from(a).wrapping_mul(b.into()) >> Int::BITS) as Int;
            product(decoder, high_half, Int::wrapping_add)
        });
    }
    decoder.require(&["wide"])?;
    match (ty.is_signed(), ty.bits) {
        (false, 16) => product(decoder, |a: u16, b| u32::from(a) * u32::from(b), u32::wrapping_add),
        (true, 16) => product(decoder, |a: i16, b| i32::from(a) * i32::from(b), i32::wrapping_add),
        (false, 32) => product(decoder, |a: u32, b| u64::from(a) * u64::from(b), u64::wrapping_add),
        (true, 32) => product(decoder, |a: i32, b| i64::from(a) * i64::from(b), i64::wrapping_add),
        _ => bail!("the type is not supported here"),
    }
}

fn multiply_24_bits(decoder: &mut Decoder, ty: Type) -> Result<Op> {
    let Some(shift) = decoder.choose(&[("lo", 0), ("hi", 16)]) else {
        bail!("it needs `.lo` or `.hi`");
    };
    let factor = move |value: u32| Type { bits: 24, ..ty }.extend(value.into());
    product(decoder, move |a, b| (factor(a).wrapping_mul(factor(b)) >> shift) as u32, u32::wrapping_add)
}

/// A `mul`, or a `mad` that adds a third operand to the same product.
fn product<Factor: Value, Product: Value>(
    decoder: &mut Decoder,
    multiply: impl Fn(Factor, Factor) -> Product + Copy + Send + Sync + 'static,
    add: impl Fn(Product, Product) -> Product + Copy + Send + Sync + 'static,
) -> Result<Op> {
    if decoder.opcode.starts_with("mad") {
        ternary(decoder, move |a, b, c| add(multiply(a, b), c))
    } else {
        binary(decoder, multiply)
    }
}

fn dot_product(decoder: &mut Decoder, a_type: Type) -> Result<Op> {
    let b_is_signed = decoder.ty()?.is_signed();
    let a_is_signed = a_type.is_signed();
    if decoder.opcode == "dp4a" {
        return ternary(decoder, move |a: u32, b: u32, c: i32| {
            let term = |index| element::<8>(a, index, a_is_signed) * element::<8>(b, index, b_is_signed);
            c.wrapping_add(term(0) + term(1) + term(2) + term(3))
        });
    }
    let Some(first_byte) = decoder.choose(&[("lo", 0), ("hi", 2)]) else {
        bail!("it needs `.lo` or `.hi`");
    };
    ternary(decoder, move |a: u32, b: u32, c: i32| {
        let term =
            |index| element::<16>(a, index, a_is_signed) * element::<8>(b, first_byte + index, b_is_signed);
        c.wrapping_add(term(0) + term(1))
    })
}

/// One of the integers of `BITS` bits that are packed in a word.
#[inline(always)]
pub fn element<const BITS: u32>(word: u32, index: u32, is_signed: bool) -> i32 {
    let sign_bit = i32::from(is_signed) << (BITS - 1);
    let unsigned = (word >> (index * BITS)) % (1 << BITS);
    (unsigned as i32 ^ sign_bit) - sign_bit
}
