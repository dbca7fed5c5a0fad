//! Whole runs in the simulator.

use anyhow::Result;
use candle_core::{DType, Tensor};

use super::simulator;
use super::twin::Twin;
use crate::config::{Config, Settings};
use crate::engine::cpu::{self, Isa};
use crate::engine::{DeviceActivity, Engine, Epilogue, Op};
use crate::selftest::{self, Case};
use crate::support::ranks::ALONE;
use crate::train::short_run::{ShortRun, short_run};

pub fn config(settings: &str) -> Config {
    Settings::parse(&format!("data = 'synthetic'\n{settings}")).unwrap().resolve().unwrap()
}

#[track_caller]
fn assert_pinned(cases: &[Case], open: fn() -> Result<Box<dyn Engine>>) {
    let outcomes = selftest::check_device(cases, &open).into_iter();
    let failures = outcomes.filter_map(|case| Some(format!("{}: {:#}", case.name, case.result.err()?)));
    assert_eq!(Vec::from_iter(failures), [""; 0]);
}

#[test]
fn the_general_kernels_give_the_pinned_hashes() {
    assert_pinned(&selftest::engine_cases(), || Ok(Box::new(simulator(2))));
}

#[test]
fn specialized_kernels_in_graphs_give_them_too() {
    assert_eq!(selftest::specialized_cases().len(), 6, "a specialized case has been renamed");
    assert_pinned(&selftest::specialized_cases(), || {
        let engine = simulator(5);
        engine.specialize_at_once(true);
        Ok(Box::new(engine))
    });
}

/// The pins hold no counts, noise or samples. The widths here give whole octets, which the pins' do not.
#[test]
fn every_report_and_measurement_is_the_cpus_when_jobs_are_cut_for_an_h100() {
    let models = [
        "model = 'resnet'\ndepth = 11\nresnet.width = 8\nrounding = 'stochastic'",
        "model = 'resnet'\ndepth = 11\nresnet.width = 8\nformat = 'float16'",
        "model = 'gpt'\ngpt = { blocks = 1, heads = 2, width = 32, context = 16 }\nformat = 'flex8+5'",
    ];
    for model in models {
        let config = config(&format!("batch_size = 2\ntrain_limit = 2\neval_limit = 2\n{model}"));
        short_run(&config, &Twin::new(simulator(132)), &ALONE, 2).unwrap();
    }
}

/// Trains in the simulator and on the CPU. Returns the share of all ops that the host had to plan.
fn planned_share_of_the_same_run(model: &str, steps: usize) -> f64 {
    let run = |device: &str, engine: &dyn Engine, steps: usize| {
        let settings =
            format!("device = '{device}'\nbatch_size = 2\ntrain_limit = 64\neval_limit = 2\n{model}");
        let ShortRun { losses, tensors, evaluation, .. } =
            short_run(&config(&settings), engine, &ALONE, steps).unwrap();
        let codes = |codes: Tensor| codes.flatten_all()?.to_dtype(DType::F64)?.to_vec1::<f64>();
        let tensors =
            tensors.into_iter().map(|(name, (tensor, shift))| (name, codes(tensor).unwrap(), shift));
        (losses, Vec::from_iter(tensors), evaluation)
    };
    let gpu = simulator(2);
    let on_cpu = run("cpu", &*cpu::engine(Isa::Auto).unwrap(), steps);
    assert!(run("simulator", &gpu, steps) == on_cpu, "{model}");
    let DeviceActivity { planned_ops, replayed_ops, .. } = gpu.take_activity().unwrap();
    planned_ops as f64 / (planned_ops + replayed_ops) as f64
}

/// Scales move in most of these steps, and the 17th samples statistics between two replays.
#[test]
fn replayed_steps_have_the_cpus_bits() {
    let models = [
        "model = 'resnet'\ndepth = 11\nresnet.width = 2\nrounding = 'stochastic'",
        "model = 'resnet'\ndepth = 11\nresnet.width = 2\nformat = 'float16'\nscaling = 'delayed'",
        "model = 'gpt'\ngpt = { blocks = 1, heads = 2, width = 16, context = 8 }\nformat = 'flex12+5'",
        "model = 'mlp'\nmlp.hidden = 8\nscaling = 'dfxp'\ndfxp.interval = 2\nmaster_weights = true",
    ];
    for model in models {
        let share = planned_share_of_the_same_run(&format!("{model}\nlog.count_every = 16"), 20);
        assert!(share < 0.8, "{model}: {share} of the ops were planned");
    }
}

#[test]
fn what_cannot_be_replayed_is_walked() {
    for numerics in ["scaling = 'current-max'", "preset = 'nvfp4'\nproducts.first_and_last = 'mxfp4'"] {
        planned_share_of_the_same_run(&format!("model = 'mlp'\nmlp.hidden = 16\n{numerics}"), 9);
    }
}

#[test]
fn a_label_beyond_its_classes_is_an_error_at_the_next_read() {
    let engine: &dyn Engine = &simulator(2);
    let log_probabilities = &engine.upload_values(vec![-1.0; 6], [2, 1, 1, 3]).unwrap();
    let labels = &engine.upload_values(vec![2.0, 3.0], [2, 1, 1, 1]).unwrap();
    let losses = engine.run(Op::CrossEntropy { log_probabilities, labels }, &Epilogue::default()).unwrap();
    let error = engine.read_tensor(&losses.tensor().unwrap()).unwrap_err();
    assert_eq!(error.to_string(), "a token or a label is not below 3");
}
