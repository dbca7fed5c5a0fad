//! The trials of a diagnosis. Each is the user's settings with a few flags added, exactly as if they were typed.

mod changes;
mod trials;

use anyhow::{Context, Result, ensure};
use toml::Value;

pub(super) use self::changes::Changes;
pub use self::trials::TrialKind;
use self::trials::{Candidate, Subject};
use super::sweep::{MAX_RUNS, Member};
use super::tables::{dotted, leaves};
use super::{Config, PRESETS, Purpose, Settings};
use crate::format::AnyFormat;
use crate::support::error::usage;

/// The baseline runs with at least this many seeds, whose spread tells a difference from noise.
pub const NOISE_SEEDS: usize = 3;

pub struct Trial {
    pub name: String,
    pub kind: TrialKind,
    /// The role or the product that is in float32.
    pub role: Option<String>,
    /// What to add to the command, quoted for a shell.
    pub flags: String,
    config: Config,
    /// One for each seed.
    pub runs: Vec<Member>,
}

pub struct Diagnosis {
    /// The baseline, the settings as given, and then the others.
    pub trials: Vec<Trial>,
    /// How many of each trial's runs are compared. The baseline's further runs only show the noise.
    pub seeds: usize,
}

/// Takes the `[sweep]` table out of a config. Its seeds stay, and the `flags` must have chosen from its other lists.
pub fn settle_sweep(file: &mut Settings, flags: &Settings) -> Result<()> {
    let Some(Value::Table(sweep)) = file.remove("sweep") else { return Ok(()) };
    for (path, values) in leaves(&sweep) {
        let key = path.join(".");
        match values.as_array().map(Vec::as_slice) {
            _ if flags.has(&key) => {}
            _ if key == "seed" => file.set(&key, values.clone()),
            Some([only]) if path[0] != "variants" => file.set(&key, only.clone()),
            _ => {
                return Err(usage(format!(
                    "this command is of one run, and the config's [sweep] has several for `{}`: choose one with a flag, \
                     or give the folder of one of the sweep's runs",
                    if path[0] == "variants" { "variants" } else { &key }
                )));
            }
        }
    }
    Ok(())
}

/// The seeds that the settings list, of which they keep the first.
pub(super) fn take_seeds(settings: &mut Settings) -> Vec<Value> {
    let seeds = match settings.remove("seed") {
        Some(Value::Array(seeds)) if !seeds.is_empty() => seeds,
        seed => vec![seed.unwrap_or(0.into())],
    };
    settings.set("seed", seeds[0].clone());
    seeds
}

/// The `given` settings with nothing of their own numerics, in the format or the preset of this `name`, and the change that
/// names that.
pub(super) fn as_baseline(given: &Settings, name: &str) -> Result<(Changes, Settings)> {
    let name = name.trim().to_lowercase();
    let preset =
        PRESETS.iter().find(|preset| [preset.name, &preset.label()].contains(&&*name.replace('_', "-")));
    let changes = match (given.definitions()?.scope(|| name.parse::<AnyFormat>()), preset) {
        (Ok(format), _) => Changes::default().with("format", &format.to_string()),
        (_, Some(preset)) => Changes::default().with("preset", preset.name),
        (Err(cause), None) => {
            return Err(usage(format!("--baseline takes a format or a preset here: {cause}")));
        }
    };
    let mut bare = given.clone();
    bare.set_numerics_aside();
    bare.remove("master_weights");
    let settings = changes.applied_to(&bare);
    Ok((changes, settings))
}

/// The run of the `given` settings in the format or the preset of this `name` alone.
pub fn baseline_config(given: &Settings, name: &str) -> Result<Config> {
    as_baseline(given, name)?.1.define(Purpose::Training)
}

impl Trial {
    fn new(candidate: &Candidate, changes: &Changes, given: &Settings, typed: &Settings) -> Result<Self> {
        let mut config = changes.applied_to(given).resolve()?;
        config.variant = Some(candidate.name.clone());
        Ok(Self {
            name: candidate.name.clone(),
            kind: candidate.kind,
            role: candidate.role.clone(),
            flags: changes.as_flags_after(typed, &config)?,
            config,
            runs: Vec::new(),
        })
    }

