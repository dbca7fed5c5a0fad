//! Why a format fails: the statistics, the message of a divergence, and `diagnose`.

use super::*;

/// It learns a good deal in a second.
const GPT: &str = "gpt --data synthetic --set gpt.blocks=1 --set gpt.width=16 --set gpt.heads=1 --set gpt.context=8 \
                   --set gpt.sample_tokens=0 --set optimizer.warmup_steps=0 --lr 0.01 --batch-size 16 --max-steps 60 \
                   --eval-limit 100 --threads 1";

impl Desk {
    /// The value of a site's first row in tensors.csv.
    fn statistic(&self, run: &str, site: &str, column: &str) -> f64 {
        let csv = format!("{run}/tensors.csv");
        let row = self.column(&csv, "site").iter().position(|name| name == site).unwrap();
        self.column(&csv, column)[row].parse().unwrap()
    }

    /// The rows of diagnosis.csv, by column.
    fn trials(&self, folder: &str) -> Vec<BTreeMap<String, String>> {
        let mut reader = csv::Reader::from_path(self.path(folder).join("diagnosis.csv")).unwrap();
        reader.deserialize().map(Result::unwrap).collect()
    }
}

#[test]
fn each_bit_adds_six_decibels_and_measuring_changes_no_result() {
    let desk = Desk::new();
    let snr = |format: &str| {
        desk.run(&format!("{RESNET} --format {format} --max-steps 3 --out run --overwrite"));
        desk.statistic("run", "stage1.block1.conv2.output", "snr_db")
    };
    assert!((snr("flex16+5") - snr("flex12+5") - 24.0).abs() < 1.5);
    assert!((snr("float16") - snr("bfloat16") - 18.0).abs() < 1.5);

    for model in [RESNET, WGAN, &format!("{RESNET} --format float16"), &format!("{RESNET} --preset nvfp4")] {
        let results = [0, 1].map(|period| {
            desk.run(&format!("{model} --max-steps 3 --set log.count_every={period} --out run --overwrite"));
            let mut results = desk.results("run");
            results.retain(|name, _| !["tensors.csv", "histograms.csv"].contains(&name.as_str()));
            results
        });
        assert_eq!(results[0], results[1], "{model}");
    }
}

#[test]
fn updates_that_round_away_are_told_from_those_that_arrive_late() {
    let desk = Desk::new();
    let updates = |flags: &str| {
        let settings = "--lr 0.0001 --format float32 --set roles.weight.format=flex8+5";
        desk.run(&format!("{GPT} {settings} {flags} --out run --overwrite"));
        ["update_share", "update_snr_db", "unchanged_share"]
            .map(|column| desk.statistic("run", "block1.mlp.up.weight", column))
    };
    let [nearest, stochastic, master] =
        ["", "--rounding stochastic", "--set master_weights=true"].map(updates);
    assert!(nearest[0] < 0.05 && nearest[1].abs() < 0.5, "{nearest:?}");
    assert!((stochastic[0] - 1.0).abs() < 0.2 && stochastic[1] > 12.0, "{stochastic:?}");
    assert!(master[0] > 0.999 && master[1] > 60.0, "{master:?}");
    assert!([nearest, stochastic, master].iter().all(|[.., unchanged]| *unchanged > 0.8));
}

#[test]
fn a_divergence_names_its_first_site_and_a_flag_that_mends_it() {
    let desk = Desk::new();
    let command = format!(
        "{RESNET} --format float32 --set roles.activation.format=e3m4 --max-steps 3 --out run --overwrite"
    );
    desk.expect(&command, 3, "The first site to overflow was input.output, which got 1");
    let culprit = desk.record("run")["divergence"].clone();
    assert_eq!((culprit["site"].as_str(), culprit["limit"].as_f64()), (Some("input.output"), Some(15.5)));
    assert!(culprit["value"].as_f64().unwrap() > 100.0);
    desk.run(&format!("{command} {}", culprit["flag"].as_str().unwrap()));
    desk.expect(
        "eval run --format e3m4",
        3,
        "diverged: the evaluation met NaN or infinity. The first site to overflow was input.output",
    );

    let scaled = format!(
        "{RESNET} --format float16 --set loss_scaling.mode=constant --set loss_scaling.scale=1e6 --max-steps 1"
    );
    desk.expect(&scaled, 3, "was loss.delta");
    desk.expect(&format!("{scaled} --overwrite"), 3, "Try --set loss_scaling.scale=");
}

#[test]
fn a_fault_planted_in_any_role_is_found() {
    let desk = Desk::new();
    for (role, fault) in [
        ("activation", "exponent_offset=40"),
        ("delta", "exponent_offset=40"),
        ("weight", "format=flex4+5"),
        ("gradient", "exponent_offset=40"),
        ("state", "format=ieee-e2m1"),
        ("norm", "exponent_offset=40"),
    ] {
        let findings = desk.run(&format!("diagnose {GPT} --set roles.{role}.{fault} --out {role}"));
        assert!(findings.contains(&format!("The main cause is the role `{role}`")), "{findings}");
        let trials = desk.trials(role);
        let best = trials.iter().find(|trial| trial["kind"] == "role").unwrap();
        assert!(best["role"] == role && best["recovered"].parse::<f64>().unwrap() > 0.9, "{trials:?}");
    }
}

