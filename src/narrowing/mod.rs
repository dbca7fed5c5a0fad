//! The search for the narrowest formats that train, as rounds of runs in one folder. Each round follows from the results of
//! those before it, so a search that is started again finds its way back through the finished runs.

mod search;

use std::fmt;
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, ensure};

use self::search::{Judge, Proposal, most_trials, search};
use crate::config::diagnosis::{NOISE_SEEDS, new_seeds};
use crate::config::sweep::Member;
use crate::config::widths::{Field, Part, Space, Variant};
use crate::config::{Config, Settings};
use crate::report::narrowing::{Choice, Findings, Row, Stage, Yardstick, write_narrowing};
use crate::report::write_summary;
use crate::support::error::usage;
use crate::train::cost::estimate;

/// What the user asks of a search, beside the run's settings.
pub struct Request {
    pub baseline: Option<String>,
    /// In the units of the result, with an error in points. Without one, it is the seeds' noise.
    pub tolerance: Option<f64>,
    /// The roles to search, and maybe the accumulator. If it is empty, all are searched.
    pub only: Vec<String>,
    pub is_by_layer: bool,
}

/// The error with which a round says that the search cannot go on yet.
#[derive(Debug)]
pub struct Waiting;

impl fmt::Display for Waiting {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(
            "this round's runs are not all over; once they are, the same command goes on with the next",
        )
    }
}

impl std::error::Error for Waiting {}

/// Makes those of a round's runs that are not over.
type Runner<'a> = &'a mut dyn FnMut(&[Member]) -> Result<()>;

pub struct Narrowing {
    space: Space,
    baseline: Variant,
    given: Variant,
    tolerance: Option<f64>,
}

/// Judges widths by training with them.
struct Trainings<'a> {
    narrowing: &'a Narrowing,
    out: &'a Path,
    run: Runner<'a>,
    yardstick: Yardstick,
    /// Those that the search and the checks so far have used.
    used_seeds: Vec<u64>,
    rows: Vec<Row>,
    members: Vec<Member>,
    /// The runs of the last check, with the baseline's.
    last_check: Vec<Member>,
}

impl Judge for Trainings<'_> {
    fn judge(&mut self, stage: Stage, proposals: &[Proposal]) -> Result<Vec<bool>> {
        let Narrowing { space, baseline, .. } = self.narrowing;
        let seeds = if stage == Stage::Check {
            new_seeds(&self.used_seeds, NOISE_SEEDS)
        } else {
            space.seeds.clone()
        };
        self.used_seeds.extend(&seeds);
        let variants =
            proposals.iter().map(|(widths, _)| space.variant(widths)).collect::<Result<Vec<_>>>()?;
        let of_baseline = baseline.members(&seeds);
        let mut round = if stage == Stage::Check { of_baseline.clone() } else { Vec::new() };
        for member in variants.iter().flat_map(|variant| variant.members(&seeds)) {
            // A layer's cap that is wider than all of its roles changes nothing, so proposals may agree.
            if round.iter().all(|earlier| earlier.folder != member.folder) {
                round.push(member);
            }
        }
        (self.run)(&round)?;

        let mut verdicts = Vec::new();
        for ((widths, at), variant) in proposals.iter().zip(variants) {
            let comparison = self.yardstick.compare(self.out, &variant.members(&seeds), &of_baseline)?;
            verdicts.push(comparison.passes);
            let dimension = at.map(|at| &space.dimensions[at]);
            self.rows.push(Row {
                trial: variant.name,
                stage,
                width: dimension.zip(*at).map(|(dimension, at)| (dimension.name(), widths[at])),
                part: dimension
                    .filter(|dimension| dimension.field != Field::Exponent)
                    .map(|dimension| dimension.part.name()),
                format: dimension.and_then(|dimension| space.format_of(&dimension.part, widths)),
                seeds: seeds.clone(),
                comparison,
                flags: variant.flags,
            });
        }
        self.members.extend(round.iter().cloned());
        if stage == Stage::Check {
            self.last_check = round;
        }
        Ok(verdicts)
    }
}

