//! Instructions that move bits without changing them.

use super::bits::combine_predicates;
use super::decoder::Decoder;
use super::lanewise::{ternary, unary, with_word};
use crate::error::{Result, bail};
use crate::instruction::Op;
use crate::machine::lanes::{WARP_SIZE, each_lane};
use crate::machine::registers::{Slot, Value};
use crate::machine::shared::SHARED_WINDOW;
use crate::syntax::{Kind, Operand, Type};

pub fn mov(decoder: &mut Decoder) -> Result<Op> {
    let ty = decoder.ty()?;
    match (decoder.peek(0), decoder.peek(1)) {
        _ if ty.kind == Kind::Predicate => {
            combine_predicates(decoder, Some(Slot::TRUE), |value, all| value & all)
        }
        (Some(Operand::List(parts)), _) => unpack(decoder, ty, parts.len()),
        (_, Some(Operand::List(parts))) => pack(decoder, ty, parts.len()),
        (_, Some(Operand::Symbol("%globaltimer" | "%clock64"))) => read_clock(decoder),
        _ => with_word!(ty, Word => unary(decoder, |value: Word| value)),
    }
}

fn part_bits(ty: Type, parts: usize) -> Result<u32> {
    match parts {
        2 | 4 if ty.bytes() >= parts => Ok(ty.bits / parts as u32),
        _ => bail!("{} bits do not divide into {parts} registers", ty.bits),
    }
}

fn unpack(decoder: &mut Decoder, ty: Type, parts: usize) -> Result<Op> {
    let bits = part_bits(ty, parts)?;
    let destinations = decoder.vector(parts, Decoder::destination_of::<u32>)?;
    let low = with_word!(ty, Word => decoder.source::<Word>())?;
    let high = if ty.bits == 64 { low.high() } else { low };
    Ok(Op::vectorised(
        #[inline(always)]
        move |machine, mask| {
            let halves = [*machine.registers.row(low), *machine.registers.row(high)];
            for (part, &destination) in (0..).zip(&destinations) {
                let position = part * bits;
                let half = &halves[position as usize / 32];
                machine.registers.set_row(
                    destination,
                    mask,
                    &each_lane(|lane| half[lane] >> (position % 32)),
                );
            }
            Ok(())
        },
    ))
}

fn pack(decoder: &mut Decoder, ty: Type, parts: usize) -> Result<Op> {
    let bits = part_bits(ty, parts)?;
    let part_mask = u32::MAX >> (32 - bits);
    let destination = with_word!(ty, Word => decoder.destination::<Word>())?;
    let sources = decoder.vector(parts, Decoder::source_of::<u32>)?;
    Ok(Op::vectorised(
        #[inline(always)]
        move |machine, mask| {
            let mut halves = [[0; WARP_SIZE]; 2];
            for (part, &source) in (0..).zip(&sources) {
                let position = part * bits;
                let half = &mut halves[position as usize / 32];
                let values = machine.registers.row(source);
                *half = each_lane(|lane| half[lane] | (values[lane] & part_mask) << (position % 32));
            }
            machine.registers.set_row(destination, mask, &halves[0]);
            if ty.bits == 64 {
                machine.registers.set_row(destination.high(), mask, &halves[1]);
            }
            Ok(())
        },
    ))
}

/// Time is counted in warp instructions.
fn read_clock(decoder: &mut Decoder) -> Result<Op> {
    let destination = decoder.destination::<u64>()?;
    decoder.symbol()?;
    Ok(Op::scalar(move |machine, mask| {
        let time = machine.clock + machine.counters.warp_instructions;
        u64::write(&mut machine.registers, destination, mask, &[time; WARP_SIZE]);
        Ok(())
    }))
}

/// A global address is also its generic address. A shared one differs from that in one bit.
pub fn convert_address(decoder: &mut Decoder) -> Result<Op> {
    decoder.take("to");
    decoder.require(&["u64"])?;
    match decoder.choose(&[("global", 0), ("shared", SHARED_WINDOW), ("shared::cta", SHARED_WINDOW)]) {
        Some(window) => unary(decoder, move |address: u64| address ^ window),
        None => bail!("only global and shared addresses can be converted"),
    }
}

pub fn select(decoder: &mut Decoder) -> Result<Op> {
    let ty = decoder.ty()?;
    with_word!(ty, Word => ternary(decoder, |a: Word, b: Word, takes_a: bool| if takes_a { a } else { b }))
}

pub fn select_by_sign(decoder: &mut Decoder) -> Result<Op> {
    let ty = decoder.ty()?;
    with_word!(ty, Word => match decoder.ty()? {
        Type::S32 => ternary(decoder, |a: Word, b: Word, c: i32| if c >= 0 { a } else { b }),
        Type::F32 => ternary(decoder, |a: Word, b: Word, c: f32| if c >= 0.0 { a } else { b }),
        _ => bail!("the type is not supported here"),
    })
}
