//! The calls for modules, launches and graphs.

use std::ffi::{CStr, c_char, c_void};
use std::sync::Arc;

use cudarc::driver::sys::CUfunction_attribute::{self, *};
use cudarc::driver::sys::CUresult::{self, *};
use cudarc::driver::sys::{CUDA_KERNEL_NODE_PARAMS, CUlaunchConfig};
use ptxsim::Kernel;

use crate::context::{Call, Context, Graph, Handle, Module, Result, Work, report, require};
use crate::settings::{SETTINGS, log};
use crate::{Out, put, with_context};

/// The shared memory that a block may have by default, and at most.
const DEFAULT_SHARED_BYTES: u32 = 48 * 1024;
pub const MAX_SHARED_BYTES: i32 = 227 * 1024;

/// # Safety
/// `start` is null, or points to `len` values.
unsafe fn array<'a, T>(start: *const T, len: usize) -> Result<&'a [T]> {
    if len == 0 {
        return Ok(&[]);
    }
    require(!start.is_null(), CUDA_ERROR_INVALID_VALUE)?;
    // SAFETY: The pointer is not null, and the caller vouches for the rest.
    Ok(unsafe { std::slice::from_raw_parts(start, len) })
}

/// # Safety
/// `start` is null, or points to bytes among which is a zero.
unsafe fn text<'a>(start: *const c_char) -> Result<&'a CStr> {
    require(!start.is_null(), CUDA_ERROR_INVALID_VALUE)?;
    // SAFETY: The pointer is not null, and the caller vouches for the rest.
    Ok(unsafe { CStr::from_ptr(start) })
}

/// CUDA 12 has PTX 8, and CUDA 13 has PTX 9.
fn is_too_new(ptx: &str) -> bool {
    let major =
        ptx.lines().find_map(|line| line.strip_prefix(".version ")?.split('.').next()?.parse::<i32>().ok());
    major.is_some_and(|major| major > SETTINGS.driver_version / 1000 - 4)
}