impl Narrowing {
    /// The settings may list several seeds. `typed` are those of them that came as flags.
    pub fn plan(given: Settings, typed: Settings, request: &Request) -> Result<Self> {
        ensure!(
            request.tolerance.is_none_or(|tolerance| tolerance >= 0.0 && tolerance.is_finite()),
            usage("--tolerance must be a number of 0 or more")
        );
        let space = Space::new(given, typed, &request.only, request.is_by_layer)?;
        let baseline = space.baseline(request.baseline.as_deref().unwrap_or("float32"))?;
        let given = space.variant(&space.as_given())?;
        given.config.check_has_result()?;
        Ok(Self { space, baseline, given, tolerance: request.tolerance })
    }

    pub fn given(&self) -> &Config {
        &self.given.config
    }

    /// Those of the search, and any more that it takes to measure the noise.
    fn baseline_seeds(&self) -> Vec<u64> {
        let seeds = &self.space.seeds;
        let missing = if self.tolerance.is_some() { 0 } else { NOISE_SEEDS.saturating_sub(seeds.len()) };
        [seeds.clone(), new_seeds(seeds, missing)].concat()
    }

    /// The runs of a search in which nothing has to be widened.
    pub fn usual_runs(&self) -> usize {
        let trials: usize = self.space.dimensions.iter().map(most_trials).sum();
        self.baseline_seeds().len() + (trials + 2) * self.space.seeds.len() + 2 * NOISE_SEEDS
    }

    /// The runs of a grid over the same widths.
    pub fn grid_runs(&self) -> f64 {
        let choices =
            self.space.dimensions.iter().map(|dimension| f64::from(dimension.given - dimension.least + 1));
        choices.product::<f64>() * self.space.seeds.len() as f64
    }

    /// About how long the [usual runs](Self::usual_runs) take. Those with an accumulator are slower, so they are timed apart.
    pub fn usual_time(&self) -> Result<Duration> {
        let Space { dimensions, seeds, .. } = &self.space;
        let plain = estimate(self.given())?;
        let Some(at) = dimensions.iter().position(|dimension| dimension.part == Part::Accumulator) else {
            return Ok(plain.mul_f64(self.usual_runs() as f64));
        };
        let mut widths = self.space.as_given();
        widths[at] = dimensions[at].least.midpoint(widths[at]);
        let slow = estimate(&self.space.variant(&widths)?.config).unwrap_or(plain);
        let slow_runs = dimensions[at..].iter().map(most_trials).sum::<usize>() * seeds.len() + NOISE_SEEDS;
        Ok(plain.mul_f64((self.usual_runs() - slow_runs) as f64) + slow.mul_f64(slow_runs as f64))
    }

    /// Searches in `out`, writes what it found there, and returns that for a terminal.
    pub fn run(&self, out: &Path, run: Runner) -> Result<String> {
        let Self { space, baseline, given, tolerance } = self;
        let used_seeds = self.baseline_seeds();
        let of_baseline = baseline.members(&used_seeds);
        let first_round = [of_baseline.clone(), given.members(&space.seeds)].concat();
        run(&first_round)?;
        let yardstick = Yardstick::new(out, &of_baseline, *tolerance)?;
        yardstick.check_learning(&baseline.name)?;
        let mut trainings = Trainings {
            narrowing: self,
            out,
            run,
            yardstick,
            used_seeds,
            rows: Vec::new(),
            members: first_round.clone(),
            last_check: Vec::new(),
        };
        let (widths, ending) = search(&mut trainings, &space.dimensions)?;

        let Trainings { yardstick, rows, members, last_check, .. } = trainings;
        let choice = |part: Part| Choice {
            part: part.name(),
            given: space.given_format_of(&part),
            found: space.format_of(&part, &widths),
        };
        let findings = Findings {
            baseline: baseline.name.clone(),
            given: self.given().numerics_name(),
            yardstick,
            rows,
            choices: space.parts().into_iter().map(choice).collect(),
            ending,
            config: space.variant(&widths)?.config,
        };
        write_summary(out, &members)?;
        write_narrowing(out, &findings, &[first_round, last_check].concat())
    }
}
