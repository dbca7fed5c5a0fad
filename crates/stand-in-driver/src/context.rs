//! A device's primary context: what it owns, and the work that waits in its streams.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use cudarc::driver::sys::CUresult::{self, *};
use ptxsim::{BlockOrder, Kernel, Launch, Memory};

use crate::settings::SETTINGS;

pub type Result<T = ()> = std::result::Result<T, CUresult>;

/// The caller takes it for a pointer. No number is given out twice, so a stale or foreign handle is always
/// found.
pub type Handle = usize;

pub fn new_handle() -> Handle {
    static NEXT: AtomicUsize = AtomicUsize::new(0x1000);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

pub fn require(condition: bool, error: CUresult) -> Result {
    if condition { Ok(()) } else { Err(error) }
}

/// The objects of one kind, by their handles.
pub struct Table<T>(HashMap<Handle, T>);

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<T> Table<T> {
    pub fn add(&mut self, object: T) -> Handle {
        let handle = new_handle();
        self.0.insert(handle, object);
        handle
    }

    pub fn get(&mut self, handle: Handle) -> Result<&mut T> {
        self.0.get_mut(&handle).ok_or(CUDA_ERROR_INVALID_HANDLE)
    }

    pub fn remove(&mut self, handle: Handle) -> Result {
        self.0.remove(&handle).map(drop).ok_or(CUDA_ERROR_INVALID_HANDLE)
    }
}

/// A module, with its one kernel.
pub struct Module {
    pub kernel: Arc<Kernel>,
    pub max_shared_bytes: u32,
}

#[derive(Clone)]
pub struct Call {
    pub module: Handle,
    pub kernel: Arc<Kernel>,
    pub blocks: u32,
    pub threads: u32,
    pub shared_bytes: u32,
    pub parameters: Vec<Vec<u8>>,
}

#[derive(Default)]
pub struct Graph {
    pub nodes: Table<Call>,
    successors: HashMap<Handle, Vec<Handle>>,
}

impl Graph {
    pub fn add_edge(&mut self, from: Handle, to: Handle) -> Result {
        let has_both = self.nodes.get(from).is_ok() && self.nodes.get(to).is_ok();
        require(has_both && from != to, CUDA_ERROR_INVALID_VALUE)?;
        let successors = self.successors.entry(from).or_default();
        require(!successors.contains(&to), CUDA_ERROR_INVALID_VALUE)?;
        successors.push(to);
        Ok(())
    }

    /// The calls in order, if the edges make one chain of them.
    pub fn chain(&self) -> Result<Arc<[Call]>> {
        let nodes = &self.nodes.0;
        let dependents: HashSet<_> = self.successors.values().flatten().collect();
        let first = nodes.keys().find(|node| !dependents.contains(node));
        let walk = std::iter::successors(first, |node| self.successors.get(node)?.first());
        let calls = Vec::from_iter(walk.take(nodes.len() + 1).map(|node| nodes[node].clone()));
        let branches = self.successors.values().any(|successors| successors.len() > 1);
        require(calls.len() == nodes.len() && !branches, CUDA_ERROR_INVALID_VALUE)?;
        Ok(calls.into())
    }
}

pub enum Work {
    Upload { device: u64, host: usize, len: usize },
    Download { device: u64, host: usize, len: usize },
    Copy { to: u64, from: u64, len: usize },
    Fill { device: u64, byte: u8, len: usize },
    Calls(Arc<[Call]>),
}

#[derive(Clone)]
#[repr(align(4096))]
pub struct Page(#[expect(dead_code, reason = "it is reached through pointers")] pub [u8; 4096]);

pub struct Pinned {
    pub len: usize,
    pub _pages: Vec<Page>,
}

#[derive(Default)]
pub struct Context {
    pub handle: Handle,
    pub references: usize,
    /// After a kernel has failed, every call returns its error.
    pub fault: Option<CUresult>,
    pub memory: Memory,
    /// The sizes of device buffers, by their addresses.
    pub allocations: HashMap<u64, usize>,
    pub pinned: HashMap<usize, Pinned>,
    pub streams: Table<()>,
    pub modules: Table<Module>,
    pub graphs: Table<Graph>,
    pub executables: Table<Arc<[Call]>>,
    /// Work that has not run yet, with its stream.
    queue: Vec<(Handle, Work)>,
}

impl Context {
    pub fn free_bytes(&self) -> usize {
        SETTINGS.memory_bytes - self.allocations.values().sum::<usize>()
    }

    pub fn enqueue(&mut self, stream: Handle, work: Work) -> Result {
        self.streams.get(stream)?;
        match work {
            Work::Upload { device, host, len } | Work::Download { device, host, len } => {
                require(self.is_pinned(host, len), CUDA_ERROR_INVALID_VALUE)?;
                self.device_bytes(device, len).map(drop)?;
            }
            Work::Copy { to, from, len } => {
                [to, from].into_iter().try_for_each(|address| self.device_bytes(address, len).map(drop))?
            }
            Work::Fill { device, len, .. } => self.device_bytes(device, len).map(drop)?,
            Work::Calls(ref calls) => {
                calls.iter().try_for_each(|call| self.modules.get(call.module).map(drop))?
            }
        }
        self.queue.push((stream, work));
        Ok(())
    }

    /// Runs the work of one stream, or else of all.
    pub fn synchronize(&mut self, only: Option<Handle>) -> Result {
        let is_due = |(stream, _): &mut (Handle, Work)| only.is_none_or(|only| only == *stream);
        let due = Vec::from_iter(self.queue.extract_if(.., is_due));
        self.fault = due.into_iter().try_for_each(|(_, work)| self.perform(work)).err();
        self.fault.map_or(Ok(()), Err)
    }

    fn is_pinned(&self, host: usize, len: usize) -> bool {
        let end = host.saturating_add(len);
        self.pinned.iter().any(|(&start, pinned)| start <= host && end <= start + pinned.len)
    }

    fn device_bytes(&mut self, address: u64, len: usize) -> Result<&mut [u8]> {
        self.memory.bytes_mut(address, len).or(Err(CUDA_ERROR_INVALID_VALUE))
    }

    fn perform(&mut self, work: Work) -> Result {
        match work {
            Work::Upload { device, host, len } => {
                // SAFETY: `enqueue` found these bytes in pinned memory, which is freed only when the queue is
                // empty.
                let host = unsafe { std::slice::from_raw_parts(host as *const u8, len) };
                self.device_bytes(device, len)?.copy_from_slice(host);
            }
            Work::Download { device, host, len } => {
                // SAFETY: As above. The caller may not touch the bytes before it has waited for the copy.
                let host = unsafe { std::slice::from_raw_parts_mut(host as *mut u8, len) };
                host.copy_from_slice(self.device_bytes(device, len)?);
            }
            Work::Copy { to, from, len } => {
                let bytes = self.device_bytes(from, len)?.to_vec();
                self.device_bytes(to, len)?.copy_from_slice(&bytes);
            }
            Work::Fill { device, byte, len } => self.device_bytes(device, len)?.fill(byte),
            Work::Calls(calls) => calls.iter().try_for_each(|call| self.run(call))?,
        }
        Ok(())
    }

    fn run(&mut self, call: &Call) -> Result {
        static LAUNCHES: AtomicUsize = AtomicUsize::new(0);
        let number = LAUNCHES.fetch_add(1, Ordering::Relaxed) + 1;
        require(SETTINGS.failing_launch != Some(number), CUDA_ERROR_LAUNCH_FAILED)?;
        let launch = Launch {
            blocks: call.blocks,
            threads: call.threads,
            shared_bytes: call.shared_bytes as usize,
            parameters: &Vec::from_iter(call.parameters.iter().map(Vec::as_slice)),
            // A GPU promises no order, so no test should come to rely on one.
            order: if number.is_multiple_of(2) { BlockOrder::Backward } else { BlockOrder::Forward },
        };
        let outcome = call.kernel.run(&launch, &mut self.memory);
        outcome.map(drop).map_err(|error| report(error, CUDA_ERROR_LAUNCH_FAILED))
    }
}

/// Prints what the interpreter said, for which an error code has no room.
pub fn report(error: ptxsim::Error, code: CUresult) -> CUresult {
    eprintln!("stand-in driver: {error}");
    code
}