#[test]
fn the_flags_of_every_trial_repeat_it() {
    let desk = Desk::new();
    let command = format!(
        "{GPT} --max-steps 4 --preset nvfp4 --rounding stochastic --accumulator bfloat16 --set layers.head.norm.format=e5m2"
    );
    desk.run(&format!("diagnose {command} --out trials"));
    let trials = desk.trials("trials");
    for name in [
        "float32",
        "as given",
        "delta in float32",
        "weight_gradient in float32",
        "saturation",
        "wider accumulator",
    ] {
        assert!(trials.iter().any(|trial| trial["trial"] == name), "{name}: {trials:?}");
    }
    for trial in &trials {
        let mut shell = desk.program("sh");
        shell.args(["-c", &format!("\"$FLEXTRAIN\" {command} {} --out again --overwrite", trial["flags"])]);
        Desk::finish(shell, 0);
        assert_eq!(desk.column("again/eval.csv", "val_loss"), [trial["metric"].clone()], "{trial:?}");
    }
    assert!(!desk.read("trials/float32_seed0/tensors.csv").contains("float16"));
}

#[test]
fn a_sound_format_is_called_so_once_all_shards_are_over() {
    let desk = Desk::new();
    let command = format!("diagnose {GPT} --format flex16+5");
    desk.expect(&format!("{command} --dry-run"), 0, "The 13 to make here take about");
    desk.expect(&format!("{command} --shard 1/2"), 0, "6 runs are not over yet");
    let findings = desk.run(&format!("{command} --shard 2/2 --jobs 2"));
    assert!(findings.contains("Nothing is wrong") && findings.contains("seeds' noise"), "{findings}");
    assert!(findings.lines().all(|line| line.chars().count() <= 100), "{findings}");
    assert!(desk.read("runs/diagnose_gpt_flex16+5/diagnosis.svg").contains("state in float32"));
    assert_eq!(desk.run(&command), findings);
}

#[test]
fn a_trial_that_is_worse_than_an_untrained_network_has_recovered_nothing() {
    let desk = Desk::new();
    let command = format!("diagnose {GPT} --format float32 --set roles.weight.format=flex4+5 --out trials");
    desk.run(&command);
    for (trial, loss) in [("as-given", 81.0), ("stochastic-rounding", 9.3)] {
        desk.write(
            &format!("trials/{trial}_seed0/eval.csv"),
            format!("epoch,step,val_loss,top1_error\n1,60,{loss},1\n"),
        );
    }
    let findings = desk.run(&command);
    assert!(!findings.contains("add --rounding stochastic"), "{findings}");
    let trials = desk.trials("trials");
    let recovered = |name: &str| &trials.iter().find(|trial| trial["trial"] == name).unwrap()["recovered"];
    assert_eq!([recovered("stochastic rounding"), recovered("weight in float32")], ["0", "1"]);

    let record = desk.read("trials/as-given_seed0/run.json");
    desk.write(
        "trials/as-given_seed0/run.json",
        record.replace("\"fingerprint\": \"", "\"fingerprint\": \"0"),
    );
    desk.expect(&command, 1, "differ in data, so the trials cannot be compared");
}

#[test]
fn a_diagnosis_is_of_one_run_and_within_the_limit() {
    let desk = Desk::new();
    let seeds = Vec::from_iter((0..1100).map(|seed| seed.to_string())).join(",");
    desk.expect(&format!("diagnose {GPT} --seed {seeds}"), 2, "the limit is 10000");
    desk.write(
        "grid.toml",
        "model = 'mlp'\ndata = 'synthetic'\n[sweep]\nformat = ['float16', 'flex8+5']\nseed = [4, 5]",
    );
    desk.expect("diagnose grid.toml", 2, "several for `format`");
    let listing = desk.run("diagnose grid.toml --format flex8+5 --dry-run");
    assert!(listing.contains("as-given_seed5") && !listing.contains("as-given_seed0"), "{listing}");
}

#[test]
fn a_users_file_in_the_way_is_found_before_any_run_begins() {
    let desk = Desk::new();
    for (index, name) in
        ["diagnosis.csv", "diagnosis.pdf", "summary.csv", "report.html", "gpt-snr.png"].iter().enumerate()
    {
        fs::create_dir(desk.path(&index.to_string())).unwrap();
        desk.write(&format!("{index}/{name}"), "mine");
        desk.expect(&format!("diagnose {GPT} --out {index} --overwrite"), 2, name);
        assert_eq!(desk.read(&format!("{index}/{name}")), "mine");
        assert_eq!(fs::read_dir(desk.path(&index.to_string())).unwrap().count(), 1);
    }

    fs::create_dir_all(desk.path("sweep/flex16+5_seed0")).unwrap();
    desk.write("sweep/gpt-loss-notes.pdf", "mine");
    desk.write("sweep/flex16+5_seed0/curves.svg", "mine");
    desk.expect(&format!("sweep {GPT} --out sweep --overwrite"), 2, "curves.svg");
    desk.expect(&format!("{GPT} --out sweep/flex16+5_seed0 --overwrite"), 2, "curves.svg");
    fs::remove_file(desk.path("sweep/flex16+5_seed0/curves.svg")).unwrap();
    desk.run(&format!("sweep {GPT} --out sweep"));
    assert_eq!(desk.read("sweep/gpt-loss-notes.pdf"), "mine");
}
