//! The collection of a run's sites. Each is created when it is first asked for.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use serde::{Deserialize, Serialize};
use wildmatch::WildMatch;

use super::exchange::{StoreReport, StoreRequest};
use super::incidents::{Incident, Incidents};
use super::operand::OperandId;
use super::rules::{QuantRules, Role};
use super::site::{Site, SiteState};
use super::tally::{SiteStatistics, SumStatistics};
use crate::format::Accumulator;

/// The parts of a site's name: `{layer}.{tensor}`, and then any `.{part}` and `@{usage}`.
#[derive(Clone, Copy)]
pub struct SiteName<'a> {
    pub layer: &'a str,
    pub tensor: &'a str,
    /// Such as a parameter's `gradient`. Empty for the tensor itself.
    pub part: &'a str,
    /// Empty for a tensor with only one use.
    pub usage: &'a str,
    pub role: Role,
}

impl SiteName<'_> {
    pub fn text(&self) -> String {
        let mut text = String::new();
        self.append_to(&mut text);
        text
    }

    fn append_to(&self, text: &mut String) {
        text.push_str(self.layer);
        for (mark, word) in [('.', self.tensor), ('.', self.part), ('@', self.usage)] {
            if !word.is_empty() {
                text.push(mark);
                text.push_str(word);
            }
        }
    }
}

/// What to record beyond the statistics that every site keeps.
#[derive(Clone, Default)]
pub struct LogOptions {
    /// Values are counted on one write in this many, or never if this is 0.
    pub count_every: u64,
    /// Patterns for the sites whose every write is logged.
    pub trace: Vec<String>,
    /// Patterns for the sites that keep a histogram of their values.
    pub histograms: Vec<String>,
    /// Whether integer products with no integer accumulator are summed once more, to find the bits that they need.
    pub accumulator_bits: bool,
}

impl LogOptions {
    /// The patterns for the histograms of the one in the middle of these `layers`.
    pub fn usual_histograms(layers: &[&str]) -> Vec<String> {
        let middle = layers.get(layers.len().saturating_sub(1) / 2);
        let operands = ["forward", "input_gradient.delta", "weight_gradient.delta"];
        let tensors = ["weight", "output", "delta"].into_iter().chain(operands);
        tensors.filter_map(|tensor| Some(format!("{}.{tensor}", middle?))).collect()
    }

    /// Whether `pattern` matches the site's name, that name without its `@usage`, or its part before some dot.
    /// So a layer's name matches all the sites of that layer.
    pub fn matches(pattern: &str, site: &str) -> bool {
        let pattern = WildMatch::new(pattern);
        let without_usage = site.split_once('@').map_or(site, |(tensor, _)| tensor);
        let prefixes = site.match_indices('.').map(|(dot, _)| &site[..dot]);
        [site, without_usage].into_iter().chain(prefixes).any(|name| pattern.matches(name))
    }
}

/// A handle on one site, which has a lock of its own.
#[derive(Clone)]
pub struct SharedSite(Arc<Mutex<Site>>);

impl SharedSite {
    fn new(site: Site) -> Self {
        Self(Arc::new(Mutex::new(site)))
    }

    /// Runs `action` while holding the site's lock.
    pub fn with<T>(&self, action: impl FnOnce(&mut Site) -> T) -> T {
        action(&mut lock(&self.0))
    }
}

/// The integer sums of one product since the epoch began.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct ProductTally {
    pub accumulator: Accumulator,
    pub statistics: SumStatistics,
}

/// By the product's name. Checkpoints hold them.
pub type ProductTallies = BTreeMap<String, ProductTally>;

/// A step looks up each of its sites, so a look-up allocates nothing.
#[derive(Default)]
struct SiteTable {
    by_name: HashMap<String, SharedSite, foldhash::fast::RandomState>,
    /// Room for the name that is being looked up.
    wanted: String,
}

/// Owns the sites of a run. Threads may write different sites at once.
pub struct Quantizer {
    rules: QuantRules,
    seed: u64,
    log: LogOptions,
    sites: Mutex<SiteTable>,
    product_tallies: Mutex<ProductTallies>,
    /// Shared with the quantizers of the run's evaluations.
    incidents: Arc<Mutex<Incidents>>,
}

