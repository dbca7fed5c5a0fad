//! State spaces, and the addresses that a warp's lanes give to a memory instruction.

use super::decoder::Decoder;
use crate::error::{Error, Result, bail};
use crate::machine::Machine;
use crate::machine::lanes::{ALL_LANES, Lanes, Mask, each_lane, lanes_where};
use crate::machine::registers::{Registers, Slot, Value};
use crate::machine::shared::{Access, SHARED_WINDOW};
use crate::syntax::Operand;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Space {
    Global,
    Shared,
    Parameter,
    Generic,
}

impl Space {
    /// Takes the state space, and the modifiers for caching and ordering, which change nothing here.
    pub fn take(decoder: &mut Decoder) -> Self {
        const HINTS: [&str; 17] = [
            "ca", "cg", "cs", "cv", "lu", "nc", "wb", "wt", "volatile", "weak", "relaxed", "acquire",
            "release", "acq_rel", "cta", "gpu", "sys",
        ];
        decoder.ignore(|modifier| {
            HINTS.contains(&modifier) || modifier.starts_with("L1::") || modifier.starts_with("L2::")
        });
        let spaces = [
            ("shared", Self::Shared),
            ("shared::cta", Self::Shared),
            ("global", Self::Global),
            ("param", Self::Parameter),
        ];
        decoder.choose(&spaces).unwrap_or(Self::Generic)
    }

    /// The `len` bytes at `address`, for an access that is checked and recorded.
    #[inline(always)]
    pub fn bytes(self, machine: &mut Machine, address: u64, len: usize, access: Access) -> Result<&mut [u8]> {
        match self {
            Self::Parameter => {
                match machine.parameters.get_mut(address as usize..).and_then(|rest| rest.get_mut(..len)) {
                    Some(bytes) if access == Access::Read => Ok(bytes),
                    _ => bail!("a parameter is written, or read out of bounds"),
                }
            }
            _ if self.is_shared(address) => machine.shared.access(address as u32, len, access),
            _ => machine.global.bytes_mut(address, len),
        }
    }

    #[inline(always)]
    pub fn is_shared(self, address: u64) -> bool {
        self == Self::Shared || (self == Self::Generic && address >> 32 == SHARED_WINDOW >> 32)
    }
}

/// An operand such as `[%rd1+16]`.
#[derive(Clone, Copy)]
pub struct Address {
    pub space: Space,
    base: Slot,
    offset: u64,
}

impl Address {
    pub fn take(decoder: &mut Decoder, space: Space) -> Result<Self> {
        let Operand::Address { base, offset } = decoder.operand()? else {
            bail!("an operand must be an address");
        };
        let base = match space {
            Space::Shared => decoder.source_of::<u32>(base)?,
            _ => decoder.source_of::<u64>(base)?,
        };
        Ok(Self { space, base, offset: *offset })
    }

    /// Each lane's address. Those in `mask` must be multiples of `alignment`, which is a power of two.
    #[inline(always)]
    pub fn resolve(self, registers: &Registers, mask: Mask, alignment: usize) -> Result<Lanes<u64>> {
        let addresses = if self.space == Space::Shared {
            let bases = registers.row(self.base);
            each_lane(|lane| u64::from(bases[lane].wrapping_add(self.offset as u32)))
        } else {
            let bases = u64::read(registers, self.base);
            each_lane(|lane| bases[lane].wrapping_add(self.offset))
        };
        let low_bits = alignment as u64 - 1;
        if addresses.iter().fold(0, |all, address| all | address) & low_bits != 0 {
            check_alignment(&addresses, mask, alignment)?;
        }
        Ok(addresses)
    }
}

fn check_alignment(addresses: &Lanes<u64>, mask: Mask, alignment: usize) -> Result<()> {
    let unaligned = mask & lanes_where(|lane| addresses[lane] & (alignment as u64 - 1) != 0);
    match addresses.get(unaligned.trailing_zeros() as usize) {
        Some(address) => Err(Error::new(format_args!("{address:#x} is not aligned to {alignment} bytes"))),
        None => Ok(()),
    }
}

/// Whether all lanes are active, and each lane's address lies `stride` bytes after the one before.
#[inline(always)]
pub fn has_stride(addresses: &Lanes<u64>, mask: Mask, stride: usize) -> bool {
    let expected = |lane: usize| addresses[0].wrapping_add((lane * stride) as u64);
    let differences = each_lane(|lane| addresses[lane] ^ expected(lane));
    mask == ALL_LANES && differences.iter().fold(0, |all, difference| all | difference) == 0
}
