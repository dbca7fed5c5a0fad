//! What can be counted of the paper's models, at their full size, without a GPU.

use std::time::Instant;

use super::idle::idle;
use super::runs::config;
use crate::engine::{DeviceActivity, Engine};
use crate::selftest;
use crate::support::ranks::ALONE;
use crate::train::short_run::steps_on_one_batch;

/// As the binary's, so that the host's time is a run's.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The activity of each step after the kernels have been specialized. All of them are assembled on the way.
fn ordinary_steps(model: &str, capability: u32, steps: usize) -> Vec<DeviceActivity> {
    const WARMUP: usize = 8;
    let engine = idle(capability);
    let mut activities = Vec::new();
    let mut times = Vec::new();
    steps_on_one_batch(
        &config(&format!("device = 'simulator'\n{model}")),
        &engine,
        &ALONE,
        WARMUP + steps,
        &mut || {
            activities.extend(engine.take_activity());
            times.push(Instant::now());
        },
    )
    .unwrap();
    println!("{model}: the host takes {:?} for a step", times[WARMUP - 1].elapsed() / steps as u32);
    activities.split_off(WARMUP)
}

#[test]
fn resnet_110_keeps_to_its_launches_traffic_and_memory() {
    let steps = ordinary_steps("model = 'resnet'", 90, 512);
    let mean =
        |figure: fn(&DeviceActivity) -> u64| steps.iter().map(figure).sum::<u64>() / steps.len() as u64;
    let launches = mean(|step| step.launches);
    let planned_ops = mean(|step| step.planned_ops);
    let bytes = mean(|step| step.bytes_moved);
    let peak_mib = steps.iter().map(|step| step.peak_bytes >> 20).max().unwrap();
    println!(
        "on average {launches} launches, {planned_ops} planned ops and {bytes} bytes; at most {peak_mib} MiB"
    );
    assert!(launches <= 600 && planned_ops <= 150 && bytes <= 3_700_000_000 && peak_mib <= 400);
}

#[test]
fn the_other_models_specialized_kernels_assemble_without_spills() {
    let models = [
        ("model = 'resnet'\ndepth = 11", 80),
        ("model = 'resnet'\ndepth = 11\nformat = 'float16'", 90),
        ("model = 'gpt'", 90),
        ("model = 'alexnet'", 90),
    ];
    for (model, capability) in models {
        assert!(ordinary_steps(model, capability, 1)[0].replayed > 0, "{model}");
    }
}

#[test]
fn every_general_kernel_assembles_for_ampere_and_hopper_without_spills() {
    for capability in [80, 90] {
        // Nothing runs, so a case can fail only by its hash.
        for case in selftest::check_device(&selftest::engine_cases(), &|| Ok(Box::new(idle(capability)))) {
            let error = format!("{:#}", case.result.unwrap_err());
            assert!(error.starts_with("its hash is"), "{}: {error}", case.name);
        }
    }
}
