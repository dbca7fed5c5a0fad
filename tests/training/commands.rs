//! What each command prints and leaves behind.

use super::*;

fn quantize(flags: &str, input: impl AsRef<[u8]>, status: i32) -> (String, String) {
    let desk = Desk::new();
    desk.write("input", input);
    let mut command = desk.command(&format!("quantize {flags}"));
    command.stdin(fs::File::open(desk.path("input")).unwrap());
    Desk::finish(command, status)
}

#[test]
fn a_run_learns_and_its_folder_repeats_it() {
    let desk = Desk::new();
    desk.run("resnet --depth 11 --set resnet.width=8 --data synthetic --batch-size 32 --max-steps 120 --eval-limit 200 --out a");
    let error: f64 = desk.column("a/eval.csv", "top1_error")[0].parse().unwrap();
    assert!(error < 0.8, "chance is 0.9, and the error is {error}");
    assert!(desk.read("a/train.csv").starts_with("step,epoch,learning_rate,loss\n1,1,0.1,"));
    assert!(desk.read("a/eval.csv").starts_with("epoch,step,train_loss,val_loss,top1_error,top5_error,"));
    assert!(desk.read("a/tensors.csv").starts_with("epoch,site,role,format,writes,overflows,"));
    assert!(
        desk.read("a/curves.svg").contains("synthetic")
            && desk.read("a/run.json").contains("\"synthetic\": true")
    );
    assert_eq!(desk.status("a"), "finished");

    desk.run("run a/config.toml --out b");
    assert_eq!(desk.results("a"), desk.results("b"));
    let [a, b] = ["a", "b"].map(|run| fs::read(desk.path(run).join("checkpoint.safetensors")).unwrap());
    assert!(a == b);
    let row = desk.read("a/eval.csv").lines().last().unwrap().to_owned();
    assert!(desk.run("eval a").ends_with(&format!("\nflex16+5,{row},finished\n")));
    for (flags, alike) in [
        ("--format float32", true),
        ("--engine candle", true),
        ("--format flex4+5 --scaling current-max", false),
    ] {
        let other: serde_json::Value =
            serde_json::from_str(&desk.run(&format!("eval a --json {flags}"))).unwrap();
        assert_eq!((other["top1_error"].as_f64().unwrap() - error).abs() < 0.02, alike, "{flags}");
    }
}

#[test]
fn checkpoints_have_pytorchs_layouts_from_either_engine() {
    let desk = Desk::new();
    for engine in ["cpu", "candle"] {
        desk.run(&format!("{ALEXNET} --max-steps 1 --engine {engine} --out {engine}"));
        let bytes = fs::read(desk.path(engine).join("checkpoint.safetensors")).unwrap();
        let file = safetensors::SafeTensors::deserialize(&bytes).unwrap();
        for (name, shape) in
            [("conv1.weight", &[4, 3, 11, 11][..]), ("fc6.weight.state", &[16, 144]), ("fc8.bias", &[10])]
        {
            let tensor = file.tensor(name).unwrap();
            assert_eq!((tensor.shape(), tensor.dtype()), (shape, safetensors::Dtype::I16));
        }
    }
}

#[test]
fn diverging_is_a_recorded_result() {
    let desk = Desk::new();
    desk.expect(
        "mlp --data synthetic --format float16 --set optimizer.learning_rate=1e6 --out run",
        3,
        "diverged: at step",
    );
    assert_eq!(desk.status("run"), "diverged");
    desk.expect("eval run --eval-limit 8", 3, "the figures of its checkpoint after step 0");
    desk.expect("eval run --set mlp.hidden=9", 2, "another network");
    assert!(desk.column("run/tensors.csv", "non_finite_writes").iter().any(|count| count != "0"));
    assert!(desk.column("run/tensors.csv", "overflows").iter().any(|count| count != "0"));
}

#[test]
fn missing_data_is_never_replaced_in_silence() {
    let desk = Desk::new();
    desk.expect("resnet", 1, "--data synthetic");
    desk.expect("resnet --data synthetic --batch-size 99999999", 2, "the limit here is");
    assert!(!desk.path("runs").exists());
}

#[test]
fn a_gan_without_weights_trains_on_and_calls_nothing_fid() {
    let desk = Desk::new();
    desk.expect(
        &format!("{WGAN} --epochs 1 --set wgan.long_critic_steps=100 --out short"),
        2,
        "the generator would not train",
    );
    desk.run(&format!("{WGAN} --max-steps 3 --out run"));
    assert_eq!(desk.column("run/train.csv", "critic_steps"), ["2", "4", "6"]);
    assert_eq!(desk.column("run/eval.csv", "fid"), ["", ""]);
    assert!(
        desk.column("run/eval.csv", "random_feature_distance")
            .iter()
            .all(|cell| cell.parse::<f64>().unwrap() > 0.0)
    );
    assert_eq!(image::image_dimensions(desk.path("run/samples/step-00000003.png")).unwrap(), (512, 512));
}

