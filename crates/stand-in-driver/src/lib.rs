//! A stand-in for `libcuda.so.1` that runs PTX in `ptxsim`, so that driver calls can be tested without a GPU.
//!
//! It is as strict and as late as a real driver may be. A call needs a current context, handles are checked,
//! copies need pinned memory, and asynchronous work runs only when its stream is synchronised or memory is
//! freed. It has no default stream. A kernel's fault is printed, and then every call in its context fails.
//!
//! | Variable | Default | Meaning |
//! | --- | --- | --- |
//! | `STAND_IN_DEVICES` | 1 | The number of devices. With 0, `cuInit` fails. |
//! | `STAND_IN_CAPABILITY` | 9.9 | The compute capability. NVRTC makes no cubin for the default. |
//! | `STAND_IN_MEMORY_MIB` | 4096 | The memory of each device. |
//! | `STAND_IN_DRIVER_VERSION` | 13000 | PTX from a later major release of CUDA is refused. |
//! | `STAND_IN_FAIL_AT_LAUNCH` | | The kernel that fails, counting from 1 and including those in graphs. |
//! | `STAND_IN_CORRUPT` | | With 1, the first result of every `mma` is one too large. |
//! | `STAND_IN_LOG` | | A file that gets `context on device N` and `graph launch of N kernels`. |
#![allow(non_snake_case)]

mod context;
mod kernels;
mod settings;
#[cfg(test)]
mod tests;

use std::cell::Cell;
use std::collections::BTreeMap;
use std::ffi::{CString, c_char};
use std::mem::MaybeUninit;
use std::sync::Mutex;

use cudarc::driver::sys::CUdevice_attribute::{self, *};
use cudarc::driver::sys::CUresult::{self, *};

use context::{Context, Handle, Page, Pinned, Result, Work, new_handle, require};
use settings::{SETTINGS, log};

const MULTIPROCESSORS: i32 = 2;

/// The retained contexts by device, once `cuInit` has succeeded.
static CONTEXTS: Mutex<Option<Contexts>> = Mutex::new(None);
type Contexts = BTreeMap<i32, Context>;

thread_local! {
    static CURRENT: Cell<Handle> = const { Cell::new(0) };
}

/// A pointer through which a call returns a value.
type Out<'a, T> = Option<&'a mut MaybeUninit<T>>;

fn put<T>(out: Out<T>, value: T) -> Result {
    out.ok_or(CUDA_ERROR_INVALID_VALUE)?.write(value);
    Ok(())
}

fn code(result: Result) -> CUresult {
    result.err().unwrap_or(CUDA_SUCCESS)
}

fn with_driver(body: impl FnOnce(&mut Contexts) -> Result) -> CUresult {
    let mut contexts = CONTEXTS.lock().unwrap();
    code(contexts.as_mut().ok_or(CUDA_ERROR_NOT_INITIALIZED).and_then(body))
}

fn with_device(device: i32, body: impl FnOnce(&mut Contexts) -> Result) -> CUresult {
    with_driver(|contexts| {
        require((0..SETTINGS.devices).contains(&device), CUDA_ERROR_INVALID_DEVICE)?;
        body(contexts)
    })
}

