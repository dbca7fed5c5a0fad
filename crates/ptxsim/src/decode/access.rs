//! Loads and stores. `SIZE` is the number of bytes in an element, and `LEN` that in a lane's whole vector.

use super::address::{Address, Space, has_stride};
use super::decoder::Decoder;
use crate::error::{Result, bail};
use crate::instruction::Op;
use crate::machine::Machine;
use crate::machine::lanes::{Lanes, Mask, WARP_SIZE, each_lane, lanes_in};
use crate::machine::registers::{Registers, Slot};
use crate::machine::shared::Access;
use crate::syntax::{Operand, Type};

pub fn decode(decoder: &mut Decoder) -> Result<Op> {
    let space = Space::take(decoder);
    let elements = decoder.choose(&[("v2", 2), ("v4", 4)]).unwrap_or(1);
    let ty = decoder.ty()?;
    let build = match (ty.bits, elements) {
        (8, 1) => load_or_store::<1, 1>,
        (8, 2) => load_or_store::<1, 2>,
        (8, 4) => load_or_store::<1, 4>,
        (16, 1) => load_or_store::<2, 2>,
        (16, 2) => load_or_store::<2, 4>,
        (16, 4) => load_or_store::<2, 8>,
        (32, 1) => load_or_store::<4, 4>,
        (32, 2) => load_or_store::<4, 8>,
        (32, 4) => load_or_store::<4, 16>,
        (64, 1) => load_or_store::<8, 8>,
        (64, 2) => load_or_store::<8, 16>,
        _ => bail!("an access must have from 1 to 16 bytes"),
    };
    build(decoder, space, ty)
}

fn load_or_store<const SIZE: usize, const LEN: usize>(
    decoder: &mut Decoder,
    space: Space,
    ty: Type,
) -> Result<Op> {
    match decoder.opcode {
        "st" => store::<SIZE, LEN>(decoder, space),
        _ => load::<SIZE, LEN>(decoder, space, ty),
    }
}

/// A load's destination, which may be wider than the element.
#[derive(Clone, Copy)]
struct Destination {
    slot: Slot,
    is_wide: bool,
}

impl Destination {
    fn resolve<const SIZE: usize>(decoder: &mut Decoder, operand: &Operand) -> Result<Self> {
        let is_wide = SIZE == 8 || decoder.is_wide_register(operand);
        let slot = if is_wide {
            decoder.destination_of::<u64>(operand)
        } else {
            decoder.destination_of::<u32>(operand)
        };
        Ok(Self { slot: slot?, is_wide })
    }

    /// Takes the element that starts at `offset` in each lane's vector.
    #[inline(always)]
    fn fill<const SIZE: usize, const LEN: usize>(
        self,
        registers: &mut Registers,
        mask: Mask,
        vectors: &Lanes<[u8; LEN]>,
        offset: usize,
        ty: Type,
    ) {
        let sign_bit = ty.sign_bit() as u32;
        let unsigned = each_lane(|lane| word(&vectors[lane][offset..][..SIZE.min(4)]));
        let low = each_lane(|lane| (unsigned[lane] ^ sign_bit).wrapping_sub(sign_bit));
        registers.set_row(self.slot, mask, &low);
        if self.is_wide {
            let high = each_lane(|lane| match SIZE {
                8 => word(&vectors[lane][offset + 4..][..4]),
                _ => u32::from(low[lane] & sign_bit != 0).wrapping_neg(),
            });
            registers.set_row(self.slot.high(), mask, &high);
        }
    }
}

/// Reads up to four bytes as a little-endian number.
#[inline(always)]
pub fn word(bytes: &[u8]) -> u32 {
    let mut padded = [0; 4];
    padded[..bytes.len()].copy_from_slice(bytes);
    u32::from_le_bytes(padded)
}

fn load<const SIZE: usize, const LEN: usize>(decoder: &mut Decoder, space: Space, ty: Type) -> Result<Op> {
    let destinations = decoder.vector(LEN / SIZE, Destination::resolve::<SIZE>)?;
    let address = Address::take(decoder, space)?;
    Ok(Op::vectorised(
        #[inline(always)]
        move |machine, mask| {
            let vectors = gather::<LEN>(machine, address, mask)?;
            for (index, destination) in destinations[..LEN / SIZE].iter().enumerate() {
                destination.fill::<SIZE, LEN>(&mut machine.registers, mask, &vectors, index * SIZE, ty);
            }
            Ok(())
        },
    ))
}

fn store<const SIZE: usize, const LEN: usize>(decoder: &mut Decoder, space: Space) -> Result<Op> {
    let address = Address::take(decoder, space)?;
    let rows = match SIZE {
        8 => decoder
            .vector(LEN / SIZE, Decoder::source_of::<u64>)?
            .iter()
            .flat_map(|&low| [low, low.high()])
            .collect(),
        _ => decoder.vector(LEN / SIZE, Decoder::source_of::<u32>)?,
    };
    Ok(Op::vectorised(
        #[inline(always)]
        move |machine, mask| {
            let row_bytes = SIZE.min(4);
            let mut vectors = [[0; LEN]; WARP_SIZE];
            for (index, &row) in rows[..LEN / row_bytes].iter().enumerate() {
                for (vector, value) in vectors.iter_mut().zip(machine.registers.row(row)) {
                    vector[index * row_bytes..][..row_bytes]
                        .copy_from_slice(&value.to_le_bytes()[..row_bytes]);
                }
            }
            scatter(machine, address, mask, &vectors)
        },
    ))
}

/// Reads `LEN` bytes for each lane in `mask`.
#[inline(always)]
pub fn gather<const LEN: usize>(
    machine: &mut Machine,
    address: Address,
    mask: Mask,
) -> Result<Lanes<[u8; LEN]>> {
    let addresses = address.resolve(&machine.registers, mask, LEN)?;
    let space = address.space;
    let mut vectors = [[0; LEN]; WARP_SIZE];
    if has_stride(&addresses, mask, LEN) {
        let bytes = space.bytes(machine, addresses[0], LEN * WARP_SIZE, Access::Read)?;
        vectors.as_flattened_mut().copy_from_slice(bytes);
    } else if has_stride(&addresses, mask, 0) {
        vectors[0].copy_from_slice(space.bytes(machine, addresses[0], LEN, Access::Read)?);
        vectors = [vectors[0]; WARP_SIZE];
    } else {
        for lane in lanes_in(mask) {
            vectors[lane].copy_from_slice(space.bytes(machine, addresses[lane], LEN, Access::Read)?);
        }
    }
    Ok(vectors)
}

#[inline(always)]
fn scatter<const LEN: usize>(
    machine: &mut Machine,
    address: Address,
    mask: Mask,
    vectors: &Lanes<[u8; LEN]>,
) -> Result<()> {
    let addresses = address.resolve(&machine.registers, mask, LEN)?;
    let space = address.space;
    if has_stride(&addresses, mask, LEN) {
        let bytes = space.bytes(machine, addresses[0], LEN * WARP_SIZE, Access::Write)?;
        bytes.copy_from_slice(vectors.as_flattened());
        return Ok(());
    }
    for lane in lanes_in(mask) {
        space.bytes(machine, addresses[lane], LEN, Access::Write)?.copy_from_slice(&vectors[lane]);
    }
    Ok(())
}
