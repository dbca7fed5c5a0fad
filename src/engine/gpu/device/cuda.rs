//! An NVIDIA GPU, through its driver: one stream, and graphs that are chains of launches.
//!
//! Every driver call is `unsafe`. All of them rest on the same facts: the context is bound to the thread first, each
//! handle came from the driver and lives until `drop` (a caller vouches for its stream), and each pointer is to a local that outlives the call. Kernels keep
//! to their buffers, which the simulator and `compute-sanitizer` check.
#![allow(unsafe_code)]

use std::collections::HashSet;
use std::ffi::{CString, c_void};
use std::ptr::null_mut;

use anyhow::{Context, Result, anyhow, ensure};
use cudarc::driver::sys::{self, CUdevice_attribute as Attribute, CUresult};
use cudarc::driver::{DriverError, result};

use super::pinned::Pinned;
use super::{Chip, Device, GraphId, KernelId, Launch, Span};
use crate::engine::gpu::compile::{Compiled, Nvrtc, Version};
use crate::engine::gpu::kernels::block::MOST_SHARED_BYTES;
use crate::engine::gpu::kernels::ptx::THREADS;
use crate::support::error::usage;
use crate::support::machine;

/// Ampere's, which brought the tensor cores' instruction for 32 bytes and asynchronous copies.
const LEAST_CAPABILITY: u32 = 80;
/// The first whose graphs let one launch overlap the last.
const LEAST_DRIVER: Version = Version(12, 3);
/// The pinned memory for copies in each direction, until a larger copy needs more.
const STAGING_BYTES: usize = 4 << 20;

/// What `drop` gives back.
struct Handles {
    device: sys::CUdevice,
    context: sys::CUcontext,
    own_stream: sys::CUstream,
    /// Where work goes: its own stream, or a caller's.
    stream: sys::CUstream,
    modules: Vec<sys::CUmodule>,
    graphs: Vec<sys::CUgraphExec>,
    allocations: HashSet<u64>,
}

pub struct Cuda {
    /// As the user names it.
    name: String,
    chip: Chip,
    driver: Version,
    functions: Vec<sys::CUfunction>,
    /// Queued copies read the first `staged` bytes.
    outgoing: Pinned,
    staged: usize,
    incoming: Pinned,
    /// It is dropped last, since the others need the context.
    handles: Handles,
}

// SAFETY: the driver's handles belong to the context, and not to a thread.
unsafe impl Send for Cuda {}

fn explain(error: DriverError) -> String {
    let meaning = error.error_string().map(|text| text.to_string_lossy().into_owned()).unwrap_or_default();
    format!("{meaning} ({:?})", error.0)
}

/// Loads the driver, and returns the newest CUDA that it supports.
fn start_driver(name: &str) -> Result<Version> {
    // SAFETY: this only tries to open the library. Without it, any other call would panic.
    let is_installed = unsafe { sys::is_culib_present() };
    ensure!(
        is_installed,
        usage(format!("{name} needs NVIDIA's driver, and libcuda was not found; give --device cpu"))
    );
    let mut number = 0;
    // SAFETY: see the top of this file.
    let started = unsafe { sys::cuDriverGetVersion(&mut number) }.result().and_then(|()| result::init());
    started
        .map_err(|error| usage(format!("{name} cannot be used: {}; give --device cpu", explain(error))))?;
    let driver = Version(number as u32 / 1000, number as u32 % 1000 / 10);
    ensure!(
        driver >= LEAST_DRIVER,
        usage(format!(
            "{name} needs a driver for CUDA {LEAST_DRIVER} or later, and this one is for {driver}"
        ))
    );
    Ok(driver)
}

fn find_device(number: usize, name: &str) -> Result<sys::CUdevice> {
    let count = result::device::get_count()? as usize;
    let known = Vec::from_iter((0..count).map(|number| format!("cuda:{number}"))).join(", ");
    ensure!(number < count, usage(format!("there is no {name}: this machine has {known}")));
    Ok(result::device::get(number as i32)?)
}

