//! From settings to a checked [`Config`].

use std::path::PathBuf;

use anyhow::Result;
use toml::{Table, Value};

use super::common::Common;
use super::explain::explain;
use super::settings::{Settings, normalize};
use super::tables::merge;
use super::{Config, Purpose, numerics_name, sweep};
use crate::models::{Definition, KINDS, ModelKind};
use crate::support::error::usage;
use crate::support::suggestion;

/// What holds for every model unless something says otherwise.
const BASE: &str = "format = 'flex16+5'\nengine = 'cpu'\ndevice = 'cpu'\ncheckpoint_minutes = 5";

fn model_names() -> [&'static str; KINDS.len()] {
    KINDS.map(|kind| kind.name)
}

/// The keys that not every model takes, as far as this one does.
fn keys_of(kind: &ModelKind) -> impl Iterator<Item = &'static str> {
    kind.own_keys.iter().chain(kind.optional_keys).copied()
}

/// All of a run's settings, parted into the model's own and the common ones.
struct Parts {
    own: Table,
    common: Table,
}

impl Parts {
    /// Puts `settings` on top of the model's recipe.
    fn new(kind: &ModelKind, settings: Settings) -> Result<Self> {
        let pretrained = kind.pretrained.as_ref().filter(|pretrained| settings.has(pretrained.key));
        let recipe =
            pretrained.and_then(|pretrained| pretrained.recipe).map_or(kind.recipe, |(_, text)| text);
        let mut all = Settings::parse(BASE)?.under(Settings::parse(recipe)?).under(settings.over_preset()?);
        all.scale_schedule()?;
        let mut common = all.table;
        common.remove("model");
        let own =
            kind.own_keys.iter().filter_map(|&key| Some((key.to_owned(), common.remove(key)?))).collect();
        Ok(Self { own, common })
    }
}

/// The settings of a model's run where nothing says otherwise, as far as they do not depend on a file.
pub fn defaults_of(model: &str) -> Table {
    let of_kind = |kind| -> Result<Table> {
        let Parts { own, common } = Parts::new(kind, Settings::default())?;
        let mut defaults = Table::try_from(common.try_into::<Common>()?)?;
        merge(&mut defaults, own);
        Ok(defaults)
    };
    KINDS.into_iter().find(|kind| kind.name == model).and_then(|kind| of_kind(kind).ok()).unwrap_or_default()
}

/// Puts an error about this model's settings in the user's terms.
fn explained(kind: &ModelKind, error: anyhow::Error) -> anyhow::Error {
    let Some(error) = error.downcast_ref::<toml::de::Error>() else { return usage(format!("{error:#}")) };
    explain(error, &defaults_of(kind.name))
}

impl Settings {
    pub fn of(config: &Config) -> Result<Self> {
        Ok(Self { copies: config.copies.clone(), ..Self::from(config.to_table()?) }.into_stored())
    }

    /// The lowest settings of a command that has no network. A config needs a model, and the perceptron is the simplest.
    pub fn without_network() -> Self {
        Self::from(Table::from_iter([("model".into(), "mlp".into())])).into_stored()
    }

    pub fn model_kind(&self) -> Result<&'static ModelKind> {
        let names = model_names();
        let Some(model) = self.table.get("model") else {
            let is_near = |key: &&String| strsim::damerau_levenshtein(&key.to_lowercase(), "model") <= 2;
            let misspelt = self.table.keys().find(is_near);
            let hint = misspelt.map_or(String::new(), |key| format!("; by `{key}`, did you mean `model`?"));
            let others = names[1..].join(", ");
            return Err(usage(format!(
                "no model is named: add `model = \"{}\"` (or {others}){hint}",
                names[0]
            )));
        };
        let typed = match model {
            Value::String(name) => name.trim().to_lowercase(),
            other => other.to_string(),
        };
        let kind = KINDS.into_iter().find(|kind| kind.name == typed);
        kind.ok_or_else(|| {
            usage(format!("`{typed}` is not one of {}{}", names.join(", "), suggestion(&typed, names)))
        })
    }

    /// Refuses a key that only other models take.
    fn check_owners(&self, kind: &ModelKind) -> Result<()> {
        let is_foreign = |key: &&str| self.has(key) && !keys_of(kind).any(|own| own == *key);
        let Some(key) = KINDS.into_iter().flat_map(keys_of).find(is_foreign) else { return Ok(()) };
        let owners = KINDS.into_iter().filter(|owner| keys_of(owner).any(|own| own == key));
        let owners = Vec::from_iter(owners.map(|owner| owner.name)).join(", ");
        let flags = if key == "fid" { ", which --inception and --no-fid set," } else { "" };
        Err(usage(format!(
            "`{key}`{flags} belongs to {owners}, and this run's model is {}; leave it out",
            kind.name
        )))
    }

    /// The folder of a run that is given none. This reads no file that the settings name.
    pub fn default_folder(mut self) -> Result<PathBuf> {
        normalize(&mut self.table);
        let kind = self.model_kind()?;
        self.check_owners(kind)?;
        let common =
            Common::from_table(Parts::new(kind, self)?.common).map_err(|error| explained(kind, error))?;
        let name = common.name.as_deref().unwrap_or(kind.name);
        let numerics = common.numerics_name();
        let [folder, former] = [&numerics, &common.former_numerics_name()].map(|numerics| {
            PathBuf::from("runs").join(sweep::folder_name(&format!("{name}_{numerics}_seed{}", common.seed)))
        });
        // A run with config version 1 stays in the folder that it began in.
        let there = Self::default().with_spare_copies_in(&former).stored_runs;
        let has_begun_there = there.iter().any(|run| numerics_name(&run.table) == numerics);
        Ok(if has_begun_there && !folder.exists() { former } else { folder })
    }

    /// The config of a training run.
    pub fn resolve(self) -> Result<Config> {
        self.resolve_for(Purpose::Training)
    }

    /// Puts these settings on top of their model's recipe, and refuses any that is impossible or has no effect.
    pub fn resolve_for(self, purpose: Purpose) -> Result<Config> {
        let config = self.clone().define(purpose)?;
        let refusal = self.refusals(&config, purpose, &self.given_paths())?.into_iter().flatten().next();
        refusal.map_or(Ok(config), |refusal| Err(usage(refusal)))
    }

    /// As [`Self::resolve_for`], but lets settings pass that have no effect.
    pub(super) fn define(mut self, purpose: Purpose) -> Result<Config> {
        normalize(&mut self.table);
        let kind = self.model_kind()?;
        self.check_owners(kind)?;
        self.anchor_paths()?;
        let copies = self.choose_copies()?;
        let file = kind.file.as_ref().and_then(|file| self.file_to_read(file.key, &copies));
        let parts = Parts::new(kind, self.clone())?;
        let define = || -> Result<Config> {
            let mut common = Common::from_table(parts.common)?;
            common.validate()?;
            let definition = Definition {
                settings: parts.own,
                input: common.input.as_mut(),
                batch_size: common.batch_size,
                file: file.as_deref(),
            };
            let model = (kind.define)(definition)?;
            let config = Config { kind, model, common, copies };
            config.check_against_networks(purpose)?;
            self.check_input_unit(&config)?;
            Ok(config)
        };
        define().map_err(|error| explained(kind, error))
    }
}
