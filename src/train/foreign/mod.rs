//! The sites of a network that another program runs, such as PyTorch. That program hands over each tensor to be rounded.

mod folder;
mod products;

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use self::folder::LogFolder;
pub use self::folder::Logged;
pub use self::products::{Geometry, ProductCall, ProductOperand, Treatment};
use super::Workplace;
use super::logs::LogPosition;
use crate::config::{Config, ForeignLayer, Purpose, Settings};
use crate::engine::{CudaMemory, Foreign, Op, Stream};
use crate::format::Format;
use crate::nn::{LossScaler, LossScalingMode, Pass, Sites};
use crate::quant::{
    Choice, LayerKind, LayerRule, LogOptions, OperandId, OperandKind, PastWrite, ProductKind, ProductTallies,
    QuantRules, Quantizer, Role, SavedSite, SharedSite, SiteName,
};
use crate::support::error::usage;

/// Of [`State`].
const STATE_VERSION: u32 = 1;

/// How a write goes.
#[derive(Clone, Copy, PartialEq)]
pub enum Turn {
    /// Under the site's policy, which then chooses the next scale.
    Train,
    /// The same, after the site has forgotten its history. The tensor has nothing to do with the earlier ones.
    Restart,
    /// With a scale from this tensor alone. Training's sites do not see it.
    Evaluate,
    /// As an earlier write. No site sees it.
    Repeat(PastWrite),
}

/// All that a resume needs. Users store it.
#[derive(Serialize, Deserialize)]
struct State {
    version: u32,
    steps: u64,
    /// The format of each site, which its scale and its history belong to.
    formats: BTreeMap<String, String>,
    sites: Vec<SavedSite>,
    product_tallies: ProductTallies,
    loss_scaler: LossScaler,
    logs: BTreeMap<String, LogPosition>,
    last_statistics: Option<u64>,
}

pub struct Simulation {
    config: Config,
    workplace: Workplace,
    training: Sites,
    evaluation: Sites,
    repetition: Sites,
    /// Where the tensors lay whose reports are waiting.
    stream: Option<Stream>,
    loss_scaler: LossScaler,
    /// The optimizer's.
    steps: u64,
    folder: LogFolder,
}

/// Readies a `site` of those that a turn writes. `steps` gives the noise of a write that has no history.
fn prepare(pass: &Pass, site: &SharedSite, turn: Turn, steps: u64) -> Result<()> {
    pass.settle(site)?;
    site.with(|site| match turn {
        Turn::Train => {}
        Turn::Restart => site.forget_history(None),
        Turn::Evaluate => site.forget_history(Some(steps)),
        Turn::Repeat(write) => site.repeat(write),
    });
    Ok(())
}

fn formats_of(sites: &Quantizer) -> BTreeMap<String, String> {
    BTreeMap::from_iter(sites.collect(|site| [(site.name.clone(), site.choice.named_format().to_string())]))
}

fn demands_products(rules: &QuantRules, layer: &str) -> bool {
    ProductKind::ALL
        .into_iter()
        .any(|product| rules.plan_product(layer, LayerKind::Attention, product).is_demanded())
}

