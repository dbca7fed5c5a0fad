//! `flextrain plot` on small run folders with made-up numbers.

mod comparisons;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Output;

use tempfile::TempDir;

struct Sweep(TempDir);

impl Sweep {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }

    fn start(&self, name: &str, config: &str, status: &str) {
        self.write(&format!("{name}/config.toml"), config);
        let data = r#"{"description": "a test set", "synthetic": false, "fingerprint": "0123"}"#;
        let record = format!(r#"{{"status": "{status}", "data": {data}, "steps_per_epoch": 10}}"#);
        self.write(&format!("{name}/run.json"), record);
    }

    /// A perceptron's run of two epochs that ends at `error`.
    fn run(&self, name: &str, format: &str, seed: u32, more: &str, status: &str, error: f64) {
        self.start(name, &format!("model = 'mlp'\nformat = '{format}'\nseed = {seed}\n{more}"), status);
        let header = "epoch,step,train_loss,val_loss,top1_error,top5_error";
        self.write(
            &format!("{name}/eval.csv"),
            format!("{header}\n1,10,2,2,0.75,0.5\n2,20,1,1,{error},0.125\n"),
        );
    }

    fn plot(&self, flags: &[&str]) -> Output {
        plot(self.0.path(), flags)
    }

    /// The printed table, with one `|` between cells.
    fn table(&self) -> String {
        let output = self.plot(&[]);
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        let cells =
            |line: &str| Vec::from_iter(line.split("  ").map(str::trim).filter(|c| !c.is_empty())).join("|");
        String::from_utf8(output.stdout).unwrap().lines().map(|line| cells(line) + "\n").collect()
    }

    fn output(&self, name: &str) -> String {
        fs::read_to_string(self.path("plots").join(name)).unwrap()
    }
}

fn plot(folder: &Path, flags: &[&str]) -> Output {
    std::process::Command::new(env!("CARGO_BIN_EXE_flextrain"))
        .env("FLEXTRAIN_OFFLINE", "1")
        .arg("plot")
        .arg(folder)
        .args(flags)
        .output()
        .unwrap()
}

#[track_caller]
fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "no `{part}` in:\n{text}");
    }
}

#[track_caller]
fn assert_refused(output: Output, status: i32, parts: &[&str]) {
    assert_eq!(output.status.code(), Some(status));
    assert_has(&String::from_utf8_lossy(&output.stderr), parts);
}

#[test]
fn seeds_are_paired_and_only_finished_ones_count() {
    let sweep = Sweep::new();
    for (seed, error) in [(1, 0.10), (2, 0.20), (3, 0.30)] {
        let incidental = format!("threads = {seed}\ndata = 'copy{seed}'\n[log]\nevery = {seed}");
        sweep.run(&format!("a{seed}"), "float32", seed, &incidental, "finished", error);
    }
    sweep.run("b1", "float16", 1, "", "diverged", 0.9);
    sweep.run("b2", "float16", 2, "", "finished", 0.21);
    sweep.run("b3", "float16", 3, "", "finished", 0.33);
    sweep.run("b3-again", "float16", 3, "", "interrupted", 0.5);
    sweep.run("c1", "flex16+5", 1, "", "running", 0.4);
    sweep.write("c1/train.csv", "step,epoch,learning_rate,loss\n1,1,0.1,2.5\n2,1,0.");
    assert_has(
        &sweep.table(),
        &[
            "\nfloat32|3|20.00 ± 10.00|-|",
            "\nfloat16|3 (1 diverged)|27.00 ± 8.49 *|+2.00 [-10.71, +14.71] ≈ *|",
            "\nflex16+5|1 (1 unfinished)|(40.00 so far)|-|",
            "b1 diverged at step 20",
            "b3-again is left out",
        ],
    );
    assert_has(
        &sweep.output("mlp-top1-error.svg"),
        &["float16 (3 seeds: 1 diverged)", "flex16+5 (unfinished)"],
    );

    let png = image::open(sweep.path("plots/mlp-top1-error.png")).unwrap().into_rgb8();
    assert!(png.pixels().any(|pixel| pixel.0 == [0xd5, 0x5e, 0x00]), "float16 has its colour");
    assert!(png.rows().take(70).flatten().any(|pixel| pixel.0[0] < 80), "the title is drawn");
}

