//! scripts/, from another working directory.
#![cfg(unix)]

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use super::sweeps::SWEEP;
use super::*;

fn script(desk: &Desk, name: &str, arguments: &[&str]) -> Command {
    let mut command = desk.program(&format!("{}/scripts/{name}", env!("CARGO_MANIFEST_DIR")));
    command.args(arguments).env_remove("RUNS").env_remove("RESULTS");
    command
}

#[test]
fn configs_are_batch_run_past_a_bad_one_and_plotted() {
    let desk = Desk::new();
    desk.write("my grid.toml", SWEEP);
    Desk::finish(script(&desk, "run-configs.sh", &["absent.toml", "my grid.toml", "--", "--seed", "5"]), 1);
    assert_eq!(desk.status("runs/my grid/float32_seed5"), "finished");
    fs::remove_file(desk.path("runs/my grid/report.html")).unwrap();
    Desk::finish(script(&desk, "plot-all.sh", &[]), 0);
    assert!(desk.read("runs/my grid/report.html").contains("float32"));
}

/// The script as Slurm starts it for task `task` of `--array=FIRST-LAST`.
fn slurm_task(desk: &Desk, job: u32, task: u32, array: RangeInclusive<u32>, flags: &str) -> Command {
    let mut command = script(desk, "sweep.sbatch", &["grid.toml"]);
    command.args(flags.split_whitespace());
    for (name, value) in [
        ("JOB_ID", job),
        ("TASK_ID", task),
        ("TASK_MIN", *array.start()),
        ("TASK_MAX", *array.end()),
        ("TASK_COUNT", array.end() - array.start() + 1),
        ("TASK_STEP", 1),
    ] {
        command.env(format!("SLURM_ARRAY_{name}"), value.to_string());
    }
    command
}

#[test]
fn a_slurm_task_takes_its_shard_also_when_it_is_redone_alone() {
    let desk = Desk::new();
    desk.write("grid.toml", SWEEP);
    let listing = |task, array, flags: &str| {
        Desk::finish(slurm_task(&desk, 8, task, array, &format!("--dry-run {flags}")), 0).0
    };
    let refusal = Desk::finish(slurm_task(&desk, 7, 2, 2..=2, ""), 2).1;
    assert!(refusal.contains("--shard I/N"), "{refusal}");
    assert_eq!(listing(2, 2..=2, "--shard 2/4"), "runs/grid/flex16+5_seed0\tstart\n");
    assert!(!desk.path("runs").exists());

    Desk::finish(slurm_task(&desk, 7, 2, 0..=3, ""), 0);
    assert_eq!(desk.column("runs/grid/summary.csv", "seed"), ["1"]);
    assert_eq!(listing(2, 2..=2, ""), "runs/grid/float32_seed1\tskip (finished)\n");
    assert_eq!(listing(0, 0..=0, ""), "runs/grid/float32_seed0\tstart\n");
    assert_eq!(listing(3, 2..=3, ""), "runs/grid/flex16+5_seed1\tstart\n");
    // An array that is no part of the recorded one divides the sweep anew.
    assert_eq!(listing(2, 1..=8, ""), "runs/grid/flex16+5_seed0\tstart\n");
}

