//! `red` and `atom`, on integers.

use super::address::{Address, Space};
use super::decoder::Decoder;
use crate::error::{Result, bail};
use crate::instruction::Op;
use crate::machine::lanes::{WARP_SIZE, lanes_in};
use crate::machine::registers::{Slot, Value};
use crate::machine::shared::Access;
use crate::syntax::Type;

/// An operation whose total does not depend on the order of its terms.
#[derive(Clone, Copy)]
pub enum Reduction {
    Add,
    Min,
    Max,
    And,
    Or,
    Xor,
}

impl Reduction {
    pub fn take(decoder: &mut Decoder) -> Result<(Self, Type)> {
        let ty = decoder.ty()?;
        if ty.is_float() {
            bail!("float atomics and reductions are refused, because their order changes the result");
        }
        let choices = [
            ("add", Self::Add),
            ("min", Self::Min),
            ("max", Self::Max),
            ("and", Self::And),
            ("or", Self::Or),
            ("xor", Self::Xor),
        ];
        match decoder.choose(&choices) {
            Some(reduction) if ty.bits >= 32 => Ok((reduction, ty)),
            _ => bail!("only add, min, max, and, or and xor of 32 or 64 bits are supported"),
        }
    }

    /// Combines two values that are extended with zeros.
    #[inline(always)]
    pub fn apply(self, ty: Type, total: u64, term: u64) -> u64 {
        // With its sign bit flipped, a signed value compares as an unsigned one.
        let flip = ty.sign_bit();
        match self {
            Self::Add => total.wrapping_add(term),
            Self::Min => (total ^ flip).min(term ^ flip) ^ flip,
            Self::Max => (total ^ flip).max(term ^ flip) ^ flip,
            Self::And => total & term,
            Self::Or => total | term,
            Self::Xor => total ^ term,
        }
    }
}

pub fn decode(decoder: &mut Decoder) -> Result<Op> {
    let space = Space::take(decoder);
    let (reduction, ty) = Reduction::take(decoder)?;
    match ty.bits {
        32 => update(decoder, space, reduction, ty, |bits| bits as u32),
        _ => update(decoder, space, reduction, ty, |bits| bits),
    }
}

fn update<Word: Value + Into<u64>>(
    decoder: &mut Decoder,
    space: Space,
    reduction: Reduction,
    ty: Type,
    truncate: impl Fn(u64) -> Word + Send + Sync + 'static,
) -> Result<Op> {
    let destination = if decoder.opcode == "atom" { decoder.destination::<Word>()? } else { Slot::SINK };
    let address = Address::take(decoder, space)?;
    let terms = decoder.source::<Word>()?;
    Ok(Op::scalar(move |machine, mask| {
        let size = size_of::<Word>();
        let addresses = address.resolve(&machine.registers, mask, size)?;
        let terms = Word::read(&machine.registers, terms);
        let mut old_values = [Word::default(); WARP_SIZE];
        for lane in lanes_in(mask) {
            machine.counters.global_atomics += u64::from(!space.is_shared(addresses[lane]));
            let bytes = space.bytes(machine, addresses[lane], size, Access::Atomic)?;
            let mut padded = [0; 8];
            padded[..size].copy_from_slice(bytes);
            let old = u64::from_le_bytes(padded);
            let new = reduction.apply(ty, old, terms[lane].into());
            bytes.copy_from_slice(&new.to_le_bytes()[..size]);
            old_values[lane] = truncate(old);
        }
        Word::write(&mut machine.registers, destination, mask, &old_values);
        Ok(())
    }))
}
