//! Logic, shifts and bit fields. Operands are named `a`, `b` and `c`, as in the PTX manual.

use super::decoder::Decoder;
use super::lanewise::{binary, quaternary, ternary, unary, with_integer, with_word};
use crate::error::{Result, bail};
use crate::instruction::Op;
use crate::machine::lanes::Mask;
use crate::machine::registers::Slot;
use crate::syntax::{Kind, Operand, Type};

pub fn decode(decoder: &mut Decoder) -> Result<Op> {
    let ty = decoder.ty()?;
    if ty.kind == Kind::Predicate {
        return predicate_logic(decoder);
    }
    match decoder.opcode {
        "and" => with_word!(ty, Word => binary(decoder, |a: Word, b: Word| a & b)),
        "or" => with_word!(ty, Word => binary(decoder, |a: Word, b: Word| a | b)),
        "xor" => with_word!(ty, Word => binary(decoder, |a: Word, b: Word| a ^ b)),
        "not" => with_word!(ty, Word => unary(decoder, |a: Word| !a)),
        "cnot" => {
            with_word!(ty, Word => unary(decoder, move |a: Word| Word::from(a & ty.mask() as Word == 0)))
        }
        "shl" => with_word!(ty, Word => binary(decoder, Word::unbounded_shl)),
        "shr" => with_integer!(ty, Int => binary(decoder, Int::unbounded_shr)),
        "popc" => with_word!(ty, Word => unary(decoder, Word::count_ones)),
        "clz" => with_word!(ty, Word => unary(decoder, Word::leading_zeros)),
        "brev" => with_word!(ty, Word => unary(decoder, Word::reverse_bits)),
        "bfind" => find_leading_bit(decoder, ty),
        "bfe" => extract_field(decoder, ty),
        "bfi" => insert_field(decoder, ty),
        "lop3" => truth_table(decoder),
        "prmt" => ternary(decoder, permute),
        "shf" => funnel_shift(decoder),
        "szext" => extend(decoder, ty),
        _ => bit_mask(decoder),
    }
}

fn predicate_logic(decoder: &mut Decoder) -> Result<Op> {
    match decoder.opcode {
        "and" => combine_predicates(decoder, None, |a, b| a & b),
        "or" => combine_predicates(decoder, None, |a, b| a | b),
        "xor" => combine_predicates(decoder, None, |a, b| a ^ b),
        "not" => combine_predicates(decoder, Some(Slot::TRUE), |a, b| a ^ b),
        _ => bail!("the type is not supported here"),
    }
}

/// Combines two predicates, of which the second is either `implied` or an operand.
pub fn combine_predicates(
    decoder: &mut Decoder,
    implied: Option<Slot>,
    combine: impl Fn(Mask, Mask) -> Mask + Send + Sync + 'static,
) -> Result<Op> {
    let destination = decoder.destination::<bool>()?;
    let first = decoder.source::<bool>()?;
    let second = implied.map_or_else(|| decoder.source::<bool>(), Ok)?;
    Ok(Op::scalar(move |machine, mask| {
        let registers = &mut machine.registers;
        let result = combine(registers.predicate(first), registers.predicate(second));
        registers.set_predicate(destination, mask, result);
        Ok(())
    }))
}

fn find_leading_bit(decoder: &mut Decoder, ty: Type) -> Result<Op> {
    let gives_shift = decoder.take("shiftamt");
    with_word!(ty, Word => unary(decoder, move |a: Word| {
        let is_negative = a & ty.sign_bit() as Word != 0;
        let significant = if is_negative { !a } else { a };
        match significant.checked_ilog2() {
            None => u32::MAX,
            Some(position) if gives_shift => Word::BITS - 1 - position,
            Some(position) => position,
        }
    }))
}

