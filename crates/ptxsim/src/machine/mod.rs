//! The state that instructions act on.

pub mod copies;
pub mod global;
pub mod lanes;
pub mod registers;
pub mod shared;

use copies::Copies;
use global::Global;
use registers::Registers;
use shared::Shared;

/// The most warps in a block.
pub const MAX_WARPS: usize = 32;

/// What a launch did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    /// An instruction counts once for each time that a warp, or a diverged part of one, comes to it.
    pub warp_instructions: u64,
    pub mmas: u64,
    /// These count once for each thread.
    pub global_atomics: u64,
}

/// Global memory, and the one block that is running.
#[derive(Default)]
pub struct Machine {
    pub global: Global,
    pub shared: Shared,
    pub registers: Registers,
    pub parameters: Vec<u8>,
    /// The asynchronous copies of each warp.
    pub copies: [Copies; MAX_WARPS],
    /// The warp that is running.
    pub warp: usize,
    pub counters: Counters,
    /// The warp instructions of all earlier launches, from which `%globaltimer` counts on.
    pub clock: u64,
}

impl Machine {
    pub fn switch_to(&mut self, warp: usize) {
        self.warp = warp;
        self.registers.switch_to(warp);
        self.shared.switch_to(warp);
    }
}
