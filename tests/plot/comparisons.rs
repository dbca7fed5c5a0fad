//! Which runs are averaged or compared, what they are called, and what the counts cover.

use serde_json::{Value, json};

use super::*;

impl Sweep {
    /// Adds fields to a run's run.json.
    fn record(&self, name: &str, fields: Value) {
        let path = self.path(name).join("run.json");
        let mut record: Value = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
        record.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
        fs::write(path, record.to_string()).unwrap();
    }

    /// The table on one line, so that a note can be found wherever it wraps.
    fn notes(&self) -> String {
        self.table().replace('\n', " ")
    }
}

/// A run `a` in float32 that ends at 10%, and a run `b` in flex8+5 that ends at 25%.
fn pair(settings: [&str; 2], records: [Value; 2]) -> Sweep {
    let sweep = Sweep::new();
    sweep.run("a", "float32", 1, settings[0], "finished", 0.1);
    sweep.run("b", "flex8+5", 1, settings[1], "finished", 0.25);
    ["a", "b"].into_iter().zip(records).for_each(|(name, fields)| sweep.record(name, fields));
    sweep
}

#[test]
fn only_numerics_may_differ_between_runs_that_are_compared() {
    for numerics in [
        "rounding = 'stochastic'",
        "master_weights = true",
        "optimizer.second_moment = 'root'",
        "loss_scaling.mode = 'dynamic'",
        "threads = 9\nisa = 'avx2'\nname = 'mine'",
    ] {
        assert_has(&pair(["", numerics], [json!({}), json!({})]).table(), &["|25.00|+15.00"]);
    }
    for (key, values) in [
        ("depth", ["110", "20"]),
        ("epochs", ["10", "20"]),
        ("batch_size", ["64", "32"]),
        ("optimizer.learning_rate", ["0.1", "0.5"]),
        ("engine", ["'cpu'", "'candle'"]),
    ] {
        let [one, other] = values.map(|value| format!("variant = {value:?}\n{key} = {value}"));
        let notes = pair([&one, &other], [json!({}), json!({})]).notes();
        assert!(!notes.contains("vs float32"), "{notes}");
        let short = key.trim_start_matches("optimizer.");
        let [one, other] = values.map(|value| format!(", {short}={}|", value.trim_matches('\'')));
        assert_has(&notes, &[&one, &other, &format!("also differs in {key}.")]);
    }
}

#[test]
fn files_are_the_same_if_their_content_is() {
    let start = |digest, step| json!({"start": {"digest": digest, "step": step}});
    let data = |fingerprint| json!({"data": {"fingerprint": fingerprint}});
    for (key, records, label) in [
        ("gpt.weights", ["aa", "bb"].map(|digest| json!({"weights": digest})), "gpt.weights=x#bb|"),
        ("onnx.file", ["aa", "bb"].map(|digest| json!({"weights": digest})), "onnx.file=x#bb|"),
        ("from", [start("aa", 8), start("bb", 160)], "from=x@160|"),
        ("data", [data("aa"), data("bb")], "data=x#bb|"),
    ] {
        let [here, there] = ["/here/x", "/there/y"].map(|path| format!("{key} = '{path}'"));
        let moved = pair([&here, &there], [records[0].clone(), records[0].clone()]);
        assert_has(&moved.table(), &["\nflex8+5|1|25.00|+15.00|"]);
        let changed = pair([&here, &here], records).table();
        assert!(changed.contains(label) && !changed.contains("+15.00"), "{changed}");
    }
}

#[test]
fn branches_without_a_digest_are_compared_only_from_one_step_in_one_sweep() {
    let sweep = pair(["from = '/parent'"; 2], [json!({}), json!({})]);
    let begin =
        |name, step| sweep.write(&format!("{name}/train.csv"), format!("step,epoch,loss\n{step},1,1\n"));
    begin("a", 9);
    begin("b", 9);
    assert_has(&sweep.table(), &["+15.00"]);
    begin("b", 11);
    assert_has(&sweep.table(), &["float32, from=parent@8|1|10.00|-|-\n", "from=parent@10|1|25.00|-|-\n"]);
    begin("b", 9);
    fs::create_dir(sweep.path("other")).unwrap();
    fs::rename(sweep.path("b"), sweep.path("other/b")).unwrap();
    assert_has(&sweep.notes(), &["also differs in from."]);
}

