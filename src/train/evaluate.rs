//! Evaluating a trained network, in its own format or another.

use std::path::Path;

use anyhow::{Result, ensure};

use super::checkpoint::{self, Checkpoint};
use super::record::{Record, Status};
use super::{experiment, runtime};
use crate::config::{Config, Settings};
use crate::data;
use crate::engine::ARITHMETIC_VERSION;
use crate::nn::Pass;
use crate::support::error::usage;
use crate::support::{name_of, note};

/// What a run says about its numbers beside `format`, and its name for them.
/// Asking for another format sets these aside.
const NUMERICS: [&str; 8] =
    ["rounding", "scaling", "saturate", "exponent_offset", "roles", "layers", "loss_scaling", "variant"];

/// The names and the values of `format` and of the columns of eval.csv.
pub fn evaluate(folder: &Path, flags: Settings) -> Result<Vec<(&'static str, String)>> {
    ensure!(
        folder.join(checkpoint::FILE).exists(),
        "{} holds no {}: give the folder of one run",
        folder.display(),
        checkpoint::FILE
    );
    let mut checkpoint = Checkpoint::load(folder)?;
    let mut settings = Settings::of(&checkpoint.config)?;
    let dropped =
        NUMERICS.iter().filter(|_| flags.has("format")).chain(flags.has("device").then_some(&"engine"));
    dropped.chain(&["threads"]).for_each(|key| drop(settings.remove(key)));
    if flags.has_within("fid", "inception") {
        // Weights are given to be used, even if training went without FID.
        settings.set("fid.enabled", true);
    }
    let config = &settings.under(flags).resolve()?;
    let shapes = |config: &Config| -> Result<Vec<_>> {
        Ok(config.architectures(1)?.into_iter().map(|net| net.shapes).collect())
    };
    if shapes(config)? != shapes(&checkpoint.config)? {
        return Err(usage(
            "these settings describe another network than the one that was trained; leave its depth and widths alone",
        ));
    }
    if let Some(status) =
        Record::read(folder).map(|record| record.status).filter(|&status| status != Status::Finished)
    {
        let step = checkpoint.state.counters.step;
        note(format_args!(
            "warning: the run's status is {}, and its checkpoint is from after step {step}",
            name_of(&status)
        ));
    }
    if let Some(version) = checkpoint.state.arithmetic.other_version() {
        note(format_args!(
            "note: the run was made in arithmetic version {version}, and this is version {ARITHMETIC_VERSION}, so the \
             last digits may differ from its eval.csv"
        ));
    }
    runtime::on_threads(config, || {
        let (engine, data) = (runtime::engine(config)?, data::open(&config.request())?);
        let classes = checkpoint.state.classes;
        let is_same_data = data.fingerprint == checkpoint.state.data_fingerprint;
        note(data.summary());
        if config.wgan.is_none() {
            let names = checkpoint.state.class_names.as_deref();
            let doubt = data.check_classes(classes, names, &config.data)?;
            // The very images and labels of the run need no names to vouch for them.
            if let Some(doubt) = doubt.filter(|_| !is_same_data || names.is_none()) {
                note(format_args!("warning: {doubt}"));
            }
        }
        if !is_same_data {
            note("note: the images are not exactly those that the run used");
        }
        let (mut experiment, quantizer) = experiment::build(config, &*engine, classes)?;
        let (pass, plans) = (Pass::new(&*engine, &quantizer), [config.plan(), checkpoint.config.plan()]);
        for parameter in experiment.networks().into_iter().flat_map(|network| network.parameters_mut()) {
            let (value, _, master) = checkpoint.take(parameter, engine.device())?;
            match plans.each_ref().map(|plan| plan.choose(&parameter.layer, parameter.role).format) {
                [now, then] if now == then => parameter.value = value,
                _ => parameter.adopt(&pass, &master.unwrap_or(value))?,
            }
        }
        experiment.prepare_evaluation(&data, &*engine)?;
        let counters = &checkpoint.state.counters;
        let evaluation = experiment.evaluate(&pass, counters, &data)?;
        note(format_args!("{} on {}: {}", config.title(), data.description, evaluation.headline));
        let lead = [
            ("format", config.format.to_string()),
            ("epoch", (counters.epoch + 1).to_string()),
            ("step", counters.step.to_string()),
        ];
        Ok(lead.into_iter().chain(experiment.columns()[1].iter().copied().zip(evaluation.cells)).collect())
    })
}