#[test]
fn groups_are_named_by_what_differs_and_meet_their_own_baseline() {
    let sweep = Sweep::new();
    for (batch, error) in [(16, 0.1), (64, 0.3)] {
        let more = format!("batch_size = {batch}");
        for (format, loss) in [("float32", 0.0), ("flex10+5", 0.01), ("flex8+5", 0.05)] {
            sweep.run(&format!("{format}-{batch}"), format, 1, &more, "finished", error + loss);
        }
    }
    let mixed = "batch_size = 64\nvariant = 'mixed'\nroles.weight.format = 'float16'";
    sweep.run("mixed", "float32", 1, mixed, "finished", 0.32);
    assert_has(
        &sweep.table(),
        &[
            "\nflex8+5, batch_size=64|1|35.00|+5.00|float32, batch_size=64|-\nflex10+5, batch_size=16|1|11.00|+1.00|",
            "\nmixed, batch_size=64|1|32.00|+2.00|float32, batch_size=64|",
        ],
    );
    assert_has(
        &sweep.output("mlp-mantissa-width.svg"),
        &["flexN+5, batch_size=16", "float32, batch_size=64"],
    );
    assert!(!sweep.path("plots/mlp-exponent-width.svg").exists());
}

#[test]
fn synthetic_data_is_named_and_never_compared_with_real_data() {
    let sweep = Sweep::new();
    sweep.run("real", "float32", 1, "", "finished", 0.1);
    sweep.run("made", "float16", 1, "data = 'synthetic'", "finished", 0.2);
    sweep.write("made/run.json", r#"{"status": "finished"}"#);
    let table = sweep.table();
    assert_has(&table, &["synthetic data", "float16, data=synthetic"]);
    assert!(!table.contains("vs float32"));
    assert_has(&sweep.output("mlp-loss.svg"), &["synthetic data"]);
}

#[test]
fn names_stay_text() {
    let sweep = Sweep::new();
    sweep.run("a", "float16", 1, r#"variant = "=<script>&\u001b/../x""#, "finished", 0.1);
    sweep.write("a/tensors.csv", "site,role,writes,overflows\n<i>,state,4,1\n");
    sweep.write("a/histograms.csv", "epoch,site,role,log2,count\n1,<i>,weight,-3,5\n");
    assert!(!sweep.table().contains('\u{1b}'));
    assert_has(&sweep.output("table.tex"), &["\n=$<$script$>$\\& /../x & 1 & 10.00 \\\\\n"]);
    for file in ["report.html", "mlp-histograms-script-x.svg", "mlp-overflows.svg"] {
        let text = sweep.output(file);
        assert!(text.contains("=&lt;script&gt;&amp;") && !text.contains("<script") && !text.contains("<i>"));
    }
    assert_has(&sweep.output("mlp-sites.csv"), &["\n'=<script>"]);
}

#[test]
fn a_wgan_shows_its_samples_and_the_state_that_was_lost() {
    let sweep = Sweep::new();
    sweep.start("a", "model = 'wgan'\nformat = 'float16'\nseed = 1", "finished");
    sweep.write(
        "a/train.csv",
        "step,epoch,critic_steps,wasserstein,wasserstein_median\n1,1,5,1,1\n2,1,10,3,2\n",
    );
    sweep.write(
        "a/eval.csv",
        "epoch,step,fid,fid_dims,random_feature_distance,critic_steps\n1,2,,,0.0456,10\n",
    );
    sweep.write(
        "a/tensors.csv",
        "epoch,site,role,format,writes,overflows,zeroed_share\n\
         1,big.state,state,float16,30,0,1\n1,small.state,state,float16,30,2,0.02\n\
         2,big.state,state,float16,10,0,0.92\n2,small.state,state,float16,10,0,0.02\n",
    );
    fs::create_dir(sweep.path("a/samples")).unwrap();
    for (step, colour) in [(1, [9, 9, 200]), (2, [9, 200, 9])] {
        let grid = image::RgbImage::from_pixel(8, 2, image::Rgb(colour));
        grid.save(sweep.path(&format!("a/samples/step-{step:08}.png"))).unwrap();
    }
    assert_has(&sweep.table(), &["Random-feature distance", "float16|1|0.0456|2 (2.5%)"]);
    assert_has(&sweep.output("wgan-zeros.svg"), &[">98.0%<", "mean 50.0%"]);
    let report = sweep.output("report.html");
    assert_has(
        &report,
        &["<td>big.state</td><td>state</td><td>98.0%</td>", "Wasserstein estimate", "base64,"],
    );
    assert!(!report.contains("FID"));
    let samples = image::open(sweep.path("plots/wgan-samples.png")).unwrap().into_rgb8();
    assert!(samples.pixels().any(|pixel| pixel.0 == [9, 200, 9]));
}

#[test]
fn traced_sites_are_chosen_by_pattern() {
    let sweep = Sweep::new();
    sweep.run("a", "flex16+5", 1, "", "finished", 0.1);
    let mut trace = "step,site,role,exponent,scale,gamma,phi,window_max,prediction,overflow\n".to_owned();
    for (site, role) in [("input", "activation"), ("fc1.output", "activation"), ("fc2.output", "activation")]
        .into_iter()
        .chain([("fc1.weight", "weight"), ("fc1.weight.gradient", "gradient")])
    {
        trace +=
            &format!("1,{site},{role},2,0.25,0,0,0,50,0\n2,{site},{role},2,0.25,32767,8192,8192,16434,1\n");
    }
    sweep.write("a/trace.csv", trace);
    let figure = |flags: &[&str]| {
        assert!(sweep.plot(flags).status.success());
        sweep.output("mlp-autoflex-flex16+5.svg")
    };
    assert_has(&figure(&[]), &[">fc1.weight<", ">fc1.output<", ">fc1.weight.gradient<", ">overflow<"]);
    let chosen = figure(&["--sites", "fc2.*"]);
    assert!(chosen.contains("fc2.output") && !chosen.contains("fc1"));
    assert_refused(sweep.plot(&["--sites", "fc2.outptu"]), 2, &["did you mean `fc2.output`"]);
}

#[test]
fn a_csv_from_a_spreadsheet_gives_the_same_table() {
    let sweep = Sweep::new();
    sweep.run("a", "float32", 1, "", "finished", 0.125);
    let before = sweep.table();
    let saved = "\u{feff}Epoch;Step;val_loss;top1_error\r\n2;20;1;0,125\r\n;;;\r\n1;10;2;0,75";
    sweep.write("a/eval.csv", saved.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    assert_eq!(sweep.table(), before);
}

#[test]
fn bad_input_is_named() {
    let sweep = Sweep::new();
    assert_refused(sweep.plot(&[]), 1, &["holds no runs"]);
    assert_refused(plot(&sweep.path("absent"), &[]), 1, &["absent"]);
    sweep.run("a", "float32", 1, "", "finished", 12.5);
    assert_refused(plot(&sweep.path("a/eval.csv"), &[]), 1, &["is a file"]);
    assert_refused(sweep.plot(&[]), 1, &["eval.csv", "line 3", "top1_error is `12.5`"]);
    sweep.run("a", "float32", 1, "", "finished", 0.125);
    sweep.write("a/tensors.csv", "site,role,writes,overflows\nx,State,1,0\ny,stat,1,0\n");
    assert_refused(sweep.plot(&[]), 1, &["tensors.csv", "line 3: role is `stat`"]);
    sweep.write("a/run.json", "{");
    assert_refused(sweep.plot(&[]), 1, &["run.json is damaged"]);
    assert!(!sweep.path("plots").exists());
}

#[test]
fn figures_suit_a_paper() {
    let sweep = Sweep::new();
    for (name, more) in [("a", ""), ("b", "optimizer.learning_rate = 0.5")] {
        sweep.run(
            name,
            "flex16+5",
            1,
            &format!("train_limit = 500\nrounding = 'nearest'\n{more}"),
            "finished",
            0.1,
        );
        let data = r#"{"description": "CIFAR-10 (binary)", "train_images": 500}"#;
        sweep.write(&format!("{name}/run.json"), format!(r#"{{"status": "finished", "data": {data}}}"#));
    }
    assert_has(
        &sweep.table(),
        &[
            "CIFAR-10, a subset of 500 training images, all in flex16+5\n",
            "\nflex16+5|",
            "\nlearning_rate=0.5|",
        ],
    );
    assert_has(&sweep.output("mlp-top1-error.svg"), &["#0072b2", "#d55e00", "validation error", "One seed"]);
    assert!(fs::read(sweep.path("plots/mlp-top1-error.pdf")).unwrap().starts_with(b"%PDF-"));

    assert!(sweep.plot(&["--bare"]).status.success());
    let bare = sweep.output("mlp-top1-error.svg");
    assert!(
        bare.contains("learning_rate=0.5")
            && !["validation error", "CIFAR", "One seed"].iter().any(|text| bare.contains(text))
    );

    fs::remove_dir_all(sweep.path("plots")).unwrap();
    ["a", "b"]
        .iter()
        .for_each(|run| sweep.write(&format!("{run}/eval.csv"), "epoch,step,top1_error\n1,10,0.5\n"));
    assert_has(&sweep.table(), &["50.00"]);
    assert!(!sweep.path("plots/mlp-top1-error.svg").exists());
}

#[test]
fn the_report_leads_with_what_survives_and_histograms_mark_the_runs_own_range() {
    let sweep = Sweep::new();
    sweep.run("a", "float16", 1, "", "finished", 0.1);
    sweep.write(
        "a/tensors.csv",
        "epoch,site,role,format,writes,overflows,snr_db,update_snr_db,update_share\n\
         1,fc1.weight,weight,float16,9,0,70,0.5,0.07\n1,fc1.delta,delta,float16,9,0,inf,,\n",
    );
    sweep.write("a/histograms.csv", "epoch,site,role,log2,count\n1,fc1.delta,delta,-3,5\n");
    sweep.table();
    assert_has(
        &sweep.output("mlp-snr.svg"),
        &[">7%<", ">0.5 dB<", ">70.0 dB<", ">exact<", "Darker is worse"],
    );
    assert_has(&sweep.output("mlp-histograms-float16.svg"), &["Deltas in float16", "range of the site"]);
    let report = sweep.output("report.html");
    assert!(report.find("mlp-snr.svg").unwrap() < report.find("mlp-overflows.svg").unwrap());
}

#[test]
fn a_difference_has_an_interval_a_figure_and_a_row_for_latex() {
    let sweep = Sweep::new();
    for (seed, error) in [(1, 0.10), (2, 0.20), (3, 0.30)] {
        sweep.run(&format!("a{seed}"), "float32", seed, "", "finished", error);
        sweep.run(
            &format!("b{seed}"),
            "float8_e5m2",
            seed,
            "",
            "finished",
            error - 0.05 - 0.01 * f64::from(seed),
        );
    }
    // Student's t for two degrees of freedom is 4.303.
    let table = sweep.table();
    assert_has(&table, &["|-7.00 [-9.48, -4.52]|"]);
    assert!(!table.contains("noise"));
    assert_has(&sweep.output("mlp-gap.svg"), &["the gap to float32", ">−8<"]);
    assert_has(
        &sweep.output("table.tex"),
        &["float8\\_e5m2 & 3 & 13.00 $\\pm$ 9.00 & $-$7.00 {[}$-$9.48, $-$4.52{]} \\\\"],
    );

    sweep.write("plots/table.tex", sweep.output("table.tex").replace("Seeds", "n"));
    assert_refused(sweep.plot(&[]), 2, &["table.tex"]);
}

#[test]
fn the_report_lists_only_harmed_sites_and_keeps_a_samples_lines() {
    let sweep = Sweep::new();
    sweep.run("a", "float16", 1, "", "finished", 0.1);
    sweep.write("a/samples/step-00000020.txt", "ROMEO:\n<Aside>\n");
    sweep.write(
        "a/tensors.csv",
        "site,role,format,writes,overflows,snr_db,bits_used\nwell,delta,float16,9,0,70,12\nill,delta,float16,9,0,8,12\n",
    );
    sweep.table();
    let report = sweep.output("report.html");
    assert_has(&report, &["<td>ill</td>", "<pre>ROMEO:\n&lt;Aside&gt;</pre>"]);
    assert!(!report.contains("<td>well</td>") && !sweep.path("plots/mlp-bits.svg").exists());
}
