//! A decoded instruction.

use crate::error::Result;
use crate::machine::Machine;
use crate::machine::lanes::Mask;
use crate::machine::registers::Slot;

/// What an instruction does to the machine for the lanes in a mask, with its types and operands resolved.
pub type Action = Box<dyn Fn(&mut Machine, Mask) -> Result<()> + Send + Sync>;

pub enum Op {
    /// Each lane acts by itself.
    PerLane(Action),
    /// All 32 lanes act together, as in a shuffle or an `mma`.
    Collective(Action),
    Branch(usize),
    IndexedBranch {
        index: Slot,
        targets: Box<[usize]>,
    },
    BlockBarrier,
    WarpBarrier {
        members: Slot,
    },
    Exit,
}

impl Op {
    /// Compiles `action` for each instruction set that `pulp` knows, and picks the best that the host has.
    /// Only code that is inlined gains from this, so the closure must be marked `#[inline(always)]`.
    pub fn vectorised(action: impl Fn(&mut Machine, Mask) -> Result<()> + Send + Sync + 'static) -> Self {
        let arch = pulp::Arch::new();
        Self::PerLane(Box::new(move |machine, mask| arch.dispatch(Call { action: &action, machine, mask })))
    }

    /// For an action that has no loop over lanes worth vectorising.
    pub fn scalar(action: impl Fn(&mut Machine, Mask) -> Result<()> + Send + Sync + 'static) -> Self {
        Self::PerLane(Box::new(action))
    }

    /// Makes an action wait for the whole warp.
    pub fn collective(self) -> Self {
        match self {
            Self::PerLane(action) => Self::Collective(action),
            other => other,
        }
    }

    /// Whether lanes that come here wait for the rest of their warp.
    pub fn waits_for_warp(&self) -> bool {
        matches!(self, Self::Collective(_) | Self::BlockBarrier | Self::WarpBarrier { .. })
    }
}

/// One call of an action. A closure in its place would go through a shim that is not always inlined.
struct Call<'a, F> {
    action: &'a F,
    machine: &'a mut Machine,
    mask: Mask,
}

impl<F: Fn(&mut Machine, Mask) -> Result<()>> pulp::WithSimd for Call<'_, F> {
    type Output = Result<()>;

    #[inline(always)]
    fn with_simd<S: pulp::Simd>(self, _: S) -> Result<()> {
        (*self.action)(self.machine, self.mask)
    }
}

pub struct Instruction {
    pub op: Op,
    /// The predicate of the lanes that execute it.
    pub guard: Slot,
    /// Whether diverged lanes may meet here.
    pub is_meeting_point: bool,
    /// Of the diverged parts of a warp, the one at the lowest rank runs first.
    pub rank: u32,
    pub line: u32,
}
