//! Sizing a chip: `cost`, `narrow` and `vectors`.

use serde_json::Value;

use super::*;

const MLP: &str =
    "mlp --data synthetic --set mlp.hidden=16 --batch-size 8 --train-limit 64 --eval-limit 64 --threads 1";
const GPT: &str = "gpt --data synthetic --set gpt.blocks=1 --set gpt.width=32 --set gpt.heads=1 --set gpt.context=8 \
                   --set gpt.sample_tokens=0 --set optimizer.warmup_steps=0 --batch-size 16 --eval-limit 500 --threads 1";

impl Desk {
    fn cost(&self, line: &str) -> Value {
        serde_json::from_str(&self.run(&format!("cost {line} --json --out cost.csv"))).unwrap()
    }

    /// The two's complement numbers of a vector file.
    fn integers(&self, description: &Value) -> Vec<i64> {
        let spare = 64 - description["bits"].as_u64().unwrap();
        let number = |line| (u64::from_str_radix(line, 16).unwrap() << spare) as i64 >> spare;
        self.read(&format!("vectors/{}", description["file"].as_str().unwrap())).lines().map(number).collect()
    }
}

#[test]
fn multiply_adds_are_pytorchs() {
    let counted: BTreeMap<String, u64> =
        serde_json::from_str(include_str!("../oracles/multiply_adds.json")).unwrap();
    assert!(counted.len() >= 5);
    for (model, count) in counted {
        assert_eq!(Desk::new().cost(&model)["multiply_adds"], count, "{model}");
    }
}

#[test]
fn bits_follow_the_formats_and_include_scales() {
    let desk = Desk::new();
    let bits_of = |site: &str| {
        let row = desk.column("cost.csv", "name").iter().position(|name| name == site).unwrap();
        desk.column("cost.csv", "bits")[row].parse::<u64>().unwrap()
    };
    let totals = desk.cost(&format!("{MLP} --format flex12+5"));
    assert_eq!(bits_of("fc1.weight"), 3072 * 16 * 12 + 5);
    for total in ["bits_written", "bits_read", "bits_held"] {
        let share = totals[total].as_f64().unwrap() / totals["float32"][total].as_f64().unwrap();
        assert!((share - 12.0 / 32.0).abs() < 0.01, "{total}: {share}");
    }
    desk.run(&format!("{MLP} --format flex12+5 --max-steps 1 --out run"));
    assert_eq!(
        desk.record("run")["bits_moved"],
        totals["bits_written"].as_u64().unwrap() + totals["bits_read"].as_u64().unwrap()
    );
    desk.cost(&format!("{MLP} --format mxfp4"));
    assert_eq!(bits_of("fc1.forward.weight"), 3072 * 16 * 17 / 4);
}

#[test]
fn narrow_finds_a_planted_width() {
    let desk = Desk::new();
    desk.run(&format!("{GPT} --format float32 --lr 0.01 --max-steps 400 --scale-schedule --out trained"));
    for bits in [5, 6] {
        // The weights get so many bits, and move no more. So that width gives float32's very loss, and a narrower one a worse one.
        let planted = format!("flex{bits}+5");
        desk.run(&format!("gpt --from trained --set roles.weight.format={planted} --scaling current-max --lr 0 --max-steps 401 --out planted --overwrite"));
        let printed = desk.run("narrow gpt --from planted --set roles.weight.format=flex16+5 --max-steps 402 --search roles --tolerance 0 --out found --overwrite");
        assert!(
            desk.read("found/narrowest.toml").contains(&format!("[roles.weight]\nformat = \"{planted}\"")),
            "{printed}"
        );
    }
}

