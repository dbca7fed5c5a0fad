//! Runs on a stand-in for a GPU, which computes on the CPU, has little memory, and can fail.

use std::fs;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};

use anyhow::{Result, ensure};

use crate::config::{Config, Device, Settings};
use crate::engine::cpu::{self, Isa};
use crate::engine::{Call, Engine, HostTensor, Output, Pending, QTensor, Reading};
use crate::report;
use crate::support::error::exit_status;
use crate::train::checkpoint::Checkpoint;
use crate::train::evaluate::TrainedNetwork;
use crate::train::inheritance::{settings_for_branch, settings_for_resume};
use crate::train::record::{Record, Status};
use crate::train::run::run_on;
use crate::train::{Existing, Job, run, runtime, stored_config};

/// Two epochs of two steps, of which the third is dumped.
const RUN: &str = "model = 'mlp'\nmlp.hidden = 2\ndata = 'synthetic'\nbatch_size = 2\ntrain_limit = 4\neval_limit = 2\n\
                   epochs = 2\nthreads = 1\nlog.dump_step = 3";
const FAILURE: &str = "the GPU has fallen off the bus";

struct StandIn {
    cpu: Box<dyn Engine>,
    free_memory: u64,
    /// The one launch, upload or read that fails, counted from 0. Later calls work, so a swallowed error would show.
    failing_call: usize,
    calls: AtomicUsize,
}

impl StandIn {
    fn new() -> Self {
        let cpu = cpu::engine(Isa::Auto).unwrap();
        Self { cpu, free_memory: u64::MAX, failing_call: usize::MAX, calls: AtomicUsize::new(0) }
    }

    fn working(&self) -> Result<&dyn Engine> {
        ensure!(self.calls.fetch_add(1, Ordering::Relaxed) != self.failing_call, FAILURE);
        Ok(&*self.cpu)
    }
}

impl Engine for StandIn {
    fn describe(&self) -> String {
        "stand-in".into()
    }

    fn free_memory(&self) -> Option<u64> {
        Some(self.free_memory)
    }

    fn launch(&self, calls: &[Call]) -> Result<Vec<Output>> {
        self.working()?.launch(calls)
    }

    fn upload(&self, tensor: HostTensor) -> Result<QTensor> {
        self.working()?.upload(tensor)
    }

    fn read(&self, results: Vec<Pending>) -> Result<Vec<Reading>> {
        self.working()?.read(results)
    }
}

fn settings(text: &str) -> Settings {
    Settings::parse(text).unwrap()
}

fn config(more: &str) -> Config {
    settings(RUN).under(settings(more)).resolve().unwrap()
}

fn job<'a>(config: &'a Config, folder: &'a Path) -> Job<'a> {
    let existing = Existing::Resume;
    Job {
        config,
        folder,
        existing,
        is_in_sweep: false,
        parent_copy: None,
        label: String::new(),
        draw: |_| Ok(()),
    }
}

fn train_on(engine: StandIn, more: &str, folder: &Path) -> Result<()> {
    run_on(&job(&config(&format!("device = 'cuda:3'\n{more}")), folder), || Ok(Box::new(engine)))
}

/// The CSVs, and the digest of the checkpoint's tensors.
fn results(folder: &Path) -> ([String; 3], String) {
    let logs =
        ["train.csv", "eval.csv", "tensors.csv"].map(|name| fs::read_to_string(folder.join(name)).unwrap());
    (logs, Checkpoint::load(folder).unwrap().digest())
}

fn unbroken_results() -> ([String; 3], String) {
    let folder = tempfile::tempdir().unwrap();
    run(&job(&config(""), folder.path())).unwrap();
    results(folder.path())
}

#[test]
fn an_engines_error_fails_the_run_and_leaves_it_resumable() {
    let expected = unbroken_results();
    let mut failures_with_checkpoint = 0;
    for failing_call in (0..).step_by(5) {
        let desk = tempfile::tempdir().unwrap();
        let folder = desk.path();
        let Err(error) = train_on(StandIn { failing_call, ..StandIn::new() }, "", folder) else { break };
        assert!(format!("{error:#}").contains(FAILURE), "call {failing_call}: {error:#}");
        assert_eq!(exit_status(&error), 1);
        if let Some(record) = Record::read(folder) {
            assert_eq!(record.status, Status::Failed);
            assert!(record.divergence.is_none() && record.diverged_evaluations.is_empty());
            failures_with_checkpoint += 1;
        }
        run(&job(&config(""), folder)).unwrap();
        assert_eq!(results(folder), expected, "call {failing_call}");
    }
    assert!(failures_with_checkpoint > 10, "{failures_with_checkpoint}");
}

