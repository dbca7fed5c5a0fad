//! Runs whose operands are cast, or whose sums go through an accumulator.

use super::*;

const GPT: &str = "gpt --data synthetic --set gpt.blocks=1 --set gpt.width=32 --set gpt.heads=2 --set gpt.context=20 \
                   --set gpt.sample_tokens=0 --batch-size 4 --eval-limit 4";

/// The words of the line that `--layers` prints for a site or an operand.
fn listed(table: &str, name: &str) -> String {
    let line = table
        .lines()
        .find(|line| line.starts_with(&format!("{name} ")))
        .unwrap_or_else(|| panic!("{name}: {table}"));
    Vec::from_iter(line.split_whitespace().skip(1)).join(" ")
}

#[test]
fn layers_shows_what_a_preset_resolves_to() {
    let desk = Desk::new();
    let table = desk.run(&format!("{GPT} --preset nvfp4 --layers"));
    for (name, expected) in [
        ("block1.mlp.up.output", "activation bfloat16 nearest none"),
        ("block1.mlp.up.weight.gradient", "gradient float32 nearest none"),
        ("block1.attention.qkv.forward.input", "nvfp4 nearest block-max no auto"),
        ("block1.mlp.up.input_gradient.weight", "nvfp4:16x16 nearest block-max no auto"),
        ("block1.mlp.up.weight_gradient.delta", "nvfp4 stochastic block-max yes auto"),
        ("block1.attention.scores.forward.input", "bfloat16 - not cast no auto"),
        ("head.linear.weight_gradient.delta", "bfloat16 nearest none no auto"),
    ] {
        assert_eq!(listed(&table, name), expected, "{name}");
    }
    let table = desk.run(&format!("{RESNET} --preset fp8-delayed --accumulator h100 --layers"));
    assert_eq!(listed(&table, "stem.conv.forward.input"), "bfloat16 nearest none no h100");
    assert_eq!(
        listed(&table, "stage1.block1.conv2.input_gradient.delta"),
        "float8_e5m2 nearest delayed, saturating no h100"
    );
}

#[test]
fn any_setting_beats_a_preset_and_a_narrower_rule_a_wider() {
    let desk = Desk::new();
    for (flags, name, expected) in [
        (
            "--preset nvfp4 --product-format mxfp4",
            "block1.mlp.up.forward.weight",
            "mxfp4 nearest floor no auto",
        ),
        (
            "--preset nvfp4 --rounding nearest",
            "block1.mlp.up.input_gradient.delta",
            "nvfp4 nearest block-max no auto",
        ),
        ("--preset mxfp8 --format float16", "block1.mlp.up.output", "activation float16 nearest none"),
        ("--preset mxfp8 --format fp32", "block1.mlp.up.output", "activation bfloat16 nearest none"),
        (
            "--preset nvfp4 --set products.forward.format=none",
            "block1.mlp.up.forward.weight",
            "float32 - not cast no auto",
        ),
        (
            "--format mxfp4 --set products.forward.weight.format=mxfp8",
            "head.linear.forward.weight",
            "mxfp8_e4m3 nearest floor no auto",
        ),
        (
            "--format mxfp4 --set layers.*.attention.values.products.delta.format=mxint8",
            "block1.attention.values.weight_gradient.delta",
            "mxint8 nearest floor no auto",
        ),
        (
            "--format mxint8 --accumulator int32",
            "block1.attention.scores.forward.input",
            "float32 - not cast no auto",
        ),
    ] {
        assert_eq!(listed(&desk.run(&format!("{GPT} {flags} --layers")), name), expected, "{flags}");
    }
}

#[test]
fn combinations_that_mean_nothing_are_refused_with_the_reason() {
    let desk = Desk::new();
    for (flags, reason) in [
        ("--format float16 --accumulator int32", "takes integer operands"),
        ("--preset fp8-current --accumulator v100", "takes two float16 operands"),
        (
            "--format flex16+5 --set roles.delta.format=float16 --accumulator int32",
            "not flex16+5 and float16",
        ),
        ("--set roles.delta.format=mxfp4", "only a product's operands"),
        ("--set roles.operand.format=float16", "from `products`"),
        ("--format nvfp4 --scale-rule rceil", "are for E8M0 scales"),
        ("--format mxfp4 --scaling delayed", "mxfp4 takes no scale"),
        ("--format mxfp4 --product-format mxfp8", "also set to mxfp8_e4m3"),
        ("--set products.forward.delta.format=mxfp4", "multiplies `input` and `weight`"),
        ("--set products.weight.hadamard=true", "belong to a whole product"),
        ("--set layers.*.bn1.products.format=mxfp4", "matches no convolution"),
        ("--preset autocast-fp16 --saturate", "saturates instead"),
        ("--format e4m3", "name float8_e4m3fn"),
        ("--preset nvpf4", "did you mean `nvfp4`"),
    ] {
        desk.expect(&format!("{RESNET} {flags}"), 2, reason);
    }
    assert!(!desk.path("runs").exists());
}

