//! Refusing rules that are impossible, or that would do nothing.

use anyhow::{Result, bail, ensure};

use super::plan::{Choice, CoveringRule, LayerRule, QuantRules, Role, Rule};
use super::policy::Scaling;
use super::products::ProductLayer;
use crate::format::{AnyFormat, Format};
use crate::support::{name_of, suggestion};

/// Kernels compute in float32, so a scale times any code must stay within float32's normal range.
const MAX_SHIFT: i32 = 100;

/// The rules that cover one of a model's tensors, and what they make of it.
struct PlannedTensor<'a> {
    rules: Vec<CoveringRule<'a>>,
    choice: Choice,
}

impl QuantRules {
    /// Checks the rules against a model's `tensors`, each given as its layer's name and its role, and against its
    /// products.
    pub fn check(&self, tensors: &[(&str, Role)], products: &[ProductLayer]) -> Result<()> {
        // The offsets come first, because a huge one would overflow the arithmetic on shifts below.
        self.check_offsets()?;
        self.check_products(products)?;
        let listed_roles = self.layers.iter().flat_map(|layer| &layer.rule.roles).flatten();
        ensure!(
            self.roles.keys().chain(listed_roles).all(|&role| role != Role::Operand),
            "operands take their settings from `products`, not from a role: write `products.format` and the like"
        );
        let mut planned = Vec::new();
        for &(layer, role) in tensors {
            let choice = self.choose(layer, role);
            check_flex_scale(choice)?;
            planned.push(PlannedTensor { rules: self.covering_rules(layer, role), choice });
        }

        let operands = self.cast_operands(products).into_iter().map(|operand| operand.choice.named_format());
        check_effect(&self.run, "", &Vec::from_iter(operands.chain(formats_under(&self.run, &planned))))?;
        for (role, rule) in &self.roles {
            let prefix = format!("roles.{}.", name_of(role));
            ensure!(rule.roles.is_none(), "`{prefix}roles` is not a setting: only layer rules list roles");
            ensure!(
                rule.products.is_none(),
                "`{prefix}products` is not a setting: write `products.delta` and the like"
            );
            check_effect(rule, &prefix, &formats_under(rule, &planned))?;
        }
        for LayerRule { pattern, rule } in &self.layers {
            let formats = formats_under(rule, &planned);
            if formats.is_empty() {
                let hint = suggestion(pattern, tensors.iter().map(|&(layer, _)| layer));
                bail!(
                    "`layers.\"{pattern}\"` matches no tensor of this model (`--layers` lists the layers){hint}"
                );
            }
            check_effect(rule, &format!("layers.\"{pattern}\"."), &formats)?;
        }
        Ok(())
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

/// The formats of the tensors that `rule` covers. Two rules may be equal, so they are told apart by address.
fn formats_under(rule: &Rule, tensors: &[PlannedTensor]) -> Vec<AnyFormat> {
    let is_covered =
        |tensor: &&PlannedTensor| tensor.rules.iter().any(|covering| std::ptr::eq(covering.rule, rule));
    tensors.iter().filter(is_covered).map(|tensor| tensor.choice.named_format()).collect()
}

/// Refuses a setting that none of the `formats` under `rule` can use. The rule's config keys begin with `prefix`.
fn check_effect(rule: &Rule, prefix: &str, formats: &[AnyFormat]) -> Result<()> {
    let Some(format) = formats.first() else { return Ok(()) };
    let named_policy = rule.scaling.filter(|scaling| !matches!(scaling, Scaling::Auto | Scaling::None));
    if let Some(scaling) = named_policy {
        ensure!(
            formats.iter().any(|format| format.stored().shifts().is_some()),
            "`{prefix}scaling` is `{}`, but {format} takes no scale: only flex formats and floats of up to \
             six exponent bits do",
            name_of(&scaling)
        );
    }
    // No flag can take an offset back, so it must not stand in the way of a control in float32.
    let is_float32 = formats.iter().all(|&format| format == AnyFormat::Tensor(Format::FLOAT32));
    ensure!(
        rule.exponent_offset.is_none()
            || is_float32
            || formats.iter().any(|format| format.stored().is_flex()),
        "`{prefix}exponent_offset` moves a flex format's exponent window, and {format} has none"
    );
    Ok(())
}
