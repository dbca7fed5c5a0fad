//! A diagnosis in plain words.

use anyhow::Result;

use super::results::{Results, TrialResult};
use crate::config::diagnosis::TrialKind;
use crate::report::runs::{Measure, ROLES, Site, Sites, Spread, Status};

/// A trial that closes less of the gap than this is only a part of the answer.
const MAIN_SHARE: f64 = 0.5;

impl Results<'_> {
    fn value_in_words(&self, value: f64) -> String {
        self.metric.value_in_words(value, self.size())
    }

    fn difference_in_words(&self, difference: f64) -> String {
        self.metric.difference_in_words(difference, self.size())
    }

    /// The trials of one kind that are ahead of the settings as given by more than noise, the best first.
    fn helpful(&self, kind: TrialKind) -> Vec<&TrialResult<'_>> {
        self.ranked().into_iter().filter(|result| result.trial.kind == kind && self.helps(result)).collect()
    }

    /// Such as "closes 80% of the gap".
    fn effect_of(&self, result: &TrialResult) -> String {
        let share = self.recovered(result).unwrap_or(0.0);
        match self.matches_baseline(result) {
            true if share >= 0.995 => "closes the whole gap".to_owned(),
            true => format!("closes {:.0}% of the gap, and the rest is within noise", 100.0 * share),
            false => format!("closes {:.0}% of the gap", 100.0 * share),
        }
    }
}

fn noise_sentence(results: &Results, spread: Spread) -> String {
    format!(
        "{} itself goes from {} to {} over {} seeds, so a difference of up to {} is within the seeds' noise.",
        results.baseline_name(),
        results.value_in_words(spread.least),
        results.value_in_words(spread.most),
        spread.count,
        results.difference_in_words(results.noise)
    )
}

/// Why a trial has no result.
fn ending_of(result: &TrialResult) -> String {
    let broken = result.runs.iter().find(|run| run.status() != Status::Finished);
    let message = broken.and_then(|run| run.record.message.as_deref()).unwrap_or("it was never evaluated");
    // The message's own advice would be out of date here.
    message.split(". Try ").next().unwrap_or(message).to_owned()
}

/// What the statistics of the run as given say about a role or a product.
fn evidence(sites: &Sites, part: &str) -> Option<String> {
    let is_of_part = |site: &&Site| {
        site.role == part || (site.role == "operand" && site.name.contains(&format!(".{part}.")))
    };
    let arrived =
        Spread::of(sites.all.iter().filter(is_of_part).filter_map(|site| site.mean(Measure::Arrived)));
    if let Some(arrived) = arrived.filter(|arrived| Measure::Arrived.is_harmful(arrived.mean)) {
        return Some(format!(
            "As given, only {} of the average tensor's updates arrive; the rest round away.",
            Measure::Arrived.text(arrived.mean)
        ));
    }
    let site = sites.worst(Measure::Snr).into_iter().find(is_of_part)?;
    let shares = [(Measure::Zeroed, "stored as zero"), (Measure::Overflowed, "out of range")];
    let large = shares.into_iter().filter_map(|(measure, what)| {
        let share = site.mean(measure).filter(|&share| share >= 0.01)?;
        Some(format!(", with {} of its values {what}", measure.text(share)))
    });
    let ratio = Measure::Snr.text(site.mean(Measure::Snr)?);
    Some(format!(
        "As given, its worst site is {}, at a signal-to-noise ratio of {ratio}{}.",
        site.name,
        large.collect::<String>()
    ))
}