/// Refuses a layer rule that seems to be about some products, and changes none. Only the layers that are `reached` have any.
fn check_reach(rules: &QuantRules, layers: &[ForeignLayer], reached: &[&str]) -> Result<()> {
    for (place, layer_rule @ LayerRule { pattern, rule }) in rules.layers.iter().enumerate() {
        let mut others = rules.clone();
        others.layers.remove(place);
        let matched = || layers.iter().filter(|layer| layer_rule.matches(&layer.name));
        let reaches_any = matched().any(|layer| reached.contains(&&*layer.name));
        // A rule may exempt a module from what a wider pattern asks for.
        let is_exemption = |layer: &ForeignLayer| {
            demands_products(&others, &layer.name) && !demands_products(rules, &layer.name)
        };
        if let Some(ForeignLayer { name, .. }) = matched().next()
            && rule.products.is_some()
            && !reaches_any
            && !matched().any(is_exemption)
        {
            return Err(usage(format!(
                "`layers.\"{pattern}\".products` is about the products of {name}, which flextrain cannot reach: it converts only \
                 the modules of linear layers and convolutions, so the pattern must match one of those. \"{name}.*\" matches \
                 the modules inside it"
            )));
        }
        let was_float32 = |layer: &ForeignLayer| {
            layer.roles.iter().all(|&role| others.choose(&layer.name, role).format == Format::FLOAT32)
        };
        let weight = OperandId {
            product: ProductKind::Forward,
            operand: OperandKind::Weight,
            layer_kind: LayerKind::Inner,
        };
        let is_cast = |layer: &ForeignLayer| {
            reached.contains(&&*layer.name) && rules.choose_operand(&layer.name, weight).is_some()
        };
        ensure!(
            rule.format != Some(Format::FLOAT32) || !matched().all(was_float32) || !matched().any(is_cast),
            usage(format!(
                "`layers.\"{pattern}\".format` would have no effect: it is about stored tensors, which are float32 already. To \
                 leave the products uncast, write {{\"products\": {{\"format\": \"none\"}}}}"
            ))
        );
    }
    Ok(())
}

