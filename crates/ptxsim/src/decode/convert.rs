//! `cvt`. Every form has a general path, and the common ones also have a fast path.

use super::decoder::Decoder;
use super::lanewise::{binary, unary};
use crate::error::{Result, bail};
use crate::instruction::Op;
use crate::rounding::{
    Rounding, bf16_to_f32, f16_to_f32, nearest_bf16, nearest_f16, round_float, round_integer, widen,
};
use crate::syntax::Type;

const TO_FLOAT: [(&str, Rounding); 4] = [
    ("rn", Rounding::NearestEven),
    ("rz", Rounding::TowardZero),
    ("rm", Rounding::Down),
    ("rp", Rounding::Up),
];
const TO_INTEGRAL: [(&str, Rounding); 4] = [
    ("rni", Rounding::NearestEven),
    ("rzi", Rounding::TowardZero),
    ("rmi", Rounding::Down),
    ("rpi", Rounding::Up),
];

pub fn decode(decoder: &mut Decoder) -> Result<Op> {
    if let Some(format) = decoder.choose(&[("f16x2", Type::F16), ("bf16x2", Type::BF16)]) {
        return to_pair(decoder, format);
    }
    let to = decoder.ty()?;
    let from = decoder.ty()?;
    match (from.is_float(), to.is_float()) {
        (false, false) => between_integers(decoder, from, to),
        (false, true) => integer_to_float(decoder, from, to),
        (true, false) => float_to_integer(decoder, from, to),
        (true, true) => between_floats(decoder, from, to),
    }
}

/// Builds a conversion from a function of raw bits. The destination may be wider than its type.
fn on_bits(
    decoder: &mut Decoder,
    from: Type,
    convert: impl Fn(u64) -> u64 + Copy + Send + Sync + 'static,
) -> Result<Op> {
    let to_wide = decoder.peek(0).is_some_and(|destination| decoder.is_wide_register(destination));
    match (from.bits == 64, to_wide) {
        (false, false) => unary(decoder, move |bits: u32| convert(bits.into()) as u32),
        (false, true) => unary(decoder, move |bits: u32| convert(bits.into())),
        (true, false) => unary(decoder, move |bits: u64| convert(bits) as u32),
        (true, true) => unary(decoder, convert),
    }
}

fn required_rounding(decoder: &mut Decoder, choices: &[(&str, Rounding)]) -> Result<Rounding> {
    match decoder.choose(choices) {
        Some(rounding) => Ok(rounding),
        None => bail!("it needs a rounding mode such as `.{}`", choices[0].0),
    }
}

fn between_integers(decoder: &mut Decoder, from: Type, to: Type) -> Result<Op> {
    if decoder.take("sat") {
        return on_bits(decoder, from, move |bits| to.saturate(from.integer(bits)));
    }
    on_bits(decoder, from, move |bits| to.extend(from.extend(bits)))
}

fn integer_to_float(decoder: &mut Decoder, from: Type, to: Type) -> Result<Op> {
    let rounding = required_rounding(decoder, &TO_FLOAT)?;
    match (rounding, from, to) {
        (Rounding::NearestEven, Type::U32, Type::F32) => unary(decoder, |value: u32| value as f32),
        (Rounding::NearestEven, Type::S64, Type::F32) => unary(decoder, |value: i64| value as f32),
        (Rounding::NearestEven, Type::U64, Type::F32) => unary(decoder, |value: u64| value as f32),
        (Rounding::NearestEven, Type::S64, Type::F64) => unary(decoder, |value: i64| value as f64),
        (Rounding::NearestEven, Type::U64, Type::F64) => unary(decoder, |value: u64| value as f64),
        (Rounding::NearestEven, _, Type::F32) => {
            unary(decoder, move |bits: u32| from.extend(bits.into()) as i32 as f32)
        }
        (_, Type::S32, Type::F64) => unary(decoder, |value: i32| f64::from(value)),
        _ => on_bits(decoder, from, move |bits| round_integer(from.integer(bits), to, rounding)),
    }
}

fn float_to_integer(decoder: &mut Decoder, from: Type, to: Type) -> Result<Op> {
    let rounding = required_rounding(decoder, &TO_INTEGRAL)?;
    // These conversions saturate whether or not they say so.
    decoder.take("sat");
    let to_wide = decoder.peek(0).is_some_and(|destination| decoder.is_wide_register(destination));
    if from == Type::F32 && to == Type::S32 && !to_wide {
        return match rounding {
            Rounding::NearestEven => unary(decoder, |value: f32| value.round_ties_even() as i32),
            Rounding::TowardZero => unary(decoder, |value: f32| value as i32),
            Rounding::Down => unary(decoder, |value: f32| value.floor() as i32),
            Rounding::Up => unary(decoder, |value: f32| value.ceil() as i32),
        };
    }
    // The manual takes NaN to zero, unless either type has 64 bits. Then only the top bit is set.
    let if_nan = if from.bits == 64 || to.bits == 64 { to.extend(1 << (to.bits - 1)) } else { 0 };
    on_bits(decoder, from, move |bits| {
        let value = rounding.to_integral(widen(bits, from));
        match value {
            _ if value.is_nan() => if_nan,
            _ if to.is_signed() => to.saturate((value as i64).into()),
            _ => to.saturate((value as u64).into()),
        }
    })
}

fn between_floats(decoder: &mut Decoder, from: Type, to: Type) -> Result<Op> {
    if from == to
        && let Some(rounding) = decoder.choose(&TO_INTEGRAL)
    {
        return to_integral(decoder, to, rounding);
    }
    let rounding = if to.bits < from.bits {
        required_rounding(decoder, &TO_FLOAT)?
    } else {
        decoder.choose(&TO_FLOAT).unwrap_or(Rounding::NearestEven)
    };
    match (rounding, from, to) {
        (_, Type::F16, Type::F32) => unary(decoder, f16_to_f32),
        (_, Type::BF16, Type::F32) => unary(decoder, bf16_to_f32),
        (_, Type::F32, Type::F64) => unary(decoder, |value: f32| f64::from(value)),
        (Rounding::NearestEven, Type::F64, Type::F32) => unary(decoder, |value: f64| value as f32),
        (Rounding::NearestEven, Type::F32, Type::F16) => unary(decoder, nearest_f16),
        (Rounding::NearestEven, Type::F32, Type::BF16) => unary(decoder, nearest_bf16),
        _ => on_bits(decoder, from, move |bits| round_float(widen(bits, from), to, rounding)),
    }
}

fn to_integral(decoder: &mut Decoder, ty: Type, rounding: Rounding) -> Result<Op> {
    match ty {
        Type::F32 => unary(decoder, move |value: f32| rounding.to_integral(value.into()) as f32),
        Type::F64 => unary(decoder, move |value: f64| rounding.to_integral(value)),
        _ => unary(decoder, move |bits: u32| {
            round_float(rounding.to_integral(widen(bits.into(), ty)), ty, rounding) as u32
        }),
    }
}

/// Packs two float32 values, with the first in the upper half.
fn to_pair(decoder: &mut Decoder, format: Type) -> Result<Op> {
    decoder.require(&["f32"])?;
    let rounding = required_rounding(decoder, &TO_FLOAT)?;
    let narrow = move |value: f32| match (rounding, format) {
        (Rounding::NearestEven, Type::F16) => nearest_f16(value),
        (Rounding::NearestEven, _) => nearest_bf16(value),
        _ => round_float(value.into(), format, rounding) as u32,
    };
    binary(decoder, move |high, low| narrow(high) << 16 | narrow(low))
}
