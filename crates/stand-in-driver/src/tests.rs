//! The driver's rules, under its default settings.

use std::ffi::CStr;
use std::ptr::{null, null_mut};
use std::sync::{MutexGuard, PoisonError};

use cudarc::driver::sys::CUDA_KERNEL_NODE_PARAMS;
use cudarc::driver::sys::CUfunction_attribute::CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES;

use crate::kernels::*;
use crate::*;

/// Appends a decimal digit to a number, so that the result shows the order of launches.
const APPEND: &CStr = c".entry append(.param .u64 number, .param .u32 digit) {
    .reg .b64 %address; .reg .b32 %number, %digit;
    ld.param.u64 %address, [number]; ld.param.u32 %digit, [digit];
    ld.global.u32 %number, [%address];
    mad.lo.u32 %number, %number, 10, %digit;
    st.global.u32 [%address], %number;
}";

fn ok(result: CUresult) {
    assert_eq!(result, CUDA_SUCCESS);
}

fn get<T: Default>(call: impl FnOnce(Out<T>) -> CUresult) -> T {
    let mut value = MaybeUninit::new(T::default());
    ok(call(Some(&mut value)));
    // SAFETY: It started with a value.
    unsafe { value.assume_init() }
}

/// A new context, with one number on the device and one in pinned memory.
struct Fixture {
    stream: Handle,
    function: Handle,
    device: u64,
    host: usize,
    _turn: MutexGuard<'static, ()>,
}

impl Fixture {
    fn new() -> Self {
        static TURN: Mutex<()> = Mutex::new(());
        let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
        ok(cuInit(0));
        ok(cuCtxSetCurrent(get(|out| cuDevicePrimaryCtxRetain(out, 0))));
        // SAFETY: It is a C string.
        let module = get(|out| unsafe { cuModuleLoadData(out, APPEND.as_ptr()) });
        // SAFETY: It is a C string.
        let function = get(|out| unsafe { cuModuleGetFunction(out, module, c"append".as_ptr()) });
        let stream = get(|out| cuStreamCreate(out, 0));
        let device = get(|out| cuMemAlloc_v2(out, 4));
        let host = get(|out| cuMemHostAlloc(out, 4, 0));
        Self { stream, function, device, host, _turn }
    }

    fn host(&self) -> &Cell<u32> {
        // SAFETY: The memory is aligned, lives as long as the context, and is used by this thread alone.
        unsafe { &*(self.host as *const Cell<u32>) }
    }

    fn add_node(&self, graph: Handle, address: u64, digit: u32, shared_bytes: u32) -> Result<Handle> {
        let mut parameters = [(&raw const address).cast_mut().cast(), (&raw const digit).cast_mut().cast()];
        let launch = CUDA_KERNEL_NODE_PARAMS {
            func: self.function as _,
            gridDimX: 1,
            gridDimY: 1,
            gridDimZ: 1,
            blockDimX: 1,
            blockDimY: 1,
            blockDimZ: 1,
            sharedMemBytes: shared_bytes,
            kernelParams: parameters.as_mut_ptr(),
            extra: null_mut(),
            kern: null_mut(),
            ctx: null_mut(),
        };
        let mut node = MaybeUninit::new(0);
        // SAFETY: The parameters are those of the kernel.
        let result = unsafe { cuGraphAddKernelNode_v2(Some(&mut node), graph, null(), 0, Some(&launch)) };
        // SAFETY: It started with a value.
        require(result == CUDA_SUCCESS, result).map(|()| unsafe { node.assume_init() })
    }

    /// A graph that appends the digits 0, 1 and 2, with these edges between them.
    fn graph(&self, address: u64, edges: &[(usize, usize)]) -> Handle {
        let graph = get(|out| cuGraphCreate(out, 0));
        let nodes = [0, 1, 2].map(|digit| self.add_node(graph, address, digit, 0).unwrap());
        for &(from, to) in edges {
            // SAFETY: Each pointer leads to one node.
            ok(unsafe { cuGraphAddDependencies_v2(graph, &nodes[from], &nodes[to], null(), 1) });
        }
        graph
    }

