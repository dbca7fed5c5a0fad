//! The two outputs that training writes. `tests/plot` covers the rest through the command.

use std::fs;
use std::path::Path;

use super::{write_curves, write_summary};

const EVAL: &str =
    "epoch,step,train_loss,val_loss,top1_error,top5_error\n1,10,2,2.5,0.5,0.1\n2,20,1,1.5,0.25,\n";

fn run(folder: &Path, settings: &str, status: &str, files: &[(&str, &str)]) {
    fs::create_dir_all(folder).unwrap();
    fs::write(folder.join("config.toml"), format!("data = 'synthetic'\nseed = 1\n{settings}")).unwrap();
    fs::write(folder.join("run.json"), format!(r#"{{"status": "{status}", "images_per_second": 7}}"#))
        .unwrap();
    for (name, text) in files {
        fs::write(folder.join(name), text).unwrap();
    }
}

#[test]
fn the_summary_has_every_run_and_only_final_results() {
    let sweep = tempfile::tempdir().unwrap();
    let tensors = "epoch,site,role,writes,overflows\n1,fc1.weight,weight,10,1\n2,fc1.weight,weight,10,2\n";
    let files = [("eval.csv", EVAL), ("tensors.csv", tensors)];
    let settings =
        |format: &str, offset: i32| format!("model = 'mlp'\nformat = '{format}'\noffset = {offset}\n");
    run(&sweep.path().join("a"), &settings("flex16+5", -3), "finished", &files);
    run(&sweep.path().join("b"), &settings("float16", 0), "diverged", &files[..1]);
    run(&sweep.path().join("c"), &(settings("float32", 0) + "variant = '=A1,\"x\"'"), "failed", &[]);
    write_summary(sweep.path(), &[]).unwrap();
    let summary = fs::read_to_string(sweep.path().join("summary.csv")).unwrap();
    let expected = [
        "run,model,variant,format,rounding,scaling,seed,offset,synthetic,status,step,train_loss,val_loss,\
         top1_error,top5_error,fid,fid_dims,random_feature_distance,wasserstein_median,perplexity,writes,overflows,\
         sums,sum_overflows",
        "a,mlp,,flex16+5,,,1,-3,true,finished,20,1,1.5,0.25,,,,,,,20,3,,",
        "b,mlp,,float16,,,1,0,true,diverged,20,,,,,,,,,,,,,",
        "c,mlp,\"'=A1,\"\"x\"\"\",float32,,,1,0,true,failed,0,,,,,,,,,,,,,",
    ];
    assert_eq!(Vec::from_iter(summary.lines()), expected);
}

#[test]
fn curves_are_drawn_from_any_number_of_rows() {
    let long: String = (1..=50_000).map(|step| format!("{step},1,{}\n", 1 + step % 7)).collect();
    for (model, train, drawn) in [
        ("mlp", String::new(), false),
        ("wgan", "step,epoch,critic_steps,wasserstein,wasserstein_median\n".to_owned(), false),
        ("mlp", "step,epoch,loss\n1,1,2.3\n2,1,NaN\n3,1,inf\n4,".to_owned(), true),
        ("mlp", format!("step,epoch,loss\n{long}"), true),
    ] {
        let folder = tempfile::tempdir().unwrap();
        let settings = format!("model = '{model}'\nformat = 'flex16+5'");
        run(folder.path(), &settings, "running", &[("train.csv", &train)]);
        write_curves(folder.path()).unwrap();
        let svg = fs::read_to_string(folder.path().join("curves.svg")).unwrap();
        resvg::usvg::roxmltree::Document::parse(&svg).unwrap();
        assert_eq!(svg.contains("#0072b2"), drawn);
        assert!(svg.contains("synthetic") && !svg.contains("NaN") && svg.len() < 20_000);
    }
}