fn extract_field(decoder: &mut Decoder, ty: Type) -> Result<Op> {
    with_integer!(ty, Int => ternary(decoder, |a: Int, position: u32, len: u32| {
        let unused_bits = Int::BITS.saturating_sub(len & 0xff);
        a.unbounded_shr(position & 0xff).unbounded_shl(unused_bits).unbounded_shr(unused_bits)
    }))
}

fn insert_field(decoder: &mut Decoder, ty: Type) -> Result<Op> {
    with_word!(ty, Word => quaternary(decoder, |field: Word, base: Word, position: u32, len: u32| {
        let low_bits = !Word::MAX.unbounded_shl(len & 0xff);
        let place = low_bits.unbounded_shl(position & 0xff);
        (base & !place) | (field.unbounded_shl(position & 0xff) & place)
    }))
}

fn truth_table(decoder: &mut Decoder) -> Result<Op> {
    let Some(&Operand::Integer(table)) = decoder.peek(4) else {
        bail!("the truth table must be an integer constant");
    };
    let entries: [u32; 8] = std::array::from_fn(|index| ((table >> index) as u32 & 1).wrapping_neg());
    let select = |condition: u32, if_set: u32, if_clear: u32| (condition & if_set) | (!condition & if_clear);
    let op = ternary(decoder, move |a: u32, b: u32, c: u32| {
        let by_c = |index: usize| select(c, entries[index + 1], entries[index]);
        select(a, select(b, by_c(6), by_c(4)), select(b, by_c(2), by_c(0)))
    })?;
    decoder.immediate()?;
    Ok(op)
}

/// Each of four selectors picks one of the eight bytes of `a` and `b`, or that byte's sign.
#[inline(always)]
fn permute(a: u32, b: u32, selectors: u32) -> u32 {
    let byte = |place: u32| {
        let selector = selectors >> (4 * place);
        let word = if selector & 4 == 0 { a } else { b };
        let byte = (word >> (8 * (selector & 3))) & 0xff;
        let sign = (byte >> 7).wrapping_neg() & 0xff;
        if selector & 8 == 0 { byte } else { sign }
    };
    byte(0) | byte(1) << 8 | byte(2) << 16 | byte(3) << 24
}

/// How a count of more than 31 bits is treated.
#[derive(Clone, Copy)]
struct CountMode {
    clamps: bool,
}

impl CountMode {
    fn take(decoder: &mut Decoder) -> Result<Self> {
        match decoder.choose(&[("clamp", true), ("wrap", false)]) {
            Some(clamps) => Ok(Self { clamps }),
            None => bail!("it needs `.clamp` or `.wrap`"),
        }
    }

    #[inline(always)]
    fn apply(self, count: u32) -> u32 {
        if self.clamps { count.min(32) } else { count % 32 }
    }
}

fn funnel_shift(decoder: &mut Decoder) -> Result<Op> {
    let mode = CountMode::take(decoder)?;
    let Some(is_left) = decoder.choose(&[("l", true), ("r", false)]) else {
        bail!("it needs `.l` or `.r`");
    };
    ternary(decoder, move |low: u32, high: u32, count: u32| {
        let right = if is_left { 32 - mode.apply(count) } else { mode.apply(count) };
        low.unbounded_shr(right) | high.unbounded_shl(32 - right)
    })
}

fn extend(decoder: &mut Decoder, ty: Type) -> Result<Op> {
    let mode = CountMode::take(decoder)?;
    binary(decoder, move |a: u32, len: u32| {
        let unused_bits = 32 - mode.apply(len);
        let raised = a.unbounded_shl(unused_bits);
        let signed = raised.cast_signed().unbounded_shr(unused_bits).cast_unsigned();
        if ty.is_signed() { signed } else { raised.unbounded_shr(unused_bits) }
    })
}

fn bit_mask(decoder: &mut Decoder) -> Result<Op> {
    let mode = CountMode::take(decoder)?;
    binary(decoder, move |position: u32, len: u32| {
        let low_bits = !u32::MAX.unbounded_shl(mode.apply(len));
        low_bits.unbounded_shl(mode.apply(position))
    })
}