impl Simulation {
    /// For a network of this `class`, with so many `parameters`. A layer whose products, if it has any, are out of reach has
    /// the kind of attention.
    pub fn new(settings: Settings, layers: &[ForeignLayer], class: &str, parameters: u64) -> Result<Self> {
        let config = Settings::without_network().under(settings).resolve_for(Purpose::Foreign(layers))?;
        let is_reached = |layer: &&ForeignLayer| layer.kind.is_some_and(|kind| kind != LayerKind::Attention);
        let reached = Vec::from_iter(layers.iter().filter(is_reached).map(|layer| &*layer.name));
        check_reach(&config.rules(), layers, &reached)?;
        let log = config.watch_layers(&reached);
        let untraced = LogOptions { trace: Vec::new(), ..log.clone() };
        let training = Sites::from(Quantizer::new(config.rules(), config.seed, log));
        Ok(Self {
            workplace: Workplace::new(&config)?,
            evaluation: Quantizer::new(config.rules(), config.seed, untraced).into(),
            repetition: training.afresh(),
            training,
            stream: None,
            loss_scaler: LossScaler::default(),
            steps: 0,
            folder: LogFolder::new(config.to_foreign_toml(class, parameters)?, parameters),
            config,
        })
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    /// How a layer stores the tensors of a role.
    pub fn choice(&self, layer: &str, role: Role) -> Choice {
        self.training.rules().choose(layer, role)
    }

    /// Whether a layer rule asks for a product under this name, if it were attention's.
    pub fn demands_products(&self, layer: &str) -> bool {
        demands_products(self.training.rules(), layer)
    }

    fn sites_of(&self, turn: Turn) -> &Sites {
        match turn {
            Turn::Train | Turn::Restart => &self.training,
            Turn::Evaluate => &self.evaluation,
            Turn::Repeat(_) => &self.repetition,
        }
    }

    /// Brings all sites up to date.
    pub fn flush(&self) -> Result<()> {
        self.workplace.run(self.stream, |engine| {
            let all = [&self.training, &self.evaluation, &self.repetition];
            all.into_iter().try_for_each(|sites| Pass::new(engine, sites).flush_or_forget())
        })
    }

    /// Does `work` with the sites of a `turn`. On a GPU, their reports wait until one of them is written again.
    fn in_turn<T: Send>(
        &mut self,
        turn: Turn,
        stream: Option<Stream>,
        work: impl FnOnce(&Self, Pass) -> Result<T> + Send,
    ) -> Result<T> {
        if stream.map(|stream| stream.device) != self.stream.map(|stream| stream.device) {
            self.flush()?;
        }
        self.stream = stream;
        let this = &*self;
        this.workplace.run(stream, |engine| {
            let pass = Pass::new(engine, this.sites_of(turn));
            let outcome = work(this, pass);
            let flushed = if stream.is_none() || outcome.is_err() { pass.flush_or_forget() } else { Ok(()) };
            outcome.and_then(|result| flushed.map(|()| result))
        })
    }

    /// Rounds `len` values at a site. They are returned, or put in the `room`.
    pub fn store(
        &mut self,
        name: SiteName,
        turn: Turn,
        (values, len): (&Foreign, usize),
        room: Option<CudaMemory>,
    ) -> Result<(Vec<f32>, PastWrite)> {
        self.in_turn(turn, values.stream(), |this, pass| {
            let site = pass.sites.site(name);
            prepare(&pass, &site, turn, this.steps)?;
            let x = pass.engine.borrow_values(values, [1, 1, len, 1])?;
            let stored = pass.store_op(name, Op::Copy(&x))?;
            Ok((pass.engine.hand_over(stored, room)?, site.with(|site| site.last_write)))
        })
    }

    /// Adds an update to a weight's statistics. `samples` has some of its values before the update, then as the optimizer left
    /// them, and then as they were stored.
    pub fn follow_update(&self, name: SiteName, samples: &[f32]) {
        let (before, later) = samples.split_at(samples.len() / 3);
        let changes =
            |after: &[f32]| Vec::from_iter(after.iter().zip(before).map(|(after, before)| after - before));
        let [intended, arrived] = [later, &later[before.len()..]].map(changes);
        let unchanged = arrived.iter().filter(|&&change| change == 0.0).count();
        self.training.site(name).with(|site| {
            site.state.tally.updates.add(&intended, &arrived);
            site.state.tally.unchanged.add(unchanged as u64, arrived.len() as u64);
        });
    }

    pub fn loss_scale(&self) -> f64 {
        self.loss_scaler.scale(&self.config.loss_scaling)
    }

    pub fn may_skip_steps(&self) -> bool {
        self.config.loss_scaling.mode == LossScalingMode::Dynamic
    }

    /// Counts a step of the optimizer, and says whether it should be taken.
    pub fn admit_step(&mut self, are_gradients_finite: bool) -> Result<bool> {
        self.flush()?;
        self.steps += 1;
        self.loss_scaler.judge(&self.config.loss_scaling, are_gradients_finite)
    }

    /// Appends to the run folder at `path`.
    pub fn log(&mut self, path: &Path, logged: &Logged, may_overwrite: bool) -> Result<()> {
        self.flush()?;
        self.folder.open(path, &self.config, may_overwrite)?;
        self.folder.append(logged, &self.config, [&self.training, &self.evaluation], &self.loss_scaler)
    }

    /// Writes the statistics that the log does not yet have. A `failure` is what cut the run short.
    pub fn close_log(&mut self, failure: Option<String>) -> Result<()> {
        self.folder.record_failure(failure);
        self.flush()?;
        self.folder.append_statistics([&self.training, &self.evaluation], &self.loss_scaler)
    }

    pub fn save(&mut self) -> Result<String> {
        self.flush()?;
        let (logs, last_statistics) = self.folder.position()?;
        Ok(serde_json::to_string(&State {
            version: STATE_VERSION,
            steps: self.steps,
            formats: formats_of(&self.training),
            sites: self.training.save(),
            product_tallies: self.training.product_tallies().clone(),
            loss_scaler: self.loss_scaler.clone(),
            logs,
            last_statistics,
        })?)
    }

    pub fn load(&mut self, saved: &str) -> Result<()> {
        self.flush()?;
        let state: State = serde_json::from_str(saved)
            .map_err(|error| usage(format!("this is no simulation's state: {error}")))?;
        ensure!(
            state.version == STATE_VERSION,
            usage("this state is from a later flextrain; install a newer one")
        );
        let trial = self.training.without_sites();
        trial.restore(state.sites.clone());
        let formats = formats_of(&trial);
        if let Some((site, then)) = state.formats.iter().find(|&(site, then)| formats.get(site) != Some(then))
        {
            let now = formats.get(site).map_or("absent", String::as_str);
            return Err(usage(format!(
                "this state has {site} in {then}, and here it is {now}; convert the model with the same settings"
            )));
        }
        self.training.restore(state.sites);
        *self.training.product_tallies() = state.product_tallies;
        (self.steps, self.loss_scaler) = (state.steps, state.loss_scaler);
        self.folder.go_back_to(state.logs, state.last_statistics);
        Ok(())
    }
}
