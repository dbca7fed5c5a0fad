//! Runs one warp from barrier to barrier, and brings its lanes together again after they diverge.

use crate::error::{Error, Result, bail};
use crate::instruction::{Instruction, Op};
use crate::machine::Machine;
use crate::machine::lanes::{ALL_LANES, Mask, lanes_in};
use crate::machine::registers::Slot;

/// Lanes that are at the same instruction.
#[derive(Clone, Copy)]
struct Path {
    next: usize,
    lanes: Mask,
}

/// What a path does after an instruction.
#[derive(PartialEq, Eq)]
enum Flow {
    Continue,
    /// Its lanes have exited, or are back among the waiting paths.
    Yield,
    Barrier,
}

/// An error, with the instruction that caused it.
pub struct Fault {
    pub line: u32,
    pub error: Error,
}

#[derive(Default)]
pub struct Warp {
    /// The paths that are not running. No two are at the same instruction.
    paths: Vec<Path>,
}

impl Warp {
    pub fn start(&mut self, lanes: Mask) {
        self.paths.clear();
        self.add_path(0, lanes);
    }

    pub fn has_exited(&self) -> bool {
        self.paths.is_empty()
    }

    /// Runs until the warp has arrived at a block barrier, or all of its lanes have exited.
    pub fn run(&mut self, code: &[Instruction], machine: &mut Machine) -> std::result::Result<(), Fault> {
        while let Some(first) = self.paths.first() {
            let line = code[first.next].line;
            let Some(path) = self.take_runnable_path(code, machine) else {
                self.pass_warp_barriers(code, machine).map_err(|error| Fault { line, error })?;
                continue;
            };
            if self.run_path(path, code, machine)? == Flow::Barrier {
                break;
            }
        }
        Ok(())
    }

    fn run_path(
        &mut self,
        mut path: Path,
        code: &[Instruction],
        machine: &mut Machine,
    ) -> std::result::Result<Flow, Fault> {
        loop {
            let instruction = &code[path.next];
            path.next += 1;
            machine.counters.warp_instructions += 1;
            match self.execute(instruction, &mut path, machine) {
                Ok(Flow::Continue) => {}
                Ok(flow) => return Ok(flow),
                Err(error) => return Err(Fault { line: instruction.line, error }),
            }
            if !self.paths.is_empty() && code[path.next].is_meeting_point {
                self.add_path(path.next, path.lanes);
                return Ok(Flow::Yield);
            }
        }
    }

    #[inline(always)]
    fn execute(&mut self, instruction: &Instruction, path: &mut Path, machine: &mut Machine) -> Result<Flow> {
        let active = path.lanes & machine.registers.predicate(instruction.guard);
        if active == 0 {
            return Ok(Flow::Continue);
        }
        if let Op::PerLane(action) = &instruction.op {
            action(machine, active)?;
            return Ok(Flow::Continue);
        }
        match &instruction.op {
            Op::Collective(action) if active == ALL_LANES => action(machine, active)?,
            Op::WarpBarrier { members } if active == path.lanes => {
                machine.registers.check_members(*members, active)?
            }
            Op::BlockBarrier if active == path.lanes => {
                self.add_path(path.next, path.lanes);
                return Ok(Flow::Barrier);
            }
            Op::Branch(target) if active == path.lanes => path.next = *target,
            Op::Branch(target) => {
                self.add_path(*target, active);
                return Ok(self.leave_behind(path, active));
            }
            Op::IndexedBranch { index, targets } => {
                self.branch_by_index(machine, *index, targets, active)?;
                return Ok(self.leave_behind(path, active));
            }
            Op::Exit => return Ok(self.leave_behind(path, active)),
            _ => bail!("not all of the warp is here, only lanes {active:#010x}"),
        }
        Ok(Flow::Continue)
    }

    /// Sets aside the lanes of `path` that have not `departed`.
    fn leave_behind(&mut self, path: &Path, departed: Mask) -> Flow {
        self.add_path(path.next, path.lanes & !departed);
        Flow::Yield
    }

    fn branch_by_index(
        &mut self,
        machine: &Machine,
        index: Slot,
        targets: &[usize],
        active: Mask,
    ) -> Result<()> {
        let indices = machine.registers.row(index);
        for lane in lanes_in(active) {
            let Some(&target) = targets.get(indices[lane] as usize) else {
                bail!("the index {} is out of bounds of {} branch targets", indices[lane], targets.len());
            };
            self.add_path(target, 1 << lane);
        }
        Ok(())
    }

    fn add_path(&mut self, next: usize, lanes: Mask) {
        match self.paths.iter_mut().find(|path| path.next == next) {
            Some(path) => path.lanes |= lanes,
            None if lanes != 0 => self.paths.push(Path { next, lanes }),
            None => {}
        }
    }

    /// Takes the path of the lowest rank among those that do not wait for other lanes.
    fn take_runnable_path(&mut self, code: &[Instruction], machine: &Machine) -> Option<Path> {
        if self.paths.len() == 1 {
            return self.paths.pop();
        }
        let is_waiting = |path: &Path| {
            let instruction = &code[path.next];
            instruction.op.waits_for_warp()
                && path.lanes & machine.registers.predicate(instruction.guard) != 0
        };
        let runnable = self.paths.iter().enumerate().filter(|(_, path)| !is_waiting(path));
        let (index, _) = runnable.min_by_key(|(_, path)| code[path.next].rank)?;
        Some(self.paths.swap_remove(index))
    }

    /// All paths wait, at different instructions. Only warp barriers may match each other in that way.
    fn pass_warp_barriers(&mut self, code: &[Instruction], machine: &mut Machine) -> Result<()> {
        let lines = || Vec::from_iter(self.paths.iter().map(|path| code[path.next].line));
        for path in &self.paths {
            let Op::WarpBarrier { members } = code[path.next].op else {
                bail!("not all of the warp is here: its lanes wait at lines {:?}", lines());
            };
            machine.registers.check_members(members, path.lanes)?;
        }
        for path in &mut self.paths {
            path.next += 1;
            machine.counters.warp_instructions += 1;
        }
        Ok(())
    }
}