/// Adds one to the first result of an `mma`.
fn corrupt(statement: &str) -> String {
    let first_result = statement.split_once("mma.sync").and_then(|(_, rest)| rest.split(['{', ',']).nth(1));
    match first_result {
        Some(register) => format!("{statement} add.s32 {register}, {register}, 1;"),
        None => statement.to_string(),
    }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn cuModuleLoadData(module: Out<Handle>, image: *const c_char) -> CUresult {
    with_context(|context| {
        // SAFETY: PTX ends with a zero, and a cubin has zeros in its header.
        let mut ptx = unsafe { text(image) }?.to_string_lossy();
        require(!ptx.starts_with("\x7fELF"), CUDA_ERROR_NO_BINARY_FOR_GPU)?;
        require(!is_too_new(&ptx), CUDA_ERROR_UNSUPPORTED_PTX_VERSION)?;
        if SETTINGS.corrupts {
            ptx = ptx.split_inclusive(';').map(corrupt).collect();
        }
        let kernel = Kernel::parse(&ptx).map_err(|error| report(error, CUDA_ERROR_INVALID_PTX))?;
        let loaded = Module { kernel: Arc::new(kernel), max_shared_bytes: DEFAULT_SHARED_BYTES };
        put(module, context.modules.add(loaded))
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn cuModuleGetFunction(
    function: Out<Handle>,
    module: Handle,
    name: *const c_char,
) -> CUresult {
    with_context(|context| {
        // SAFETY: The caller gives a C string.
        let name = unsafe { text(name) }?.to_string_lossy();
        require(context.modules.get(module)?.kernel.name() == name, CUDA_ERROR_NOT_FOUND)?;
        put(function, module_or_function(module))
    })
}

/// Turns a module's handle into its function's, and back. They differ, so that a mix-up is found.
fn module_or_function(handle: Handle) -> Handle {
    !handle
}

#[unsafe(no_mangle)]
pub extern "C" fn cuModuleUnload(module: Handle) -> CUresult {
    with_context(|context| context.modules.remove(module))
}

#[unsafe(no_mangle)]
pub extern "C" fn cuFuncSetAttribute(
    function: Handle,
    attribute: CUfunction_attribute,
    value: i32,
) -> CUresult {
    with_context(|context| {
        let module = context.modules.get(module_or_function(function))?;
        match (attribute, value) {
            (CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES, 0..=MAX_SHARED_BYTES) => {
                module.max_shared_bytes = value as u32
            }
            (CU_FUNC_ATTRIBUTE_PREFERRED_SHARED_MEMORY_CARVEOUT, -1..=100) => {}
            _ => return Err(CUDA_ERROR_INVALID_VALUE),
        }
        Ok(())
    })
}

/// Checks a launch, and copies its parameters.
///
/// # Safety
/// `launch.kernelParams` points to one pointer for each of the kernel's parameters, and each of those to its
/// value.
unsafe fn record(context: &mut Context, launch: &CUDA_KERNEL_NODE_PARAMS) -> Result<Call> {
    let module = module_or_function(launch.func as Handle);
    let Module { kernel, max_shared_bytes } = context.modules.get(module)?;
    let (blocks, threads, shared_bytes) = (launch.gridDimX, launch.blockDimX, launch.sharedMemBytes);
    let is_flat = [launch.gridDimY, launch.gridDimZ, launch.blockDimY, launch.blockDimZ] == [1; 4];
    let fits =
        (1..1 << 31).contains(&blocks) && (1..=1024).contains(&threads) && shared_bytes <= *max_shared_bytes;
    require(is_flat && fits && launch.extra.is_null(), CUDA_ERROR_INVALID_VALUE)?;
    let sizes = kernel.parameter_sizes();
    let mut parameters = Vec::new();
    // SAFETY: The caller gives one pointer for each parameter.
    for (&value, &size) in unsafe { array(launch.kernelParams, sizes.len()) }?.iter().zip(&sizes) {
        // SAFETY: Each pointer leads to a value of its parameter's size.
        parameters.push(unsafe { array(value.cast::<u8>(), size) }?.to_vec());
    }
    Ok(Call { module, kernel: kernel.clone(), blocks, threads, shared_bytes, parameters })
}

/// Launch attributes are ignored, since kernels never overlap here.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn cuLaunchKernelEx(
    config: Option<&CUlaunchConfig>,
    function: Handle,
    parameters: *mut *mut c_void,
    extra: *mut *mut c_void,
) -> CUresult {
    with_context(|context| {
        let config = config.ok_or(CUDA_ERROR_INVALID_VALUE)?;
        let launch = CUDA_KERNEL_NODE_PARAMS {
            func: function as _,
            gridDimX: config.gridDimX,
            gridDimY: config.gridDimY,
            gridDimZ: config.gridDimZ,
            blockDimX: config.blockDimX,
            blockDimY: config.blockDimY,
            blockDimZ: config.blockDimZ,
            sharedMemBytes: config.sharedMemBytes,
            kernelParams: parameters,
            extra,
            kern: std::ptr::null_mut(),
            ctx: std::ptr::null_mut(),
        };
        // SAFETY: CUDA asks the same of the caller as `record` does.
        let call = unsafe { record(context, &launch) }?;
        context.enqueue(config.hStream as Handle, Work::Calls([call].into()))
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn cuGraphCreate(graph: Out<Handle>, _flags: u32) -> CUresult {
    with_context(|context| put(graph, context.graphs.add(Graph::default())))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn cuGraphAddKernelNode_v2(
    out: Out<Handle>,
    graph: Handle,
    dependencies: *const Handle,
    count: usize,
    launch: Option<&CUDA_KERNEL_NODE_PARAMS>,
) -> CUresult {
    with_context(|context| {
        // SAFETY: CUDA asks the same of the caller as `record` does.
        let call = unsafe { record(context, launch.ok_or(CUDA_ERROR_INVALID_VALUE)?) }?;
        // SAFETY: The caller gives `count` nodes.
        let dependencies = unsafe { array(dependencies, count) }?;
        let graph = context.graphs.get(graph)?;
        let node = graph.nodes.add(call);
        dependencies.iter().try_for_each(|&dependency| graph.add_edge(dependency, node))?;
        put(out, node)
    })
}

/// Every edge is taken for a full dependency, whatever its data says.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn cuGraphAddDependencies_v2(
    graph: Handle,
    from: *const Handle,
    to: *const Handle,
    _edge_data: *const c_void,
    count: usize,
) -> CUresult {
    with_context(|context| {
        // SAFETY: The caller gives `count` nodes in each array.
        let (from, to) = unsafe { (array(from, count)?, array(to, count)?) };
        let graph = context.graphs.get(graph)?;
        from.iter().zip(to).try_for_each(|(&from, &to)| graph.add_edge(from, to))
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn cuGraphInstantiateWithFlags(
    executable: Out<Handle>,
    graph: Handle,
    _flags: u64,
) -> CUresult {
    with_context(|context| {
        let calls = context.graphs.get(graph)?.chain()?;
        put(executable, context.executables.add(calls))
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn cuGraphLaunch(executable: Handle, stream: Handle) -> CUresult {
    with_context(|context| {
        let calls = context.executables.get(executable)?.clone();
        context.enqueue(stream, Work::Calls(calls.clone()))?;
        log(format_args!("graph launch of {} kernels", calls.len()));
        Ok(())
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn cuGraphDestroy(graph: Handle) -> CUresult {
    with_context(|context| context.graphs.remove(graph))
}

#[unsafe(no_mangle)]
pub extern "C" fn cuGraphExecDestroy(executable: Handle) -> CUresult {
    with_context(|context| context.executables.remove(executable))
}
