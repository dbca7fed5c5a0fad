//! Choosing the few sites that a trace or histogram figure has room for.

use std::collections::{BTreeSet, HashMap};

use anyhow::Result;
use wildmatch::WildMatch;

use crate::report::runs::Row;
use crate::support::error::usage;
use crate::support::suggestion;

/// The most sites drawn for one run.
const MOST_SITES: usize = 24;

/// The roles of the paper's figures, under its names for them, and then the deltas, which it does not show.
const SHOWN_ROLES: [(&str, &str); 4] = [
    ("weight", "Weights"),
    ("activation", "Activations"),
    ("gradient", "Updates (gradients)"),
    ("delta", "Deltas"),
];

/// What was recorded at one site.
pub struct Recorded<T> {
    pub site: String,
    pub role: &'static str,
    pub data: T,
}

impl<T> Recorded<T> {
    pub fn role_title(&self) -> &str {
        let mut titles = SHOWN_ROLES.into_iter().chain([("operand", "Operand")]);
        titles.find(|(role, _)| *role == self.role).map_or(self.role, |(_, title)| title)
    }
}

/// The user's patterns, and the sites that they have been tried on.
pub struct SiteChoice {
    patterns: Vec<(String, WildMatch)>,
    seen: BTreeSet<String>,
}

impl SiteChoice {
    pub fn new(patterns: &[String]) -> Self {
        let patterns = patterns.iter().map(|pattern| (pattern.clone(), WildMatch::new(pattern))).collect();
        Self { patterns, seen: BTreeSet::new() }
    }

    /// The sites that match, in the order of the patterns.
    /// With no patterns: the cast operands, and then the weights, activations, updates and deltas of one layer, up to `count` of them.
    pub fn choose<'a, T>(
        &mut self,
        recorded: &'a [Recorded<T>],
        count: usize,
    ) -> Result<Vec<&'a Recorded<T>>> {
        self.seen.extend(recorded.iter().map(|one| one.site.clone()));
        let mut chosen: Vec<usize> = Vec::new();
        let places = || 0..recorded.len();
        if self.patterns.is_empty() {
            let weight = recorded.iter().find(|one| one.role == "weight");
            let layer =
                weight.and_then(|one| one.site.rsplit_once('.')).map(|(layer, _)| format!("{layer}."));
            let elsewhere =
                |&place: &usize| !layer.as_ref().is_some_and(|l| recorded[place].site.starts_with(l));
            chosen.extend(places().filter(|&place| recorded[place].role == "operand"));
            for (role, _) in SHOWN_ROLES {
                chosen.extend(places().filter(|&place| recorded[place].role == role).min_by_key(elsewhere));
            }
            chosen.extend(places());
        }
        for (_, pattern) in &self.patterns {
            chosen.extend(places().filter(|&place| pattern.matches(&recorded[place].site)));
        }
        let mut taken = BTreeSet::new();
        chosen.retain(|&place| taken.insert(place));
        if self.patterns.is_empty() {
            chosen.truncate(count);
        } else if chosen.len() > MOST_SITES {
            let count = chosen.len();
            return Err(usage(format!(
                "--sites matches {count} sites, and the limit is {MOST_SITES}; narrow it"
            )));
        }
        Ok(chosen.into_iter().map(|place| &recorded[place]).collect())
    }

    /// Refuses a pattern that matched nothing in any run.
    pub fn check(&self) -> Result<()> {
        let unmatched =
            self.patterns.iter().find(|(_, pattern)| !self.seen.iter().any(|site| pattern.matches(site)));
        let Some((pattern, _)) = unmatched else { return Ok(()) };
        let fix = match (self.seen.first(), suggestion(pattern, &self.seen)) {
            (None, _) => "; train with --trace PATTERN to record some".to_owned(),
            (Some(site), hint) if hint.is_empty() => format!("; they hold names such as `{site}`"),
            (_, hint) => hint,
        };
        Err(usage(format!(
            "--sites `{pattern}` matches no site that the runs recorded in trace.csv or histograms.csv{fix}"
        )))
    }
}

/// Collects rows by site, in the order in which sites first appear.
#[derive(Default)]
pub struct BySite<T> {
    places: HashMap<String, usize>,
    pub recorded: Vec<Recorded<T>>,
}

impl<T: Default> BySite<T> {
    /// The data of the site that a row names.
    pub fn of(&mut self, row: &Row) -> Result<&mut T> {
        let site = row.text("site");
        let role = row.role()?;
        let place = self.places.get(site).copied().unwrap_or_else(|| {
            self.places.insert(site.to_owned(), self.recorded.len());
            self.recorded.push(Recorded { site: site.into(), role, data: T::default() });
            self.recorded.len() - 1
        });
        Ok(&mut self.recorded[place].data)
    }
}
