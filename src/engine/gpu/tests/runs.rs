//! Whole runs in the simulator.

use anyhow::Result;

use super::simulator;
use super::twin::Twin;
use crate::config::{Config, Settings};
use crate::engine::cpu::{self, Isa};
use crate::engine::{Engine, Epilogue, Op};
use crate::selftest::{self, Case};
use crate::support::ranks::ALONE;
use crate::train::short_run::short_run;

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

#[test]
fn a_step_that_keeps_coming_back_is_replayed_with_the_same_results() {
    let settings = "model = 'mlp'\nmlp.hidden = 8\nbatch_size = 4\ntrain_limit = 64\neval_limit = 4";
    let gpu = simulator(2);
    let on_gpu = short_run(&config(&format!("{settings}\ndevice = 'simulator'")), &gpu, &ALONE, 12).unwrap();
    let on_cpu = short_run(&config(settings), &*cpu::engine(Isa::Auto).unwrap(), &ALONE, 12).unwrap();
    assert_eq!(on_gpu.losses, on_cpu.losses);
    assert_eq!(on_gpu.evaluation, on_cpu.evaluation);
    assert!(gpu.take_activity().unwrap().replayed >= 20);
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