fn cause(results: &Results) -> Result<Option<String>> {
    let part_of = |result: &TrialResult| result.trial.role.clone().unwrap_or_default();
    let helpful = results.helpful(TrialKind::Role);
    let Some((best, others)) = helpful.split_first() else {
        let was_tried = results.trials.iter().any(|result| result.trial.kind == TrialKind::Role);
        return Ok(was_tried.then(|| "No one role or product is the cause: none helps by more than noise when it alone is in float32.".into()));
    };
    let part = part_of(best);
    let is_role = ROLES.contains(&part.as_str());
    let subject = format!("the {} `{part}`", if is_role { "role" } else { "product" });
    let is_main = results.recovered(best).is_some_and(|share| share >= MAIN_SHARE);
    let mut text = match is_main {
        true => format!(
            "The main cause is {subject}: with it alone in float32, the run {}.",
            results.effect_of(best)
        ),
        false => format!(
            "Several causes add up. The largest is {subject}: with it alone in float32, the run {}.",
            results.effect_of(best)
        ),
    };
    let sites = Sites::read(results.given().runs.iter().copied())?;
    text.extend(evidence(&sites, &part).map(|evidence| format!(" {evidence}")));
    if !others.is_empty() {
        let names = Vec::from_iter(others.iter().map(|other| format!("`{}`", part_of(other))));
        text += &format!(" float32 also helps in {}.", names.join(", "));
    }
    Ok(Some(text))
}

fn fix(results: &Results) -> String {
    let advice =
        |result: &TrialResult| format!("{}, which {}", result.trial.flags, results.effect_of(result));
    let remedy = results.helpful(TrialKind::Remedy).into_iter().next();
    let wider = results.helpful(TrialKind::Role).into_iter().next();
    match (remedy, wider) {
        (Some(remedy), _) if results.matches_baseline(remedy) => format!("To fix it, add {}.", advice(remedy)),
        (_, Some(wider)) if results.matches_baseline(wider) => format!("No usual remedy is enough. To fix it, add {}.", advice(wider)),
        (Some(remedy), _) => format!("The best remedy is {}. Add it, and diagnose again to find what is left.", advice(remedy)),
        (None, Some(wider)) => format!("No usual remedy helps. Add {}, and diagnose again to find what is left.", advice(wider)),
        (None, None) => "No usual remedy helps by more than noise. Try a wider format, or more seeds to see smaller gains.".into(),
    }
}

/// The verdict, the noise, the cause and the fix, as far as they apply.
pub fn findings(results: &Results) -> Result<Vec<String>> {
    let baseline = results.baseline_name();
    let (Some(of_baseline), Some(spread)) = (results.baseline().value(), results.baseline_spread) else {
        return Ok(vec![format!(
            "{baseline} does not train either ({}), so the format is not the cause. Fix the recipe first; a lower --lr \
             often does.",
            ending_of(results.baseline())
        )]);
    };
    let metric = results.metric.in_words();
    let baseline_text = results.value_in_words(of_baseline);
    let given = results.given();
    let verdict = match given.value() {
        None if given.status == Status::Failed => {
            return Ok(vec![format!("The run as given failed: {}", ending_of(given))]);
        }
        None => format!(
            "As given, the run has no result ({}). {baseline} ends at a {metric} of {baseline_text}.",
            ending_of(given)
        ),
        Some(value) => {
            let comparison = format!(
                "the {metric} is {}, and {baseline}'s is {baseline_text}",
                results.value_in_words(value)
            );
            match results.has_gap() {
                true => format!(
                    "As given, {comparison}: a gap of {}.",
                    results.difference_in_words(value - of_baseline)
                ),
                false if results.progress(results.baseline()) == Some(0.0) => {
                    format!("As given, {comparison}.")
                }
                false => format!("Nothing is wrong, as far as runs of this length can tell: {comparison}."),
            }
        }
    };
    let mut sentences = vec![format!("{verdict} {}", noise_sentence(results, spread))];
    let untrained = results.value_in_words(results.untrained());
    if results.progress(results.baseline()) == Some(0.0) {
        sentences.push(format!(
            "But {baseline} is no better than an untrained network ({untrained}), so these runs cannot show what the \
             format costs. Train longer, or fix the recipe."
        ));
    } else if results.has_gap() {
        if results.trials.iter().any(|trial| trial.value().is_some() && results.progress(trial) == Some(0.0))
        {
            sentences.push(format!(
                "A trial that is worse than an untrained network ({untrained}) counts as one."
            ));
        }
        sentences.extend(cause(results)?);
        sentences.push(fix(results));
    } else if results.gap().is_some_and(|gap| gap > results.noise / 2.0) {
        sentences.push(
            "The gap is within that noise, but may be real. More seeds, as in --seed 0,1,2,3,4, would tell."
                .into(),
        );
    }
    Ok(sentences)
}