    /// It is `None` for float32.
    fn of_baseline(name: &str, given: &Settings) -> Result<Option<Self>> {
        let (changes, settings) = as_baseline(given, name)?;
        let keys = leaves(&given.table).into_iter().map(|(path, _)| dotted(&path));
        let flags = changes.as_flags_without(Vec::from_iter(keys.filter(|key| !settings.has(key))));
        let mut config = settings.define(Purpose::Training)?;
        let name = config.numerics_name();
        config.variant = Some(name.clone());
        let trial = Self { name, kind: TrialKind::Baseline, role: None, flags, config, runs: Vec::new() };
        Ok(Some(trial).filter(|trial| trial.name != "float32"))
    }

    /// The trial by the first of the candidate's ways that the settings allow.
    fn first_allowed(candidate: &Candidate, given: &Settings, typed: &Settings) -> Result<Self> {
        let mut attempts = candidate.ways.iter().map(|changes| Self::new(candidate, changes, given, typed));
        let first = attempts.next().expect("a candidate has a way");
        first.or_else(|refusal| attempts.flatten().next().ok_or(refusal))
    }

    fn repeat_for(&mut self, seeds: &[u64]) {
        self.runs.extend(seeds.iter().map(|&seed| Member::of_trial(&self.name, self.config.clone(), seed)));
    }
}

/// The first `count` seeds that are not among the `used` ones.
pub fn new_seeds(used: &[u64], count: usize) -> Vec<u64> {
    (0..).filter(|seed| !used.contains(seed)).take(count).collect()
}

impl Config {
    /// Refuses a run that leaves nothing to compare trials by.
    pub fn check_has_result(&self) -> Result<()> {
        ensure!(
            self.fid.as_ref().is_none_or(|fid| fid.enabled),
            usage(
                "a WGAN's trials are compared by their samples' distance to real images, so leave out --no-fid"
            )
        );
        Ok(())
    }
}

impl Diagnosis {
    /// The settings may list several seeds. `typed` are those of them that came as flags.
    pub fn plan(mut given: Settings, typed: &Settings, baseline: Option<&str>) -> Result<Self> {
        let listed = take_seeds(&mut given);
        let subject = Subject::new(&given)?;
        let baselines = [subject.float32(), subject.as_given()];
        let mut trials = Vec::new();
        for candidate in baselines.into_iter().chain(subject.roles()).chain(subject.products()) {
            let trial = Trial::first_allowed(&candidate, &given, typed);
            trials.push(trial.with_context(|| format!("the trial `{}` cannot be made", candidate.name))?);
        }
        if let Some(other) = baseline.map(|name| Trial::of_baseline(name, &given)).transpose()?.flatten() {
            ensure!(
                other.config.essence(Purpose::Training)? != trials[1].config.essence(Purpose::Training)?,
                usage(format!(
                    "--baseline is {}, and so are the settings to diagnose; name another",
                    other.name
                ))
            );
            trials[0] = other;
        }
        // A remedy that the other settings rule out is not one that applies.
        trials
            .extend(subject.remedies().iter().flat_map(|remedy| Trial::first_allowed(remedy, &given, typed)));

        let runs = trials.len() * listed.len();
        ensure!(
            runs <= MAX_RUNS,
            usage(format!("this diagnosis has {runs} runs, and the limit is {MAX_RUNS}; list fewer seeds"))
        );
        let mut seeds = Vec::new();
        for seed in listed {
            given.set("seed", seed);
            let seed = given.clone().resolve()?.seed;
            seeds.extend(Some(seed).filter(|seed| !seeds.contains(seed)));
        }
        let noise_seeds =
            [seeds.clone(), new_seeds(&seeds, NOISE_SEEDS.saturating_sub(seeds.len()))].concat();
        trials[0].repeat_for(&noise_seeds);
        trials[1..].iter_mut().for_each(|trial| trial.repeat_for(&seeds));
        trials[1].config.check_has_result()?;
        Ok(Self { trials, seeds: seeds.len() })
    }

    pub fn baseline(&self) -> &Config {
        &self.trials[0].config
    }

    pub fn given(&self) -> &Config {
        &self.trials[1].config
    }

    /// All runs, seed after seed.
    pub fn members(&self) -> Vec<Member> {
        let of_seed =
            |index: usize| self.trials.iter().filter_map(move |trial| trial.runs.get(index).cloned());
        (0..self.trials[0].runs.len()).flat_map(of_seed).collect()
    }
}
