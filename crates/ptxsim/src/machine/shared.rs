//! Shared memory, with a state for each byte that finds races between warps.
//!
//! A period is the time between two barriers. Each warp runs once in a period, from start to end, so a byte
//! need only remember the first warp that used it: any other warp that comes to it is a later one.

use crate::error::{Error, Result, bail};

/// The address of the first byte. A GPU also keeps the first KiB for itself, so no kernel may assume zero.
pub const SHARED_BASE: u32 = 1024;
/// The bit that marks a generic address as one in shared memory.
pub const SHARED_WINDOW: u64 = 1 << 63;

// A state is one of these. The last three also hold, in their low bits, the first warp to use the byte.
const UNWRITTEN: u8 = 0;
const IN_FLIGHT: u8 = 1;
/// Written in an earlier period, and not used in this one.
const SETTLED: u8 = 2;
const READ: u8 = 0x20;
const WRITTEN: u8 = 0x40;
/// Used only by atomics.
const REDUCED: u8 = 0x60;
const WARP_BITS: u8 = 0x1f;

/// States are brought up to date a line at a time, when first used, so barriers and new blocks cost nothing.
const LINE_BYTES: usize = 128;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
    Atomic,
    StartCopy,
    FinishCopy,
}

impl Access {
    #[inline(always)]
    fn is_allowed(self, state: u8, warp: u8) -> bool {
        let usage = state & !WARP_BITS;
        let is_own = (usage != 0) & (state & WARP_BITS == warp);
        let is_free = is_own | (state == SETTLED);
        match self {
            Self::Read => is_free | (usage == READ),
            Self::Atomic => is_free | (usage == REDUCED),
            Self::Write | Self::StartCopy => is_free | (state == UNWRITTEN),
            Self::FinishCopy => true,
        }
    }

    #[inline(always)]
    fn next_state(self, state: u8, warp: u8) -> u8 {
        let usage = match self {
            Self::Read => READ,
            Self::Atomic => REDUCED,
            Self::Write | Self::FinishCopy => return WRITTEN | warp,
            Self::StartCopy => return IN_FLIGHT,
        };
        // A warp that mixes two kinds of access conflicts with every other warp, just as a writer does.
        let first_usage = if state == SETTLED { usage } else { WRITTEN };
        if state & !WARP_BITS == usage { state } else { first_usage | warp }
    }
}

#[derive(Default)]
pub struct Shared {
    bytes: Vec<u8>,
    states: Vec<u8>,
    /// The period for which each line's states hold.
    line_periods: Vec<u64>,
    len: usize,
    period: u64,
    first_period_of_block: u64,
    warp: u8,
}

impl Shared {
    pub fn start_block(&mut self, len: usize) {
        let lines = len.div_ceil(LINE_BYTES).max(self.line_periods.len());
        self.bytes.resize(lines * LINE_BYTES, 0);
        self.states.resize(lines * LINE_BYTES, UNWRITTEN);
        self.line_periods.resize(lines, 0);
        self.len = len;
        self.period += 1;
        self.first_period_of_block = self.period;
    }

    pub fn pass_barrier(&mut self) {
        self.period += 1;
    }

    pub fn switch_to(&mut self, warp: usize) {
        self.warp = warp as u8;
    }

    /// Checks and records the running warp's access to one or more bytes, and returns them.
    #[inline(always)]
    pub fn access(&mut self, address: u32, len: usize, access: Access) -> Result<&mut [u8]> {
        let start = address.wrapping_sub(SHARED_BASE) as usize;
        if start + len > self.len {
            let (offset, total) = (start as i32, self.len);
            bail!("{len} bytes at offset {offset} are out of bounds of {total} bytes of shared memory");
        }
        for line in start / LINE_BYTES..(start + len).div_ceil(LINE_BYTES) {
            if self.line_periods[line] != self.period {
                self.refresh(line);
            }
        }
        let warp = self.warp;
        let states = &mut self.states[start..][..len];
        if !states.iter().fold(true, |all, &state| all & access.is_allowed(state, warp)) {
            return Err(conflict(states, start, access, warp));
        }
        for state in states {
            *state = access.next_state(*state, warp);
        }
        Ok(&mut self.bytes[start..][..len])
    }

    #[inline(never)]
    fn refresh(&mut self, line: usize) {
        let is_from_this_block = self.line_periods[line] >= self.first_period_of_block;
        let highest_state = if is_from_this_block { SETTLED } else { UNWRITTEN };
        for state in &mut self.states[line * LINE_BYTES..][..LINE_BYTES] {
            *state = highest_state.min(*state);
        }
        self.line_periods[line] = self.period;
    }
}

#[cold]
fn conflict(states: &[u8], start: usize, access: Access, warp: u8) -> Error {
    let index = states.iter().position(|&state| !access.is_allowed(state, warp)).unwrap_or(0);
    let state = states[index];
    let race = |verb| format!("race: no barrier since warp {} {verb} it", state & WARP_BITS);
    let reason = match (state, state & !WARP_BITS) {
        (UNWRITTEN, _) => "it is read before it is written".to_string(),
        (IN_FLIGHT, _) => "a cp.async to it has not been waited for".to_string(),
        (_, READ) => race("read"),
        (_, REDUCED) => race("used an atomic on"),
        _ => race("wrote"),
    };
    Error::new(format_args!("shared memory at offset {}: {reason}", start + index))
}