fn with_context(body: impl FnOnce(&mut Context) -> Result) -> CUresult {
    with_driver(|contexts| {
        let current = contexts.values_mut().find(|context| context.handle == CURRENT.get());
        let context = current.ok_or(CUDA_ERROR_INVALID_CONTEXT)?;
        context.fault.map_or_else(|| body(context), Err)
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuInit(flags: u32) -> CUresult {
    match (flags, SETTINGS.devices) {
        (1.., _) => CUDA_ERROR_INVALID_VALUE,
        (_, ..=0) => CUDA_ERROR_NO_DEVICE,
        _ => {
            CONTEXTS.lock().unwrap().get_or_insert_default();
            CUDA_SUCCESS
        }
    }
}

#[unsafe(no_mangle)]
extern "C" fn cuDriverGetVersion(version: Out<i32>) -> CUresult {
    code(put(version, SETTINGS.driver_version))
}

#[unsafe(no_mangle)]
extern "C" fn cuGetErrorName(error: CUresult, name: Out<*const c_char>) -> CUresult {
    static NAMES: Mutex<BTreeMap<CUresult, CString>> = Mutex::new(BTreeMap::new());
    let mut names = NAMES.lock().unwrap();
    let text = names.entry(error).or_insert_with(|| CString::new(format!("{error:?}")).unwrap_or_default());
    code(put(name, text.as_ptr()))
}

#[unsafe(no_mangle)]
extern "C" fn cuGetErrorString(error: CUresult, description: Out<*const c_char>) -> CUresult {
    cuGetErrorName(error, description)
}

#[unsafe(no_mangle)]
extern "C" fn cuDeviceGetCount(count: Out<i32>) -> CUresult {
    with_driver(|_| put(count, SETTINGS.devices))
}

#[unsafe(no_mangle)]
extern "C" fn cuDeviceGet(device: Out<i32>, ordinal: i32) -> CUresult {
    with_device(ordinal, |_| put(device, ordinal))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn cuDeviceGetName(name: *mut u8, len: i32, device: i32) -> CUresult {
    with_device(device, |_| {
        require(!name.is_null() && len > 0, CUDA_ERROR_INVALID_VALUE)?;
        let text = Vec::from_iter("Stand-in GPU".bytes().take(len as usize - 1).chain([0]));
        // SAFETY: The caller gives room for `len` bytes, and `text` has no more.
        unsafe { name.copy_from(text.as_ptr(), text.len()) };
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuDeviceGetAttribute(value: Out<i32>, attribute: CUdevice_attribute, device: i32) -> CUresult {
    with_device(device, |_| match attribute {
        CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR => put(value, SETTINGS.capability[0]),
        CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR => put(value, SETTINGS.capability[1]),
        CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT => put(value, MULTIPROCESSORS),
        CU_DEVICE_ATTRIBUTE_MAX_SHARED_MEMORY_PER_BLOCK_OPTIN => put(value, kernels::MAX_SHARED_BYTES),
        _ => Err(CUDA_ERROR_INVALID_VALUE),
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuDevicePrimaryCtxRetain(handle: Out<Handle>, device: i32) -> CUresult {
    with_device(device, |contexts| {
        let context = contexts.entry(device).or_default();
        if context.references == 0 {
            context.handle = new_handle();
            log(format_args!("context on device {device}"));
        }
        context.references += 1;
        put(handle, context.handle)
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuDevicePrimaryCtxRelease_v2(device: i32) -> CUresult {
    with_device(device, |contexts| {
        contexts.get_mut(&device).ok_or(CUDA_ERROR_INVALID_CONTEXT)?.references -= 1;
        contexts.retain(|_, context| context.references > 0);
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuCtxSetCurrent(handle: Handle) -> CUresult {
    with_driver(|contexts| {
        let exists = contexts.values().any(|context| context.handle == handle);
        require(exists || handle == 0, CUDA_ERROR_INVALID_CONTEXT)?;
        CURRENT.set(handle);
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuMemGetInfo_v2(free: Out<usize>, total: Out<usize>) -> CUresult {
    with_context(|context| put(free, context.free_bytes()).and(put(total, SETTINGS.memory_bytes)))
}

#[unsafe(no_mangle)]
extern "C" fn cuMemAlloc_v2(out: Out<u64>, len: usize) -> CUresult {
    with_context(|context| {
        require(len > 0, CUDA_ERROR_INVALID_VALUE)?;
        require(len <= context.free_bytes(), CUDA_ERROR_OUT_OF_MEMORY)?;
        let address = context.memory.allocate(len);
        context.allocations.insert(address, len);
        put(out, address)
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuMemFree_v2(address: u64) -> CUresult {
    with_context(|context| {
        context.synchronize(None)?;
        context.allocations.remove(&address);
        context.memory.free(address).or(Err(CUDA_ERROR_INVALID_VALUE))
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuMemHostAlloc(out: Out<usize>, len: usize, _flags: u32) -> CUresult {
    with_context(|context| {
        require(len > 0, CUDA_ERROR_INVALID_VALUE)?;
        let mut pages = vec![Page([0xff; _]); len.div_ceil(size_of::<Page>())];
        let address = pages.as_mut_ptr() as usize;
        context.pinned.insert(address, Pinned { len, _pages: pages });
        put(out, address)
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuMemFreeHost(address: usize) -> CUresult {
    with_context(|context| {
        context.synchronize(None)?;
        context.pinned.remove(&address).map(drop).ok_or(CUDA_ERROR_INVALID_VALUE)
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuMemcpyHtoDAsync_v2(device: u64, host: usize, len: usize, stream: Handle) -> CUresult {
    with_context(|context| context.enqueue(stream, Work::Upload { device, host, len }))
}

#[unsafe(no_mangle)]
extern "C" fn cuMemcpyDtoHAsync_v2(host: usize, device: u64, len: usize, stream: Handle) -> CUresult {
    with_context(|context| context.enqueue(stream, Work::Download { device, host, len }))
}

#[unsafe(no_mangle)]
extern "C" fn cuMemcpyDtoDAsync_v2(to: u64, from: u64, len: usize, stream: Handle) -> CUresult {
    with_context(|context| context.enqueue(stream, Work::Copy { to, from, len }))
}

#[unsafe(no_mangle)]
extern "C" fn cuMemsetD8Async(device: u64, byte: u8, len: usize, stream: Handle) -> CUresult {
    with_context(|context| context.enqueue(stream, Work::Fill { device, byte, len }))
}

#[unsafe(no_mangle)]
extern "C" fn cuStreamCreate(stream: Out<Handle>, _flags: u32) -> CUresult {
    with_context(|context| put(stream, context.streams.add(())))
}

#[unsafe(no_mangle)]
extern "C" fn cuStreamDestroy_v2(stream: Handle) -> CUresult {
    with_context(|context| context.streams.remove(stream))
}

#[unsafe(no_mangle)]
extern "C" fn cuStreamSynchronize(stream: Handle) -> CUresult {
    with_context(|context| {
        context.streams.get(stream)?;
        context.synchronize(Some(stream))
    })
}