#[test]
fn a_requeued_task_overwrites_each_run_once() {
    let desk = Desk::new();
    desk.write("grid.toml", SWEEP);
    desk.run("sweep grid.toml --seed 0 --max-steps 1 --batch-size 2");
    fs::create_dir(desk.path("bin")).unwrap();
    std::os::unix::fs::symlink("/bin/echo", desk.path("bin/scontrol")).unwrap();
    let path = format!("{}:{}", desk.path("bin").display(), std::env::var("PATH").unwrap());

    let flags = "--seed 0 --max-steps 1000000 --batch-size 4 --overwrite";
    let mut task = slurm_task(&desk, 7, 1, 1..=1, flags);
    let child = task.env("PATH", path).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    desk.wait_for_rows("runs/grid/float32_seed0/train.csv", 2);
    signal(&child, "USR1");
    let output = child.wait_with_output().unwrap();
    assert_eq!(output.status.code(), Some(130));
    assert_eq!(output.stdout, b"requeue 7_1\n");

    // The second run is still the old one, which the requeued task has yet to replace.
    let steps = desk.record("runs/grid/float32_seed0")["step"].as_u64().unwrap();
    let flags = format!("{flags} --max-steps {}", steps + 1);
    let listing = |job| Desk::finish(slurm_task(&desk, job, 1, 1..=1, &format!("{flags} --dry-run")), 0).0;
    assert_eq!(listing(7), "runs/grid/float32_seed0\tresume\nruns/grid/flex16+5_seed0\tstart\n");
    let said = Desk::finish(slurm_task(&desk, 7, 1, 1..=1, &flags), 0).1;
    assert!(said.contains(&format!("float32_seed0: resuming after step {steps}\n")), "{said}");
    assert!(desk.read("runs/grid/flex16+5_seed0/config.toml").contains("batch_size = 4\n"));
    assert_eq!(listing(7).matches("skip (finished)").count(), 2);
    assert_eq!(listing(8).matches("start").count(), 2);
}

#[test]
fn a_requeued_run_goes_on_instead_of_overwriting_again() {
    use std::os::unix::fs::{PermissionsExt, symlink};

    let desk = Desk::new();
    fs::create_dir(desk.path("bin")).unwrap();
    symlink("/bin/echo", desk.path("bin/scontrol")).unwrap();
    desk.write("bin/srun", "#!/bin/sh\nshift 2\nexec \"$@\"\n");
    fs::set_permissions(desk.path("bin/srun"), fs::Permissions::from_mode(0o755)).unwrap();
    let job = |restarts: &str, steps: u64| {
        let line = format!("{RESNET} --epochs 100000 --max-steps {steps} --out run --overwrite");
        let mut command = script(&desk, "run.sbatch", &Vec::from_iter(line.split_whitespace()));
        command.env("PATH", format!("{}:{}", desk.path("bin").display(), std::env::var("PATH").unwrap()));
        command.envs([("SLURM_JOB_ID", "7"), ("SLURM_RESTART_COUNT", restarts)]);
        command
    };
    let child = job("0", 1_000_000).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    desk.wait_for_rows("run/train.csv", 2);
    signal(&child, "USR1");
    let output = child.wait_with_output().unwrap();
    assert_eq!((output.status.code(), &output.stdout[..]), (Some(130), &b"requeue 7\n"[..]));

    let steps = desk.record("run")["step"].as_u64().unwrap();
    let said = Desk::finish(job("1", steps + 1), 0).1;
    assert!(said.contains(&format!("resuming after step {steps}\n")), "{said}");
}

/// A desk whose results folder, `kept`, holds the config of one experiment.
fn desk_with_experiment(name: &str, config: &str) -> Desk {
    let desk = Desk::new();
    fs::create_dir(desk.path("kept")).unwrap();
    desk.write(&format!("kept/{name}.toml"), config);
    desk
}

/// reproduce.sh, with its results in the folder `kept`.
fn reproduction(desk: &Desk, runs: &str, arguments: &[&str]) -> Command {
    let mut command = script(desk, "reproduce.sh", arguments);
    command.envs([("RESULTS", "kept"), ("RUNS", runs)]);
    command
}

