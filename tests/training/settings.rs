//! Settings that have no effect, the names of results, and what earlier releases stored.

use super::*;

#[test]
fn whether_a_value_is_out_of_range_does_not_depend_on_the_rounding() {
    let desk = Desk::new();
    for (format, within, beyond) in [
        ("mxfp4", "6.9", "7"),
        ("float8_e4m3fn --saturate", "464", "465"),
        ("flex8+5 --exponent 8", "127.4 -128.5", "127.5"),
    ] {
        for rounding in ["nearest", "toward-zero", "stochastic"] {
            for (values, overflow) in [(within, "0"), (beyond, "1")] {
                let flags = format!("--format {format} --rounding {rounding}");
                let rows = desk.quantize(&flags, &format!("{values}\n").repeat(20), 0);
                assert!(
                    rows.lines().skip(1).all(|row| row.split(',').nth(3) == Some(overflow)),
                    "{flags}: {rows}"
                );
            }
        }
    }
}

#[test]
fn quantize_refuses_what_does_not_reach_its_one_site() {
    let desk = Desk::new();
    for (flags, cause) in [
        ("--format mxfp4:16x16", "the rows of a tile"),
        ("--format float32 --rounding stochastic", "`rounding`"),
        ("--set roles.delta.format=float16", "`roles.delta.format`"),
        ("--set optimizer.learning_rate=0.1", "has no network"),
        ("--format mxfp4 --set products.hadamard=true", "`products.hadamard`"),
        ("--exponent 3 --set autoflex.alpha=1", "--exponent"),
        ("--seed 1", "only stochastic rounding"),
    ] {
        let said = desk.quantize(flags, "1", 2);
        assert!(said.contains(cause), "{flags}: {said}");
    }
    assert!(desk.quantize("--role norm --set roles.norm.format=ieee-e2m1", "2.6", 0).ends_with(",3\n"));
}

#[test]
fn eval_and_bench_refuse_the_settings_that_they_do_not_use() {
    let desk = Desk::new();
    desk.run("mlp --data synthetic --max-steps 1 --eval-limit 8 --format float32 --out run");
    for setting in [
        "seed=1",
        "optimizer.learning_rate=0.1",
        "roles.delta.format=float16",
        "products.weight_gradient.format=mxfp4",
    ] {
        desk.expect(&format!("eval run --set {setting}"), 2, "would have no effect");
    }
    assert!(desk.run("eval run --set roles.weight.format=flex4+5").contains("\nflex4+5-weight-on-float32,"));
    desk.expect("bench mlp --set epochs=3", 2, "`epochs` would have no effect");
}

#[test]
fn toml_that_is_too_deep_is_refused() {
    let desk = Desk::new();
    let deep = format!("{{{}a=", "a.".repeat(70)).repeat(70) + "1" + &"}".repeat(70);
    desk.write("deep.toml", format!("model = 'mlp'\nx = {deep}"));
    desk.expect("run deep.toml", 2, "levels deep");
    desk.expect(&format!("mlp --set x={deep}"), 2, "levels deep");
    desk.write("axis.toml", format!("model = 'mlp'\nsweep.'{}a' = [1]", "a.".repeat(50_000)));
    desk.expect("sweep axis.toml", 2, "unknown setting `a`");
}

/// Copies the stored run `tests/fixtures/NAME` to `folder`.
fn copy_fixture(desk: &Desk, name: &str, folder: &str) {
    fs::create_dir_all(desk.path(folder)).unwrap();
    for file in
        fs::read_dir(format!("{}/tests/fixtures/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap().flatten()
    {
        fs::copy(file.path(), desk.path(folder).join(file.file_name())).unwrap();
    }
}

#[test]
fn a_run_with_settings_of_version_2_evaluates_repeats_resumes_and_plots() {
    let desk = Desk::new();
    copy_fixture(&desk, "run-settings-v2", "old");
    assert!(desk.read("old/config.toml").contains("\nversion = 2\n"));
    assert!(desk.run("eval old").contains(&desk.column("old/eval.csv", "val_loss")[0]));
    assert!(desk.run("plot old --out plots").contains("flex16+5"));
    desk.run("run old/config.toml --max-steps 4 --out whole");
    desk.expect("run old/config.toml --max-steps 4 --out old --resume", 0, "resuming after step 2");
    assert_eq!(desk.read("old/train.csv"), desk.read("whole/train.csv"));
}

/// The stored run's format is a bare `e4m3` with float16 deltas, and its `dfxp.interval` has no effect.
#[test]
fn a_run_that_stored_a_bare_e4m3_evaluates_repeats_and_resumes_where_it_lies() {
    const FLAGS: &str = "--data synthetic --batch-size 4 --train-limit 8 --eval-limit 8 --set mlp.hidden=2 \
                         --format ieee-e4m3 --set roles.delta.format=float16 --set dfxp.interval=3";
    let desk = Desk::new();
    copy_fixture(&desk, "run-v1-e4m3", "old");
    let loss = &desk.column("old/eval.csv", "val_loss")[0];
    let row = desk.run("eval old");
    assert!(row.contains("\nfloat16-delta-on-ieee-e4m3,") && row.contains(loss), "{row}");
    desk.run("run old/config.toml --max-steps 4 --out whole");
    assert_eq!(&desk.column("whole/eval.csv", "val_loss")[0], loss);

    for (command, folder) in [("mlp --resume", "runs/mlp_e4m3_seed0"), ("sweep mlp", "runs/mlp/e4m3_seed0")] {
        copy_fixture(&desk, "run-v1-e4m3", folder);
        desk.expect(&format!("{command} {FLAGS} --max-steps 4"), 0, "resuming after step 2");
        assert_eq!(desk.read(&format!("{folder}/train.csv")), desk.read("whole/train.csv"));
    }
    desk.write("edited.toml", desk.read("whole/config.toml").replace("ieee-", ""));
    desk.expect("run edited.toml", 2, "float8_e4m3fn");
    assert!(desk.run("plot old --out plots").contains("ieee-e4m3"));
}

#[test]
fn set_may_not_contradict_a_keys_own_flag() {
    let desk = Desk::new();
    desk.expect(
        "mlp --layers --lr 0.1 --set optimizer.learning-rate=0.2",
        2,
        "`optimizer.learning_rate` gets one",
    );
    desk.expect("quantize --set format=float16 --format bfloat16", 2, "`format` gets one");
    desk.expect("gpt --layers --weights a --set gpt.weights=b", 2, "`gpt.weights` gets one");
    desk.run("mlp --layers --seed 3 --set seed=3");
}
