//! A generated play, for trying a model without a download.
//!
//! Spelling and word order can be learnt from the last few characters. A speech often ends by repeating a name from
//! its start, which takes attention to predict.

use crate::support::seed;

/// The text ends with the first speech that passes this many characters.
const LENGTH: usize = 300_000;

const NAMES: [&str; 8] = ["Ada", "Boris", "Clara", "Dmitri", "Edith", "Felix", "Greta", "Hugo"];
const ADJECTIVES: [&str; 8] = ["old", "quiet", "golden", "hungry", "brave", "little", "jolly", "lazy"];
const ANIMALS: [&str; 8] = ["fox", "raven", "horse", "wolf", "goose", "badger", "otter", "lamb"];
const VERBS: [&str; 6] = ["follows", "watches", "greets", "fears", "carries", "wakes"];
const PLACES: [&str; 6] =
    ["by the river", "in the orchard", "under the bridge", "at the gate", "on the hill", "near the mill"];

pub fn generate() -> String {
    let mut draws = 0;
    let mut pick = |words: &[&'static str]| {
        draws += 1;
        words[(seed::key(0, "synthetic text", draws) % words.len() as u64) as usize]
    };
    let mut text = String::new();
    while text.len() < LENGTH {
        let speaker = pick(&NAMES).to_uppercase();
        let listener = pick(&NAMES);
        let adjective = pick(&ADJECTIVES);
        let subject = pick(&ANIMALS);
        let verb = pick(&VERBS);
        let object = pick(&ANIMALS);
        let place = pick(&PLACES);
        let ending = match pick(&["question", "call", "none"]) {
            "question" => format!(" Is the {subject} yours, {listener}?"),
            "call" => format!(" Come, {listener}!"),
            _ => String::new(),
        };
        text += &format!(
            "{speaker}:\n{listener}, the {adjective} {subject} {verb} the {object} {place}.{ending}\n\n"
        );
    }
    text
}
