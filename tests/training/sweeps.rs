use super::*;

pub const SWEEP: &str = "model = 'mlp'\ndata = 'synthetic'\nmax_steps = 6\neval_limit = 20\nmlp.hidden = 8\n\
                     [sweep]\nformat = ['float32', 'flex16+5']\nseed = [0, 1]\n";

#[test]
fn shards_and_jobs_give_the_same_runs_and_a_second_pass_skips_them() {
    let desk = Desk::new();
    desk.write("grid.toml", SWEEP);
    assert_eq!(
        desk.run("sweep grid.toml --dry-run --shard 2/2"),
        "runs/grid/flex16+5_seed0\tstart\nruns/grid/flex16+5_seed1\tstart\n"
    );
    assert!(!desk.path("runs").exists());
    assert!(desk.run("sweep grid.toml --jobs 2 --out whole").contains('±'));
    for shard in 1..=3 {
        desk.run(&format!("sweep grid.toml --shard {shard}/3 --out shards"));
    }
    assert_eq!(desk.read("whole/summary.csv"), desk.read("shards/summary.csv"));
    assert_eq!(desk.results("whole/flex16+5_seed1"), desk.results("shards/flex16+5_seed1"));
    assert!(desk.read("whole/report.html").contains("flex16+5"));

    let record = desk.read("whole/float32_seed0/run.json");
    desk.expect("sweep grid.toml --out whole", 0, "already finished");
    desk.expect("sweep grid.toml --out whole --batch-size 7", 2, "batch_size was 128");
    assert_eq!(desk.read("whole/float32_seed0/run.json"), record);
    desk.expect("sweep grid.toml --out whole --max-steps 8", 0, "resuming after step 6");
}

#[test]
fn runs_that_fail_or_diverge_are_recorded_and_the_rest_go_on() {
    let desk = Desk::new();
    let variants = "[sweep.variants]\nlost = { data = 'nowhere' }\nwild = { format = 'float16', optimizer.learning_rate = 1e6 }\nplain = {}";
    desk.write("grid.toml", format!("{SWEEP}{variants}"));
    desk.expect("sweep grid.toml --format float16", 2, "the variant `wild`");
    desk.expect("sweep grid.toml --batch-size 2000000000 --dry-run", 2, "the limit here is");
    desk.expect("sweep grid.toml --seed 0 --out sweep", 1, "2 of 5 runs failed");
    let mut statuses = desk.column("sweep/summary.csv", "status");
    statuses.sort();
    assert_eq!(statuses, ["diverged", "failed", "failed", "finished", "finished"]);
    desk.write("grid.toml", desk.read("grid.toml").replace("nowhere", "synthetic"));
    desk.run("sweep grid.toml --seed 0 --out sweep");
    assert_eq!(desk.status("sweep/lost_float32_seed0"), "finished");
}

#[test]
fn a_cause_that_fails_every_run_is_given_first_and_last() {
    let desk = Desk::new();
    desk.write("grid.toml", SWEEP);
    let said = Desk::finish(desk.command("sweep grid.toml --data nowhere"), 1).1;
    assert_eq!(said.matches("failed: the same cause").count(), 3, "{said}");
    assert!(said.split_once("4 of 4 runs failed").unwrap().1.contains("nowhere"), "{said}");
    assert_eq!(desk.column("runs/grid/summary.csv", "status"), ["failed"; 4]);
}

#[test]
fn configs_are_read_as_people_save_them() {
    let desk = Desk::new();
    let windows = format!("\u{feff}\r\n{}", SWEEP.replace("float32", "FP32").replace('\n', "\r\n\r\n"));
    desk.write("plain.toml", SWEEP);
    desk.write("marked.toml", &windows);
    desk.write("wide.toml", Vec::from_iter(windows.encode_utf16().flat_map(u16::to_le_bytes)));
    let [plain, marked, wide] =
        ["plain", "marked", "wide"].map(|name| desk.run(&format!("sweep {name}.toml --dry-run --out x")));
    assert!(plain == marked && plain == wide);
    desk.write("comma.toml", "model = 'mlp'\noptimizer.learning_rate = 0,1");
    desk.expect("run comma.toml", 2, "a point in decimal numbers");
    desk.expect("sweep quikstart", 2, "did you mean `quickstart`");
}
