//! Which trials suit a run's settings, and the changes that make each.

use anyhow::Result;
use serde::Serialize;
use toml::{Table, Value};

use super::changes::Changes;
use crate::config::tables::leaves;
use crate::config::{Config, Settings};
use crate::format::{Accumulator, AnyFormat, Format, Rounding, ScaleKind, ScaleRule};
use crate::nn::{Architecture, LossScalingMode, SecondMoment};
use crate::quant::{Choice, OperandKind, Policy, ProductKind, Role};
use crate::support::name_of;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum TrialKind {
    Baseline,
    /// One role, or one product, alone in float32.
    Role,
    Remedy,
}

const STORED_ROLES: [Role; 6] =
    [Role::Activation, Role::Delta, Role::Weight, Role::Gradient, Role::State, Role::Norm];
/// A pattern for all layers that users are unlikely to have a rule for. A new rule comes last, and beats the others.
const ALL_LAYERS: &str = "layers.**";

/// A trial whose settings have not been checked yet.
pub struct Candidate {
    pub name: String,
    pub kind: TrialKind,
    pub role: Option<String>,
    /// The changes to try, in turn, until the settings allow one.
    pub ways: Vec<Changes>,
}

/// A tensor that is stored or cast in something other than float32.
struct Rounded {
    role: Role,
    /// For an operand.
    product: Option<ProductKind>,
    is_delta: bool,
    choice: Choice,
}

/// The run that is diagnosed.
pub struct Subject {
    settings: Settings,
    config: Config,
    resolved: Table,
    rounded: Vec<Rounded>,
    has_accumulators: bool,
}

/// The dotted keys in `table` that end in `last`, but for those with one of the `neutral` values.
fn keys_in(table: &Table, last: &str, neutral: &[&str]) -> Vec<String> {
    let is_neutral =
        |value: &Value| neutral.contains(&&*value.as_str().map_or(value.to_string(), str::to_lowercase));
    let matching =
        leaves(table).into_iter().filter(|(path, value)| path[path.len() - 1] == last && !is_neutral(value));
    matching.map(|(path, _)| path.join(".")).collect()
}

fn is_of_products(key: &str) -> bool {
    key.starts_with("products.") || key.contains(".products.")
}

impl Subject {
    pub fn new(settings: &Settings) -> Result<Self> {
        let config = settings.clone().resolve()?;
        let rules = config.rules();
        let architectures = config.architectures(config.model.usual_classes())?;
        let product_layers = config.product_layers(&architectures);
        let stored = architectures.iter().flat_map(Architecture::roles).chain(config.outer_layers());
        let stored = stored.map(|(layer, role)| Rounded {
            role,
            product: None,
            is_delta: role == Role::Delta,
            choice: rules.choose(layer, role),
        });
        let cast = rules.cast_operands(&product_layers).into_iter().map(|operand| Rounded {
            role: Role::Operand,
            product: Some(operand.id.product),
            is_delta: operand.id.operand == OperandKind::Delta,
            choice: operand.choice,
        });
        let is_rounded =
            |tensor: &Rounded| tensor.choice.named_format() != AnyFormat::Tensor(Format::FLOAT32);
        let rounded = stored.chain(cast).filter(is_rounded).collect();
        let has_accumulators = rules
            .accumulators(&product_layers)?
            .iter()
            .any(|&(accumulator, _)| accumulator != Accumulator::AUTO);
        Ok(Self {
            settings: settings.clone(),
            resolved: config.to_table()?,
            config,
            rounded,
            has_accumulators,
        })
    }

    fn keys(&self, last: &str, neutral: &[&str]) -> Vec<String> {
        keys_in(&self.resolved, last, neutral)
    }

    /// `changes` alone, and then with the settings taken back that they may leave without a use.
    fn ways(&self, changes: Changes) -> Vec<Changes> {
        let scalings = self.keys("scaling", &["auto"]);
        let mut ways = Vec::new();
        for changes in [changes.clone(), changes.with_each(self.keys("accumulator", &["auto"]), "auto")] {
            ways.push(changes.clone());
            ways.extend(scalings.iter().map(|key| changes.clone().with(key, "auto")));
            ways.push(changes.with_each(scalings.clone(), "auto"));
        }
        ways
    }

    fn in_float32(&self, role: String, changes: Changes) -> Candidate {
        Candidate {
            name: format!("{role} in float32"),
            kind: TrialKind::Role,
            role: Some(role),
            ways: self.ways(changes),
        }
    }

    pub fn as_given(&self) -> Candidate {
        Candidate {
            name: "as given".into(),
            kind: TrialKind::Baseline,
            role: None,
            ways: vec![Changes::default()],
        }
    }

    pub fn float32(&self) -> Candidate {
        let mut changes = Changes::default().with("format", "float32");
        if self.config.preset.is_some() {
            changes = changes.with("preset", "none");
        }
        // A preset's own settings go with it, so only the user's are left to take back.
        let table = &changes.applied_to(&self.settings).table;
        let (of_operands, of_stored): (Vec<_>, Vec<_>) =
            keys_in(table, "format", &["float32", "none"]).into_iter().partition(|key| is_of_products(key));
        if table.contains_key("products") && self.rounded.iter().any(|tensor| tensor.product.is_some()) {
            changes = changes.with("products.format", "none");
        }
        changes = changes
            .with_each(of_stored, "float32")
            .with_each(of_operands, "none")
            .with_each(keys_in(table, "first_and_last", &["float32", "none"]), "none")
            .with_each(keys_in(table, "hadamard", &["false"]), "false")
            .with_each(keys_in(table, "accumulator", &["auto"]), "auto")
            .with_each(keys_in(table, "scaling", &["auto", "none"]), "auto");
        Candidate { name: "float32".into(), kind: TrialKind::Baseline, role: None, ways: vec![changes] }
    }