fn describe(device: sys::CUdevice, name: &str, driver: Version) -> Result<Chip> {
    // SAFETY: see the top of this file.
    let attribute = |attribute| unsafe { result::device::get_attribute(device, attribute) };
    let major = attribute(Attribute::CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR)? as u32;
    let minor = attribute(Attribute::CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR)? as u32;
    let model = result::device::get_name(device)?;
    let capability = 10 * major + minor;
    ensure!(
        capability >= LEAST_CAPABILITY,
        usage(format!(
            "{name}, {model}, has compute capability {major}.{minor}, and flextrain needs 8.0 (Ampere) or later"
        ))
    );
    let nvrtc = Nvrtc::find(Some(driver))?;
    Ok(Chip {
        description: format!("cuda ({model}, driver for CUDA {driver}, NVRTC {})", nvrtc.version),
        target: nvrtc.target_for(capability),
        multiprocessors: attribute(Attribute::CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT)? as usize,
    })
}

impl Handles {
    fn new(device: sys::CUdevice) -> Result<Self, DriverError> {
        // SAFETY: see the top of this file.
        let context = unsafe { result::primary_ctx::retain(device) }?;
        let (modules, graphs, allocations) = Default::default();
        let mut handles = Self {
            device,
            context,
            own_stream: null_mut(),
            stream: null_mut(),
            modules,
            graphs,
            allocations,
        };
        handles.bind()?;
        handles.own_stream = result::stream::create(result::stream::StreamKind::NonBlocking)?;
        handles.stream = handles.own_stream;
        Ok(handles)
    }

    fn bind(&self) -> Result<(), DriverError> {
        // SAFETY: see the top of this file.
        unsafe { result::ctx::set_current(self.context) }
    }
}

impl Drop for Handles {
    fn drop(&mut self) {
        // After a fault every call fails, and there is nothing more to do about it.
        let _ = self.bind();
        // SAFETY: see the top of this file. The stream's work has ended before anything that it uses is freed.
        unsafe {
            sys::cuStreamSynchronize(self.stream);
            self.graphs.iter().for_each(|&graph| _ = sys::cuGraphExecDestroy(graph));
            self.modules.iter().for_each(|&module| _ = sys::cuModuleUnload(module));
            self.allocations.iter().for_each(|&address| _ = sys::cuMemFree_v2(address));
            sys::cuStreamDestroy_v2(self.own_stream);
            sys::cuDevicePrimaryCtxRelease_v2(self.device);
        }
    }
}

impl Drop for Cuda {
    fn drop(&mut self) {
        let _ = self.handles.bind();
    }
}

impl Cuda {
    pub fn open(number: usize) -> Result<Self> {
        let name = format!("cuda:{number}");
        let driver = start_driver(&name)?;
        let device = find_device(number, &name)?;
        let chip = describe(device, &name, driver)?;
        let unusable = |error| usage(format!("{name} cannot be used: {}", explain(error)));
        let handles = Handles::new(device).map_err(unusable)?;
        let outgoing = Pinned::new(STAGING_BYTES).map_err(unusable)?;
        let incoming = Pinned::new(STAGING_BYTES).map_err(unusable)?;
        Ok(Self { name, chip, driver, functions: Vec::new(), outgoing, staged: 0, incoming, handles })
    }

    /// Makes driver calls with the context bound, and words their error.
    fn call<T>(&mut self, calls: impl FnOnce(&mut Self) -> Result<T, DriverError>) -> Result<T> {
        let outcome = self.handles.bind().and_then(|()| calls(self));
        outcome.map_err(|error| anyhow!("{} failed: {}", self.name, explain(error)))
    }

    fn wait(&mut self) -> Result<(), DriverError> {
        // SAFETY: see the top of this file.
        unsafe { result::stream::synchronize(self.handles.stream) }?;
        self.staged = 0;
        Ok(())
    }

    fn stage_and_send(&mut self, address: u64, bytes: &[u8]) -> Result<(), DriverError> {
        if self.staged + bytes.len() > self.outgoing.len() {
            let wanted = (self.staged + bytes.len()).next_power_of_two();
            self.wait()?;
            self.outgoing = Pinned::new(wanted)?;
        }
        // SAFETY: no queued copy uses the bytes after `staged`, and these stay as they are until the next wait.
        unsafe {
            let staged = self.outgoing.bytes(self.staged, bytes.len());
            copy_on_threads(staged, bytes);
            result::memcpy_htod_async(address, staged, self.handles.stream)?;
        }
        self.staged += bytes.len().next_multiple_of(size_of::<u128>());
        Ok(())
    }

