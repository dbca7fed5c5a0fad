//! The `--device` flag, on a machine that need not have a GPU.

use super::Desk;

const MLP: &str =
    "mlp --set mlp.hidden=2 --data synthetic --batch-size 2 --train-limit 4 --eval-limit 2 --epochs 1";
/// No machine has this GPU, so every build refuses it.
const ABSENT: &str = "cuda:4096";

#[test]
fn every_command_that_computes_opens_its_device_before_it_writes() {
    let desk = Desk::new();
    desk.run(&format!("{MLP} --out made"));
    desk.write_matrix("a.npy", "1, 1", &[1.0]);
    let commands = [
        format!("{MLP} --out new"),
        format!("run {MLP} --out new"),
        format!("sweep {MLP} --out new"),
        format!("diagnose {MLP} --format flex8+5 --out new"),
        format!("{MLP} --out made --resume"),
        format!("narrow {MLP} --format flex8+5 --out new"),
        "eval made".into(),
        "bench mlp".into(),
        "fid a b".into(),
        "matmul a.npy a.npy --out new".into(),
        "quantize".into(),
    ];
    let before = desk.read("made/config.toml");
    for command in commands {
        desk.expect(&format!("{command} --device {ABSENT}"), 2, ABSENT);
        assert!(!desk.path("new").exists(), "{command}");
    }
    assert_eq!(desk.read("made/config.toml"), before);
    desk.run(&format!("{MLP} --layers --device {ABSENT}"));
}

#[test]
fn a_sweep_checks_all_listed_devices_before_its_first_run() {
    let desk = Desk::new();
    desk.expect(&format!("sweep {MLP} --device cpu,{ABSENT} --jobs 1 --out new"), 2, ABSENT);
    desk.expect(&format!("sweep {MLP} --device cuda,cuda:0 --out new"), 2, "cuda:0 twice");
    desk.expect(&format!("sweep {MLP} --device cpu,cuda --engine candle --out new"), 2, "only on the CPU");
    assert!(!desk.path("new").exists());
}

#[test]
fn devices_that_cannot_work_are_refused_with_the_reason() {
    let desk = Desk::new();
    let cases = [
        ("--device gpu", "did you mean `cuda`?"),
        ("--set device=GPU:1", "did you mean `cuda:1`?"),
        ("--device cuda:0,cuda:1", "one device"),
        ("--set device=cuda:0,cuda:1", "one device"),
        ("--device simulator --engine candle", "only on the CPU"),
        ("--device cuda --isa portable", "only the device `cpu` has instruction sets"),
    ];
    for (flags, reason) in cases {
        desk.expect(&format!("{MLP} --out new {flags}"), 2, reason);
    }
    assert!(!desk.path("new").exists());
}