    /// Each role that is not in float32 already.
    pub fn roles(&self) -> Vec<Candidate> {
        let is_rounded = |role: &Role| self.rounded.iter().any(|tensor| tensor.role == *role);
        let candidate = |role: Role| {
            let name = name_of(&role);
            let mut changes = Changes::default().with(format!("roles.{name}.format"), "float32");
            let covers_role =
                |roles: &Option<Vec<Role>>| roles.as_ref().is_none_or(|roles| roles.contains(&role));
            if self
                .config
                .layers
                .iter()
                .any(|layer| layer.rule.format.is_some() && covers_role(&layer.rule.roles))
            {
                changes = changes
                    .with(format!("{ALL_LAYERS}.format"), "float32")
                    .with(format!("{ALL_LAYERS}.roles"), &name);
            }
            self.in_float32(name, changes)
        };
        STORED_ROLES.into_iter().filter(is_rounded).map(candidate).collect()
    }

    /// Each product whose operands are cast.
    pub fn products(&self) -> Vec<Candidate> {
        let is_cast =
            |product: &ProductKind| self.rounded.iter().any(|tensor| tensor.product == Some(*product));
        let candidate = |product: ProductKind| {
            let has_layer_rules = self.config.layers.iter().any(|layer| layer.rule.products.is_some());
            let table = match has_layer_rules {
                true => format!("{ALL_LAYERS}.products.{}", product.name()),
                false => format!("products.{}", product.name()),
            };
            let narrower = self
                .keys("format", &["none"])
                .into_iter()
                .filter(|key| key.starts_with(&format!("{table}.")));
            let mut changes =
                Changes::default().with(format!("{table}.format"), "none").with_each(narrower, "none");
            let is_of_this_product =
                |key: &String| key.contains(product.name()) || key.ends_with("products.hadamard");
            if self.keys("hadamard", &["false"]).iter().any(is_of_this_product) {
                changes = changes.with(format!("{table}.hadamard"), "false");
            }
            self.in_float32(product.name().into(), changes)
        };
        ProductKind::ALL.into_iter().filter(is_cast).map(candidate).collect()
    }

    /// Sets `key` for the run and in every narrower rule that says otherwise, or else for the run alone.
    fn everywhere(&self, key: &str, value: &str) -> Vec<Changes> {
        let last = key.rsplit('.').next().unwrap_or(key);
        let for_the_run = Changes::default().with(key, value);
        vec![for_the_run.clone().with_each(self.keys(last, &[value]), value), for_the_run]
    }

    /// The usual remedies, as far as some tensor or product could gain from them.
    pub fn remedies(&self) -> Vec<Candidate> {
        let any = |suits: &dyn Fn(&Rounded) -> bool| self.rounded.iter().any(suits);
        let can_be_scaled = |choice: &Choice| choice.format.shifts().is_some();
        let only = |key: &str, value: &str| Changes::default().with(key, value);
        let config = &self.config;
        let remedies = [
            (
                "stochastic rounding",
                any(&|tensor| tensor.choice.rounding != Rounding::Stochastic),
                self.everywhere("rounding", "stochastic"),
            ),
            (
                "master weights",
                !config.master_weights && any(&|tensor| matches!(tensor.role, Role::Weight | Role::Norm)),
                vec![only("master_weights", "true")],
            ),
            (
                "current-max scaling",
                any(&|tensor| {
                    can_be_scaled(&tensor.choice) && tensor.choice.policy != Some(Policy::CurrentMax)
                }),
                self.everywhere("scaling", "current-max"),
            ),
            (
                "scales that never clip",
                any(&|tensor| {
                    tensor.choice.block.is_some_and(|block| {
                        block.scale == ScaleKind::E8m0 && block.scale_rule == ScaleRule::Floor
                    })
                }),
                self.everywhere("products.scale_rule", "rceil"),
            ),
            (
                "four over six",
                any(&|tensor| {
                    tensor.choice.block.is_some_and(|block| block.is_two_level() && !block.is_four_over_six())
                }),
                self.everywhere("products.scale_rule", "four-over-six"),
            ),
            (
                "saturation",
                any(&|tensor| {
                    can_be_scaled(&tensor.choice) && tensor.choice.format.grid().overflow.is_some()
                }),
                self.everywhere("saturate", "true"),
            ),
            (
                "loss scaling",
                config.loss_scaling.mode != LossScalingMode::Dynamic
                    && any(&|tensor| {
                        let is_backward = tensor.is_delta || tensor.role == Role::Gradient;
                        is_backward && can_be_scaled(&tensor.choice) && tensor.choice.policy.is_none()
                    }),
                match config.loss_scaling.mode {
                    LossScalingMode::Off => {
                        vec![only("loss_scaling.mode", "dynamic"), only("loss_scaling.mode", "constant")]
                    }
                    _ => vec![only("loss_scaling.mode", "dynamic")],
                },
            ),
            (
                "wider accumulator",
                self.has_accumulators,
                vec![Changes::default().with_each(self.keys("accumulator", &["auto"]), "auto")],
            ),
            (
                "root of second moment",
                config.optimizer.second_moment == Some(SecondMoment::Square)
                    && any(&|tensor| tensor.role == Role::State),
                vec![only("optimizer.second_moment", "root")],
            ),
        ];
        let candidate = |(name, applies, ways): (&str, bool, _)| {
            applies.then(|| Candidate { name: name.into(), kind: TrialKind::Remedy, role: None, ways })
        };
        remedies.into_iter().filter_map(candidate).collect()
    }
}
