//! The search itself. It knows nothing of training but whether some widths pass.

use anyhow::Result;

use crate::config::widths::{Dimension, Part, Widths};
use crate::report::narrowing::{Ending, Stage};

/// The bits that each check adds to what the search found, until one passes.
pub const MARGINS: [u8; 4] = [0, 1, 2, 4];

/// Widths to judge, and the one dimension in which they are on trial, if there is one.
pub type Proposal = (Widths, Option<usize>);

pub trait Judge {
    /// Whether each passes. They do not depend on one another, so they may run at once.
    fn judge(&mut self, stage: Stage, proposals: &[Proposal]) -> Result<Vec<bool>>;

    fn passes(&mut self, stage: Stage, widths: &Widths) -> Result<bool> {
        Ok(self.judge(stage, &[(widths.clone(), None)])?[0])
    }
}

fn stage_of(dimension: &Dimension) -> Stage {
    match dimension.part {
        Part::Role(_) => Stage::Role,
        Part::Accumulator => Stage::Accumulator,
        Part::Layer(_) => Stage::Layer,
    }
}

/// The most trials that bisection takes in one dimension.
pub fn most_trials(dimension: &Dimension) -> usize {
    usize::from(dimension.given - dimension.least + 1).next_power_of_two().ilog2() as usize
}

/// The narrowest width that passes in each dimension of a stage, with all others as in `base`, which has passed.
fn bisect(judge: &mut dyn Judge, dimensions: &[Dimension], stage: Stage, base: &Widths) -> Result<Widths> {
    let mut passing = base.clone();
    let mut least = Vec::from_iter(dimensions.iter().map(|dimension| dimension.least));
    loop {
        let open =
            (0..dimensions.len()).filter(|&at| stage_of(&dimensions[at]) == stage && least[at] < passing[at]);
        let middles = Vec::from_iter(open.map(|at| (at, least[at].midpoint(passing[at]))));
        if middles.is_empty() {
            return Ok(passing);
        }
        let proposal = |&(at, bits): &(usize, u8)| {
            let mut widths = base.clone();
            widths[at] = bits;
            (widths, Some(at))
        };
        let verdicts = judge.judge(stage, &Vec::from_iter(middles.iter().map(proposal)))?;
        for ((at, bits), passes) in middles.into_iter().zip(verdicts) {
            if passes { passing[at] = bits } else { least[at] = bits + 1 }
        }
    }
}

/// With `margin` more bits everywhere, but never wider than `limit`.
fn widened(dimensions: &[Dimension], widths: &Widths, margin: u8, limit: &Widths) -> Widths {
    (0..dimensions.len()).map(|at| (widths[at] + margin * dimensions[at].stride()).min(limit[at])).collect()
}

/// Widths that pass alone may fail together. These are widened a bit at a time until they pass, as `base` has.
fn combine(
    judge: &mut dyn Judge,
    dimensions: &[Dimension],
    mut widths: Widths,
    base: &Widths,
) -> Result<Widths> {
    let changes = |widths: &Widths| widths.iter().zip(base).filter(|(width, before)| width != before).count();
    while changes(&widths) > 1 && !judge.passes(Stage::Together, &widths)? {
        widths = widened(dimensions, &widths, 1, base);
    }
    Ok(widths)
}

pub fn search(judge: &mut dyn Judge, dimensions: &[Dimension]) -> Result<(Widths, Ending)> {
    let given = Vec::from_iter(dimensions.iter().map(|dimension| dimension.given));
    if !judge.passes(Stage::Given, &given)? {
        return Ok((given, Ending::GivenFails));
    }
    let mut found = given.clone();
    for stage in [Stage::Role, Stage::Accumulator, Stage::Layer] {
        let alone = bisect(judge, dimensions, stage, &found)?;
        found = combine(judge, dimensions, alone, &found)?;
    }
    if found == given {
        return Ok((given, Ending::NothingNarrower));
    }
    for margin in MARGINS {
        let widths = widened(dimensions, &found, margin, &given);
        if widths != given && judge.passes(Stage::Check, &widths)? {
            return Ok((widths, Ending::Held { margin }));
        }
    }
    Ok((given, Ending::NothingHeld))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::widths::Field;
    use crate::quant::Role;

    struct Planted<F>(F, usize);

    impl<F: Fn(Stage, &[u8]) -> bool> Judge for Planted<F> {
        fn judge(&mut self, stage: Stage, proposals: &[Proposal]) -> Result<Vec<bool>> {
            self.1 += proposals.len();
            Ok(proposals.iter().map(|(widths, _)| self.0(stage, widths)).collect())
        }
    }

    /// Of two roles and an accumulator, with the number of trials.
    fn outcome(passes: impl Fn(Stage, &[u8]) -> bool) -> (Widths, Ending, usize) {
        let dimensions =
            [(Part::Role(Role::Weight), 4, 16), (Part::Role(Role::Delta), 4, 16), (Part::Accumulator, 8, 64)]
                .map(|(part, least, given)| Dimension { part, field: Field::Integer, least, given });
        let mut judge = Planted(passes, 0);
        let (widths, ending) = search(&mut judge, &dimensions).unwrap();
        (widths, ending, judge.1)
    }

    #[test]
    fn every_planted_answer_is_found_in_few_trials() {
        for weight in 4..=16 {
            for delta in 4..=16 {
                let (widths, ending, trials) = outcome(|_, bits| {
                    bits[0] >= weight && bits[1] >= delta && bits[2] >= bits[0] + bits[1] + 5
                });
                assert_eq!(
                    (widths, ending),
                    (vec![weight, delta, weight + delta + 5], Ending::Held { margin: 0 })
                );
                assert!(trials <= 17, "{trials}");
            }
        }
    }

    #[test]
    fn widths_that_fail_together_or_on_new_seeds_are_widened() {
        let alone = |bits: &[u8]| bits[0] >= 6 && bits[1] >= 8 && bits[2] >= 30;
        assert_eq!(outcome(|_, bits| alone(bits) && bits[0] + bits[1] >= 17).0, [8, 10, 30]);
        let (widths, ending, _) =
            outcome(|stage, bits| alone(bits) && (stage != Stage::Check || bits[0] >= 8));
        assert_eq!((widths, ending), (vec![8, 10, 36], Ending::Held { margin: 2 }));
    }

    #[test]
    fn without_an_answer_the_settings_stay_as_given() {
        assert_eq!(outcome(|_, _| false), (vec![16, 16, 64], Ending::GivenFails, 1));
        assert_eq!(outcome(|stage, _| stage == Stage::Given).1, Ending::NothingNarrower);
        let (widths, ending, _) = outcome(|stage, _| stage != Stage::Check);
        assert_eq!((widths, ending), (vec![16, 16, 64], Ending::NothingHeld));
    }
}
