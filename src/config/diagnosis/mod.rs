//! The trials of a diagnosis. Each is the user's settings with a few flags added, exactly as if they were typed.

mod changes;
mod trials;

use anyhow::Result;
use serde::Serialize;
use toml::Value;

use self::changes::Changes;
use self::trials::{Candidate, Subject};
use super::sweep::{Member, folder_name};
use super::{Config, Settings};
use crate::support::note;

/// float32 runs with at least this many seeds, whose spread tells a difference from noise.
const NOISE_SEEDS: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum TrialKind {
    Baseline,
    /// One role, or one product, alone in float32.
    Role,
    Remedy,
}

pub struct Trial {
    pub name: String,
    pub kind: TrialKind,
    /// The role or the product that is in float32.
    pub role: Option<String>,
    /// What to add to the command, quoted for a shell.
    pub flags: String,
    /// One for each seed.
    pub runs: Vec<Member>,
}

pub struct Diagnosis {
    /// float32, the settings as given, and then the others.
    pub trials: Vec<Trial>,
    /// How many of each trial's runs are compared. float32's further runs only show the noise.
    pub seeds: usize,
}

/// The seeds that the settings list, of which they keep the first.
fn take_seeds(settings: &mut Settings) -> Vec<Value> {
    let seeds = match settings.remove("seed") {
        Some(Value::Array(seeds)) if !seeds.is_empty() => seeds,
        seed => vec![seed.unwrap_or(0.into())],
    };
    settings.set("seed", seeds[0].clone());
    seeds
}

impl Trial {
    fn new(candidate: &Candidate, changes: &Changes, given: &Settings, seeds: &[u64]) -> Result<Self> {
        let mut config = changes.applied_to(given).resolve()?;
        config.variant = Some(candidate.name.clone());
        let run = |&seed: &u64| {
            let mut config = config.clone();
            config.seed = seed;
            Member {
                folder: folder_name(&format!("{}_seed{seed}", candidate.name.replace(' ', "-"))),
                config,
            }
        };
        Ok(Self {
            name: candidate.name.clone(),
            kind: candidate.kind,
            role: candidate.role.clone(),
            flags: changes.as_flags(),
            runs: seeds.iter().map(run).collect(),
        })
    }

    /// The trial by the first of the candidate's ways that the settings allow.
    fn first_allowed(candidate: &Candidate, given: &Settings, seeds: &[u64]) -> Result<Self> {
        let mut attempts = candidate.ways.iter().map(|changes| Self::new(candidate, changes, given, seeds));
        let first = attempts.next().expect("a candidate has a way");
        first.or_else(|refusal| attempts.flatten().next().ok_or(refusal))
    }
}

impl Diagnosis {
    /// The settings may list several seeds.
    pub fn plan(mut given: Settings) -> Result<Self> {
        let mut seeds = Vec::new();
        for seed in take_seeds(&mut given) {
            let mut seeded = given.clone();
            seeded.set("seed", seed);
            let seed = seeded.resolve()?.seed;
            seeds.extend(Some(seed).filter(|seed| !seeds.contains(seed)));
        }
        let unused = (0..).filter(|seed| !seeds.contains(seed));
        let noise_seeds =
            Vec::from_iter(seeds.iter().copied().chain(unused).take(NOISE_SEEDS.max(seeds.len())));

        let subject = Subject::new(&given)?;
        let mut trials = vec![
            Trial::first_allowed(&subject.float32(), &given, &noise_seeds)?,
            Trial::first_allowed(&subject.as_given(), &given, &seeds)?,
        ];
        // A remedy that the other settings rule out is not one that applies.
        for candidate in subject.roles().into_iter().chain(subject.products()).chain(subject.remedies()) {
            match Trial::first_allowed(&candidate, &given, &seeds) {
                Ok(trial) => trials.push(trial),
                Err(_) if candidate.kind == TrialKind::Remedy => {}
                Err(refusal) => {
                    note(format_args!("warning: `{}` cannot be tried: {refusal:#}", candidate.name))
                }
            }
        }
        Ok(Self { trials, seeds: seeds.len() })
    }

    pub fn float32(&self) -> &Config {
        &self.trials[0].runs[0].config
    }

    pub fn given(&self) -> &Config {
        &self.trials[1].runs[0].config
    }

    /// All runs, seed after seed.
    pub fn members(&self) -> Vec<Member> {
        let of_seed =
            |index: usize| self.trials.iter().filter_map(move |trial| trial.runs.get(index).cloned());
        (0..self.trials[0].runs.len()).flat_map(of_seed).collect()
    }
}
