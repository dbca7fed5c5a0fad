//! Changes to some settings, as the flags that make them.

use crate::config::{Settings, parse_assignment};

/// The keys that have a flag of their own, which beats `--set`.
const OWN_FLAGS: [(&str, &str); 7] = [
    ("format", "--format"),
    ("rounding", "--rounding"),
    ("scaling", "--scaling"),
    ("preset", "--preset"),
    ("products.format", "--product-format"),
    ("products.scale_rule", "--scale-rule"),
    ("products.accumulator", "--accumulator"),
];

/// Dotted keys with their new values, as they are typed.
#[derive(Clone, Default)]
pub struct Changes(Vec<(String, String)>);

/// `word` in quotes, if a shell would otherwise make something else of it.
fn quoted(word: &str) -> String {
    let is_plain = word.chars().all(|c| c.is_ascii_alphanumeric() || "+-_.=/:,".contains(c));
    if is_plain { word.to_owned() } else { format!("'{}'", word.replace('\'', "'\\''")) }
}

impl Changes {
    pub fn with(self, key: impl Into<String>, value: &str) -> Self {
        self.with_each([key.into()], value)
    }

    /// Sets each of `keys` that is not set yet.
    pub fn with_each(mut self, keys: impl IntoIterator<Item = String>, value: &str) -> Self {
        for key in keys {
            if self.0.iter().all(|(earlier, _)| *earlier != key) {
                self.0.push((key, value.to_owned()));
            }
        }
        self
    }

    pub fn applied_to(&self, settings: &Settings) -> Settings {
        let mut flags = Settings::default();
        for (key, value) in self.0.iter().flat_map(|(key, value)| parse_assignment(&format!("{key}={value}")))
        {
            flags.set(&key, value);
        }
        settings.clone().under(flags)
    }

    pub fn as_flags(&self) -> String {
        let flag = |(key, value): &(String, String)| match OWN_FLAGS.iter().find(|(own, _)| own == key) {
            Some((_, flag)) => format!("{flag} {}", quoted(value)),
            None if key == "saturate" => "--saturate".to_owned(),
            None => format!("--set {}", quoted(&format!("{key}={value}"))),
        };
        Vec::from_iter(self.0.iter().map(flag)).join(" ")
    }
}
