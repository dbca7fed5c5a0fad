//! Continuing a text token by token, against a pass over its whole window.

use super::{GPT, Trial};
use crate::engine::tests::{all_engines, assert_close};
use crate::nn::{Mode, Pass};

#[test]
fn each_token_gets_the_logits_that_its_whole_window_gives() {
    let tokens = Vec::from_iter((0..13).map(|place| (place * place % 7) as f32));
    for engine in all_engines() {
        for (numerics, tolerance) in
            [("format = 'float32'", 1e-5), ("format = 'flex16+5'\nscaling = 'current-max'", 5e-3)]
        {
            let mut trial = Trial::new(&*engine, GPT, &format!("{numerics}\ngpt.biases = true"));
            let network = trial.task.networks().pop().unwrap();
            let pass = &Pass::new(&*engine, &trial.sites);
            let upload =
                |tokens: &[f32]| engine.upload_values(tokens.to_vec(), [1, 1, tokens.len(), 1]).unwrap();
            let whole = network.forward(pass, upload(&tokens), Mode::Evaluate(&[])).unwrap().output;
            let pasts = network.begin_text(pass).unwrap();
            let logits_of = |token| {
                pass.read_values(&network.continue_text(pass, upload(token), &pasts).unwrap()).unwrap()
            };
            let one_by_one = Vec::from_iter(tokens.chunks(1).flat_map(logits_of));
            assert_close(&one_by_one, &pass.read_values(&whole).unwrap(), tolerance, &engine.describe());
        }
    }
}

#[test]
fn a_rule_for_attention_needs_whole_windows() {
    let engine = &*all_engines().remove(0);
    let mut trial = Trial::new(engine, GPT, "format = 'float32'\nlayers.'*'.products.format = 'mxfp4'");
    assert!(trial.task.networks()[0].begin_text(&Pass::new(engine, &trial.sites)).is_none());
}
