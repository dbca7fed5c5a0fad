//! What is stored, where and when.

use std::collections::BTreeMap;

use candle_core::DType;

use super::*;
use crate::engine::compared::{Compared, TOLERANCE};
use crate::engine::tests::{oracle, tuned};
use crate::quant::Role;

/// The writes to each site since the last call.
fn writes(trial: &Trial) -> BTreeMap<String, u64> {
    let taken =
        trial.sites.collect(|site| [(site.name.clone(), std::mem::take(&mut site.state.tally).writes)]);
    taken.into_iter().filter(|site| site.1 > 0).collect()
}

fn sites_below(writes: &BTreeMap<String, u64>, prefix: &str) -> String {
    Vec::from_iter(writes.keys().filter_map(|name| name.strip_prefix(prefix))).join(" ")
}

#[test]
fn a_residual_block_has_six_activations_and_six_deltas() {
    let engine = &*tuned()[0];
    let mut trial = Trial::new(engine, RESNET, "");
    writes(&trial);
    trial.advance();
    let writes = writes(&trial);
    assert!(writes.values().all(|&count| count == 1));
    let norm = |bn: &str| {
        ["beta", "beta.gradient", "beta.state", "delta", "gamma", "gamma.gradient", "gamma.state", "output"]
            .map(|tensor| format!("{bn}.{tensor}"))
            .join(" ")
    };
    let conv = |conv: &str| {
        ["delta", "output", "weight", "weight.gradient", "weight.state"]
            .map(|tensor| format!("{conv}.{tensor}"))
            .join(" ")
    };
    assert_eq!(
        sites_below(&writes, "stage2.block2."),
        [["bn1", "bn2", "bn3"].map(norm), ["conv1", "conv2", "conv3"].map(conv)].concat().join(" ")
    );
    assert_eq!(sites_below(&writes, "stem.conv."), "output weight weight.gradient weight.state");
}

#[test]
fn critic_steps_leave_the_generators_parameters_alone() {
    let engine = &*tuned()[0];
    let mut trial = Trial::new(engine, WGAN, "");
    writes(&trial);
    assert!(trial.advance().is_none());
    let critic_step = writes(&trial);
    assert!(critic_step.values().all(|&count| count == 1));
    assert_eq!(
        sites_below(&critic_step, "critic.conv5."),
        "delta@fake delta@real output@fake output@real weight weight.clipped weight.gradient@fake weight.gradient@real weight.state"
    );
    assert!(
        critic_step
            .keys()
            .filter(|name| name.starts_with("generator."))
            .all(|name| name.ends_with(".output"))
    );

    assert!(trial.advance().is_some());
    let mut generator_step = writes(&trial);
    generator_step.retain(|name, count| *count > critic_step.get(name).copied().unwrap_or(0));
    assert_eq!(sites_below(&generator_step, "critic.conv1."), "delta@generator output@generator");
    assert_eq!(
        sites_below(&generator_step, "generator.deconv5."),
        "delta output weight weight.gradient weight.state"
    );
}

#[test]
fn clipped_values_lie_within_one_rounding_step_of_the_limit() {
    let engine = &*tuned()[0];
    for format in ["float32", "float16", "flex16+5", "flex8+5"] {
        let mut trial = Trial::new(engine, WGAN, &format!("format = '{format}'"));
        for _ in 0..3 {
            trial.advance();
            trial.task.networks()[1].clip(&Pass::new(engine, &trial.sites), 0.01).unwrap();
            for parameter in trial.task.networks()[1].parameters() {
                let value = &parameter.value;
                let step = value.format.grid().spacing(0.01 / value.scale()) * value.scale();
                assert!(value.peek().iter().all(|x| f64::from(x.abs()) <= 0.01 + step), "{format}");
            }
        }
    }
}

#[test]
fn there_is_no_float32_copy_unless_asked_for() {
    let engine = &*tuned()[0];
    for (settings, weights, norm) in
        [("", DType::I16, DType::I16), ("format = 'float16'", DType::F16, DType::F32)]
    {
        let mut trial = Trial::new(engine, RESNET, settings);
        trial.advance();
        for parameter in trial.parameters() {
            let expected = if parameter.spec.role == Role::Norm { norm } else { weights };
            assert_eq!(
                [&parameter.value, parameter.slots.get("state").unwrap()].map(|tensor| engine
                    .read_tensor(tensor)
                    .unwrap()
                    .to_candle()
                    .unwrap()
                    .dtype()),
                [expected; 2]
            );
            assert!(parameter.master.is_none());
        }
    }
}

#[test]
fn master_weights_keep_updates_that_the_format_loses() {
    let engine = &*tuned()[0];
    let mut trial = Trial::new(
        engine,
        "model = 'mlp'",
        "format = 'float8_e5m2'\nmaster_weights = true\noptimizer.learning_rate = 1e-3",
    );
    let snapshot = |trial: &mut Trial| {
        let parameter = &trial.parameters()[1];
        [&parameter.value, parameter.master.as_ref().unwrap()].map(|tensor| tensor.peek())
    };
    let before = snapshot(&mut trial);
    trial.advance();
    let after = snapshot(&mut trial);
    let changed = [0, 1].map(|which| before[which].iter().zip(&after[which]).filter(|(a, b)| a != b).count());
    assert!(changed[1] > 10 * changed[0].max(1), "{changed:?}");
}

#[test]
fn loss_scaling_divides_out_and_backs_off() {
    let engine = &*tuned()[0];
    let losses = |settings: &str, steps: usize| {
        let mut trial = Trial::new(engine, RESNET, settings);
        (Vec::from_iter((0..steps).filter_map(|_| trial.advance())), trial.counters.loss_scaler.skipped_steps)
    };
    assert_eq!(
        losses("format = 'float32'\nloss_scaling.mode = 'constant'", 3),
        losses("format = 'float32'", 3)
    );
    let (dynamic, skipped) =
        losses("format = 'float16'\nloss_scaling = { mode = 'dynamic', scale = 1e6 }", 16);
    assert!((4..14).contains(&skipped) && dynamic.iter().all(|loss| loss.is_finite()), "{skipped}");
}

#[test]
fn both_engines_train_alike_in_every_kind_of_format() {
    let choices = [
        "",
        "format = 'float16'",
        "format = 'flex20+6'\nrounding = 'stochastic'\nscaling = 'current-max'",
        "scaling = 'dfxp'\nroles.delta.format = 'float16'\nroles.weight = { format = 'e6m12', scaling = 'delayed' }",
    ];
    for (model, settings) in
        [RESNET, ALEXNET, WGAN].into_iter().flat_map(|model| choices.map(|settings| (model, settings)))
    {
        // A kernel on which the engines disagree fails the step, whichever site it writes.
        let tuned = tuned();
        let oracle = oracle();
        let compared = Compared::new(&*tuned[0], &*oracle);
        let mut trial = Trial::new(&compared, model, settings);
        trial.advance();
        trial.advance();
        drop(trial);
        let gaps = compared.into_gaps();
        for kernel in ["convolution", "input gradient", "filter gradient", "channel sums", "store"] {
            assert!(gaps[kernel] <= TOLERANCE, "{model} {settings}: {gaps:?}");
        }
    }
}
