//! The same bytes on every instruction set, `selftest`, and the dump of a step.

use std::collections::BTreeSet;
use std::io::Write;

use safetensors::{Dtype, SafeTensors};

use super::*;

/// The instruction sets that this processor has. The others are named on standard error.
#[allow(clippy::explicit_write, reason = "the test harness would hide what `eprintln!` writes")]
fn instruction_sets(desk: &Desk) -> Vec<&'static str> {
    let is_present = |isa: &&str| {
        let line = format!("bench mlp --batch-size 2 --steps 1 --isa {isa}");
        let output = desk.command(&line).output().unwrap();
        let present = output.status.success();
        if !present {
            let said = String::from_utf8_lossy(&output.stderr);
            let refusal = format!("error: this processor lacks {isa}:");
            assert!(output.status.code() == Some(2) && said.starts_with(&refusal), "{line}: {said}");
            writeln!(std::io::stderr(), "whole runs skipped on {isa}: this processor lacks it").unwrap();
        }
        present
    };
    ["avx512", "avx2", "neon", "portable"].into_iter().filter(is_present).collect()
}

#[test]
fn a_run_has_the_same_bytes_on_every_instruction_set_and_may_move_between_them() {
    let overflowing = "--format float16 --set loss_scaling.mode=dynamic --set loss_scaling.scale=1e5";
    let cases = [
        format!("{RESNET} --trace stem.*"),
        format!("{RESNET} {overflowing}"),
        format!("{ALEXNET} --format flex12+5 --rounding stochastic"),
        format!("{WGAN} --format float32 --no-fid"),
    ];
    let sets = instruction_sets(&Desk::new());
    assert!(sets.contains(&"portable"));
    for case in cases {
        let desk = Desk::new();
        desk.run(&format!("{case} --max-steps 4 --out best"));
        for (moves, isa) in sets.iter().rev().enumerate() {
            desk.run(&format!("{case} --max-steps 4 --isa {isa} --out {isa}"));
            assert_eq!(desk.results(isa), desk.results("best"), "{case} on {isa}");
            desk.run(&format!("{case} --max-steps {} --isa {isa} --out moved --resume", moves + 1));
        }
        desk.run(&format!("{case} --max-steps 4 --out moved --resume"));
        assert_eq!(desk.results("moved"), desk.results("best"), "{case}");
        assert_eq!(desk.record("moved")["arithmetic_version"], 2);
        assert!(desk.record("moved").get("earlier_arithmetic").is_none());
    }
}

#[test]
fn selftest_passes_says_what_it_skipped_and_writes_nothing() {
    let desk = Desk::new();
    let printed = desk.run("selftest");
    let lacking = if cfg!(target_arch = "aarch64") { "avx2" } else { "neon" };
    assert!(printed.contains(&format!("{lacking}: skipped")) && printed.ends_with("passed\n"), "{printed}");
    assert!(printed.contains(": 77 of 77 cases"), "{printed}");
    desk.expect(&format!("selftest --isa {lacking}"), 2, "this processor lacks");
    assert_eq!(fs::read_dir(desk.path("")).unwrap().count(), 0);
}

struct Dump(Vec<u8>);

impl Dump {
    fn read(desk: &Desk, name: &str) -> Self {
        Self(fs::read(desk.path(name)).unwrap())
    }

    fn names(&self) -> BTreeSet<String> {
        SafeTensors::deserialize(&self.0).unwrap().names().into_iter().map(String::from).collect()
    }

    /// A flex tensor's mantissas and its shape.
    fn mantissas(&self, name: &str) -> (Vec<i64>, Vec<usize>) {
        let tensors = SafeTensors::deserialize(&self.0).unwrap();
        let tensor = tensors.tensor(name).unwrap();
        assert_eq!(tensor.dtype(), Dtype::I16);
        let mantissas = tensor.data().as_chunks().0.iter().map(|&bytes| i16::from_le_bytes(bytes).into());
        (mantissas.collect(), tensor.shape().to_vec())
    }

    fn shift(&self, name: &str) -> i32 {
        let metadata = SafeTensors::read_metadata(&self.0).unwrap().1;
        let readings: serde_json::Value =
            serde_json::from_str(&metadata.metadata().as_ref().unwrap()["tensors"]).unwrap();
        readings[name]["shift"].as_i64().unwrap() as i32
    }
}

