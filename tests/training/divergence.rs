//! Runs and evaluations that diverge, and where runs start from.

use serde_json::{Value, json};

use super::*;

const MLP: &str = "mlp --set mlp.hidden=8 --data synthetic --batch-size 8 --train-limit 64 --eval-limit 16";

fn evaluated(desk: &Desk, line: &str, status: i32) -> Value {
    serde_json::from_str(&Desk::finish(desk.command(&format!("eval {line} --json")), status).0).unwrap()
}

#[test]
fn a_run_that_blows_up_without_nan_has_diverged() {
    let desk = Desk::new();
    let line = "gpt --data synthetic --batch-size 2 --eval-limit 2 --max-steps 20 --set gpt.blocks=1 --set gpt.width=8 \
                --set gpt.context=8 --set gpt.sample_tokens=0 --set optimizer.warmup_steps=1 --format flex16+5";
    desk.expect(&format!("{line} --lr 30 --out wild"), 3, "the loss blew up");
    assert!(
        desk.column("wild/train.csv", "loss").iter().all(|loss| loss.parse::<f32>().unwrap().is_finite())
    );
    assert_eq!(desk.status("wild"), "diverged");
    assert_eq!(evaluated(&desk, "wild", 3)["status"], "diverged");

    desk.run(&format!("{line} --out tame"));
    assert_eq!(evaluated(&desk, "tame", 0)["status"], "finished");
    assert_eq!(desk.record("tame")["warnings"], json!([]));
}

#[test]
fn an_evaluation_that_meets_infinity_has_no_figures() {
    let desk = Desk::new();
    desk.run(&format!("{MLP} --max-steps 2 --format float32 --out run"));
    let result = evaluated(&desk, "run --format e3m4 --set input.divisor=1", 3);
    assert_eq!((&result["status"], &result["top1_error"]), (&json!("diverged"), &Value::Null));
}

#[test]
fn a_sweeps_runs_start_from_one_checkpoint_though_its_parent_trains_on() {
    let desk = Desk::new();
    desk.run(&format!("{MLP} --epochs 1 --format float32 --out parent"));
    let sweep = "sweep mlp --from parent --epochs 4 --format flex12+5,float32 --out sweep";
    desk.run(&format!("{sweep} --shard 1/2"));
    desk.run("mlp --out parent --resume --epochs 2");
    let starts =
        || ["flex12+5", "float32"].map(|name| desk.record(&format!("sweep/{name}_seed0"))["start"].clone());

    desk.expect(sweep, 0, "as it was after step 8");
    let [first, second] = starts();
    assert_eq!((&first, &first["step"]), (&second, &json!(8)));
    assert_eq!(desk.column("sweep/float32_seed0/train.csv", "step")[0], "9");

    desk.run(&format!("{sweep} --overwrite"));
    let [later, _] = starts();
    assert_eq!(later["step"], 16);
    assert_ne!(later["digest"], first["digest"]);
}
