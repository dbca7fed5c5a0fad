//! Small things that every other module needs.

pub mod error;
pub mod events;
pub mod files;
pub mod interrupt;
pub mod lock;
pub mod machine;
pub mod memory;
pub mod numbers;
pub mod parallel;
pub mod paths;
pub mod progress;
pub mod ranges;
pub mod ranks;
pub mod secrets;
pub mod seed;
pub mod text;
#[cfg(unix)]
mod unix;
pub mod warnings;

pub use events::note;
pub use warnings::warn;

/// `text` with its control characters spelt out, so that a terminal shows them and does not obey them.
/// Line breaks and tabs stay. The spelling is JSON's, so JSON keeps its meaning.
pub fn printable(text: &str) -> String {
    if text.bytes().all(|byte| matches!(byte, b' '..=b'~' | b'\n')) {
        return text.to_owned();
    }
    let mut shown = String::with_capacity(text.len());
    for letter in text.chars() {
        let turns_direction = matches!(letter, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        if (letter.is_control() && !matches!(letter, '\n' | '\t')) || turns_direction {
            shown += &format!("\\u{:04x}", u32::from(letter));
        } else {
            shown.push(letter);
        }
    }
    shown
}

/// "; did you mean `x`?" if one of `known` is close to `typed`, else nothing.
pub fn suggestion<S: AsRef<str>>(typed: &str, known: impl IntoIterator<Item = S>) -> String {
    let typed = typed.to_lowercase();
    // A near miss has one slip, or one for every four letters.
    let most_slips = (typed.chars().count() / 4).max(1);
    let slips = |name: &str| {
        let last = name.rsplit('.').next().unwrap_or(name);
        let [in_all, in_last] = [name, last].map(|name| strsim::damerau_levenshtein(&typed, name));
        (in_all.min(in_last), in_all)
    };
    known
        .into_iter()
        .map(|name| (slips(name.as_ref()), name))
        .filter(|((slips, _), _)| *slips <= most_slips)
        .min_by_key(|(slips, _)| *slips)
        .map_or(String::new(), |(_, name)| format!("; did you mean `{}`?", name.as_ref()))
}

/// "1 image", "2 images" or "2 classes".
pub fn counted(count: usize, noun: &str) -> String {
    match count {
        1 => format!("1 {noun}"),
        _ if noun.ends_with('s') => format!("{count} {noun}es"),
        _ => format!("{count} {noun}s"),
    }
}

/// A unit variant's name as configs and CSVs spell it.
pub fn name_of(variant: &impl serde::Serialize) -> String {
    serde_json::to_value(variant).ok().and_then(|name| name.as_str().map(str::to_owned)).unwrap_or_default()
}

/// Two hexadecimal digits for each byte.
pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// The settings of a property test: this many cases from a fixed seed, and no files left behind.
#[cfg(test)]
pub fn property_tests(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(0);
    proptest::test_runner::Config { cases, rng_seed, failure_persistence: None, ..Default::default() }
}

/// The middle one of `values`, or the mean of the middle two. There must be at least one.
pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2].midpoint(values[(values.len() - 1) / 2])
}
