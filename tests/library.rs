//! The public API, as another program uses it.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex, OnceLock};

use flextrain::{
    BenchOptions, Error, Event, Existing, Format, Matrix, Monitor, Multiplier, Number, Role, Run, Scales,
    Settings, Site, Stored, Trainer, cast,
};

/// Each has three batches to an epoch.
const MLP: &str = "model = 'mlp'\nmlp.hidden = 5\ndata = 'synthetic'\nbatch_size = 4\ntrain_limit = 12\neval_limit = 6\n\
                   max_steps = 5";
const GPT: &str = "model = 'gpt'\ngpt = { blocks = 1, heads = 2, width = 8, context = 8, sample_tokens = 0 }\n\
                   data = 'synthetic'\nbatch_size = 2\ntrain_limit = 6\neval_limit = 2\nmax_steps = 4";
const WGAN: &str = "model = 'wgan'\nwgan = { width = 1, extra_layers = 0, critic_steps = 2, long_critic_steps = 2 }\n\
                    fid.enabled = false\ndata = 'synthetic'\nbatch_size = 2\ntrain_limit = 6\nmax_steps = 2";

fn format(name: &str) -> Format {
    name.parse().unwrap()
}

fn settings(text: &str) -> Settings {
    Settings::parse(text).unwrap()
}

fn trainer(settings: Settings) -> Trainer {
    Trainer::new(settings, &Monitor::default()).unwrap()
}

