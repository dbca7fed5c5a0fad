//! How often a step waits for its engine.

use super::*;
use crate::engine::counted::Counted;
use crate::engine::tests::tuned;

#[test]
fn an_ordinary_step_reads_from_its_engine_at_most_three_times() {
    let engine = &*tuned()[0];
    let choices = [
        "",
        "format = 'float32'",
        "format = 'float16'\nmaster_weights = true\nloss_scaling.mode = 'dynamic'",
        "format = 'flex12+5'\nrounding = 'stochastic'\nscaling = 'dfxp'",
        "format = 'mxfp8'",
        // Every write is sampled for the statistics.
        "log.count_every = 1",
    ];
    for model in [RESNET, ALEXNET, GPT, "model = 'mlp'\nmlp.hidden = 8"] {
        for settings in choices {
            let counted = Counted::new(engine);
            let mut trial = Trial::new(&counted, model, settings);
            // A site's first write waits for its scale.
            trial.advance();
            trial.advance();
            for _ in 0..3 {
                counted.take();
                trial.advance();
                let reads = counted.take().reads;
                assert!((1..=3).contains(&reads), "{reads} reads in {model} with {settings}");
            }
        }
    }
}
