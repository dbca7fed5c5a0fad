//! The user's rules, and the format, rounding and policy that they give to each site.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use wildmatch::WildMatch;

use super::autoflex::Autoflex;
use super::policy::{Delayed, Dfxp, Policy, Scaling};
use super::product_rules::ProductRule;
use crate::format::{AnyFormat, BlockFormat, Format, Rounding};

/// What a tensor is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Activation,
    /// The gradient of the loss with respect to an activation.
    Delta,
    Weight,
    /// The gradient of the loss with respect to a weight.
    Gradient,
    /// The optimizer's state, such as momentum.
    State,
    /// Batch norm's γ and β, with their gradients and optimizer state.
    Norm,
    /// A stored tensor as it was cast for one product. Its rules are [`ProductRule`]s.
    Operand,
}

/// Settings for some tensors. A setting that is `None` is left to the weaker rules, or to its default.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Rule {
    pub format: Option<Format>,
    pub rounding: Option<Rounding>,
    pub scaling: Option<Scaling>,
    pub saturate: Option<bool>,
    pub exponent_offset: Option<i32>,
    /// The roles that a layer rule covers. If this is `None`, the rule covers all of them.
    pub roles: Option<Vec<Role>>,
    /// A layer rule's settings for its layers' products.
    pub products: Option<ProductRule>,
}

/// A rule for the layers whose names match a pattern.
#[derive(Clone, Debug, PartialEq)]
pub struct LayerRule {
    pub pattern: String,
    pub rule: Rule,
}

/// The format, rounding and policy of one site, once all rules have been applied.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Choice {
    pub format: Format,
    pub rounding: Rounding,
    /// `None` leaves a float unscaled.
    pub policy: Option<Policy>,
    /// An operand's block format, whose values are then held in `format`, float32.
    pub block: Option<BlockFormat>,
}

impl Choice {
    /// The format that the user asked for.
    pub fn named_format(&self) -> AnyFormat {
        self.block.map_or(AnyFormat::Tensor(self.format), AnyFormat::Block)
    }
}

/// The rules of a whole run, and the constants of its policies.
///
/// A layer rule beats a role's rule, which beats the run's. Of two layer rules, the later wins.
#[derive(Clone, Debug, Default)]
pub struct QuantRules {
    pub run: Rule,
    pub roles: BTreeMap<Role, Rule>,
    pub layers: Vec<LayerRule>,
    pub products: ProductRule,
    pub autoflex: Autoflex,
    pub dfxp: Dfxp,
    pub delayed: Delayed,
}

/// A rule that covers a certain tensor.
struct CoveringRule<'a> {
    rule: &'a Rule,
    /// Whether the rule names the tensor's role, as opposed to covering every role.
    names_role: bool,
}

impl LayerRule {
    pub fn matches(&self, layer: &str) -> bool {
        WildMatch::new(&self.pattern).matches(layer)
    }

    pub(super) fn covers(&self, layer: &str, role: Role) -> bool {
        let covers_role = self.rule.roles.as_ref().is_none_or(|roles| roles.contains(&role));
        covers_role && self.matches(layer)
    }
}

impl QuantRules {
    /// A plan that stores everything in `format`, with the default rounding and policy.
    pub fn uniform(format: Format) -> Self {
        Self { run: Rule { format: Some(format), ..Rule::default() }, ..Self::default() }
    }

    /// Applies the rules to the tensors of one role in one layer.
    pub fn choose(&self, layer: &str, role: Role) -> Choice {
        let rules = self.covering_rules(layer, role);
        let settings = Rule {
            rounding: strongest(&rules, |rule| rule.rounding),
            scaling: strongest(&rules, |rule| rule.scaling),
            saturate: strongest(&rules, |rule| rule.saturate),
            exponent_offset: strongest(&rules, |rule| rule.exponent_offset),
            ..Rule::default()
        };
        self.settle(choose_format(&rules, role), &settings)
    }

    /// `format` with the other `settings`, and the defaults of those that are left open.
    pub(super) fn settle(&self, mut format: Format, settings: &Rule) -> Choice {
        let policy = self.policy(settings.scaling.unwrap_or_default(), format);
        match &mut format {
            Format::Flex(flex) => flex.offset = settings.exponent_offset.unwrap_or(flex.offset),
            // float32 is what the kernels compute in, so it is stored as it is and never saturates. A table always does.
            &mut Format::FLOAT32 | Format::Table(_) => {}
            // A policy keeps values near the top of the range, so a scaled float has to survive an overflow.
            Format::Float(float) => float.saturate = settings.saturate.unwrap_or(policy.is_some()),
        }
        Choice { format, rounding: settings.rounding.unwrap_or_default(), policy, block: None }
    }

    /// The rules that cover a tensor, the weakest first.
    fn covering_rules(&self, layer: &str, role: Role) -> Vec<CoveringRule<'_>> {
        let mut rules = vec![CoveringRule { rule: &self.run, names_role: false }];
        if let Some(rule) = self.roles.get(&role) {
            rules.push(CoveringRule { rule, names_role: true });
        }
        for LayerRule { rule, .. } in self.layers.iter().filter(|rule| rule.covers(layer, role)) {
            rules.push(CoveringRule { rule, names_role: rule.roles.is_some() });
        }
        rules
    }

    /// The policy that `scaling` names, with this run's constants. A format that takes no scale gets none.
    fn policy(&self, scaling: Scaling, format: Format) -> Option<Policy> {
        let policy = match scaling {
            Scaling::Auto => format.is_flex().then_some(Policy::Autoflex(self.autoflex)),
            Scaling::None => None,
            Scaling::Autoflex => Some(Policy::Autoflex(self.autoflex)),
            Scaling::Dfxp => Some(Policy::Dfxp(self.dfxp)),
            Scaling::CurrentMax => Some(Policy::CurrentMax),
            Scaling::Delayed => Some(Policy::Delayed(self.delayed)),
            Scaling::Fixed => Some(Policy::Fixed),
        };
        policy.filter(|_| format.shifts().is_some())
    }
}

/// The value of a setting in the strongest of `rules` that has it.
fn strongest<T>(rules: &[CoveringRule], setting: impl Fn(&Rule) -> Option<T>) -> Option<T> {
    rules.iter().rev().find_map(|covering| setting(covering.rule))
}

/// The format in the strongest rule that has one.
///
/// Training in a small float usually keeps batch norm's parameters in float32, so such a format reaches them only
/// through a rule that names their role. The Flexpoint paper claims that flex needs no such exception.
fn choose_format(rules: &[CoveringRule], role: Role) -> Format {
    for covering in rules.iter().rev() {
        let Some(format) = covering.rule.format else { continue };
        let stays_float32 = role == Role::Norm && !covering.names_role && !format.is_flex();
        return if stays_float32 { Format::FLOAT32 } else { format };
    }
    Format::FLOAT32
}