#[test]
fn eval_uses_the_weights_that_it_is_given_and_says_what_its_defaults_are() {
    let desk = Desk::new();
    desk.run(&format!("{WGAN} --max-steps 1 --no-fid --out run"));
    desk.run("eval run");
    desk.expect("eval run --inception absent.pth", 1, "absent.pth");
    let help = desk.run("eval --help");
    assert!(help.contains("[default: the run's]") && !help.contains("[default: 0]"), "{help}");
}

#[test]
fn eval_names_the_variant_only_in_the_runs_own_format() {
    let desk = Desk::new();
    desk.run("mlp --data synthetic --max-steps 1 --eval-limit 8 --set variant=mixed --out run");
    desk.expect("eval run", 0, "mlp mixed on");
    desk.expect("eval run --format float32", 0, "mlp float32 on");
}

#[test]
fn bench_prints_its_two_figures() {
    let line = "bench wgan --set wgan.width=2 --batch-size 2 --steps 1 --warmup 0 --json --kernels";
    let timing: serde_json::Value = serde_json::from_str(&Desk::new().run(line)).unwrap();
    assert!(timing["images_per_second"].as_f64().unwrap() > 0.0);
    assert!(timing["peak_rss_mib"].is_u64() || !cfg!(target_os = "linux"));
    assert!(
        timing["breakdown"]["kernels"]
            .as_array()
            .unwrap()
            .iter()
            .any(|kernel| kernel["name"] == "conv 4x4 forward")
    );
}

#[test]
fn quantize_gives_the_reference_values() {
    let expected = "step,exponent,gamma,overflow,values\n1,14,16384,0,1\n2,13,32767,1,3.9998779296875\n3,10,10240,0,10\n4,10,32768,1,-32\n";
    let utf16: Vec<u8> = "\u{feff}1\r\n5\r\n10\r\n-32768".encode_utf16().flat_map(u16::to_le_bytes).collect();
    for input in [&b"1\n5\n10\n-32768\n"[..], b"\xef\xbb\xbf1\r\n\r\n 5,\r\n10\r\n-32768", &utf16] {
        for engine in ["cpu", "candle"] {
            assert_eq!(quantize(&format!("--format flex16+5 --engine {engine}"), input, 0).0, expected);
        }
    }
}

#[test]
fn quantize_takes_every_option() {
    let cases = [
        (
            "--mantissas",
            "0.4, -0.2 -1e-9",
            "1,15,13107,0,0.399993896484375 -0.20001220703125 0,13107 -6554 0,-15",
        ),
        (
            "--format flex8+3 --set exponent_offset=2 --scaling current-max --rounding toward-zero",
            "3.99",
            "1,6,63,0,3.9375",
        ),
        ("--format half", "65520 -0 1e-8", "1,,inf,1,inf -0 0"),
        ("--format float8_e4m3fn --saturate", "500 0.3", "1,,448,1,448 0.3125"),
        ("--format float32", "1,5;0,25;3", "1,,3,0,1.5 0.25 3"),
        ("--format float32 --commas decimal", "0,25\t1,5", "1,,1.5,0,0.25 1.5"),
    ];
    for (flags, input, row) in cases {
        assert_eq!(quantize(flags, input, 0).0.lines().nth(1), Some(row));
    }
    let noisy = |seed| {
        quantize(&format!("--format e4m1 --rounding stochastic --seed {seed}"), "1.2 ".repeat(64), 0).0
    };
    assert!(noisy(1) == noisy(1) && noisy(1) != noisy(2));
    assert!(quantize("", "1\nnan", 3).1.contains("line 2"));
    assert!(quantize("", "1\n0,25", 1).1.contains("line 2 of standard input: `0,25` could be"));
}

#[test]
fn the_listing_commands_list() {
    let desk = Desk::new();
    assert!(
        desk.run("formats").lines().any(|line| line.starts_with("float8_e4m3fn") && line.contains(" 448 "))
    );
    assert!(desk.run("configs quickstart").contains("[sweep]"));
    assert!(desk.run("completions bash").contains("--batch-size"));
    assert!(
        desk.run("wgan --layers")
            .lines()
            .any(|line| line.starts_with("critic.conv1 ") && line.contains("32x32x64"))
    );
}
