//! What a search found, in plain words.

use super::{Comparison, Ending, Findings, NARROWEST, Stage, TRIALS};

fn listed(seeds: &[u64]) -> String {
    let numbers = Vec::from_iter(seeds.iter().map(u64::to_string)).join(", ");
    format!("{} {numbers}", if seeds.len() == 1 { "seed" } else { "seeds" })
}

fn more_bits(count: usize) -> String {
    format!("{count} more {}", if count == 1 { "bit" } else { "bits" })
}

impl Findings {
    fn value_in_words(&self, value: f64) -> String {
        self.yardstick.metric.value_in_words(value, self.yardstick.spread.mean)
    }

    fn ending_in_words(&self, comparison: &Comparison) -> String {
        let (metric, baseline) = (self.yardstick.metric.in_words(), self.value_in_words(comparison.baseline));
        comparison.value.map_or("diverged".to_owned(), |value| {
            format!(
                "ended with a {metric} of {}, against {}'s {baseline}",
                self.value_in_words(value),
                self.baseline
            )
        })
    }

    fn tolerance_in_words(&self) -> String {
        let Self { yardstick, baseline, .. } = self;
        let allowed = match yardstick.is_noise {
            true => yardstick.metric.difference_in_words(yardstick.tolerance, yardstick.spread.mean),
            false => {
                yardstick.tolerance.to_string()
                    + if yardstick.metric.is_error_rate() { " points" } else { "" }
            }
        };
        let rule = format!("A trial passes if it ends at most {allowed} behind {baseline}");
        let [least, most] =
            [yardstick.spread.least, yardstick.spread.most].map(|value| self.value_in_words(value));
        match yardstick.is_noise {
            true => format!(
                "{rule}. That is the noise of its {} seeds, which go from {least} to {most}.",
                yardstick.spread.count
            ),
            false => format!("{rule}."),
        }
    }

    fn check_in_words(&self, margin: u8) -> Option<String> {
        let check = self.rows.last().filter(|row| row.stage == Stage::Check)?;
        let failed_together =
            self.rows.iter().filter(|row| row.stage == Stage::Together && !row.comparison.passes);
        let together = match failed_together.count() {
            0 => String::new(),
            count => {
                format!("The widths that passed alone failed together, until they had {}. ", more_bits(count))
            }
        };
        let checked = match margin {
            0 => String::new(),
            _ => format!("On new seeds, the search's widths needed {}. ", more_bits(margin.into())),
        };
        let Comparison { bits_moved, baseline_bits_moved, .. } = check.comparison;
        let saving = bits_moved.zip(baseline_bits_moved).map_or(String::new(), |(own, other)| {
            format!(" A step moves {:.0}% of {}'s bits.", 100.0 * own as f64 / other as f64, self.baseline)
        });
        Some(format!(
            "{together}{checked}The table's formats hold on {}, which the search did not use: they {}.{saving}",
            listed(&check.seeds),
            self.ending_in_words(&check.comparison)
        ))
    }

    pub(super) fn sentences(&self) -> Vec<String> {
        let Self { yardstick, given, .. } = self;
        let verdict = match self.ending {
            Ending::GivenFails => Some(format!(
                "There is nothing to narrow: {given} itself {}. Start from a wider format, or ask `flextrain diagnose` why.",
                self.ending_in_words(&self.rows[0].comparison)
            )),
            Ending::NothingNarrower => Some(format!("{given} passes, and nothing narrower does.")),
            Ending::NothingHeld => Some(format!(
                "What passed the search failed on new seeds, even with more bits, so {NARROWEST} keeps {given}. Search with more \
                 seeds, as in --seed 0,1,2, or with a larger --tolerance."
            )),
            Ending::Held { margin } => self.check_in_words(margin),
        };
        let caveat = format!(
            "Each run took {} steps. That says nothing of a longer schedule: a smaller gradient or learning rate makes updates that \
             a narrow weight rounds away, and rare large sums need a wider accumulator. Train with these formats at full length before \
             you build on them; {TRIALS} has their flags.",
            yardstick.steps
        );
        let has_answer = self.ending != Ending::GivenFails;
        [verdict, Some(self.tolerance_in_words()), has_answer.then_some(caveat)]
            .into_iter()
            .flatten()
            .collect()
    }
}
