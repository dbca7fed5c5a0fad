//! Comparisons.

use super::decoder::Decoder;
use super::lanewise::{with_float, with_integer};
use crate::error::{Result, bail};
use crate::instruction::Op;
use crate::machine::lanes::{Mask, each_lane, has_lane, lanes_where};
use crate::machine::registers::{Registers, Slot, Value};
use crate::syntax::{Kind, Type};

// A comparison is the set of outcomes for which it holds.
const LESS: u8 = 1;
const EQUAL: u8 = 2;
const GREATER: u8 = 4;
const UNORDERED: u8 = 8;

const COMPARISONS: [(&str, u8); 14] = [
    ("eq", EQUAL),
    ("ne", LESS | GREATER),
    ("lt", LESS),
    ("le", LESS | EQUAL),
    ("gt", GREATER),
    ("ge", GREATER | EQUAL),
    ("equ", UNORDERED | EQUAL),
    ("neu", UNORDERED | LESS | GREATER),
    ("ltu", UNORDERED | LESS),
    ("leu", UNORDERED | LESS | EQUAL),
    ("gtu", UNORDERED | GREATER),
    ("geu", UNORDERED | GREATER | EQUAL),
    ("num", LESS | EQUAL | GREATER),
    ("nan", UNORDERED),
];
const UNSIGNED_COMPARISONS: [(&str, u8); 4] =
    [("lo", LESS), ("ls", LESS | EQUAL), ("hi", GREATER), ("hs", GREATER | EQUAL)];

#[derive(Clone, Copy)]
enum Logic {
    And,
    Or,
    Xor,
}

/// Where the result goes.
#[derive(Clone, Copy)]
enum Output {
    /// The second predicate takes the opposite comparison.
    Predicates(Slot, Slot),
    Register {
        destination: Slot,
        if_true: u32,
    },
}

pub fn set_predicate(decoder: &mut Decoder) -> Result<Op> {
    let (direct, opposite) = decoder.destination_and_predicate::<bool>()?;
    decode(decoder, Output::Predicates(direct, opposite))
}

pub fn set(decoder: &mut Decoder) -> Result<Op> {
    let if_true = match decoder.ty()? {
        Type::F32 => 1f32.to_bits(),
        Type::U32 | Type::S32 => u32::MAX,
        _ => bail!("the type is not supported here"),
    };
    let destination = decoder.destination::<u32>()?;
    decode(decoder, Output::Register { destination, if_true })
}

fn decode(decoder: &mut Decoder, output: Output) -> Result<Op> {
    let mut ty = decoder.ty()?;
    let outcomes = if let Some(outcomes) = decoder.choose(&UNSIGNED_COMPARISONS) {
        ty.kind = Kind::Unsigned;
        outcomes
    } else if let Some(outcomes) = decoder.choose(&COMPARISONS) {
        outcomes
    } else {
        bail!("it names no comparison");
    };
    if ty.is_float() {
        with_float!(ty, Float => compare::<Float>(decoder, outcomes, output))
    } else {
        with_integer!(ty, Int => compare::<Int>(decoder, outcomes, output))
    }
}

fn compare<T: Value + PartialOrd>(decoder: &mut Decoder, outcomes: u8, output: Output) -> Result<Op> {
    let left = decoder.source::<T>()?;
    let right = decoder.source::<T>()?;
    let (logic, other) = match decoder.choose(&[("and", Logic::And), ("or", Logic::Or), ("xor", Logic::Xor)])
    {
        Some(logic) => (logic, decoder.source::<bool>()?),
        None => (Logic::And, Slot::TRUE),
    };
    Ok(Op::vectorised(
        #[inline(always)]
        move |machine, mask| {
            let registers = &mut machine.registers;
            let holds = lanes_that_hold::<T>(registers, left, right, outcomes);
            let other = registers.predicate(other);
            output.write(registers, mask, logic.apply(holds, other), logic.apply(!holds, other));
            Ok(())
        },
    ))
}

#[inline(always)]
fn lanes_that_hold<T: Value + PartialOrd>(
    registers: &Registers,
    left: Slot,
    right: Slot,
    outcomes: u8,
) -> Mask {
    let left = T::read(registers, left);
    let right = T::read(registers, right);
    let at_most = lanes_where(|lane| left[lane] <= right[lane]);
    let at_least = lanes_where(|lane| left[lane] >= right[lane]);
    let if_wanted = |outcome: u8, lanes: Mask| if outcomes & outcome == 0 { 0 } else { lanes };
    if_wanted(LESS, at_most & !at_least)
        | if_wanted(EQUAL, at_most & at_least)
        | if_wanted(GREATER, !at_most & at_least)
        | if_wanted(UNORDERED, !at_most & !at_least)
}

impl Logic {
    #[inline(always)]
    fn apply(self, left: Mask, right: Mask) -> Mask {
        match self {
            Self::And => left & right,
            Self::Or => left | right,
            Self::Xor => left ^ right,
        }
    }
}

impl Output {
    #[inline(always)]
    fn write(self, registers: &mut Registers, mask: Mask, direct: Mask, opposite: Mask) {
        match self {
            Self::Predicates(first, second) => {
                registers.set_predicate(first, mask, direct);
                registers.set_predicate(second, mask, opposite);
            }
            Self::Register { destination, if_true } => {
                let values = each_lane(|lane| if has_lane(direct, lane) { if_true } else { 0 });
                registers.set_row(destination, mask, &values);
            }
        }
    }
}
