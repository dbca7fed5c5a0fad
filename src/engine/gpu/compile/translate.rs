//! Rust to CUDA C++. CubeCL is only the translator: its own runtimes are not used.

use anyhow::{Result, anyhow, ensure};
use cubecl::Compiler;
use cubecl::ir::{DeviceIdentity, HardwareProperties, MemoryDeviceProperties};
use cubecl::prelude::*;
use cubecl_cpp::shared::{CompilationOptions, CppCompiler};
use cubecl_cpp::target::Cuda;

use super::Target;
use crate::engine::gpu::kernels::entry::{Body, Entry, Program};
use crate::engine::gpu::kernels::ptx::{THREADS, WARP_THREADS};

/// The kinds of a program's bodies, as profilers and error messages show them.
pub fn name_of(program: &Program) -> String {
    let kind = |body: &Body| format!("{:?}", body.kind).split('(').take(1).collect::<String>();
    match program {
        Program::Batch(body) => kind(body),
        Program::Fused(jobs) => Vec::from_iter(jobs.iter().map(|job| kind(&job.body))).join("_") + "_fused",
    }
}

/// CubeCL wants to know a device, but takes nothing from it that our kernels use.
fn any_device() -> DeviceProperties {
    let hardware = HardwareProperties {
        load_width: 128,
        vector_register_count: None,
        plane_size_min: WARP_THREADS,
        plane_size_max: WARP_THREADS,
        max_bindings: 1,
        max_shared_memory_size: 48 << 10,
        max_cube_count: (i32::MAX as u32, 1, 1),
        max_units_per_cube: THREADS,
        max_cube_dim: (THREADS, 1, 1),
        num_streaming_multiprocessors: None,
        num_tensor_cores: None,
        min_tensor_cores_dim: None,
        num_cpu_cores: None,
        last_level_cache_size: None,
        max_vector_size: VectorSize::MAX,
        cube_mma_reserved_shared_memory: 0,
    };
    let memory = MemoryDeviceProperties::new(u64::MAX, 256);
    let timing = cubecl::profile::TimingMethod::Device;
    let mut properties =
        DeviceProperties::new(Default::default(), memory, hardware, timing, DeviceIdentity::default());
    cubecl_cpp::register_supported_types(&mut properties);
    properties
}

fn define(program: &Program, target: Target) -> KernelDefinition {
    let settings = KernelSettings::new(*CubeDim::new_1d(THREADS), ExecutionMode::Unchecked, AddressType::U32);
    let mut builder = KernelBuilder::new(settings.kernel_name(name_of(program)));
    builder.device_properties(&any_device());
    AddressType::U32.register(builder.scope.state_mut());
    let table = <u64 as LaunchArg>::expand(&(), &mut builder);
    Entry { scope: &builder.scope, table, overlaps: target.overlaps_launches() }.expand(program);
    builder.build()
}

pub fn to_cpp(program: &Program, target: Target) -> Result<String> {
    let mut options = CompilationOptions::default();
    options.supports_features.grid_constants = true;
    let translated = CppCompiler::<Cuda>::default().compile(define(program, target), &options);
    let source = translated.map_err(|error| anyhow!("{error}"))?.source;
    ensure!(!source.contains("fma("), "CubeCL has fused a `*` with a `+`: use the functions of `exact`");
    // CubeCL's own unrolling is slow to translate.
    Ok(source.replace("for(", "\n#pragma unroll\nfor("))
}

/// The same source, with all of a multiprocessor's registers for one block.
pub fn for_one_block(source: &str) -> String {
    source.replace(&format!("__launch_bounds__({THREADS})"), &format!("__launch_bounds__({THREADS}, 1)"))
}