    fn receive(&mut self, spans: &[Span], len: usize) -> Result<(), DriverError> {
        if len > self.incoming.len() {
            self.incoming = Pinned::new(len.next_power_of_two())?;
        }
        let mut offset = 0;
        for span in spans {
            // SAFETY: every earlier copy to these bytes has been waited for, and nothing reads them until this one is.
            unsafe {
                result::memcpy_dtoh_async(
                    self.incoming.bytes(offset, span.len),
                    span.address,
                    self.handles.stream,
                )
            }?;
            offset += span.len;
        }
        self.wait()
    }

    /// Adds a launch to `graph`, after the node `last` if there is one.
    fn add_node(
        &self,
        graph: sys::CUgraph,
        last: sys::CUgraphNode,
        launch: &Launch,
    ) -> Result<sys::CUgraphNode, DriverError> {
        let mut table = launch.table;
        let mut arguments = [(&raw mut table).cast::<c_void>()];
        let parameters = sys::CUDA_KERNEL_NODE_PARAMS {
            func: self.functions[launch.kernel.0],
            gridDimX: launch.blocks,
            gridDimY: 1,
            gridDimZ: 1,
            blockDimX: THREADS,
            blockDimY: 1,
            blockDimZ: 1,
            sharedMemBytes: launch.shared_bytes,
            kernelParams: arguments.as_mut_ptr(),
            extra: null_mut(),
            kern: null_mut(),
            ctx: null_mut(),
        };
        // Both the programmatic port and the programmatic type of edge are number 1.
        let overlaps = self.chip.target.overlaps_launches().into();
        let edge =
            sys::CUgraphEdgeData { from_port: overlaps, to_port: 0, type_: overlaps, reserved: [0; 5] };
        let mut node = null_mut();
        // SAFETY: see the top of this file. The driver copies the argument.
        unsafe {
            sys::cuGraphAddKernelNode_v2(&mut node, graph, std::ptr::null(), 0, &parameters).result()?;
            if !last.is_null() {
                sys::cuGraphAddDependencies_v2(graph, &last, &node, &edge, 1).result()?;
            }
        }
        Ok(node)
    }
}

/// One thread copies a batch of large images more slowly than the bus carries it.
fn copy_on_threads(to: &mut [u8], from: &[u8]) {
    const LEAST_SHARE: usize = 2 << 20;
    if from.len() <= LEAST_SHARE {
        return to.copy_from_slice(from);
    }
    let share = from.len().div_ceil(machine::cores()).max(LEAST_SHARE);
    let mut shares = to.chunks_mut(share).zip(from.chunks(share));
    let own = shares.next();
    // These are not the pool's threads, which could take up other work that waits for this engine.
    std::thread::scope(|scope| {
        for (to, from) in shares {
            scope.spawn(|| to.copy_from_slice(from));
        }
        own.into_iter().for_each(|(to, from)| to.copy_from_slice(from));
    });
}

impl Device for Cuda {
    fn chip(&self) -> &Chip {
        &self.chip
    }

    fn free_memory(&self) -> Option<u64> {
        let (free, _) = self.handles.bind().and_then(|()| result::mem_get_info()).ok()?;
        Some(free as u64)
    }

    fn allocate(&mut self, len: usize) -> Result<Option<u64>> {
        // SAFETY: see the top of this file.
        let address = self.call(|_| match unsafe { result::malloc_sync(len) } {
            Err(DriverError(CUresult::CUDA_ERROR_OUT_OF_MEMORY)) => Ok(None),
            outcome => outcome.map(Some),
        })?;
        self.handles.allocations.extend(address);
        Ok(address)
    }

    fn free(&mut self, address: u64) -> Result<()> {
        ensure!(self.handles.allocations.remove(&address), "{address:#x} was not allocated");
        // SAFETY: see the top of this file.
        self.call(|this| this.wait().and_then(|()| unsafe { result::free_sync(address) }))
    }

    fn write(&mut self, address: u64, bytes: &[u8]) -> Result<()> {
        self.call(|this| this.stage_and_send(address, bytes))
    }

