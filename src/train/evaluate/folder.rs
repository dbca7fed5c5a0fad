//! An evaluation's folder, which reports read as they do a run's.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Result, ensure};

use super::TrainedNetwork;
use crate::config::Config;
use crate::nn::Sites;
use crate::support::error::usage;
use crate::train::arithmetic::Arithmetic;
use crate::train::divergence::untrained_loss;
use crate::train::folder::{Existing, Folder, stored_config};
use crate::train::logs::{Logs, OptionalLogs};
use crate::train::record::{self, Record};
use crate::train::tasks::{Evaluation, TaskData};
use crate::train::{checkpoint, own_files};

pub(super) struct Results<'a> {
    pub data: &'a TaskData,
    /// Those of train.csv and of eval.csv.
    pub columns: [&'static [&'static str]; 2],
    pub evaluation: Evaluation,
    pub sites: &'a Sites,
    /// How it ended.
    pub record: Record,
}

/// `config` as the folder holds it, which names the run that was evaluated.
fn as_stored(network: &TrainedNetwork, config: &Config) -> Config {
    let mut stored = config.clone();
    stored.from = network.run_folder().map(Path::to_owned);
    stored
}

/// Refuses a folder with a training run, a user's files, or another evaluation that is not to be overwritten.
pub fn check_folder(
    path: &Path,
    network: &TrainedNetwork,
    config: &Config,
    may_overwrite: bool,
) -> Result<()> {
    let config = &as_stored(network, config);
    Folder::check(path, config, Existing::Overwrite)?;
    let has_trained = Record::read(path).is_some_and(|record| !record.is_evaluation);
    ensure!(
        !has_trained && !path.join(checkpoint::FILE).exists(),
        usage(format!("{} holds a training run; give another --out", path.display()))
    );
    let is_same = |earlier: &Config| {
        earlier.data == config.data && config.conflicts(earlier).is_ok_and(|all| all.is_empty())
    };
    ensure!(
        may_overwrite || stored_config(path).is_ok_and(|earlier| earlier.as_ref().is_none_or(is_same)),
        usage(format!(
            "{} holds another evaluation: add --overwrite to replace it, or give another --out",
            path.display()
        ))
    );
    Ok(())
}

pub(super) fn write(path: &Path, network: &TrainedNetwork, config: &Config, results: Results) -> Result<()> {
    let Results { data, columns, evaluation: Evaluation { metrics, samples, .. }, sites, record } = results;
    let stored = &as_stored(network, config);
    let folder = Folder::claim(path, stored, Existing::Overwrite)?;
    check_folder(path, network, config, true)?;
    folder.clear()?;
    folder.write_config(stored)?;

    let optional = OptionalLogs { trace: false, accumulators: !sites.product_tallies().is_empty() };
    let mut logs = Logs::open(path, &BTreeMap::new(), columns, optional, own_files::is_log)?;
    logs.append_evaluation(&metrics)?;
    logs.append_tallies(sites, metrics.epoch, metrics.step)?;
    samples.iter().try_for_each(|grid| folder.write_samples(metrics.step, grid))?;
    Record {
        is_evaluation: true,
        provenance: network.provenance(config)?,
        arithmetic: Arithmetic::current(),
        untrained_loss: untrained_loss(config, data.classes()),
        data: Some(record::Data::of(data, 0)),
        step: metrics.step,
        ..record
    }
    .write(path)
}