/// Locks a mutex even if it is poisoned, since the panic that poisoned it is already ending the run.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Quantizer {
    pub fn new(rules: QuantRules, seed: u64, log: LogOptions) -> Self {
        Self {
            rules,
            seed,
            log,
            sites: Mutex::default(),
            product_tallies: Mutex::default(),
            incidents: Arc::default(),
        }
    }

    pub fn rules(&self) -> &QuantRules {
        &self.rules
    }

    pub fn measures_accumulator_bits(&self) -> bool {
        self.log.accumulator_bits
    }

    /// A quantizer with the same rules and no sites yet, for passes such as evaluation that must not move training's scales.
    pub fn without_sites(&self) -> Self {
        Self {
            incidents: self.incidents.clone(),
            ..Self::new(self.rules.clone(), self.seed, LogOptions::default())
        }
    }

    /// Remembers a write to `site` if it may explain a divergence.
    pub fn check_write(&self, site: &Site, request: &StoreRequest, report: &StoreReport) {
        if let Some(incident) = Incident::of(site, request, report) {
            lock(&self.incidents).push(incident);
        }
    }

    /// Whether `site` is one of its own, and not another quantizer's or one from before a restore.
    pub fn has(&self, site: &SharedSite) -> bool {
        let name = site.with(|site| site.name.clone());
        lock(&self.sites).by_name.get(&name).is_some_and(|own| Arc::ptr_eq(&own.0, &site.0))
    }

    /// The first incident since the last call.
    pub fn take_first_incident(&self) -> Option<Incident> {
        std::mem::take(&mut *lock(&self.incidents)).into_first()
    }

    fn create_site(&self, name: &str, layer: &str, role: Role, operand: Option<OperandId>) -> Site {
        let cast = operand.and_then(|operand| self.rules.choose_operand(layer, operand));
        let choice = cast.unwrap_or_else(|| self.rules.choose(layer, role));
        let mut site =
            Site::new(name.to_owned(), layer.to_owned(), role, choice, self.seed, self.log.count_every);
        let is_watched =
            |patterns: &[String]| patterns.iter().any(|pattern| LogOptions::matches(pattern, name));
        site.operand = operand;
        site.trace = is_watched(&self.log.trace).then(Vec::new);
        site.keeps_histogram = is_watched(&self.log.histograms);
        site
    }

    /// The site of this name, which is created if it is new.
    pub fn site(&self, name: SiteName) -> SharedSite {
        self.find_or_create(name, None)
    }

    /// As [`Self::site`], for an operand that the rules cast. From then on [`Self::site`] finds it too.
    pub fn operand_site(&self, name: SiteName, operand: OperandId) -> SharedSite {
        self.find_or_create(name, Some(operand))
    }

    fn find_or_create(&self, name: SiteName, operand: Option<OperandId>) -> SharedSite {
        let SiteTable { by_name, wanted } = &mut *lock(&self.sites);
        wanted.clear();
        name.append_to(wanted);
        if let Some(site) = by_name.get(wanted) {
            return site.clone();
        }
        let site = SharedSite::new(self.create_site(wanted, name.layer, name.role, operand));
        by_name.insert(wanted.clone(), site.clone());
        site
    }

    /// Adds some integer sums to the tally of the product with this name.
    pub fn record_sums(&self, product: String, accumulator: Accumulator, statistics: SumStatistics) {
        let mut tallies = self.product_tallies();
        let tally = tallies
            .entry(product)
            .or_insert(ProductTally { accumulator, statistics: SumStatistics::default() });
        tally.statistics = tally.statistics.join(statistics);
    }

    pub fn product_tallies(&self) -> MutexGuard<'_, ProductTallies> {
        lock(&self.product_tallies)
    }

    /// Calls `visit` on each site in the order of their names, and joins the items that it returns.
    pub fn collect<T, I: IntoIterator<Item = T>>(&self, mut visit: impl FnMut(&mut Site) -> I) -> Vec<T> {
        let sites = lock(&self.sites);
        let mut sorted: Vec<_> = sites.by_name.iter().collect();
        sorted.sort_unstable_by_key(|(name, _)| *name);
        sorted.into_iter().flat_map(|(_, site)| site.with(&mut visit)).collect()
    }

    /// Whether the run asks for any site to be traced.
    pub fn is_tracing(&self) -> bool {
        !self.log.trace.is_empty()
    }

    pub fn save(&self) -> Vec<SavedSite> {
        self.collect(|site| {
            [SavedSite {
                name: site.name.clone(),
                layer: site.layer.clone(),
                role: site.role,
                operand: site.operand,
                state: site.state.clone(),
            }]
        })
    }

    /// Replaces all sites by those of a checkpoint. Their formats and policies come from this quantizer's rules.
    pub fn restore(&self, saved: Vec<SavedSite>) {
        let restore_site = |SavedSite { name, layer, role, operand, state }| {
            let mut site = self.create_site(&name, &layer, role, operand);
            site.state = state;
            (name, SharedSite::new(site))
        };
        lock(&self.sites).by_name = saved.into_iter().map(restore_site).collect();
    }

    /// As [`Self::restore`], for a checkpoint that was made under the `earlier` rules. A site keeps its scale and its
    /// history only if its format and its policy are still the same, and none keeps its statistics.
    pub fn restore_unchanged(&self, mut saved: Vec<SavedSite>, earlier: &QuantRules) {
        saved.retain(|SavedSite { layer, role, operand, .. }| {
            let [now, then] = [&self.rules, earlier].map(|rules| match operand {
                Some(operand) => rules.choose_operand(layer, *operand),
                None => Some(rules.choose(layer, *role)),
            });
            now.map(|choice| (choice.named_format(), choice.policy))
                == then.map(|choice| (choice.named_format(), choice.policy))
        });
        saved.iter_mut().for_each(|site| site.state.tally = SiteStatistics::default());
        self.restore(saved);
    }
}

/// A site as a checkpoint holds it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SavedSite {
    name: String,
    layer: String,
    role: Role,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    operand: Option<OperandId>,
    state: SiteState,
}