#[test]
fn an_experiment_is_kept_once_whole_and_without_its_checkpoints() {
    let desk = desk_with_experiment("grid", SWEEP);
    fs::create_dir_all(desk.path("kept/grid/stale")).unwrap();
    let reproduce =
        |runs, arguments: &[&str], status| Desk::finish(reproduction(&desk, runs, arguments), status).1;
    assert!(reproduce("runs", &["absent"], 2).contains("no experiment"));
    assert!(reproduce("kept", &["grid"], 2).contains("RUNS"));
    reproduce("runs", &["grid", "--shard", "1/4"], 0);
    assert!(desk.path("kept/grid/stale").exists(), "part of a sweep replaces nothing");

    desk.write("kept/grid/notes.txt", "mine");
    assert!(reproduce("runs", &["grid"], 2).contains("notes.txt"));
    fs::remove_file(desk.path("kept/grid/notes.txt")).unwrap();
    reproduce("runs", &["grid"], 0);
    assert!(!desk.path("kept/grid/stale").exists());
    for file in ["summary.csv", "float32_seed1/eval.csv", "float32_seed1/tensors.csv"] {
        assert_eq!(desk.read(&format!("kept/grid/{file}")), desk.read(&format!("runs/grid/{file}")));
    }
    assert_eq!(desk.column("kept/grid/float32_seed1/eval-in-flex16+5.csv", "format"), ["flex16+5"]);
    assert!(desk.path("runs/grid/float32_seed1/checkpoint.safetensors").exists());
    assert!(!desk.path("kept/grid/float32_seed1/checkpoint.safetensors").exists());

    let rows = || BTreeSet::from_iter(desk.read("kept/grid/summary.csv").lines().map(str::to_owned));
    let (rows_before, log_before) = (rows(), desk.read("kept/grid/float32_seed1/eval.csv"));
    reproduce("elsewhere", &["grid", "--seed", "0"], 0);
    assert_eq!((rows(), desk.read("kept/grid/float32_seed1/eval.csv")), (rows_before, log_before));
}

#[test]
fn an_unfinished_experiment_is_kept_thinned_and_with_the_figures_that_its_page_shows() {
    let desk = desk_with_experiment("grid", SWEEP);
    let reproduce =
        |arguments: &[&str], status| Desk::finish(reproduction(&desk, "runs", arguments), status).1;
    assert!(reproduce(&["grid", "--keep-only"], 2).contains("no run to keep"));
    reproduce(&["grid", "--shard", "1/4"], 0);
    let rows = String::from_iter((1..=1201).map(|step| format!("{step},1,0.1,2.5\n")));
    desk.write("runs/grid/float32_seed0/train.csv", format!("step,epoch,learning_rate,loss\n{rows}"));
    desk.write("kept/README.md", "[The loss](grid/mlp-loss.svg)");

    reproduce(&["grid", "--keep-only"], 0);
    let steps = (1..=10).chain((12..=1200).step_by(3)).chain([1201]).map(|step| step.to_string());
    assert_eq!(desk.column("kept/grid/float32_seed0/train.csv", "step"), Vec::from_iter(steps));
    assert!(desk.path("kept/grid/mlp-loss.svg").exists());
    assert!(!desk.path("kept/grid/mlp-zeros.svg").exists());
}

#[test]
fn an_interrupted_run_is_kept_without_the_path_to_its_folder() {
    let desk = desk_with_experiment("grid", SWEEP);
    let runs = desk.path("runs").display().to_string();
    let line = format!("sweep kept/grid.toml --max-steps 1000000 --batch-size 4 --out {runs}/grid");
    let mut child = desk.start_until(&line, "runs/grid/float32_seed0/train.csv", 2);
    signal(&child, "TERM");
    assert_eq!(child.wait().unwrap().code(), Some(130));

    Desk::finish(reproduction(&desk, &runs, &["grid", "--keep-only"]), 0);
    let record = desk.record("kept/grid/float32_seed0");
    let message = record["message"].as_str().unwrap();
    assert!(message.starts_with("interrupted: float32_seed0 has a checkpoint"), "{message}");
    assert!(!message.contains("--resume"), "a sweep goes on without the flag: {message}");
}

#[test]
fn long_statistics_keep_their_ends_and_the_epochs_of_kept_checkpoints() {
    let desk = desk_with_experiment("grid", &format!("keep_checkpoints = [81, 123]\n{SWEEP}"));
    Desk::finish(reproduction(&desk, "runs", &["grid", "--shard", "1/4"]), 0);

    // The epochs begin at 12, as those of a branch may.
    let statistics = desk.read("runs/grid/float32_seed0/tensors.csv");
    let mut lines = statistics.lines();
    let header = lines.next().unwrap();
    let (_, cells) = lines.next().unwrap().split_once(',').unwrap();
    let rows = String::from_iter((12..=9000).map(|epoch| format!("{epoch},{cells}\n")));
    desk.write("runs/grid/float32_seed0/tensors.csv", format!("{header}\n{rows}"));

    Desk::finish(reproduction(&desk, "runs", &["grid", "--keep-only"]), 0);
    assert_eq!(desk.column("kept/grid/float32_seed0/tensors.csv", "epoch"), ["12", "81", "123", "9000"]);
}