#[test]
fn a_wide_accumulator_and_the_measuring_of_sums_change_no_result() {
    let desk = Desk::new();
    for model in [GPT, ALEXNET, WGAN] {
        let run = |flags: &str| {
            desk.run(&format!("{model} --max-steps 2 {flags} --out run --overwrite"));
            let mut results = desk.results("run");
            results.remove("accumulators.csv");
            results
        };
        let exact = run("");
        assert!(!desk.path("run/accumulators.csv").exists());
        assert_eq!(run("--accumulator int64"), exact, "{model}");
        let bits = desk.column("run/accumulators.csv", "running_bits");
        assert_eq!(run("--accumulator-bits"), exact, "{model}");
        assert_eq!(desk.column("run/accumulators.csv", "running_bits"), bits);

        let widest = bits.iter().map(|bits| bits.parse::<u32>().unwrap()).max().unwrap();
        assert_eq!(run(&format!("--accumulator int{widest}")), exact, "{model}");
        run(&format!("--accumulator int{}", widest - 1));
        assert!(desk.column("run/accumulators.csv", "overflows").iter().any(|count| count != "0"), "{model}");
    }
}

#[test]
fn a_run_with_casts_resumes_and_repeats_with_the_same_bytes() {
    let desk = Desk::new();
    for flags in ["--preset nvfp4", "--preset fp8-delayed", "--format mxint8 --accumulator int16"] {
        desk.run(&format!("{RESNET} {flags} --max-steps 6 --out whole --overwrite"));
        desk.run(&format!("{RESNET} {flags} --max-steps 3 --out parts --overwrite --threads 1"));
        desk.run("resnet --max-steps 6 --out parts --resume");
        desk.run("run whole --out again --overwrite");
        assert_eq!(desk.results("parts"), desk.results("whole"), "{flags}");
        assert_eq!(desk.results("again"), desk.results("whole"), "{flags}");
    }
}

#[test]
fn operands_have_statistics_and_are_dumped_as_float32() {
    let desk = Desk::new();
    desk.run(&format!("{GPT} --format mxfp4 --max-steps 2 --dump-step 2 --trace *.forward.input"));
    let run = "runs/gpt_mxfp4_seed0";
    let column = |name| desk.column(&format!("{run}/tensors.csv"), name);
    let row = column("site").iter().position(|site| site == "head.linear.input_gradient.delta").unwrap();
    assert_eq!(["role", "format", "writes"].map(|name| column(name)[row].clone()), ["operand", "mxfp4", "2"]);
    assert!(column("zeroed_share")[row].parse::<f64>().unwrap() > 0.0);

    let dump = fs::read(desk.path(&format!("{run}/dump-2.safetensors"))).unwrap();
    let dump = safetensors::SafeTensors::deserialize(&dump).unwrap();
    let weight = dump.tensor("block1.mlp.up.forward.weight").unwrap();
    assert_eq!((weight.dtype(), weight.shape()), (safetensors::Dtype::F32, &[128, 32][..]));
    // E2M1 has one mantissa bit.
    assert!(weight.data().as_chunks().0.iter().all(|&bytes| u32::from_le_bytes(bytes) << 10 == 0));
    assert_eq!(dump.tensor("block1.mlp.up.weight_gradient.input").unwrap().shape(), [4, 32, 1, 20]);
}

#[test]
fn presets_sweep_and_evaluate_under_their_own_names() {
    let desk = Desk::new();
    let flags = GPT.strip_prefix("gpt").unwrap();
    let table = desk.run(&format!("sweep presets-gpt {flags} --max-steps 2 --out sweep"));
    let labels = Vec::from_iter(table.lines().filter_map(|line| line.split("  ").next()));
    for label in ["float32", "preset-autocast-fp16", "preset-fp8-delayed", "preset-nvfp4"] {
        assert!(labels.contains(&label), "{table}");
    }
    let run = "sweep/preset-fp8-delayed_seed0";
    assert!(desk.read(&format!("{run}/config.toml")).contains("window = 1024"));
    let own = desk.run(&format!("eval {run}"));
    assert!(
        own.contains("preset-fp8-delayed,")
            && own.contains(&desk.column(&format!("{run}/eval.csv"), "val_loss")[0])
    );
    assert!(desk.run(&format!("eval {run} --format mxfp4")).contains("\nmxfp4,"));
    let changed = desk.run(&format!("run {run} --preset nvfp4 --layers"));
    assert_eq!(changed, desk.run(&format!("{GPT} --preset nvfp4 --layers")));
}