#[test]
fn runs_of_another_arithmetic_or_order_of_rules_are_no_seeds() {
    let sweep = Sweep::new();
    (0..3).for_each(|seed| sweep.run(&format!("s{seed}"), "float16", seed, "", "finished", 0.1));
    sweep.record("s1", json!({"arithmetic_version": 1}));
    sweep.record(
        "s2",
        json!({"arithmetic_version": 1, "earlier_arithmetic": [{"version": 0, "last_step": 7}]}),
    );
    assert_has(&sweep.table(), &["version=0|1|10.00", "version=1|1|10.00", "version=0 to step 7 then 1"]);

    let sweep = Sweep::new();
    let rules = ["layers.'fc*'.rounding = 'stochastic'\n", "layers.fc1.rounding = 'nearest'\n"];
    sweep.run("a", "float16", 0, &rules.concat(), "finished", 0.1);
    sweep.run("b", "float16", 1, &[rules[1], rules[0]].concat(), "finished", 0.3);
    assert_has(&sweep.table(), &["layers=fc* then fc1|1|10.00", "layers=fc1 then fc*|1|30.00"]);
}

#[test]
fn a_run_all_in_narrow_flex_is_compared_across_versions_1_and_2() {
    let table = |format: &str, more: &str, [own, baseline]: [u32; 2]| {
        let sweep = Sweep::new();
        sweep.run("a", "float32", 0, "", "finished", 0.1);
        sweep.run("b", format, 0, more, "finished", 0.2);
        sweep.record("a", json!({"arithmetic_version": baseline}));
        sweep.record("b", json!({"arithmetic_version": own}));
        sweep.table()
    };
    for versions in [[1, 1], [1, 2], [2, 1]] {
        assert_has(&table("flex16+5", "", versions), &["flex16+5|1|20.00|+10.00"]);
    }
    for (format, more, versions) in [
        ("flex16+5", "", [0, 2]),
        ("flex24+5", "", [1, 2]),
        ("flex16+5", "roles.delta.format = 'float16'\n", [1, 2]),
        ("flex16+5", "master_weights = true\n", [1, 2]),
    ] {
        assert!(!table(format, more, versions).contains("+10.00"), "{format} {more}");
    }
}

#[test]
fn a_group_is_named_for_all_that_it_rounds() {
    let sweep = Sweep::new();
    sweep.run("a", "float32", 1, "roles.weight.format = 'flex4+5'", "finished", 0.1);
    assert_has(&sweep.table(), &["\nfloat32, weight.format=flex4+5|1|"]);
    sweep.run("b", "float16", 1, "variant = 'mine'\nmaster_weights = true", "finished", 0.1);
    let notes = sweep.notes();
    assert_has(&notes, &["`mine` uses float16, master_weights=true."]);
    assert!(!notes.contains("vs float32"));
}

#[test]
fn a_run_that_blew_up_or_whose_last_evaluation_diverged_has_no_result() {
    let blown_up = pair(["", ""], [json!({}), json!({})]);
    let losses = String::from_iter((2..=20).map(|step| format!("{step},1,81\n")));
    blown_up.write("b/train.csv", format!("step,epoch,loss\n1,1,4.2\n{losses}"));
    let saturated = pair(["", ""], [json!({}), json!({"diverged_evaluations": [20]})]);
    let not_a_number = pair(["", ""], [json!({}), json!({})]);
    not_a_number.write("b/eval.csv", "epoch,step,val_loss,top1_error\n2,20,NaN,1\n");
    for (sweep, cause) in [(blown_up, "blew up"), (saturated, "at step 20"), (not_a_number, "met NaN")] {
        assert_has(&sweep.notes(), &["flex8+5|1 (1 diverged)|diverged|-|", cause]);
        assert_has(&sweep.output("mlp-top1-error.svg"), &["flex8+5 (diverged)"]);
    }

    let recovered = pair(["", ""], [json!({}), json!({"diverged_evaluations": [10]})]);
    assert_has(&recovered.notes(), &["|25.00|+15.00|", "1 evaluation of b diverged, the first at step 10."]);
    assert_has(&recovered.output("mlp-top1-error.svg"), &["an evaluation diverged"]);
}