    fn zero(&mut self, span: Span) -> Result<()> {
        // SAFETY: see the top of this file.
        self.call(|this| unsafe { result::memset_d8_async(span.address, 0, span.len, this.handles.stream) })
    }

    fn copy(&mut self, from: Span, to: u64) -> Result<()> {
        // SAFETY: see the top of this file.
        self.call(|this| unsafe {
            result::memcpy_dtod_async(to, from.address, from.len, this.handles.stream)
        })
    }

    fn use_stream(&mut self, stream: u64) -> Result<()> {
        let stream = stream as sys::CUstream;
        if stream != self.handles.stream {
            self.call(Self::wait)?;
            self.handles.stream = stream;
        }
        Ok(())
    }

    fn read(&mut self, spans: &[Span]) -> Result<&[u8]> {
        let len = spans.iter().map(|span| span.len).sum();
        self.call(|this| this.receive(spans, len))?;
        // SAFETY: the copies have been waited for.
        Ok(unsafe { self.incoming.bytes(0, len) })
    }

    fn load(&mut self, kernel: &Compiled) -> Result<KernelId> {
        let name = CString::new(kernel.name.as_str())?;
        // The driver takes PTX as a C string.
        let image = [&kernel.image.code[..], &[0]].concat();
        // SAFETY: see the top of this file. The image is NVRTC's own output.
        let function = self.call(|this| unsafe {
            let module = result::module::load_data(image.as_ptr().cast())?;
            this.handles.modules.push(module);
            let function = result::module::get_function(module, name)?;
            let limit = sys::CUfunction_attribute::CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES;
            sys::cuFuncSetAttribute(function, limit, MOST_SHARED_BYTES as i32).result()?;
            Ok(function)
        });
        let versions =
            || format!("a driver for CUDA {} cannot load a kernel from NVRTC {}", self.driver, kernel.nvrtc);
        self.functions.push(function.with_context(versions)?);
        Ok(KernelId(self.functions.len() - 1))
    }

    fn launch(&mut self, launch: &Launch) -> Result<()> {
        let mut table = launch.table;
        let mut arguments = [(&raw mut table).cast::<c_void>()];
        let mut overlap = sys::CUlaunchAttribute {
            id: sys::CUlaunchAttributeID::CU_LAUNCH_ATTRIBUTE_PROGRAMMATIC_STREAM_SERIALIZATION,
            pad: [0; 4],
            value: sys::CUlaunchAttributeValue { programmaticStreamSerializationAllowed: 1 },
        };
        let config = sys::CUlaunchConfig {
            gridDimX: launch.blocks,
            gridDimY: 1,
            gridDimZ: 1,
            blockDimX: THREADS,
            blockDimY: 1,
            blockDimZ: 1,
            sharedMemBytes: launch.shared_bytes,
            hStream: self.handles.stream,
            attrs: &mut overlap,
            numAttrs: self.chip.target.overlaps_launches().into(),
        };
        let function = self.functions[launch.kernel.0];
        self.call(|_| {
            // SAFETY: see the top of this file. The driver copies the argument.
            unsafe { sys::cuLaunchKernelEx(&config, function, arguments.as_mut_ptr(), null_mut()) }.result()
        })
    }

    fn record(&mut self, launches: &[Launch]) -> Result<GraphId> {
        // SAFETY: see the top of this file. An instantiated graph no longer needs its description.
        let instance = self.call(|this| unsafe {
            let mut graph = null_mut();
            let mut instance = null_mut();
            sys::cuGraphCreate(&mut graph, 0).result()?;
            let chained =
                launches.iter().try_fold(null_mut(), |last, launch| this.add_node(graph, last, launch));
            let instantiated =
                chained.and_then(|_| sys::cuGraphInstantiateWithFlags(&mut instance, graph, 0).result());
            sys::cuGraphDestroy(graph);
            instantiated.map(|()| instance)
        })?;
        self.handles.graphs.push(instance);
        Ok(GraphId(self.handles.graphs.len() - 1))
    }

    fn replay(&mut self, graph: GraphId) -> Result<()> {
        self.call(|this| {
            // SAFETY: see the top of this file.
            unsafe { sys::cuGraphLaunch(this.handles.graphs[graph.0], this.handles.stream) }.result()
        })
    }
}
