//! All the sites of a run, made when first written.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use wildmatch::WildMatch;

use super::plan::{Plan, Role};
use super::site::{Site, SiteState};

/// The site `{layer}.{tensor}`, or `{layer}.{tensor}@{usage}` for a tensor with several uses.
#[derive(Clone, Copy)]
pub struct SiteName<'a> {
    pub layer: &'a str,
    pub tensor: &'a str,
    pub usage: &'a str,
    pub role: Role,
}

impl SiteName<'_> {
    pub fn text(&self) -> String {
        [self.layer, ".", self.tensor, if self.usage.is_empty() { "" } else { "@" }, self.usage].concat()
    }
}

/// What to record beyond the statistics that every site keeps.
#[derive(Clone, Default)]
pub struct Watch {
    /// Count values on one write in so many; 0 for never.
    pub count_every: u64,
    /// Patterns of site names.
    pub trace: Vec<String>,
    pub histograms: Vec<String>,
}

impl Watch {
    /// Whether `pattern` names the site, one of its uses, or the layer or tensor that it belongs to.
    pub fn matches(pattern: &str, site: &str) -> bool {
        let pattern = WildMatch::new(pattern);
        let layer = site.rmatch_indices('.').map(|(dot, _)| &site[..dot]);
        pattern.matches(site) || site.split('@').take(1).chain(layer).any(|part| pattern.matches(part))
    }
}

/// A handle on one site.
#[derive(Clone)]
pub struct SharedSite(Arc<Mutex<Site>>);

impl SharedSite {
    fn new(site: Site) -> Self {
        Self(Arc::new(Mutex::new(site)))
    }

    pub fn with<T>(&self, action: impl FnOnce(&mut Site) -> T) -> T {
        action(&mut lock(&self.0))
    }
}

/// Threads may write different sites at once.
pub struct Quantizer {
    plan: Plan,
    seed: u64,
    watch: Watch,
    sites: Mutex<HashMap<String, SharedSite>>,
}

/// A panic elsewhere has already ended the run, so poisoning adds nothing.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Quantizer {
    pub fn new(plan: Plan, seed: u64, watch: Watch) -> Self {
        Self { plan, seed, watch, sites: Mutex::default() }
    }

    /// Fresh sites with the same numerics, for passes that must not disturb these.
    pub fn fresh(&self) -> Self {
        Self::new(self.plan.clone(), self.seed, Watch::default())
    }

    fn create(&self, name: &str, layer: &str, role: Role) -> Site {
        let choice = self.plan.choose(layer, role);
        let mut site =
            Site::new(name.to_owned(), layer.to_owned(), role, choice, self.seed, self.watch.count_every);
        let watched = |patterns: &[String]| patterns.iter().any(|pattern| Watch::matches(pattern, name));
        site.trace = watched(&self.watch.trace).then(Vec::new);
        site.keeps_histogram = watched(&self.watch.histograms);
        site
    }

    pub fn site(&self, name: SiteName) -> SharedSite {
        let create = |text: &String| SharedSite::new(self.create(text, name.layer, name.role));
        lock(&self.sites).entry(name.text()).or_insert_with_key(create).clone()
    }

    /// Gathers something from each site, in the order of their names.
    pub fn collect<T, I: IntoIterator<Item = T>>(&self, mut visit: impl FnMut(&mut Site) -> I) -> Vec<T> {
        let sites = lock(&self.sites);
        let mut sorted: Vec<_> = sites.iter().collect();
        sorted.sort_unstable_by_key(|(name, _)| *name);
        sorted.into_iter().flat_map(|(_, site)| site.with(&mut visit)).collect()
    }

    pub fn traces(&self) -> bool {
        !self.watch.trace.is_empty()
    }

    pub fn save(&self) -> Vec<SavedSite> {
        self.collect(|site| {
            let (name, layer) = (site.name.clone(), site.layer.clone());
            [SavedSite { name, layer, role: site.role, state: site.state.clone() }]
        })
    }

    pub fn restore(&self, saved: Vec<SavedSite>) {
        let revive = |SavedSite { name, layer, role, state }| {
            let mut site = self.create(&name, &layer, role);
            site.state = state;
            (name, SharedSite::new(site))
        };
        *lock(&self.sites) = saved.into_iter().map(revive).collect();
    }
}

/// A site as a checkpoint holds it.
#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct SavedSite {
    name: String,
    layer: String,
    role: Role,
    state: SiteState,
}
