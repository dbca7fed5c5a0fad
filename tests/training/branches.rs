//! Kept checkpoints, and runs that go on from them.

use super::*;

/// The checksums of a checkpoint's tensors alone.
fn tensors(desk: &Desk, run: &str) -> BTreeMap<String, u32> {
    let mut results = desk.results(run);
    results.retain(|name, _| !name.ends_with(".csv") && !name.ends_with(".png"));
    results
}

#[test]
fn a_branch_with_no_change_goes_on_as_its_parent_did() {
    let desk = Desk::new();
    for (model, command) in [("resnet", format!("{RESNET} --preset fp8-delayed")), ("wgan", WGAN.to_owned())]
    {
        desk.run(&format!("{command} --epochs 3 --keep-checkpoints 1,3 --out parent --overwrite"));
        assert!(
            desk.path("parent/checkpoint-3.safetensors").exists()
                && !desk.path("parent/checkpoint-2.safetensors").exists()
        );
        desk.run(&format!("{model} --from parent/checkpoint-1.safetensors --out branch --overwrite"));
        assert_eq!(tensors(&desk, "branch"), tensors(&desk, "parent"), "{model}");
        let steps = desk.read("branch/train.csv");
        assert!(desk.read("parent/train.csv").ends_with(steps.split_once('\n').unwrap().1), "{model}");
    }
}

#[test]
fn a_branch_changes_format_and_optimizer_and_outlives_its_parent() {
    let desk = Desk::new();
    desk.run(&format!("{RESNET} --format flex8+5 --set roles.delta.format=float16 --epochs 1 --out parent"));
    let loss = |run: &str, row: usize| {
        desk.column(&format!("{run}/eval.csv"), "val_loss")[row].parse::<f64>().unwrap()
    };
    for flags in [
        "--format float32",
        "--format flex16+5 --set master_weights=true",
        "--format bfloat16 --set optimizer.method=adamw",
    ] {
        desk.run(&format!("resnet --from parent --epochs 2 {flags} --out branch --overwrite"));
        assert_eq!(desk.column("branch/eval.csv", "step"), ["4", "8"]);
        assert!((loss("branch", 0) - loss("parent", 0)).abs() < 0.2, "{flags}");
        assert!(!desk.read("branch/tensors.csv").contains(",float16,"), "{flags}");
    }
    for (flags, reason) in [
        ("resnet --epochs 1 --out other", "nothing to train"),
        ("resnet --epochs 2 --batch-size 8 --out other", "batch size"),
        ("resnet --epochs 2 --depth 20 --out other", "another network"),
        ("mlp --out other", "holds the model resnet"),
        ("resnet --epochs 2 --out parent --overwrite", "would replace"),
    ] {
        desk.expect(&format!("{flags} --from parent"), 2, reason);
    }
    desk.run("eval parent");
    fs::remove_dir_all(desk.path("parent")).unwrap();
    desk.run("resnet --from parent --epochs 3 --out branch --resume");
    desk.run("eval branch");
    desk.expect("resnet --from parent --out other", 1, "`from` must be");
}

#[test]
fn flags_list_the_values_of_a_sweep() {
    let desk = Desk::new();
    let runs = desk.run("sweep mlp --format float32,flex16+5 --seed 3,4 --lr 0.1 --data synthetic --dry-run");
    let folders = Vec::from_iter(
        runs.lines().map(|line| line.trim_start_matches("runs/mlp/").trim_end_matches("\tstart")),
    );
    assert_eq!(folders, ["float32_seed3", "flex16+5_seed3", "float32_seed4", "flex16+5_seed4"]);
    assert_eq!(desk.run("sweep quickstart --format bf16,fp16 --seed 0 --dry-run").lines().count(), 2);
    desk.expect("mlp --seed 0,1", 2, "use `flextrain sweep`");
    desk.expect("sweep mlp --lr 0,05", 2, "decimal point");
}
