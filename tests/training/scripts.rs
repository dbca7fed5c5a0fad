//! scripts/, from another working directory.
#![cfg(unix)]

use super::sweeps::SWEEP;
use super::*;

fn script(desk: &Desk, name: &str, arguments: &[&str]) -> Command {
    let mut command = desk.program(&format!("{}/scripts/{name}", env!("CARGO_MANIFEST_DIR")));
    command.args(arguments);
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