#[test]
fn a_search_shards_resumes_and_ends_in_a_config_that_runs() {
    let desk = Desk::new();
    let search =
        format!("narrow {MLP} --max-steps 24 --format flex8+5 --search weight,accumulator --by-layer");
    desk.expect(
        &format!("{search} --tolerance 90 --out idle"),
        2,
        "within the tolerance of an untrained network",
    );
    let line = format!("{search} --lr 0.01 --eval-split train --tolerance 10 --out found");
    desk.expect(&format!("{line} --dry-run"), 0, "runs, where a grid has");
    assert!(!desk.path("found").exists());
    desk.expect(&format!("{line} --shard 1/2"), 0, "not all over");
    let printed = desk.run(&line);
    assert!(printed.contains("did not use") && printed.contains("longer schedule"), "{printed}");
    let [stages, seeds] = ["stage", "seeds"].map(|column| desk.column("found/narrow.csv", column));
    for stage in ["given", "role", "accumulator", "layer", "check"] {
        assert!(stages.iter().any(|own| own == stage), "{stages:?}");
    }
    assert!(stages.iter().zip(&seeds).all(|(stage, seeds)| (stage == "check") == (seeds != "0")));
    assert!(desk.path("found/narrow.svg").exists());
    assert_eq!(desk.run(&line), printed);
    desk.run("run found/narrowest.toml --out chosen");

    desk.write("found/narrowest.toml", desk.read("found/narrowest.toml").replace("seed = 0", "seed = 7"));
    desk.expect(&line, 2, "narrowest.toml");
    desk.expect(&format!("narrow {MLP} --search weights"), 2, "--search takes activation");
    desk.expect(&format!("narrow {MLP} --tolerance -1"), 2, "0 or more");
}

#[test]
fn a_dump_changes_no_result() {
    let desk = Desk::new();
    for model in [
        format!("{GPT} --format float32"),
        format!("{GPT} --preset nvfp4"),
        format!("{RESNET} --format float16"),
    ] {
        let results = ["", "--dump-step 2"].map(|dump| {
            desk.run(&format!("{model} --max-steps 3 {dump} --out run --overwrite"));
            desk.results("run")
        });
        assert_eq!(results[0], results[1], "{model}");
    }
}

#[test]
fn the_sums_of_vectors_are_those_of_their_operands() {
    let desk = Desk::new();
    for (model, layer) in [(RESNET, "stage2.block1.conv2"), (GPT, "block1.mlp.up")] {
        desk.run(&format!("{model} --format flex16+5 --max-steps 2 --dump-step 2 --dump-layers {layer} --out run --overwrite"));
        desk.run(&format!("vectors run/dump-2.safetensors --layer {layer} --rows 5 --out vectors"));
        let index: Value = serde_json::from_str(&desk.read("vectors/vectors.json")).unwrap();
        for name in ["forward", "input_gradient", "weight_gradient"] {
            let product = &index["products"][name];
            let [a, b, sums] = ["a", "b", "sum"].map(|part| desk.integers(&product[part]));
            let [terms, columns] = ["terms", "columns"].map(|size| product[size].as_u64().unwrap() as usize);
            let sum = |row: &[i64], column: usize| {
                (0..terms).map(|term| row[term] * b[term * columns + column]).sum()
            };
            let expected: Vec<i64> =
                a.chunks(terms).flat_map(|row| (0..columns).map(move |column| sum(row, column))).collect();
            assert!(sums == expected && sums.iter().any(|&sum| sum != 0), "{layer}.{name}");
        }
    }
    desk.expect("vectors run/dump-2.safetensors --layer head --out vectors", 2, "no product of `head`");
    desk.expect("vectors run/checkpoint.safetensors --layer head --out vectors", 2, "--dump-step");
}

#[test]
fn small_floats_sum_as_integers_and_the_report_draws_their_bits() {
    let desk = Desk::new();
    let losses = |flags: &str| {
        desk.run(&format!("{MLP} --format mxfp4 --max-steps 3 {flags} --out run --overwrite"));
        desk.column("run/train.csv", "loss")
    };
    // A block's sum of E2M1 products is at most 32 × 12 × 12 quarters, which float32 and int14 both hold exactly.
    let exact = losses("--accumulator float32");
    assert_ne!(losses("--accumulator int8"), exact);
    assert_eq!(losses("--accumulator int14 --engine candle"), exact);
    assert_eq!(losses("--accumulator int14"), exact);
    losses("--accumulator-bits");
    let bits = desk.column("run/accumulators.csv", "running_bits");
    assert!(
        !bits.is_empty() && bits.iter().all(|bits| (6..=14).contains(&bits.parse().unwrap())),
        "{bits:?}"
    );
    desk.run("plot run --out plots");
    assert!(desk.path("plots/mlp-accumulator-bits.svg").exists());
}
