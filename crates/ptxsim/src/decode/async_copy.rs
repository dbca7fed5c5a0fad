//! `cp.async`, from global to shared memory.

use super::address::{Address, Space};
use super::decoder::Decoder;
use crate::error::{Result, bail};
use crate::instruction::Op;
use crate::machine::lanes::lanes_in;
use crate::machine::shared::Access;
use crate::syntax::Operand;

pub fn decode(decoder: &mut Decoder) -> Result<Op> {
    decoder.require(&["async"])?;
    if decoder.take("commit_group") {
        return Ok(Op::scalar(|machine, mask| {
            machine.copies[machine.warp].commit(mask);
            Ok(())
        }));
    }
    if decoder.take("wait_group") {
        let pending_groups = decoder.immediate()?;
        return Ok(Op::scalar(move |machine, mask| {
            machine.copies[machine.warp].wait(mask, pending_groups, &mut machine.shared)
        }));
    }
    if decoder.take("wait_all") {
        return Ok(Op::scalar(|machine, mask| {
            machine.copies[machine.warp].commit(mask);
            machine.copies[machine.warp].wait(mask, 0, &mut machine.shared)
        }));
    }
    start(decoder)
}

fn start(decoder: &mut Decoder) -> Result<Op> {
    let bypasses_l1 = decoder.take("cg");
    if Space::take(decoder) != Space::Shared || !decoder.take("global") {
        bail!("only copies from global to shared memory are supported");
    }
    let to = Address::take(decoder, Space::Shared)?;
    let from = Address::take(decoder, Space::Global)?;
    match decoder.immediate()? {
        4 if !bypasses_l1 => copy::<4>(decoder, to, from),
        8 if !bypasses_l1 => copy::<8>(decoder, to, from),
        16 => copy::<16>(decoder, to, from),
        _ => bail!("a copy has 16 bytes, or with `.ca` also 4 or 8"),
    }
}

/// Copies as many bytes as the source size says, and fills the rest of `LEN` with zeros.
fn copy<const LEN: usize>(decoder: &mut Decoder, to: Address, from: Address) -> Result<Op> {
    let source_sizes = match decoder.peek(0) {
        Some(_) => decoder.source::<u32>()?,
        None => decoder.source_of::<u32>(&Operand::Integer(LEN as u64))?,
    };
    Ok(Op::vectorised(
        #[inline(always)]
        move |machine, mask| {
            let destinations = to.resolve(&machine.registers, mask, LEN)?;
            let sources = from.resolve(&machine.registers, mask, LEN)?;
            let source_sizes = machine.registers.row(source_sizes);
            for lane in lanes_in(mask) {
                let destination = destinations[lane] as u32;
                let bytes = machine.shared.access(destination, LEN, Access::StartCopy)?;
                bytes.fill(0);
                match source_sizes[lane] as usize {
                    0 => {}
                    size if size == LEN => bytes.copy_from_slice(machine.global.bytes(sources[lane], LEN)?),
                    size if size < LEN => {
                        bytes[..size].copy_from_slice(machine.global.bytes(sources[lane], size)?)
                    }
                    size => bail!("the source size {size} is more than the copy's {LEN} bytes"),
                }
                machine.copies[machine.warp].start(lane, destination, LEN);
            }
            Ok(())
        },
    ))
}
