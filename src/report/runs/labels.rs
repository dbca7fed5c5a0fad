//! What groups are called: by what sets each apart from the others, and from its model's defaults.

use super::group::{Experiment, Group, differing};

/// Tables whose keys say enough without the table's name.
const IMPLIED_TABLES: [&str; 2] = ["optimizer.", "roles."];

fn short_key(key: &str) -> &str {
    let key = IMPLIED_TABLES.iter().find_map(|table| key.strip_prefix(table)).unwrap_or(key);
    key.strip_prefix("products.")
        .filter(|rest| ["accumulator", "scale_rule", "hadamard"].contains(rest))
        .unwrap_or(key)
}

impl Group<'_> {
    /// `key=value` for each setting in which `peers` differ and this group has not the default, apart from the
    /// format, the preset and the variant.
    pub fn distinctions(&self, peers: &[&Self]) -> Vec<String> {
        let mut keys = differing(&peers.iter().map(|peer| &peer.settings).collect::<Vec<_>>());
        keys.retain(|key| !matches!(*key, "format" | "preset" | "variant"));
        let distinction = |key: &str| {
            let value = self.settings.get(key).filter(|&value| Some(value) != self.defaults.get(key))?;
            let is_neutral = key.ends_with(".accumulator") && value == "auto";
            (!is_neutral).then(|| format!("{}={value}", short_key(key)))
        };
        keys.into_iter().filter_map(distinction).collect()
    }

    pub(super) fn label_among(&self, groups: &[Self]) -> String {
        // Among the groups of one variant, the keys that the variant sets do not differ.
        let peers: Vec<_> = groups.iter().filter(|other| other.variant() == self.variant()).collect();
        let distinctions = self.distinctions(&peers);
        let differs_in_format = |others: &[&Self]| others.iter().any(|other| other.format() != self.format());
        let names_format = match self.variant() {
            "" => distinctions.is_empty() || differs_in_format(&Vec::from_iter(groups)),
            _ => differs_in_format(&peers),
        };
        let variant = Some(self.variant()).filter(|variant| !variant.is_empty());
        let names = variant.into_iter().chain(names_format.then(|| self.format())).map(str::to_owned);
        Vec::from_iter(names.chain(distinctions)).join(", ")
    }
}

impl Experiment<'_> {
    /// The data, and the format if all groups share it and some label leaves it out.
    pub fn subtitle(&self) -> String {
        let format = self.groups[0].format();
        let is_shared = self.groups.iter().all(|group| group.format() == format);
        let is_unsaid =
            self.groups.iter().any(|group| !group.label.contains(format) && group.variant().is_empty());
        let parts =
            [self.data(), if is_shared && is_unsaid { format!("all in {format}") } else { String::new() }];
        Vec::from_iter(parts.into_iter().filter(|part| !part.is_empty())).join(", ")
    }
}
