//! `scale_schedule`: moving the learning rate's schedule in proportion to a run's length.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use toml::{Table, Value};

use super::Settings;
use super::tables::value_at;
use crate::support::error::usage;

pub const KEY: &str = "scale_schedule";
const TABLES: [&str; 2] = ["optimizer", "bias_optimizer"];
const PARTS: [&str; 4] = ["drops", "drop_steps", "warmup_steps", "cosine_end"];

/// A run's length, as some settings give it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Length {
    epochs: Option<f64>,
    steps: Option<f64>,
}

/// For each part of the schedule that a later length has left behind, the length that it was written for.
pub(super) type WrittenFor = BTreeMap<[&'static str; 2], Length>;

fn number(value: &Value) -> Option<f64> {
    value.clone().try_into().ok()
}

impl Length {
    fn of(table: &Table) -> Self {
        let [epochs, steps] = ["epochs", "max_steps"].map(|key| table.get(key).and_then(number));
        Self { epochs, steps }
    }

    /// This length over the `former` one, if they have a unit in common.
    fn ratio_to(self, former: Self) -> Option<f64> {
        let lengths = self.epochs.zip(former.epochs).or(self.steps.zip(former.steps));
        lengths.map(|(length, former)| length / former)
    }
}

/// Whole epochs, unless those would merge two drops or move one to an end of the run. Then hundredths.
fn rounded_drops(exact: &[f64], epochs: f64) -> Vec<f64> {
    let whole = Vec::from_iter(exact.iter().map(|drop| drop.round()));
    let marks = |drops: &[f64]| [&[0.0, epochs], drops].concat();
    let [before, after] = [exact, &whole].map(marks);
    let merges =
        |one: usize| (0..one).any(|other| after[one] == after[other] && before[one] != before[other]);
    match (0..after.len()).any(merges) {
        true => exact.iter().map(|drop| (100.0 * drop).round() / 100.0).collect(),
        false => whole,
    }
}

impl Settings {
    /// Notes the length that the schedule was written for, before `over` is laid on top.
    pub(super) fn follow_schedule(&mut self, over: &Self) {
        let own = Length::of(&self.table);
        let has_new_length = Length::of(&over.table) != Length::default();
        for key in TABLES.into_iter().flat_map(|table| PARTS.map(|part| [table, part])) {
            let dotted = key.join(".");
            if let Some(&length) = over.written_for.get(&key) {
                // Settings without a length were written for the one beneath them.
                self.written_for.insert(key, if length == Length::default() { own } else { length });
            } else if over.has(&dotted) {
                self.written_for.remove(&key);
            } else if has_new_length && self.has(&dotted) {
                self.written_for.entry(key).or_insert(own);
            }
        }
    }

    /// Takes out `scale_schedule`, and does what it says.
    pub(super) fn scale_schedule(&mut self) -> Result<()> {
        match self.remove(KEY) {
            None | Some(Value::Boolean(false)) => return Ok(()),
            Some(wanted) => ensure!(wanted.is_bool(), usage(format!("`{KEY}` is true or false"))),
        }
        let mut has_schedule = false;
        for ([table, part], former) in self.written_for.clone() {
            let Some(value) = value_at(&self.table, &format!("{table}.{part}")) else { continue };
            let items = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
            // What is no number is left for the check of all settings' types.
            let Some(places) = items.iter().map(number).collect::<Option<Vec<_>>>() else { continue };
            if places.iter().any(|&place| place > 0.0) {
                has_schedule = true;
                self.scale_part([table, part], &places, former)?;
            }
        }
        ensure!(
            has_schedule,
            usage(
                "--scale-schedule would have no effect, so leave it out: it moves a recipe's or a config's drops, warm-up \
                 and cosine to another --epochs or --max-steps"
            )
        );
        Ok(())
    }

    fn scale_part(&mut self, [table, part]: [&str; 2], places: &[f64], former: Length) -> Result<()> {
        let key = format!("{table}.{part}");
        let length = Length::of(&self.table);
        let times = |ratio: f64| Vec::from_iter(places.iter().map(|place| place * ratio));
        let as_steps = |ratio: f64| Vec::from_iter(times(ratio).iter().map(|step| step.round() as i64));
        match (part, length.ratio_to(former), length.steps.zip(former.epochs)) {
            ("drops", Some(ratio), _) => {
                self.set(&key, rounded_drops(&times(ratio), length.epochs.unwrap_or(f64::INFINITY)));
            }
            ("drops", None, Some((steps, epochs))) => {
                self.set(&key, Vec::<i64>::new());
                self.set(&format!("{table}.drop_steps"), as_steps(steps / epochs));
            }
            ("drop_steps", Some(ratio), _) => self.set(&key, as_steps(ratio)),
            // A cosine that ends at 0 would be none.
            ("cosine_end", Some(ratio), _) => self.set(&key, as_steps(ratio)[0].max(1)),
            (_, Some(ratio), _) => self.set(&key, as_steps(ratio)[0]),
            (_, None, _) => {
                let flag = if former.steps.is_some() { "--max-steps" } else { "--epochs" };
                return Err(usage(format!(
                    "--scale-schedule cannot move `{key}`, since the two lengths have different units; give {flag}"
                )));
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The drops, the drops in steps, the warm-up and the cosine's end, under these layers of settings.
    fn schedule(layers: &[&str]) -> Result<String> {
        let layers =
            layers.iter().chain(&["scale_schedule = true"]).map(|text| Settings::parse(text).unwrap());
        let optimizer = layers.reduce(Settings::under).unwrap().resolve()?.optimizer.clone();
        let drops = Vec::from_iter(optimizer.drops.iter().map(|drop| drop.0));
        let [warmup, cosine] = [optimizer.warmup_steps, optimizer.cosine_end].map(Option::unwrap_or_default);
        Ok(format!("{drops:?} {:?} {warmup} {cosine}", optimizer.drop_steps))
    }

    #[test]
    fn each_part_moves_from_the_length_that_it_was_written_for() {
        let [resnet, gpt] = ["model = 'resnet'", "model = 'gpt'"];
        for (layers, expected) in [
            (&[resnet, "epochs = 33"][..], "[16.0, 25.0] [] 0 0"),
            (&[resnet, "epochs = 2"], "[0.99, 1.5] [] 0 0"),
            (&[resnet, "max_steps = 1650"], "[] [820, 1240] 0 0"),
            (&[resnet, "epochs = 10\noptimizer.drops = [5, 8]", "epochs = 20"], "[10.0, 16.0] [] 0 0"),
            (&[gpt, "max_steps = 500"], "[] [] 25 500"),
            (&[gpt, "max_steps = 500", "max_steps = 200"], "[] [] 10 200"),
            (&[gpt, "optimizer.warmup_steps = 400", "max_steps = 500"], "[] [] 100 500"),
            (&[gpt, "max_steps = 500\noptimizer.warmup_steps = 400"], "[] [] 400 500"),
        ] {
            assert_eq!(schedule(layers).unwrap(), expected, "{layers:?}");
        }
        for (layers, cause) in [(&[gpt][..], "no effect"), (&[gpt, "epochs = 1"], "give --max-steps")] {
            assert!(schedule(layers).unwrap_err().to_string().contains(cause), "{layers:?}");
        }
    }
}
