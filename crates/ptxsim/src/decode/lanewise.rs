//! Builds an instruction from a function of one lane's operands, whose Rust types say how to read them.

use super::decoder::Decoder;
use crate::error::Result;
use crate::instruction::Op;
use crate::machine::lanes::each_lane;
use crate::machine::registers::Value;

macro_rules! lanewise {
    ($name:ident, $($source:ident: $Source:ident),+) => {
        pub fn $name<$($Source: Value,)+ Output: Value>(
            decoder: &mut Decoder,
            function: impl Fn($($Source),+) -> Output + Copy + Send + Sync + 'static,
        ) -> Result<Op> {
            let destination = decoder.destination::<Output>()?;
            $(let $source = decoder.source::<$Source>()?;)+
            Ok(Op::vectorised(
                #[inline(always)]
                move |machine, mask| {
                    $(let $source = $Source::read(&machine.registers, $source);)+
                    let results = each_lane(
                        #[inline(always)]
                        |lane| function($($source[lane]),+),
                    );
                    Output::write(&mut machine.registers, destination, mask, &results);
                    Ok(())
                },
            ))
        }
    };
}

lanewise!(unary, first: First);
lanewise!(binary, first: First, second: Second);
lanewise!(ternary, first: First, second: Second, third: Third);
lanewise!(quaternary, first: First, second: Second, third: Third, fourth: Fourth);

/// Evaluates `$body` with `$Int` as the Rust type of a PTX integer type.
macro_rules! with_integer {
    ($ty:expr, $Int:ident => $body:expr) => {
        match ($ty.kind, $ty.bits) {
            ($crate::syntax::Kind::Unsigned, 16) => {
                type $Int = u16;
                $body
            }
            ($crate::syntax::Kind::Unsigned, 32) => {
                type $Int = u32;
                $body
            }
            ($crate::syntax::Kind::Unsigned, 64) => {
                type $Int = u64;
                $body
            }
            ($crate::syntax::Kind::Signed, 16) => {
                type $Int = i16;
                $body
            }
            ($crate::syntax::Kind::Signed, 32) => {
                type $Int = i32;
                $body
            }
            ($crate::syntax::Kind::Signed, 64) => {
                type $Int = i64;
                $body
            }
            _ => $crate::error::bail!("the type is not supported here"),
        }
    };
}
pub(super) use with_integer;

/// Evaluates `$body` with `$Word` as `u32` or `u64`, for operations in which bits never move down.
macro_rules! with_word {
    ($ty:expr, $Word:ident => $body:expr) => {
        if $ty.bits == 64 {
            type $Word = u64;
            $body
        } else {
            type $Word = u32;
            $body
        }
    };
}
pub(super) use with_word;

/// Evaluates `$body` with `$Float` as `f32` or `f64`.
macro_rules! with_float {
    ($ty:expr, $Float:ident => $body:expr) => {
        match $ty {
            $crate::syntax::Type::F32 => {
                type $Float = f32;
                $body
            }
            $crate::syntax::Type::F64 => {
                type $Float = f64;
                $body
            }
            _ => $crate::error::bail!("arithmetic on 16-bit floats is not supported"),
        }
    };
}
pub(super) use with_float;