    fn launch(&self, graph: Handle) {
        ok(cuGraphLaunch(get(|out| cuGraphInstantiateWithFlags(out, graph, 0)), self.stream));
    }
}

impl Drop for Fixture {
    fn drop(&mut self) {
        cuDevicePrimaryCtxRelease_v2(0);
    }
}

#[test]
fn work_runs_in_order_and_only_when_it_is_waited_for() {
    let fixture = Fixture::new();
    let Fixture { stream, device, host, .. } = fixture;
    ok(cuMemcpyHtoDAsync_v2(device, host, 4, stream));
    fixture.launch(fixture.graph(device, &[(2, 0), (0, 1)]));
    ok(cuMemcpyDtoHAsync_v2(host, device, 4, stream));
    fixture.host().set(7);
    ok(cuStreamSynchronize(get(|out| cuStreamCreate(out, 0))));
    assert_eq!(fixture.host().get(), 7);
    ok(cuStreamSynchronize(stream));
    assert_eq!(fixture.host().get(), 7201);
}

#[test]
fn a_graph_must_be_one_chain() {
    let fixture = Fixture::new();
    let gap = &[(0, 1)][..];
    let fork = &[(0, 1), (0, 2)];
    let join = &[(0, 2), (1, 2)];
    let circle = &[(0, 1), (1, 2), (2, 1)];
    for edges in [gap, fork, join, circle] {
        let graph = fixture.graph(fixture.device, edges);
        let result = cuGraphInstantiateWithFlags(Some(&mut MaybeUninit::uninit()), graph, 0);
        assert_eq!(result, CUDA_ERROR_INVALID_VALUE, "{edges:?}");
    }
}

#[test]
fn a_fault_comes_late_and_stays() {
    let fixture = Fixture::new();
    fixture.launch(fixture.graph(fixture.device + 4, &[(0, 1), (1, 2)]));
    assert_eq!(cuStreamSynchronize(fixture.stream), CUDA_ERROR_LAUNCH_FAILED);
    assert_eq!(cuMemsetD8Async(fixture.device, 0, 4, fixture.stream), CUDA_ERROR_LAUNCH_FAILED);
}

#[test]
fn much_shared_memory_must_be_asked_for() {
    let fixture = Fixture::new();
    let graph = get(|out| cuGraphCreate(out, 0));
    assert_eq!(fixture.add_node(graph, 0, 0, 50_000), Err(CUDA_ERROR_INVALID_VALUE));
    ok(cuFuncSetAttribute(fixture.function, CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES, 50_000));
    assert!(fixture.add_node(graph, 0, 0, 50_000).is_ok());
}

#[test]
fn misuse_is_refused() {
    let fixture = Fixture::new();
    let Fixture { stream, device, host, .. } = fixture;
    let pageable = [0u8; 4];
    assert_eq!(cuMemcpyHtoDAsync_v2(device, pageable.as_ptr() as usize, 4, stream), CUDA_ERROR_INVALID_VALUE);
    assert_eq!(cuMemcpyHtoDAsync_v2(device, host + 1, 4, stream), CUDA_ERROR_INVALID_VALUE);
    assert_eq!(cuMemsetD8Async(device, 0, 5, stream), CUDA_ERROR_INVALID_VALUE);
    assert_eq!(cuMemAlloc_v2(Some(&mut MaybeUninit::uninit()), 4096 << 20), CUDA_ERROR_OUT_OF_MEMORY);
    // SAFETY: It is a C string.
    let cubin = unsafe { cuModuleLoadData(Some(&mut MaybeUninit::uninit()), c"\x7fELF".as_ptr()) };
    assert_eq!(cubin, CUDA_ERROR_NO_BINARY_FOR_GPU);
    let on_another_thread = std::thread::spawn(move || cuStreamSynchronize(stream));
    assert_eq!(on_another_thread.join().unwrap(), CUDA_ERROR_INVALID_CONTEXT);
    ok(cuStreamDestroy_v2(stream));
    assert_eq!(cuStreamSynchronize(stream), CUDA_ERROR_INVALID_HANDLE);
}
