//! Float32 training against PyTorch's, as training.py and gpt.py in tests/oracles recorded it.

use super::*;
use crate::engine::tests::{all_engines, assert_close};

/// In PyTorch's order.
fn values(parameter: &Parameter) -> Vec<f32> {
    parameter.value.peek_as_pytorch()
}

const IMAGE_MODELS: &str = include_str!("../../../tests/oracles/training.json");
const GPTS: &str = include_str!("../../../tests/oracles/gpt.json");

fn compare(recording: &str, name: &str, model: &str, batches: usize) {
    let recorded: serde_json::Value = serde_json::from_str(recording).unwrap();
    let numbers = |value: &serde_json::Value| serde_json::from_value::<Vec<f32>>(value.clone()).unwrap();
    for engine in all_engines() {
        let mut trial = Trial::new(&*engine, model, "format = 'float32'");
        let initial: Vec<_> = trial.parameters().iter().map(|parameter| values(parameter)).collect();
        let losses: Vec<f32> = (0..batches).filter_map(|_| trial.advance()).map(|loss| loss as f32).collect();
        assert_close(&losses, &numbers(&recorded[name]["losses"]), 2e-4, &engine.describe());
        assert_eq!(initial.len(), recorded[name]["changes"].as_object().unwrap().len());
        for (parameter, initial) in trial.parameters().into_iter().zip(initial) {
            let limit = if parameter.spec.layer.starts_with("critic") { 0.01 } else { f32::MAX };
            let change = Vec::from_iter(
                values(parameter).iter().zip(initial).map(|(now, then)| now - then.clamp(-limit, limit)),
            );
            let length = change.iter().map(|x| x * x).sum::<f32>().sqrt();
            let along = change
                .iter()
                .enumerate()
                .map(|(at, x)| x * seed::normal(seed::key(0, "direction", 0), at))
                .sum();
            let what = format!("{} on {}", parameter.name(), engine.describe());
            assert_close(
                &[length, along],
                &numbers(&recorded[name]["changes"][parameter.name()]),
                1e-2,
                &what,
            );
        }
    }
}

#[test]
fn a_resnet_trains_as_in_pytorch() {
    compare(IMAGE_MODELS, "resnet", RESNET, 4);
}

#[test]
fn an_alexnet_trains_as_in_pytorch() {
    compare(IMAGE_MODELS, "alexnet", ALEXNET, 4);
}

#[test]
fn a_wgan_trains_as_in_pytorch() {
    compare(IMAGE_MODELS, "wgan", WGAN, 6);
}

#[test]
fn a_gpt_trains_as_in_pytorch_with_either_second_moment() {
    compare(GPTS, "nano", GPT, 10);
    compare(GPTS, "nano", &format!("{GPT}\noptimizer.second_moment = 'square'"), 10);
    compare(
        GPTS,
        "gpt2",
        &format!("{GPT}\ngpt.biases = true\ngpt.gelu = 'tanh'\noptimizer.epsilon = 1e-4"),
        10,
    );
}
