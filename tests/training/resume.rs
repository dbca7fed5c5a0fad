//! Repeatability, and runs that are broken off.

use super::*;

#[test]
fn threads_and_resumes_change_no_byte() {
    let mixed = "--format float16 --set master_weights=true --set loss_scaling.mode=dynamic --set loss_scaling.interval=2";
    let cases = [
        format!("{RESNET} --trace stem.conv"),
        format!("{RESNET} --format float32"),
        format!("{RESNET} {mixed}"),
        format!("{RESNET} --format flex12+5 --rounding stochastic --scaling dfxp --set dfxp.interval=2"),
        format!("{RESNET} --engine candle --format float8_e5m2 --scaling delayed --saturate"),
        ALEXNET.into(),
        WGAN.into(),
    ];
    for case in cases {
        let desk = Desk::new();
        desk.run(&format!("{case} --out whole --threads 1 --epochs 2"));
        desk.run(&format!("{case} --out parts --threads 2 --max-steps 1"));
        desk.run(&format!("{case} --out parts --threads 3 --resume --epochs 1"));
        desk.run(&format!("{} --out parts --threads 2 --resume --epochs 2", case.split(' ').next().unwrap()));
        assert_eq!(desk.results("whole"), desk.results("parts"), "{case}");
        assert_eq!(desk.column("parts/eval.csv", "epoch"), ["1", "2"]);
    }
}

#[test]
fn evaluating_never_changes_training() {
    for model in [RESNET, WGAN] {
        let desk = Desk::new();
        let [rarely, often] = [100, 1].map(|steps| {
            desk.run(&format!("{model} --max-steps 5 --eval-every {steps} --out {steps}"));
            let mut results = desk.results(&steps.to_string());
            results.retain(|name, _| name != "eval.csv" && !name.ends_with(".png"));
            (results, desk.read(&format!("{steps}/eval.csv")).lines().last().unwrap().to_owned())
        });
        assert_eq!(rarely, often);
        assert_eq!([100, 1].map(|steps| desk.column(&format!("{steps}/eval.csv"), "step").len()), [1, 5]);
    }
}

#[cfg(unix)]
#[test]
fn a_run_survives_signals_and_kills() {
    let (desk, line) = (Desk::new(), format!("{RESNET} --max-steps 150 --set checkpoint_minutes=0.0003"));
    desk.run(&format!("{line} --out whole"));
    for (round, name) in ["KILL", "INT", "KILL", "TERM", "KILL", "KILL"].into_iter().enumerate() {
        let rows = fs::read_to_string(desk.path("broken/train.csv")).map_or(0, |text| text.lines().count());
        let mut child =
            desk.start_until(&format!("{line} --out broken --resume"), "broken/train.csv", rows + round);
        signal(&child, name);
        assert_eq!(child.wait().unwrap().code(), (name != "KILL").then_some(130));
        assert_eq!(desk.status("broken"), if name == "KILL" { "running" } else { "interrupted" });
    }
    desk.run(&format!("{line} --out broken --resume"));
    assert_eq!(desk.results("whole"), desk.results("broken"));
}

#[test]
fn two_processes_cannot_share_a_folder() {
    let (desk, line) = (Desk::new(), format!("{RESNET} --max-steps 1000000 --threads 1 --out run"));
    let mut first = desk.start_until(&line, "run/train.csv", 1);
    let second =
        ["--resume", "--overwrite"].map(|flag| desk.command(&format!("{line} {flag}")).output().unwrap());
    first.kill().unwrap();
    first.wait().unwrap();
    assert!(
        second
            .iter()
            .all(|output| String::from_utf8_lossy(&output.stderr).contains("another process is using run"))
    );
}

#[test]
fn refusals_name_their_cause_and_destroy_nothing() {
    let (desk, line) = (Desk::new(), format!("{RESNET} --epochs 2 --out run"));
    desk.run(&line);
    let before = (desk.results("run"), desk.read("run/config.toml"), desk.read("run/run.json"));
    desk.expect(&line, 2, "--resume");
    desk.expect(
        &format!("{line} --resume --seed 1 --format float16"),
        2,
        "format was \"flex16+5\" and is now \"float16\"\n  seed was 0",
    );
    desk.expect(&format!("{line} --resume --epochs 1"), 2, "epochs is less");

    let checkpoint = fs::read(desk.path("run/checkpoint.safetensors")).unwrap();
    let flipped = [&checkpoint[..checkpoint.len() - 1], &[!checkpoint[checkpoint.len() - 1]]].concat();
    for damaged in [&checkpoint[..checkpoint.len() / 2], &flipped, b""] {
        desk.write("run/checkpoint.safetensors", damaged);
        desk.expect(&format!("{line} --resume"), 1, "checkpoint.safetensors is damaged");
        desk.expect("eval run", 1, "checkpoint.safetensors is damaged");
    }
    fs::remove_file(desk.path("run/checkpoint.safetensors")).unwrap();
    desk.expect(&format!("{line} --resume"), 1, "without its checkpoint");
    desk.write("run/checkpoint.safetensors", checkpoint);

    let log = desk.read("run/train.csv");
    desk.write("run/train.csv", log.replace(',', ";"));
    desk.expect(&format!("{line} --resume"), 1, "train.csv was changed");
    desk.write("run/train.csv", log);
    assert_eq!(before, (desk.results("run"), desk.read("run/config.toml"), desk.read("run/run.json")));

    desk.write("run/notes.txt", "mine");
    desk.run(&format!("{line} --overwrite --seed 1"));
    assert_ne!(desk.results("run"), before.0);
    assert_eq!(desk.read("run/notes.txt"), "mine");
}

