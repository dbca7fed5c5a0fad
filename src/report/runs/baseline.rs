//! The format, preset or variant that differences are taken from.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};

use super::identity::rounds;
use super::run::{Settings, settings_of};
use crate::config::sweep::Member;
use crate::format::{AnyFormat, normalized};
use crate::support::error::usage;
use crate::support::suggestion;

const FLOAT32: &str = "float32";

#[derive(Clone)]
pub struct Baseline {
    typed: String,
    /// As a format's or a preset's name is compared.
    spelling: String,
}

impl Default for Baseline {
    fn default() -> Self {
        Self::named(FLOAT32)
    }
}

fn spelling(name: &str) -> String {
    normalized(&name.parse::<AnyFormat>().map_or(name.to_owned(), |format| format.to_string()))
}

impl Baseline {
    pub fn named(typed: &str) -> Self {
        Self { typed: typed.trim().to_owned(), spelling: spelling(typed) }
    }

    pub fn is_float32(&self) -> bool {
        self.spelling == FLOAT32
    }

    /// How well the name fits a run's settings, with the best lowest, and how those spell it.
    fn fit<'a>(&self, settings: &'a Settings) -> Option<(usize, &'a str)> {
        let value = |key: &str| settings.get(key).map_or("", String::as_str);
        let is_named = |key: &str| spelling(value(key)) == self.spelling;
        let is_plain = !settings.iter().any(|(key, value)| rounds(key, value));
        let meanings = [
            ("variant", value("variant").eq_ignore_ascii_case(&self.typed) && !self.is_float32()),
            ("format", is_named("format") && is_plain),
            ("preset", is_named("preset")),
            ("products.format", is_named("products.format") && !self.is_float32()),
            ("format", is_named("format") && !self.is_float32()),
        ];
        let rank = meanings.iter().position(|meaning| meaning.1).filter(|_| !self.typed.is_empty())?;
        Some((rank, value(meanings[rank].0)))
    }

    /// For each of `all`, the baseline's name if those settings are the baseline's.
    pub(super) fn find<'a>(&self, all: &[&'a Settings]) -> Vec<Option<&'a str>> {
        let fits = Vec::from_iter(all.iter().map(|settings| self.fit(settings)));
        let best = fits.iter().flatten().map(|fit| fit.0).min();
        fits.iter().map(|fit| fit.filter(|fit| Some(fit.0) == best).map(|fit| fit.1)).collect()
    }

    /// Refuses a name that fits none of `all`.
    pub fn check(&self, all: &[&Settings]) -> Result<()> {
        let keys = ["variant", "format", "products.format"];
        let names = all.iter().flat_map(|settings| keys.map(|key| settings.get(key))).flatten();
        let names = Vec::from_iter(BTreeSet::from_iter(names.map(String::as_str)));
        ensure!(
            self.find(all).iter().any(Option::is_some),
            usage(format!(
                "--baseline `{}` is no run's format, preset or variant. The runs have {}{}",
                self.typed,
                names.join(", "),
                suggestion(&self.typed, &names)
            ))
        );
        Ok(())
    }

    /// As [`Self::check`], for runs that have yet to begin.
    pub fn check_members(&self, members: &[Member]) -> Result<()> {
        let settings = members.iter().map(|member| settings_of(member.config.to_table()?));
        self.check(&Vec::from_iter(&settings.collect::<Result<Vec<_>>>()?))
    }
}