#[test]
fn a_layers_output_follows_from_the_dump_mantissa_for_mantissa() {
    let desk = Desk::new();
    desk.run(&format!("{RESNET} --max-steps 3 --dump-step 2 --out run"));
    let dump = Dump::read(&desk, "run/dump-2.safetensors");
    let names =
        ["bn2.output", "conv2.weight.before", "conv2.output"].map(|name| format!("stage2.block1.{name}"));
    let [(x, x_shape), (weight, weight_shape), (output, _)] =
        names.each_ref().map(|name| dump.mantissas(name));
    let [x_shift, weight_shift, output_shift] = names.each_ref().map(|name| dump.shift(name));
    assert_eq!((x_shape, weight_shape), (vec![16, 8, 16, 16], vec![8, 8, 3, 3]));

    let expected = |position: usize| {
        let [image, channel, row, column] =
            [position / 2048, position / 256 % 8, position / 16 % 16, position % 16];
        let mut sum = 0;
        for tap in 0..8 * 9 {
            let [input, y, z] =
                [tap / 9, (row + tap / 3 % 3).wrapping_sub(1), (column + tap % 3).wrapping_sub(1)];
            if y < 16 && z < 16 {
                sum += x[((image * 8 + input) * 16 + y) * 16 + z] * weight[channel * 72 + tap];
            }
        }
        let steps = sum as f32 * 2f32.powi(x_shift + weight_shift - output_shift);
        steps.round_ties_even().clamp(-32768.0, 32767.0) as i64
    };
    assert!(output.iter().any(|&mantissa| mantissa != 0));
    assert!(output == Vec::from_iter((0..output.len()).map(expected)));
}

#[test]
fn a_dump_holds_every_site_and_changes_no_result() {
    for model in [RESNET, ALEXNET, WGAN] {
        let desk = Desk::new();
        desk.run(&format!("{model} --max-steps 3 --out plain"));
        desk.run(&format!("{model} --max-steps 3 --out dumped --dump-step 2"));
        assert_eq!(desk.results("dumped"), desk.results("plain"));

        let dump = Dump::read(&desk, "dumped/dump-2.safetensors");
        let mut written = dump.names();
        written.retain(|name| !name.ends_with(".before") && !name.ends_with(".earlier"));
        assert_eq!(written, BTreeSet::from_iter(desk.column("plain/tensors.csv", "site")));
    }
}

#[test]
fn a_dump_lies_between_two_checkpoints_and_may_be_asked_for_on_a_resume() {
    let desk = Desk::new();
    desk.run(&format!("{RESNET} --max-steps 1 --out run"));
    let first = Dump::read(&desk, "run/checkpoint.safetensors");
    desk.run("resnet --out run --resume --max-steps 2 --dump-step 2");
    let second = Dump::read(&desk, "run/checkpoint.safetensors");
    let dump = Dump::read(&desk, "run/dump-2.safetensors");
    for name in first.names() {
        let before = format!("{name}.before");
        assert_eq!(
            (dump.mantissas(&before), dump.shift(&before)),
            (first.mantissas(&name), first.shift(&name))
        );
        assert_eq!(
            (dump.mantissas(&name), dump.shift(&name)),
            (second.mantissas(&name), second.shift(&name))
        );
    }

    desk.expect("resnet --out run --resume --dump-step 1", 2, "step 1 is over");
    desk.expect(&format!("{RESNET} --epochs 1 --out run --overwrite --dump-step 5"), 2, "ends before step 5");
    desk.run(&format!("{RESNET} --max-steps 1 --out run --overwrite"));
    assert!(!desk.path("run/dump-2.safetensors").exists());
    desk.expect(&format!("{RESNET} --dump-step 0"), 2, "`log.dump_step` is 0");
}

#[test]
fn an_infinite_running_square_ends_the_run_and_its_step_is_dumped() {
    let desk = Desk::new();
    let rmsprop = "--set optimizer.method=rmsprop --set optimizer.momentum=0 --set optimizer.rho=0.9 --set optimizer.epsilon=1e-8";
    let line = format!(
        "mlp --data synthetic --max-steps 3 --format float32 {rmsprop} --set input.divisor=1 \
         --set roles.state.format=e3m4 --dump-step 1 --out run"
    );
    desk.expect(&line, 3, ".weight.state is not finite");
    assert_eq!(desk.status("run"), "diverged");
    assert!(Dump::read(&desk, "run/dump-1.safetensors").names().contains("fc2.weight.state"));
}
