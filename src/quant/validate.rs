//! Refusing rules that are impossible.

use anyhow::{Result, ensure};

use super::idle::Workload;
use super::rules::{Choice, QuantRules, Role};
use crate::support::name_of;

/// Kernels compute in float32, so a scale times any code must stay within float32's normal range.
const MAX_SHIFT: i32 = 100;

impl QuantRules {
    pub fn check(&self, work: &Workload) -> Result<()> {
        // The offsets come first, because a huge one would overflow the arithmetic on shifts below.
        self.check_offsets()?;
        self.check_products(&work.products)?;
        let listed_roles = self.layers.iter().flat_map(|layer| &layer.rule.roles).flatten();
        ensure!(
            self.roles.keys().chain(listed_roles).all(|&role| role != Role::Operand),
            "operands take their settings from `products`, not from a role: write `products.format` and the like"
        );
        for (role, rule) in &self.roles {
            let prefix = format!("roles.{}.", name_of(role));
            ensure!(rule.roles.is_none(), "`{prefix}roles` is not a setting: only layer rules list roles");
            ensure!(
                rule.products.is_none(),
                "`{prefix}products` is not a setting: write `products.delta` and the like"
            );
        }
        work.tensors.iter().try_for_each(|&(layer, role)| check_flex_scale(self.choose(layer, role)))
    }

    fn check_offsets(&self) -> Result<()> {
        let layer_rules = self.layers.iter().map(|layer| &layer.rule);
        let rules = std::iter::once(&self.run).chain(self.roles.values()).chain(layer_rules);
        let of_operands = self.all_product_rules().filter_map(|(_, rule)| rule.exponent_offset);
        rules.filter_map(|rule| rule.exponent_offset).chain(of_operands).try_for_each(check_shift)
    }
}

fn check_shift(shift: i32) -> Result<()> {
    ensure!(
        (-MAX_SHIFT..=MAX_SHIFT).contains(&shift),
        "`exponent_offset` takes the scales outside 2^-{MAX_SHIFT} to 2^{MAX_SHIFT}; move it closer to 0"
    );
    Ok(())
}

/// Refuses a flex format that has no policy, or whose smallest scale is too small.
pub(super) fn check_flex_scale(Choice { format, policy, .. }: Choice) -> Result<()> {
    let Some(shifts) = format.shifts().filter(|_| format.is_flex()) else { return Ok(()) };
    ensure!(policy.is_some(), "{format} needs an exponent, so `scaling` cannot be `none`; use `fixed`");
    check_shift(*shifts.start())
}