/// Runs a config with the command line, into `folder`/run.
fn run_command(folder: &Path, config: &str) {
    fs::write(folder.join("given.toml"), config).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_flextrain"));
    command.current_dir(folder).env("FLEXTRAIN_OFFLINE", "1").args(["run", "given.toml", "--out", "run"]);
    let output = command.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

type Row = std::collections::BTreeMap<String, String>;

/// Without the empty cells.
fn rows(path: &Path) -> Vec<Row> {
    let rows = csv::Reader::from_path(path).unwrap().into_deserialize::<Row>().map(Result::unwrap);
    rows.map(|row| row.into_iter().filter(|(_, cell)| !cell.is_empty()).collect()).collect()
}

fn as_row(columns: Vec<(&str, Number)>) -> Row {
    columns.into_iter().map(|(name, value)| (name.to_owned(), value.to_string())).collect()
}

#[test]
fn a_cast_gives_values_codes_and_scales() {
    let float = cast(&[0.1, -1.0, 448.0], format("float8_e4m3fn")).unwrap();
    assert_eq!(float.values, [13.0 / 128.0, -1.0, 448.0]);
    assert_eq!(float.patterns(), [0x1d, 0xb8, 0x7e]);
    assert_eq!(float.scales, Scales::Tensor { shift: 0, exponent: None });

    let flex = cast(&[0.1, -0.75, 6.2], format("flex8+5")).unwrap();
    assert_eq!(flex.codes, [2.0, -12.0, 99.0]);
    assert_eq!(flex.patterns(), [2, 0xf4, 99]);
    assert_eq!(flex.scales, Scales::Tensor { shift: -4, exponent: Some(12) });
    assert_eq!((flex.values[2], flex.gamma), (99.0 / 16.0, 99.0));
}

#[test]
fn blocks_run_along_each_row() {
    let mut site = Site::new(Settings::new().with("format", "mxfp4:2"), Role::Weight).unwrap();
    let stored = site.store_rows(&[6.0, 0.7, 1.0, 48.0, 5.0, 0.25], 3).unwrap();
    assert_eq!(stored.values, [6.0, 0.5, 1.0, 48.0, 4.0, 0.25]);
    assert_eq!(stored.codes, [6.0, 0.5, 4.0, 6.0, 0.5, 4.0]);
    let scales = vec![1.0, 0.25, 8.0, 0.0625];
    assert_eq!(
        stored.scales,
        Scales::Blocks { scales, patterns: vec![127, 125, 130, 123], tensor_scale: None }
    );
}

#[test]
fn a_site_keeps_its_history() {
    let mut site = Site::new(Settings::new(), Role::Activation).unwrap();
    assert_eq!(site.store(&[1.0]).unwrap().values, [1.0]);
    let surprised = site.store(&[40.0]).unwrap();
    assert!(surprised.has_overflowed);
    assert_eq!(surprised.codes, [32767.0]);
    let later = (0..4).map(|_| site.store(&[40.0]).unwrap()).last().unwrap();
    assert_eq!((later.values, later.has_overflowed), (vec![40.0], false));

    assert_eq!(site.hold_exponent(2).unwrap(), -2);
    assert_eq!(site.store(&[1.3]).unwrap().values, [1.25]);
}

#[test]
fn the_accumulator_decides_a_product() {
    let multiply = |format: &str, accumulator: &str, start: Option<Matrix>| {
        let settings = Settings::new().with("format", format).with("products.accumulator", accumulator);
        let [row, column] =
            [[1, 3000], [3000, 1]].map(|[rows, columns]| Matrix::new(rows, columns, vec![1.0; 3000]));
        Multiplier::new(settings).unwrap().multiply(row.unwrap(), column.unwrap(), start).unwrap()
    };
    assert_eq!(multiply("float16", "float32", Matrix::new(1, 1, vec![0.5]).ok()).matrix.values(), [3000.5]);
    assert_eq!(multiply("float16", "float16", None).matrix.values(), [2048.0]);
    // Each one is the mantissa 64, so the sum is 3000 × 2^12, which takes 24 bits and a sign.
    let sums = multiply("flex8+5", "int20", None).integer_sums.unwrap();
    assert_eq!((sums.sums, sums.overflows, sums.running_bits), (1, 1, 25));
}

#[test]
fn the_trainer_gives_the_rows_of_the_command_line() {
    for config in [MLP, GPT, WGAN] {
        let folder = tempfile::tempdir().unwrap();
        run_command(folder.path(), config);
        let mut trainer = trainer(settings(config));
        let mut steps = Vec::new();
        while !trainer.is_over() {
            steps.push(as_row(trainer.step().unwrap().columns()));
        }
        assert_eq!(steps, rows(&folder.path().join("run/train.csv")), "{config}");
        let last = rows(&folder.path().join("run/eval.csv")).pop().unwrap();
        assert_eq!(as_row(trainer.evaluate().unwrap().columns()), last, "{config}");
    }
}

#[test]
fn a_trainer_goes_on_from_a_checkpoint_and_after_a_stop() {
    let folder = tempfile::tempdir().unwrap();
    run_command(folder.path(), MLP);
    let mut unbroken = trainer(settings(MLP));
    let steps = Vec::from_iter((0..7).map(|_| unbroken.step().unwrap()));

    let monitor = Monitor::default();
    let from = Settings::new().with("from", folder.path().join("run").to_str().unwrap());
    let mut branch = Trainer::new(from, &monitor).unwrap();
    assert_eq!(branch.step().unwrap(), steps[5]);
    branch.evaluate().unwrap();
    monitor.request_stop();
    assert!(matches!(branch.step(), Err(Error::Interrupted(_))));
    monitor.stop_flag().store(false, Ordering::Relaxed);
    assert_eq!(branch.step().unwrap(), steps[6]);
}

#[test]
fn a_run_that_its_callback_stops_resumes_to_the_files_of_the_command_line() {
    let folder = tempfile::tempdir().unwrap();
    run_command(folder.path(), MLP);
    let out = folder.path().join("ours");
    let events = Arc::new(Mutex::new(Vec::new()));
    let own_monitor = Arc::new(OnceLock::<Monitor>::new());
    let monitor = Monitor::new({
        let (events, own_monitor) = (Arc::clone(&events), Arc::clone(&own_monitor));
        move |event| {
            events.lock().unwrap().push(event.clone());
            if matches!(event, Event::Step(step) if step.step == 4) {
                own_monitor.wait().request_stop();
            }
        }
    });
    own_monitor.get_or_init(|| monitor.clone());
    let stopped = Run::new(settings(MLP), Some(&out), Existing::Refuse, &monitor).unwrap().train();
    assert!(matches!(&stopped, Err(Error::Interrupted(cause)) if cause.to_string().contains("after step 4")));
    let events = events.lock().unwrap();
    let evaluated = events.iter().filter_map(|event| match event {
        Event::Evaluation(evaluation) => Some(evaluation.step),
        _ => None,
    });
    assert_eq!(Vec::from_iter(evaluated), [3]);
    assert!(events.iter().any(|event| matches!(event, Event::Note(text) if text.contains("parameters"))));

    // The stop of one monitor is not another's, and the folder holds all the settings.
    Run::new(Settings::new(), Some(&out), Existing::Resume, &Monitor::default()).unwrap().train().unwrap();
    for name in ["train.csv", "eval.csv", "tensors.csv"] {
        assert_eq!(
            fs::read(out.join(name)).unwrap(),
            fs::read(folder.path().join("run").join(name)).unwrap()
        );
    }
}

#[test]
fn errors_can_be_told_apart() {
    let open = |settings| Trainer::new(settings, &Monitor::default()).err();
    assert!(matches!("flex99".parse::<Format>(), Err(Error::Usage(_))));
    assert!(matches!(cast(&[], format("float16")), Err(Error::Usage(_))));
    assert!(matches!(cast(&[f32::NAN], format("flex16+5")), Err(Error::Diverged(_))));
    assert!(matches!(Matrix::new(2, 2, vec![0.0; 3]), Err(Error::Usage(_))));
    assert!(matches!(open(settings(MLP).with("epoch", 1)), Some(Error::Usage(_))));
    assert!(matches!(open(settings(MLP).with("from", "no/such/run")), Some(Error::Io(_))));

    let mut wild = trainer(settings(MLP).with("format", "float16").with("optimizer.learning_rate", 1e6));
    let error = (0..20).find_map(|_| wild.step().err()).unwrap();
    assert!(matches!(error, Error::Diverged(_)) && error.to_string().contains("Try"), "{error}");
    assert!(matches!(wild.step(), Err(Error::Usage(_))));
}

#[test]
fn a_benchmark_counts_the_reads_of_a_step() {
    let options = BenchOptions { warmup: 2, steps: 2, by_kernel: false };
    let small = settings("model = 'mlp'\nmlp.hidden = 5\nbatch_size = 4");
    let timing = flextrain::bench(small, options, &Monitor::default()).unwrap();
    assert_eq!((timing.batch_size, timing.examples), (4, "images"));
    assert!((1..=3).contains(&timing.reads));
}

/// It trains in a process of its own, whose output and signal handlers no other test shares.
#[test]
fn the_library_prints_nothing_and_catches_no_signal() {
    const IS_CHILD: &str = "FLEXTRAIN_TEST_IS_CHILD";
    let caught_signals = || {
        let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
        let mask = status
            .lines()
            .find_map(|line| u64::from_str_radix(line.strip_prefix("SigCgt:")?.trim(), 16).ok());
        // The C library's threads use signals past the 31st.
        mask.map(|mask| mask & 0x7fff_ffff)
    };
    if std::env::var_os(IS_CHILD).is_some() {
        let before = caught_signals();
        let folder = tempfile::tempdir().unwrap();
        Run::new(settings(MLP), Some(folder.path()), Existing::Refuse, &Monitor::default())
            .unwrap()
            .train()
            .unwrap();
        assert_eq!(caught_signals(), before);
        return;
    }
    let mut child = Command::new(std::env::current_exe().unwrap());
    child.args(["--exact", "the_library_prints_nothing_and_catches_no_signal", "--nocapture"]);
    let output = child.env(IS_CHILD, "1").output().unwrap();
    let printed = String::from_utf8_lossy(&output.stdout);
    assert_eq!(String::from_utf8_lossy(&output.stderr), "");
    assert!(printed.contains("1 passed") && !printed.contains("mlp"), "{printed}");
}

/// A binding for another language moves these among threads.
const _: () = {
    const fn is_owned<T: Send + 'static>() {}
    is_owned::<(Settings, Format, Site, Stored, Multiplier, Trainer, Run, Monitor, Event, Error)>();
};

/// This links only if the library has no allocator of its own.
#[global_allocator]
static ALLOCATOR: std::alloc::System = std::alloc::System;
