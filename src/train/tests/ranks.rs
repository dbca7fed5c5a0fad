//! A divided batch against a whole one.

use crate::config::{Config, Settings};
use crate::engine::Engine;
use crate::engine::tests::{oracle, tuned};
use crate::nn::Pass;
use crate::support::ranks::{ALONE, Ranks, in_threads};
use crate::train::short_run::short_run;
use crate::train::tasks::{self, Counters, Opening, TaskData};

const RESNET: &str = "model = 'resnet'\ndepth = 11\nresnet.width = 3";
const ALEXNET: &str = "model = 'alexnet'\nalexnet.outputs = [3, 4, 4, 4, 4, 70, 33]";
const WGAN: &str =
    "model = 'wgan'\nwgan = { width = 2, extra_layers = 1, critic_steps = 2, long_critic_steps = 2 }";
const GPT: &str =
    "model = 'gpt'\ngpt = { blocks = 1, heads = 2, width = 20, context = 16, biases = true, dropout = 0.1 }";

/// Six images to a batch. The last validation batch has one, which cannot be divided.
fn config(model: &str, settings: &str) -> Config {
    let text =
        format!("data = 'synthetic'\ntrain_limit = 18\neval_limit = 7\nbatch_size = 6\n{model}\n{settings}");
    Settings::parse(&text).unwrap().resolve().unwrap()
}

/// The losses, and everything else that the run computed as text.
fn train(config: &Config, engine: &dyn Engine, ranks: &Ranks) -> (Vec<f64>, String) {
    let run = short_run(config, engine, ranks, 2).unwrap();
    let values = |codes: &candle_core::Tensor| {
        codes.to_dtype(candle_core::DType::F32)?.flatten_all()?.to_vec1::<f32>()
    };
    let tensors = Vec::from_iter(run.tensors.values().map(|(codes, shift)| (values(codes).unwrap(), shift)));
    (run.losses, format!("{tensors:?} {:?} {:?}", run.evaluation, run.samples))
}

#[test]
fn flex_gives_the_same_bytes_on_any_number_of_ranks() {
    let stochastic = "rounding = 'stochastic'\nformat = 'flex12+5'";
    for (model, settings) in [
        (RESNET, stochastic),
        (RESNET, "scaling = 'current-max'\nproducts = { format = 'flex8+5', forward.accumulator = 'int17' }"),
        (RESNET, "products.forward = { format = 'nvfp4', rounding = 'stochastic' }"),
        (ALEXNET, ""),
        (WGAN, stochastic),
        (GPT, stochastic),
    ] {
        let config = config(model, settings);
        let engine = tuned().remove(0);
        let whole = train(&config, &*engine, &ALONE);
        for count in [2, 3] {
            config.check_division(count).unwrap();
            let divided = in_threads::run(count, |ranks| train(&config, &*engine, ranks));
            assert!(divided.iter().all(|run| *run == whole), "{count} ranks: {model} {settings}");
        }
    }
}

#[test]
fn floats_stay_close_and_equal_on_all_ranks() {
    let tuned = tuned().remove(0);
    for (model, settings, engine) in [
        (RESNET, "format = 'float32'", &*tuned),
        (GPT, "preset = 'nvfp4'", &*tuned),
        ("model = 'mlp'\nmlp.hidden = 9", "", &*oracle()),
    ] {
        let config = config(model, settings);
        config.check_division(2).unwrap();
        let (whole_losses, _) = train(&config, engine, &ALONE);
        let divided = in_threads::run(2, |ranks| train(&config, engine, ranks));
        assert!(divided[0] == divided[1], "{model} {settings}");
        for (whole, divided) in whole_losses.iter().zip(&divided[0].0) {
            assert!((whole - divided).abs() < 1e-4, "{model} {settings}: {whole} and {divided}");
        }
    }
}

#[test]
fn what_runs_across_images_is_refused() {
    for (model, settings, ranks, reason) in [
        (RESNET, "", 4, "cannot share a batch of 6 equally"),
        (RESNET, "format = 'mxfp4'", 2, "weight_gradient run across images"),
        (RESNET, "products.accumulator = 'int32'", 2, "in order across images"),
        (RESNET, "log.accumulator_bits = true", 2, "--accumulator-bits"),
        (GPT, "format = 'mxfp4'", 2, "run across windows"),
    ] {
        let error = config(model, settings).check_division(ranks).unwrap_err();
        assert!(error.to_string().contains(reason), "{error}");
    }
}

#[test]
fn a_step_of_resnet_110_waits_for_the_other_ranks_at_most_250_times() {
    let text = "model = 'resnet'\ndepth = 110\nresnet.width = 1\ndata = 'synthetic'\nbatch_size = 2\ntrain_limit = 8";
    let config = Settings::parse(text).unwrap().resolve().unwrap();
    let engine = tuned().remove(0);
    let waits_of_each_step = |ranks: &Ranks| {
        let data = TaskData::open(&config, Opening::default()).unwrap();
        let (mut task, sites) = tasks::build(&config, &*engine, data.classes()).unwrap();
        let pass = Pass::new(&*engine, &sites).among(ranks);
        let mut counters = Counters::default();
        let mut waits = Vec::new();
        for batch in data.training_batches(&config, ranks, 0).take(4) {
            counters.begin_batch(u64::MAX);
            task.train(&pass, &mut counters, &batch.unwrap()).unwrap();
            waits.push(ranks.take_traffic().waits);
        }
        waits
    };
    for waits in in_threads::run(2, waits_of_each_step) {
        // In the first step, each site also waits for its first scale.
        assert!(matches!(waits[..], [_, 1..=250, 1..=250, 1..=250]), "{waits:?}");
    }
}
