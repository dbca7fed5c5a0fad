//! scripts/, from another working directory.
#![cfg(unix)]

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

#[test]
fn a_slurm_task_takes_its_shard() {
    let desk = Desk::new();
    desk.write("grid.toml", SWEEP);
    let mut task = script(&desk, "sweep.sbatch", &["grid.toml"]);
    task.envs([("SLURM_ARRAY_TASK_ID", "2"), ("SLURM_ARRAY_TASK_MIN", "0"), ("SLURM_ARRAY_TASK_MAX", "3")]);
    Desk::finish(task, 0);
    assert_eq!(desk.column("runs/grid/summary.csv", "seed"), ["1"]);
}

#[test]
fn an_experiment_is_kept_once_whole_and_without_its_checkpoints() {
    let desk = Desk::new();
    fs::create_dir_all(desk.path("kept/grid/stale")).unwrap();
    desk.write("kept/grid.toml", SWEEP);
    let reproduce = |runs: &str, arguments: &[&str], status| {
        let mut command = script(&desk, "reproduce.sh", arguments);
        command.envs([("RESULTS", "kept"), ("RUNS", runs)]);
        Desk::finish(command, status).1
    };
    assert!(reproduce("runs", &["absent"], 2).contains("no experiment"));
    assert!(reproduce("kept", &["grid"], 2).contains("RUNS"));
    reproduce("runs", &["grid", "--shard", "1/4"], 0);
    assert!(desk.path("kept/grid/stale").exists(), "part of a sweep replaces nothing");

    reproduce("runs", &["grid"], 0);
    assert!(!desk.path("kept/grid/stale").exists());
    for file in ["summary.csv", "float32_seed1/eval.csv", "float32_seed1/tensors.csv"] {
        assert_eq!(desk.read(&format!("kept/grid/{file}")), desk.read(&format!("runs/grid/{file}")));
    }
    assert_eq!(desk.column("kept/grid/float32_seed1/eval-in-flex16+5.csv", "format"), ["flex16+5"]);
    assert!(desk.path("runs/grid/float32_seed1/checkpoint.safetensors").exists());
    assert!(!desk.path("kept/grid/float32_seed1/checkpoint.safetensors").exists());
}
