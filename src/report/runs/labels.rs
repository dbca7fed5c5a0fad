//! What groups are called: by all that sets each apart from the others, and by all that it rounds.

use std::collections::BTreeSet;

use super::group::{Experiment, Group};
use super::identity::{differing, is_numerics, rounds};

/// Tables whose keys say enough without the table's name.
const IMPLIED_TABLES: [&str; 2] = ["optimizer.", "roles."];

/// The values with which a setting of the numerics does nothing special.
const PLAIN_VALUES: [&str; 4] = ["nearest", "auto", "false", "off"];

fn short_key(key: &str) -> &str {
    let key = IMPLIED_TABLES.iter().find_map(|table| key.strip_prefix(table)).unwrap_or(key);
    key.strip_prefix("products.")
        .filter(|rest| ["accumulator", "scale_rule", "hadamard"].contains(rest))
        .unwrap_or(key)
}

/// The keys in which `groups` differ. A format's name stands for its definition, unless they define it in two ways.
fn differing_among<'a>(groups: &[&'a Group]) -> BTreeSet<&'a str> {
    let all = Vec::from_iter(groups.iter().map(|group| &group.settings));
    let mut keys = differing(&all);
    keys.retain(|key| {
        let Some((table, _)) = key.rsplit_once('.').filter(|_| key.starts_with("formats.")) else {
            return true;
        };
        let prefix = format!("{table}.");
        let defining = all.iter().filter(|settings| settings.keys().any(|key| key.starts_with(&prefix)));
        differing(&Vec::from_iter(defining.copied())).contains(key)
    });
    keys
}

impl Group<'_> {
    /// `key=value` for each of this group's settings that is `wanted`, apart from its format, preset and variant.
    fn assignments(&self, wanted: impl Fn(&str, &str) -> bool) -> Vec<String> {
        let others =
            self.settings.iter().filter(|(key, _)| !matches!(&key[..], "format" | "preset" | "variant"));
        let chosen = others.filter(|(key, value)| wanted(key, value));
        chosen.map(|(key, value)| format!("{}={value}", short_key(key))).collect()
    }

    /// What this group rounds beyond its format, and its value of each setting in which `peers` differ.
    pub fn distinctions(&self, peers: &[&Self]) -> Vec<String> {
        let varied = differing_among(peers);
        self.assignments(|key, value| varied.contains(key) || rounds(key, value))
    }

    /// `varied` are the keys in which any of the `groups` differ.
    pub(super) fn label_among(&self, groups: &[Self], varied: &BTreeSet<&str>) -> String {
        let peers = Vec::from_iter(groups.iter().filter(|other| other.variant() == self.variant()));
        let among_peers = differing_among(&peers);
        // A variant's name stands for its numerics, which the table spells out. It stands for nothing else.
        let is_plain = self.variant().is_empty();
        let mut parts = self.assignments(|key, value| {
            among_peers.contains(key)
                || (varied.contains(key) && !is_numerics(key))
                || (is_plain && rounds(key, value))
        });
        let has_own_numerics = among_peers.iter().any(|key| is_numerics(key))
            || self.settings.iter().any(|(key, value)| rounds(key, value));
        // The subtitle names a format that all share, and that says all there is to say of their numerics.
        let needs_format = parts.is_empty() || has_own_numerics || varied.contains("format");
        if among_peers.contains("format") || (is_plain && needs_format) {
            parts.insert(0, self.format().to_owned());
        }
        if !is_plain {
            parts.insert(0, self.variant().to_owned());
        }
        parts.join(", ")
    }
}

impl Experiment<'_> {
    /// The data, and the format if all groups share it and some label leaves it out.
    pub fn subtitle(&self) -> String {
        let format = self.groups[0].format();
        let is_shared = self.groups.iter().all(|group| group.format() == format);
        let is_unsaid =
            self.groups.iter().any(|group| !group.label.starts_with(format) && group.variant().is_empty());
        let parts =
            [self.data(), if is_shared && is_unsaid { format!("all in {format}") } else { String::new() }];
        Vec::from_iter(parts.into_iter().filter(|part| !part.is_empty())).join(", ")
    }

    /// The network and its data.
    pub fn heading(&self) -> String {
        match self.subtitle() {
            data if data.is_empty() => self.title(),
            data => format!("{} on {data}", self.title()),
        }
    }

    /// For each variant, the numerics that its name stands for.
    pub fn variant_notes(&self) -> Vec<String> {
        let varied = self.varied();
        let is_notable = |key: &str, value: &str| {
            // In a rule for some roles or layers, even a plain value makes an exception.
            let is_plain = PLAIN_VALUES.contains(&value) && key.matches('.').count() < 2;
            rounds(key, value) || (varied.contains(key) && !is_plain)
        };
        let mut variants = BTreeSet::from([""]);
        let note = |group: &Group| {
            let mut parts = vec![group.format().to_owned()];
            parts.extend(group.assignments(is_notable));
            parts.retain(|part| !group.label.split(", ").any(|said| said == part));
            (!parts.is_empty()).then(|| format!("`{}` uses {}.", group.variant(), parts.join(", ")))
        };
        self.groups.iter().filter(|group| variants.insert(group.variant())).filter_map(note).collect()
    }
}