#[test]
fn histograms_are_kept_only_where_the_page_links_them_or_their_figure() {
    let desk = desk_with_experiment("grid", SWEEP);
    desk.run("sweep kept/grid.toml --seed 0");
    let kept_with = |link: &str| {
        desk.write("kept/README.md", format!("[See]({link})"));
        Desk::finish(reproduction(&desk, "runs", &["grid", "--keep-only"]), 0);
        ["float32", "flex16+5"]
            .map(|format| desk.path(&format!("kept/grid/{format}_seed0/histograms.csv")).exists())
    };
    assert_eq!(kept_with("other/mlp-histograms-float32.svg"), [false, false]);
    assert_eq!(kept_with("grid/flex16+5_seed0/histograms.csv"), [false, true]);
    assert_eq!(kept_with("grid/mlp-histograms-float32.svg"), [true, true]);
    assert!(desk.path("kept/grid/mlp-histograms-float32.svg").exists());
}

#[test]
fn an_experiment_named_for_a_diagnosis_is_diagnosed() {
    let desk = desk_with_experiment("diagnose-mlp", SWEEP);
    Desk::finish(reproduction(&desk, "runs", &["diagnose-mlp", "--format", "flex16+5", "--seed", "0"]), 0);
    assert_eq!(desk.read("kept/diagnose-mlp/diagnosis.csv"), desk.read("runs/diagnose-mlp/diagnosis.csv"));
    assert!(desk.path("kept/diagnose-mlp/stochastic-rounding_seed0/eval.csv").exists());
}

#[test]
fn of_a_search_only_the_findings_are_kept() {
    let config = "model = 'mlp'\ndata = 'synthetic'\nmlp.hidden = 16\nbatch_size = 8\ntrain_limit = 64\neval_limit = 64\n\
                  eval_split = 'train'\nmax_steps = 24\nformat = 'flex8+5'\noptimizer.learning_rate = 0.01";
    let desk = desk_with_experiment("narrow-mlp", config);
    for _ in 0..2 {
        Desk::finish(
            reproduction(&desk, "runs", &["narrow-mlp", "--search", "weight", "--tolerance", "10"]),
            0,
        );
    }
    assert_eq!(desk.read("kept/narrow-mlp/narrow.csv"), desk.read("runs/narrow-mlp/narrow.csv"));
    assert_eq!(fs::read_dir(desk.path("kept/narrow-mlp")).unwrap().count(), 3);
}

#[test]
fn a_branch_is_kept_without_the_path_to_its_parent() {
    let desk = desk_with_experiment("grid", SWEEP);
    desk.run("sweep kept/grid.toml --seed 0 --max-steps 1 --out parent");
    let flags = ["grid", "--seed", "0", "--from", "parent/float32_seed0/checkpoint.safetensors"];
    Desk::finish(reproduction(&desk, "runs", &flags), 0);
    let config = desk.read("kept/grid/flex16+5_seed0/config.toml");
    assert!(config.contains("from = \"checkpoint.safetensors\"\n"), "{config}");
}

#[test]
fn a_network_is_scored_in_each_format_or_in_none() {
    let desk = Desk::new();
    desk.write("grid.toml", SWEEP);
    Desk::finish(script(&desk, "run-configs.sh", &["grid.toml", "--", "--shard", "1/4"]), 0);
    let evaluate = |formats: &str, status| {
        let mut command = script(&desk, "evaluate-pretrained.sh", &["net", "runs/grid/float32_seed0"]);
        command.envs([("RESULTS", "."), ("FORMATS", formats)]);
        Desk::finish(command, status);
        desk.column("pretrained-net.csv", "format")
    };
    assert_eq!(evaluate("float16 flex12+5", 0), ["float16", "flex12+5"]);
    assert_eq!(evaluate("no-such-format float32", 2), ["float16", "flex12+5"]);
}
