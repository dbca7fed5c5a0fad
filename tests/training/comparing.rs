use super::*;

const MLP: &str = "--data synthetic --eval-limit 20 --set mlp.hidden=16";

#[test]
fn a_sweep_takes_any_baseline_and_keeps_its_variants_in_order() {
    let desk = Desk::new();
    let variants = "[sweep.variants]\nzeta = { format = 'flex8+5' }\nalpha = { format = 'bfloat16' }\nmu = { preset = 'mxfp8' }";
    desk.write(
        "grid.toml",
        format!("model = 'mlp'\nmax_steps = 4\neval_every = 2\nsweep.seed = [0, 1]\n{variants}"),
    );
    desk.expect(&format!("sweep grid.toml {MLP} --baseline alpah"), 2, "did you mean `alpha`");
    assert!(!desk.path("runs").exists());
    let table = desk.run(&format!("sweep grid.toml {MLP} --baseline alpha"));
    assert!(table.contains("vs alpha") && table.contains("95% interval"), "{table}");
    assert!(desk.read("runs/grid/mlp-gap.svg").contains("the gap to alpha"));
    for (name, column) in [("BF16", "vs bfloat16"), ("mxfp8", "vs mxfp8")] {
        let table = desk.run(&format!("plot runs/grid --baseline {name}"));
        let places = ["\nzeta ", "\nalpha ", "\nmu "].map(|row| table.find(row).unwrap());
        assert!(table.contains(column) && places.is_sorted(), "{table}");
    }
    desk.expect("plot runs/grid --baseline float16", 2, "is no run's format");
}

#[test]
fn a_diagnosis_takes_another_baseline() {
    let desk = Desk::new();
    let command = format!("diagnose mlp {MLP} --max-steps 4 --format mxfp4 --scale-rule rceil --out found");
    assert!(desk.run(&format!("{command} --baseline bf16")).contains("bfloat16 itself goes from"));
    assert!(
        desk.read("found/diagnosis.csv").contains("--format bfloat16 # and leave out products.scale_rule")
    );
    assert!(desk.read("found/report.html").contains("vs bfloat16"));
    desk.expect(&format!("{command} --baseline nothing"), 2, "a format or a preset");
}

#[test]
fn eval_compares_formats_in_a_sweeps_folder_and_replaces_no_run() {
    let desk = Desk::new();
    desk.run(&format!("sweep mlp {MLP} --max-steps 6 --format float32,float16 --out trained"));
    let eval = "eval trained/float32_seed0 --format float32,flex8+5,nvfp4";
    let (table, said) = Desk::finish(desk.command(&format!("{eval} --out compared")), 0);
    assert!(
        table.contains("vs float32") && said.contains("operands are cast to nvfp4 in 2 layers: fc*"),
        "{table}{said}"
    );
    let rows = desk.run(eval);
    let alone = desk.run("eval trained/float32_seed0 --format nvfp4");
    assert!(rows.contains(alone.lines().last().unwrap()), "{rows}{alone}");
    assert!(desk.column("compared/summary.csv", "val_loss").iter().all(|loss| rows.contains(loss)));
    assert!(desk.read("compared/mlp-sites.csv").contains("fc2.forward.weight@evaluation,operand,nvfp4"));
    assert!(
        ["mlp-gap.svg", "mlp-snr.svg", "table.tex"]
            .iter()
            .all(|name| desk.path("compared").join(name).exists())
    );

    desk.run(&format!("{eval} --out compared --baseline nvfp4"));
    desk.expect(&format!("{eval} --out compared --eval-limit 5"), 2, "--overwrite");
    desk.expect(&format!("{eval} --out trained --overwrite"), 2, "holds a training run");
    desk.expect("eval trained/float32_seed0 --format float32 --rounding nearest,stochastic", 2, "no effect");
}

#[test]
fn eval_names_the_site_that_ruins_a_network() {
    let desk = Desk::new();
    desk.run("mlp --data synthetic --max-steps 150 --eval-limit 128 --format float32 --out run");
    let mild = "eval run --format mxfp8";
    assert!(!Desk::finish(desk.command(mild), 0).1.contains("collapsed"));
    // These tables have values of one sign only.
    for (operand, values) in [("fc1.products.weight", "0,1"), ("fc2.products.input", "0,-1")] {
        let ruinous = format!(
            "--set formats.half_of_it.values={values} --set layers.{operand}.format=half_of_it:32:float32"
        );
        let site = operand.replace("products", "forward");
        desk.expect(&format!("{mild} {ruinous}"), 0, &format!("The site to blame is {site},"));
    }
}

#[test]
fn statistics_come_by_step_and_change_no_result() {
    let desk = Desk::new();
    let run = format!("mlp {MLP} --format nvfp4 --max-steps");
    desk.run(&format!("{run} 7 --out usual"));
    desk.run(&format!("{run} 7 --set log.statistics_every=3 --out whole"));
    assert_eq!(desk.read("usual/train.csv"), desk.read("whole/train.csv"));
    let mut steps = desk.column("whole/tensors.csv", "step");
    steps.dedup();
    assert_eq!(steps, ["3", "6", "7"]);
    desk.run(&format!("{run} 4 --set log.statistics_every=3 --out parts"));
    desk.run("mlp --max-steps 7 --out parts --resume");
    assert_eq!(desk.results("parts"), desk.results("whole"));
    desk.run("plot whole");
    let figure = desk.read("whole/plots/mlp-histograms-nvfp4.svg");
    assert!(
        ["fc1.forward.weight", ">step 7<", "range of the block"].iter().all(|text| figure.contains(text))
    );
}

#[test]
fn a_scaled_schedule_drops_within_a_short_run_and_resumes() {
    let desk = Desk::new();
    for (length, out) in [("--epochs 2", "epochs"), ("--max-steps 8", "steps")] {
        let command = format!("{RESNET} {length} --scale-schedule --out {out} --resume");
        desk.run(&command);
        desk.run(&command);
        let rates = desk.column(&format!("{out}/train.csv"), "learning_rate");
        let rates = Vec::from_iter(rates.iter().map(|rate| (1000.0 * rate.parse::<f64>().unwrap()).round()));
        assert_eq!(rates, [100.0, 100.0, 100.0, 100.0, 10.0, 10.0, 1.0, 1.0]);
    }
}

#[test]
fn layers_takes_a_pattern() {
    let desk = Desk::new();
    let listed = desk.run("gpt --format mxfp4 --layers block2.mlp.*");
    assert!(listed.contains("block2.mlp.up.forward.weight") && !listed.contains("block1"), "{listed}");
    desk.expect("gpt --layers head.linaer", 2, "did you mean `head.linear`");
}