#[test]
fn a_users_own_config_is_not_replaced() {
    let (desk, mine) = (Desk::new(), "model = 'mlp' # mine\ndata = 'synthetic'");
    desk.write("config.toml", mine);
    for flag in ["", "--resume", "--overwrite"] {
        desk.expect(&format!("run config.toml --out . {flag}"), 2, "flextrain did not write");
    }
    assert_eq!(desk.read("config.toml"), mine);
}

/// A limit on the size of files stands in for a full disk.
#[cfg(unix)]
#[test]
fn a_failed_write_leaves_the_last_checkpoint() {
    let (desk, line) = (Desk::new(), format!("{RESNET} --resume"));
    desk.run(&format!("{line} --epochs 3 --out whole"));
    desk.run(&format!("{line} --epochs 1 --out run"));
    let mut cramped = desk.program("sh");
    cramped.args(["-c", &format!("ulimit -f 64; exec \"$FLEXTRAIN\" {line} --epochs 3 --out run")]);
    assert!(Desk::finish(cramped, 1).1.contains("cannot write run/"));
    assert!(
        fs::read_dir(desk.path("run")).unwrap().all(|entry| !entry
            .unwrap()
            .path()
            .to_str()
            .unwrap()
            .ends_with(".partial"))
    );
    desk.run(&format!("{line} --epochs 3 --out run"));
    assert_eq!(desk.results("whole"), desk.results("run"));
}

/// No test has the official weights, so this shows that the resumed run does not look at the cache's file.
#[test]
fn a_wgan_that_began_without_inception_goes_on_without_it() {
    let desk = Desk::new();
    let line = format!("{WGAN} --batch-size 2 --set fid.samples=2 --set fid.real_samples=2 --eval-every 1");
    desk.run(&format!("{line} --max-steps 2 --out whole"));
    desk.expect(&format!("{line} --max-steps 1 --out run"), 0, "there are no Inception weights");
    desk.write("cache/pt_inception-2015-12-05-6726825d.pth", "reading this would bring a warning");
    let said = Desk::finish(desk.command("wgan --max-steps 2 --out run --resume"), 0).1;
    assert!(said.contains("began without Inception weights") && !said.contains("pt_inception"), "{said}");
    assert_eq!(desk.results("whole"), desk.results("run"));
    assert_eq!(desk.column("run/eval.csv", "fid"), ["", ""]);
}

/// The folder was written by the first release. It must open in every later one.
#[test]
fn a_run_of_format_version_1_goes_on() {
    let desk = Desk::new();
    fs::create_dir(desk.path("run")).unwrap();
    for entry in fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/run-v1"))
        .unwrap()
        .map(Result::unwrap)
    {
        fs::copy(entry.path(), desk.path("run").join(entry.file_name())).unwrap();
    }
    let (log, recorded) =
        (desk.read("run/train.csv"), desk.column("run/eval.csv", "val_loss")[1].parse::<f64>().unwrap());
    let again: serde_json::Value = serde_json::from_str(&desk.run("eval run --json")).unwrap();
    assert!((again["val_loss"].as_f64().unwrap() - recorded).abs() < 1e-3);
    desk.expect(
        "run run/config.toml --out run --resume --epochs 2",
        0,
        "arithmetic changes here, from version 0",
    );
    assert!(desk.read("run/train.csv").starts_with(&log));
    assert_eq!(desk.column("run/eval.csv", "step"), ["4", "8"]);
    // The reader refuses a row with more cells than the old header has.
    assert_eq!(desk.column("run/tensors.csv", "epoch").last().unwrap(), "2");

    let said = Desk::finish(desk.command("run run/config.toml --out run --resume --epochs 3"), 0).1;
    assert!(!said.contains("arithmetic"), "{said}");
    assert_eq!(desk.record("run")["arithmetic_version"], 2);
    assert_eq!(
        desk.record("run")["earlier_arithmetic"],
        serde_json::json!([{ "version": 0, "last_step": 5 }])
    );
}
