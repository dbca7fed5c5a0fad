//! Stores each result at its site, and holds flextrain's dump to it.

use std::collections::{BTreeMap, BTreeSet};

use super::autoflex::{Site, mantissa};
use super::tensor::{Stored, Unstored};
use crate::dump::Dump;

pub struct Sites {
    /// flextrain's side of the step that is being taken.
    pub dump: Dump,
    sites: BTreeMap<String, Site>,
    /// Each site's last write.
    stored: BTreeMap<String, Stored>,
    /// The entries of the dump that this step has compared.
    compared: BTreeSet<String>,
    /// The mantissas compared in all steps.
    pub mantissas: usize,
    /// Those that were too near a tie to tell, and that flextrain rounded the other way.
    pub near_ties: usize,
}

impl Sites {
    pub fn new(dump: Dump) -> Self {
        let (sites, stored, compared) = Default::default();
        Self { dump, sites, stored, compared, mantissas: 0, near_ties: 0 }
    }

    pub fn overflows(&self) -> usize {
        self.sites.values().map(|site| site.overflows).sum()
    }

    /// What was last stored at a site, if anything.
    pub fn last(&self, name: &str) -> Option<Stored> {
        self.stored.get(name).cloned()
    }

    pub fn store(&mut self, name: &str, result: Unstored) -> Stored {
        self.store_against(name, name, result)
    }

    /// Stores at the site `name` what the dump has as `entry_name`.
    pub fn store_against(&mut self, name: &str, entry_name: &str, result: Unstored) -> Stored {
        let step = self.dump.logged["step"];
        let entry = self.dump.entry(entry_name);
        let site = self.sites.entry(name.to_owned()).or_default();
        let exponent = site.exponent_for(&Vec::from_iter(result.numbers.iter().map(|number| number.value)));
        assert_eq!(-entry.shift, exponent, "step {step}: the exponent of {entry_name}");
        assert_eq!(entry.codes.len(), result.numbers.len(), "step {step}: the size of {entry_name}");

        for (at, (number, found)) in result.numbers.iter().zip(&entry.codes).enumerate() {
            let expected = mantissa(number.value, exponent);
            if *found != expected {
                let allowed = mantissa(number.value - number.slack, exponent)
                    ..=mantissa(number.value + number.slack, exponent);
                assert!(
                    allowed.contains(found),
                    "step {step}: {entry_name}[{at}] is {found}, not {expected}"
                );
                self.near_ties += 1;
            }
        }
        self.mantissas += entry.codes.len();
        self.compared.insert(entry_name.to_owned());

        // Near a tie, go on with flextrain's choice, so that later sites can be held to the bit again.
        site.adjust(&entry.codes);
        let mantissas = entry.codes.iter().map(|&code| code as i64).collect();
        let stored = Stored { shape: result.shape, mantissas, scale: 2f64.powi(-exponent) };
        self.stored.insert(name.to_owned(), stored.clone());
        stored
    }

    /// Checks that flextrain began this step with the parameters and the state that were last stored here.
    pub fn check_start(&mut self) {
        self.compared.clear();
        for (entry_name, entry) in &self.dump.entries {
            let Some(name) = entry_name.strip_suffix(".before") else { continue };
            let expected = |at| self.stored.get(name).map_or(0.0, |stored| stored.value(at));
            assert!(entry.values().into_iter().eq((0..entry.codes.len()).map(expected)), "{entry_name}");
            self.compared.insert(entry_name.clone());
        }
    }

    /// Checks that flextrain stored nothing more in this step.
    pub fn check_end(&self) {
        let others = Vec::from_iter(self.dump.entries.keys().filter(|name| !self.compared.contains(*name)));
        assert!(others.is_empty(), "flextrain also stored {others:?}");
    }
}