#[test]
fn warnings_are_shown_once_each() {
    let sweep = pair(["", ""], [json!({"warnings": ["all"]}), json!({"warnings": ["all", "<one>"]})]);
    assert_has(&sweep.table(), &["\nWarning in every run: all\n", "\nWarning in b: <one>\n"]);
    assert_has(&sweep.output("report.html"), &["Warning in b: &lt;one&gt;"]);
}

#[test]
fn overflows_cover_the_sums_and_say_if_they_lack_epochs() {
    let sweep = Sweep::new();
    sweep.run("a", "flex16+5", 1, "", "finished", 0.1);
    sweep.write("a/accumulators.csv", "epoch,product,sums,overflows\n1,x,100,90\n2,x,100,30\n");
    sweep.write("a/tensors.csv", "epoch,site,role,writes,overflows\n1,x,weight,50,1\n3,x,weight,50,2\n");
    assert_has(&sweep.table(), &["Write overflows|Sum overflows", "|3 (3.0%) †|120 (60.0%)|", "† Only in"]);
    assert_has(&sweep.output("report.html"), &["only the epochs that a thinned"]);
    assert!(!sweep.output("report.html").contains("all epochs"));
    assert!(sweep.output("mlp-sites.csv").ends_with(",true\n"));

    sweep.write("summary.csv", "run,step,writes,overflows\na,20,150,15\n");
    assert_has(&sweep.table(), &["|15 (10.0%)|120 (60.0%)|"]);
}

#[test]
fn a_mean_of_decibels_covers_one_format_and_no_exact_write() {
    let sweep = Sweep::new();
    sweep.run("a", "float16", 1, "", "finished", 0.1);
    sweep.write(
        "a/tensors.csv",
        "epoch,site,role,format,writes,overflows,snr_db\n1,w,operand,nvfp4,9,0,18\n2,w,operand,nvfp4,9,0,inf\n\
         1,x,operand,nvfp4,9,0,22\n1,y,operand,nvfp4,9,0,inf\n1,z,operand,bfloat16,9,0,55\n",
    );
    sweep.table();
    assert_has(&sweep.output("mlp-snr.svg"), &[">18.0 dB<", ">mean 20.0 dB<", ">nvfp4<"]);
}

#[test]
fn a_report_replaces_its_own_files_and_no_others() {
    let sweep = Sweep::new();
    sweep.run("a", "float16", 1, "", "finished", 0.1);
    sweep.write("a/tensors.csv", "site,role,writes,overflows\nx,weight,9,0\n");
    assert_eq!(sweep.table(), sweep.table());

    let read = |name: &str| fs::read(sweep.path("plots").join(name)).unwrap();
    let mut picture = std::io::Cursor::new(Vec::new());
    let figure = image::open(sweep.path("plots/mlp-loss.png")).unwrap();
    figure.write_to(&mut picture, image::ImageFormat::Png).unwrap();
    for (name, users) in [
        ("report.html", b"<!DOCTYPE html><title>My report</title>".to_vec()),
        ("mlp-loss.svg", br#"<svg xmlns="http://www.w3.org/2000/svg"/>"#.to_vec()),
        ("mlp-loss.png", picture.into_inner()),
        ("mlp-loss.pdf", [read("mlp-loss.pdf"), b"\n9 0 obj (My note) endobj\n%%EOF".to_vec()].concat()),
        ("mlp-sites.csv", sweep.output("mlp-sites.csv").replace('\n', ",note\n").into_bytes()),
    ] {
        fs::remove_dir_all(sweep.path("plots")).unwrap();
        sweep.write(&format!("plots/{name}"), &users);
        assert_refused(sweep.plot(&[]), 2, &[name, "did not write"]);
        assert_eq!(read(name), users);
        assert_eq!(fs::read_dir(sweep.path("plots")).unwrap().count(), 1, "nothing is written");
    }
}
