//! Float32 training against PyTorch's, as tests/oracles/training.py recorded it.

use super::*;
use crate::engine::tests::{all_engines, assert_close};

/// In PyTorch's order.
fn values(parameter: &Parameter) -> Vec<f32> {
    parameter.value.values().unwrap().permute((3, 2, 0, 1)).unwrap().flatten_all().unwrap().to_vec1().unwrap()
}

fn compare(name: &str, model: &str, batches: usize) {
    let recorded: serde_json::Value =
        serde_json::from_str(include_str!("../../../tests/oracles/training.json")).unwrap();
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
    compare("resnet", RESNET, 4);
}

#[test]
fn an_alexnet_trains_as_in_pytorch() {
    compare("alexnet", ALEXNET, 4);
}

#[test]
fn a_wgan_trains_as_in_pytorch() {
    compare("wgan", WGAN, 6);
}
