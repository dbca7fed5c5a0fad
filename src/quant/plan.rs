//! Which format, rounding and policy each tensor gets.

use std::collections::BTreeMap;

use anyhow::{Result, bail, ensure};
use serde::{Deserialize, Serialize};
use wildmatch::WildMatch;

use super::autoflex::Autoflex;
use super::policy::{Delayed, Dfxp, Policy, Scaling};
use crate::format::{Format, Rounding};
use crate::support::{name_of, suggestion};

/// What a tensor is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Activation,
    Delta,
    Weight,
    Gradient,
    State,
    /// Batch norm's γ and β, with their gradients and optimizer state.
    Norm,
}

/// Settings that replace the run's for some tensors.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Rule {
    pub format: Option<Format>,
    pub rounding: Option<Rounding>,
    pub scaling: Option<Scaling>,
    pub saturate: Option<bool>,
    pub exponent_offset: Option<i32>,
    /// In a layer rule, the roles that it covers. Unset, it covers all.
    pub roles: Option<Vec<Role>>,
}

/// A rule for the layers whose names match a pattern.
#[derive(Clone, Debug, PartialEq)]
pub struct LayerRule {
    pub pattern: String,
    pub rule: Rule,
}

/// The numerics of one site.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Choice {
    pub format: Format,
    pub rounding: Rounding,
    /// `None` leaves a float unscaled.
    pub policy: Option<Policy>,
}

/// The numerics of a whole run. A layer rule beats a role's, which beats the run's; of two layer
/// rules, the later wins.
#[derive(Clone, Debug, Default)]
pub struct Plan {
    pub run: Rule,
    pub roles: BTreeMap<Role, Rule>,
    pub layers: Vec<LayerRule>,
    pub autoflex: Autoflex,
    pub dfxp: Dfxp,
    pub delayed: Delayed,
}

impl Plan {
    /// Everything in `format`, with the defaults.
    pub fn uniform(format: Format) -> Self {
        Self { run: Rule { format: Some(format), ..Rule::default() }, ..Self::default() }
    }

    /// The rules that cover a tensor, weakest first, each with whether it names the role.
    fn rules(&self, layer: &str, role: Role) -> Vec<(&Rule, bool)> {
        let layers = self.layers.iter().filter(|LayerRule { pattern, rule }| {
            WildMatch::new(pattern).matches(layer)
                && rule.roles.as_ref().is_none_or(|roles| roles.contains(&role))
        });
        std::iter::once((&self.run, false))
            .chain(self.roles.get(&role).map(|rule| (rule, true)))
            .chain(layers.map(|layer| (&layer.rule, layer.rule.roles.is_some())))
            .collect()
    }

    pub fn choose(&self, layer: &str, role: Role) -> Choice {
        fn last<T>(rules: &[(&Rule, bool)], setting: impl Fn(&Rule) -> Option<T>) -> Option<T> {
            rules.iter().rev().find_map(|(rule, _)| setting(rule))
        }
        let rules = self.rules(layer, role);
        let mut format = match rules.iter().rev().find_map(|(rule, named)| Some((rule.format?, *named))) {
            // Float training keeps batch norm's parameters in float32; Flexpoint claims not to need that.
            Some((format, named)) if role != Role::Norm || named || format.is_flex() => format,
            _ => Format::FLOAT32,
        };
        let policy = match last(&rules, |rule| rule.scaling).unwrap_or_default() {
            _ if format.shifts().is_none() => None,
            Scaling::Auto => format.is_flex().then_some(Policy::Autoflex(self.autoflex)),
            Scaling::None => None,
            Scaling::Autoflex => Some(Policy::Autoflex(self.autoflex)),
            Scaling::Dfxp => Some(Policy::Dfxp(self.dfxp)),
            Scaling::CurrentMax => Some(Policy::CurrentMax),
            Scaling::Delayed => Some(Policy::Delayed(self.delayed)),
            Scaling::Fixed => Some(Policy::Fixed),
        };
        match &mut format {
            Format::Flex(flex) => {
                flex.offset = last(&rules, |rule| rule.exponent_offset).unwrap_or(flex.offset)
            }
            Format::Float(float) if (float.exponent_bits, float.mantissa_bits) == (8, 23) => {}
            // A policy keeps values near the top of the range, and expects to survive an overflow.
            Format::Float(float) => {
                float.saturate = last(&rules, |rule| rule.saturate).unwrap_or(policy.is_some())
            }
        }
        Choice { format, rounding: last(&rules, |rule| rule.rounding).unwrap_or_default(), policy }
    }

    /// Refuses settings that are impossible, or that would do nothing, for a model with these tensors.
    pub fn check(&self, tensors: &[(&str, Role)]) -> Result<()> {
        let rules = std::iter::once(&self.run)
            .chain(self.roles.values())
            .chain(self.layers.iter().map(|layer| &layer.rule));
        let far = "`exponent_offset` takes the scales outside 2^-100 to 2^100; move it closer to 0";
        ensure!(
            rules.filter_map(|rule| rule.exponent_offset).all(|offset| offset.unsigned_abs() <= 100),
            far
        );
        let choices: Vec<_> = tensors
            .iter()
            .map(|&(layer, role)| (self.rules(layer, role), self.choose(layer, role)))
            .collect();
        for (_, Choice { format, policy, .. }) in choices.iter().filter(|(_, choice)| choice.format.is_flex())
        {
            ensure!(
                policy.is_some(),
                "{format} needs an exponent, so `scaling` cannot be `none`; use `fixed`"
            );
            ensure!(format.shifts().is_some_and(|shifts| *shifts.start() >= -100), far);
        }
        let covered = |rule: &Rule| -> Vec<Format> {
            let covers = |rules: &[(&Rule, bool)]| rules.iter().any(|(other, _)| std::ptr::eq(*other, rule));
            choices.iter().filter(|(rules, _)| covers(rules)).map(|(_, choice)| choice.format).collect()
        };
        self.run.check("", &covered(&self.run))?;
        for (role, rule) in &self.roles {
            let key = format!("roles.{}.", name_of(role));
            ensure!(rule.roles.is_none(), "`{key}roles` is not a setting: only layer rules list roles");
            rule.check(&key, &covered(rule))?;
        }
        for LayerRule { pattern, rule } in &self.layers {
            let formats = covered(rule);
            if formats.is_empty() {
                let hint = suggestion(pattern, tensors.iter().map(|tensor| tensor.0));
                bail!(
                    "`layers.\"{pattern}\"` matches no tensor of this model (`--layers` lists the layers){hint}"
                );
            }
            rule.check(&format!("layers.\"{pattern}\"."), &formats)?;
        }
        Ok(())
    }
}

impl Rule {
    /// Refuses a setting that none of the `formats` it covers can use.
    fn check(&self, key: &str, formats: &[Format]) -> Result<()> {
        let Some(format) = formats.first() else { return Ok(()) };
        if let Some(scaling) =
            self.scaling.filter(|scaling| !matches!(scaling, Scaling::Auto | Scaling::None))
        {
            ensure!(
                formats.iter().any(|format| format.shifts().is_some()),
                "`{key}scaling` is `{}`, but {format} takes no scale: only flex formats and floats of up to \
                 six exponent bits do",
                name_of(&scaling)
            );
        }
        ensure!(
            self.exponent_offset.is_none() || formats.iter().any(|format| format.is_flex()),
            "`{key}exponent_offset` moves a flex format's exponent window, and {format} has none"
        );
        Ok(())
    }
}