#[test]
fn a_gpus_run_is_evaluated_branched_and_resumed_on_the_cpu() {
    let desk = tempfile::tempdir().unwrap();
    let folder = desk.path();
    train_on(StandIn::new(), "max_steps = 3", folder).unwrap();
    assert_eq!(Record::read(folder).unwrap().engine, "stand-in");
    let stored = stored_config(folder).unwrap().unwrap();
    assert_eq!(stored.device, Device::Cuda(3));

    assert!(evaluate_run(folder, Settings::default()).unwrap().divergence.is_none());
    let mut from = Settings::default();
    from.set("from", folder.to_str().unwrap());
    let branch = settings_for_branch(from, &Settings::default()).unwrap().resolve().unwrap();
    assert_eq!(branch.device, Device::Cpu);

    let resumed = settings_for_resume(&stored, settings("epochs = 2")).unwrap().resolve().unwrap();
    run(&job(&resumed, folder)).unwrap();
    assert_eq!(results(folder), unbroken_results());
}

#[test]
fn a_run_that_was_held_to_an_instruction_set_may_move_to_a_gpu() {
    let stored = config("isa = 'portable'");
    let moved = settings_for_resume(&stored, settings("device = 'cuda'")).unwrap().resolve().unwrap();
    assert_eq!(moved.device, Device::Cuda(0));
    assert!(moved.conflicts(&stored).unwrap().is_empty());
    assert!(moved.check_division(2).unwrap_err().to_string().contains("only among CPUs"));
}

#[test]
fn reports_name_a_device_only_if_it_was_swept() {
    let table = |[of_cpu, of_gpu]: [&str; 2]| {
        let desk = tempfile::tempdir().unwrap();
        run(&job(&config(""), &desk.path().join(of_cpu))).unwrap();
        train_on(StandIn::new(), "seed = 1", &desk.path().join(of_gpu)).unwrap();
        report::write_report(&[desk.path().to_owned()], desk.path(), &report::Options::default()).unwrap()
    };
    let incidental = table(["a", "b"]);
    assert!(!incidental.contains("device"), "{incidental}");
    let swept = table(["a_device=cpu_seed0", "a_device=cuda_3_seed1"]);
    assert!(swept.contains("device=cuda:3"), "{swept}");
}

#[test]
fn runs_that_do_not_fit_on_the_device_are_refused_before_anything_is_written() {
    let desk = tempfile::tempdir().unwrap();
    let folder = desk.path().join("run");
    let error = train_on(StandIn { free_memory: 1000, ..StandIn::new() }, "", &folder).unwrap_err();
    assert!(
        error.to_string().contains("1 MiB on cuda:3, which has 0 MiB free; lower `batch_size`"),
        "{error}"
    );
    assert_eq!(exit_status(&error), 2);
    assert!(!folder.exists());

    let one = &config("device = 'cuda'");
    let free_memory = (2.5 * one.device_bytes(one.model.usual_classes(), true).unwrap()) as u64;
    let engine = StandIn { free_memory, ..StandIn::new() };
    runtime::check_shared_room(&[one; 2], &engine).unwrap();
    assert!(runtime::check_shared_room(&[one; 3], &engine).unwrap_err().to_string().contains("lower --jobs"));
}

#[test]
fn a_dump_that_fails_does_not_hide_its_steps_divergence() {
    let diverging = "format = 'float16'\noptimizer.learning_rate = 1e30\nlog.dump_step = 1";
    // The first call whose failure no longer fails the run is the dump's read, which follows the divergence.
    let record = (0..1000).find_map(|failing_call| {
        let desk = tempfile::tempdir().unwrap();
        train_on(StandIn { failing_call, ..StandIn::new() }, diverging, desk.path()).unwrap_err();
        Record::read(desk.path()).filter(|record| record.status == Status::Diverged)
    });
    assert_eq!(record.unwrap().warnings, [format!("step 1 has no dump: {FAILURE}")]);
}

fn evaluate_run(folder: &Path, flags: Settings) -> Result<crate::train::evaluate::Evaluated> {
    let network = TrainedNetwork::open(folder.to_str().unwrap(), &flags)?;
    network.evaluate(
        &network.settings.clone().under(flags).resolve_for(crate::config::Purpose::Evaluation)?,
        None,
    )
}
