//! A parsed kernel, and its launches.

use std::ops::Range;

use crate::decode::{Program, decode};
use crate::error::{Error, Result, bail};
use crate::machine::lanes::{ALL_LANES, WARP_SIZE};
use crate::machine::{Counters, MAX_WARPS, Machine};
use crate::memory::Memory;
use crate::syntax;
use crate::warp::Warp;

/// The most shared memory that any GPU gives a block.
const MAX_SHARED_BYTES: usize = 227 * 1024;

/// The order in which blocks run, one after another. A correct kernel gives the same bytes in both.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BlockOrder {
    Forward,
    Backward,
}

/// A launch of a one-dimensional grid of one-dimensional blocks.
#[derive(Clone, Copy, Debug)]
pub struct Launch<'a> {
    pub blocks: u32,
    /// The threads in each block.
    pub threads: u32,
    /// The size of the `.extern .shared` array.
    pub shared_bytes: usize,
    /// The bytes of each parameter.
    pub parameters: &'a [&'a [u8]],
    pub order: BlockOrder,
}

/// A kernel that is decoded and ready to run.
pub struct Kernel {
    name: String,
    /// The text, for quoting in errors.
    ptx: String,
    parameters: Vec<Range<usize>>,
    static_shared_bytes: usize,
    max_threads: usize,
    required_threads: Option<usize>,
    program: Program,
}

impl std::fmt::Debug for Kernel {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.debug_struct("Kernel").field("name", &self.name).finish_non_exhaustive()
    }
}

impl Kernel {
    /// Parses a module with one kernel. An instruction that is refused is an error even if it would never
    /// run.
    pub fn parse(ptx: &str) -> Result<Self> {
        let entry = syntax::parse(ptx)?;
        let program = decode(&entry)?;
        Ok(Self {
            name: entry.name.to_string(),
            ptx: ptx.to_string(),
            parameters: entry.parameters,
            static_shared_bytes: entry.static_shared_bytes,
            max_threads: entry.max_threads.unwrap_or(usize::MAX).min(MAX_WARPS * WARP_SIZE),
            required_threads: entry.required_threads,
            program,
        })
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// The size of each parameter in bytes.
    pub fn parameter_sizes(&self) -> Vec<usize> {
        self.parameters.iter().map(Range::len).collect()
    }

    /// Runs every block. After an error, `memory` keeps what was written up to the fault.
    pub fn run(&self, launch: &Launch, memory: &mut Memory) -> Result<Counters> {
        let machine = &mut memory.machine;
        machine.counters = Counters::default();
        let outcome = self.check(launch).and_then(|()| self.run_grid(launch, machine));
        machine.clock += machine.counters.warp_instructions;
        outcome.map_err(|error| error.at(&self.name))?;
        Ok(machine.counters)
    }

    fn check(&self, launch: &Launch) -> Result<()> {
        let threads = launch.threads as usize;
        if launch.blocks == 0 {
            bail!("a launch needs at least one block");
        }
        if !(1..=self.max_threads).contains(&threads) || self.required_threads.unwrap_or(threads) != threads {
            bail!("a block cannot have {threads} threads");
        }
        if self.static_shared_bytes.saturating_add(launch.shared_bytes) > MAX_SHARED_BYTES {
            bail!("a block cannot have more than {MAX_SHARED_BYTES} bytes of shared memory");
        }
        let sizes = Vec::from_iter(launch.parameters.iter().map(|bytes| bytes.len()));
        if sizes != self.parameter_sizes() {
            bail!("the parameters have {sizes:?} bytes, but should have {:?}", self.parameter_sizes());
        }
        Ok(())
    }

    fn run_grid(&self, launch: &Launch, machine: &mut Machine) -> Result<()> {
        let warp_count = (launch.threads as usize).div_ceil(WARP_SIZE);
        let mut warps = Vec::from_iter((0..warp_count).map(|_| Warp::default()));
        machine.registers.prepare(&self.program.layout, warp_count);
        machine.parameters.clear();
        for (place, bytes) in self.parameters.iter().zip(launch.parameters) {
            machine.parameters.resize(place.start, 0);
            machine.parameters.extend_from_slice(bytes);
        }
        for turn in 0..launch.blocks {
            let block = match launch.order {
                BlockOrder::Forward => turn,
                BlockOrder::Backward => launch.blocks - 1 - turn,
            };
            self.start_block(launch, block, &mut warps, machine);
            self.run_block(&mut warps, machine).map_err(|error| error.at(format_args!("block {block}")))?;
        }
        Ok(())
    }

    fn start_block(&self, launch: &Launch, block: u32, warps: &mut [Warp], machine: &mut Machine) {
        machine.shared.start_block(self.static_shared_bytes + launch.shared_bytes);
        for (index, warp) in warps.iter_mut().enumerate() {
            let lanes = (launch.threads as usize - index * WARP_SIZE).min(WARP_SIZE);
            warp.start(ALL_LANES >> (WARP_SIZE - lanes));
            machine.switch_to(index);
            machine.registers.set_position(index as u32, launch.threads, block, launch.blocks);
            machine.copies[index].clear();
        }
    }

    /// Runs each warp in turn to its next barrier. As on a GPU, a barrier does not wait for warps that have
    /// exited.
    fn run_block(&self, warps: &mut [Warp], machine: &mut Machine) -> Result<()> {
        while !warps.iter().all(Warp::has_exited) {
            for (index, warp) in warps.iter_mut().enumerate() {
                machine.switch_to(index);
                self.run_warp(warp, machine).map_err(|error| error.at(format_args!("warp {index}")))?;
            }
            machine.shared.pass_barrier();
        }
        Ok(())
    }

    fn run_warp(&self, warp: &mut Warp, machine: &mut Machine) -> Result<()> {
        warp.run(&self.program.code, machine).map_err(|fault| self.quote(fault.line, fault.error))?;
        // The next block could be given this shared memory while the copy still writes to it.
        if warp.has_exited() && !machine.copies[machine.warp].is_empty() {
            bail!("it exits with a cp.async that has not been waited for");
        }
        Ok(())
    }

    fn quote(&self, line: u32, error: Error) -> Error {
        let text = self.ptx.lines().nth(line as usize - 1).unwrap_or_default();
        let words = Vec::from_iter(text.split_whitespace());
        error.at(format_args!("line {line}, `{}`", words.join(" ")))
    }
}
