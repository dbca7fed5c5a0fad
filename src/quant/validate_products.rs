//! Refusing rules for products that are impossible.

use anyhow::{Result, bail};

use super::operand::OperandId;
use super::product_plan::ProductLayer;
use super::product_rules::ProductRule;
use super::rules::{Choice, QuantRules};
use super::validate::check_flex_scale;
use crate::format::{Accumulator, Adder};

/// An operand that is cast.
pub struct CastOperand<'a> {
    pub layer: &'a str,
    pub id: OperandId,
    pub choice: Choice,
}

impl QuantRules {
    /// The outermost rules for products, each with its config key.
    fn outer_product_rules(&self) -> impl Iterator<Item = (String, &ProductRule)> {
        let of_layers = self.layers.iter().filter_map(|layer| {
            Some((format!("layers.\"{}\".products", layer.pattern), layer.rule.products.as_ref()?))
        });
        std::iter::once(("products".to_owned(), &self.products)).chain(of_layers)
    }

    pub(super) fn all_product_rules(&self) -> impl Iterator<Item = (String, &ProductRule)> {
        self.outer_product_rules().flat_map(|(key, rule)| rule.with_inner_rules(key))
    }

    pub fn names_integer_accumulator(&self) -> bool {
        let mut accumulators = self.all_product_rules().filter_map(|(_, rule)| rule.accumulator);
        accumulators.any(|accumulator| matches!(accumulator.adder, Adder::Integer { .. }))
    }

    pub fn cast_operands<'a>(&self, layers: &[ProductLayer<'a>]) -> Vec<CastOperand<'a>> {
        let mut operands = Vec::new();
        for layer in layers {
            for &product in &layer.products {
                for id in product.operands().map(|operand| layer.operand_id(product, operand)) {
                    let choice = self.choose_operand(layer.name, id);
                    operands.extend(choice.map(|choice| CastOperand { layer: layer.name, id, choice }));
                }
            }
        }
        operands
    }

    /// The accumulator of each product, and whether its operands are integers.
    pub fn accumulators(&self, layers: &[ProductLayer]) -> Result<Vec<(Accumulator, bool)>> {
        let mut accumulators = Vec::new();
        for layer in layers {
            for &product in &layer.products {
                let plan = self.plan_product(layer.name, layer.kind, product);
                let formats = plan.formats(layer.stored_formats(product));
                match plan.accumulator(formats) {
                    Ok(accumulator) => {
                        accumulators.push((accumulator, Accumulator::INT64.summation(formats).is_ok()))
                    }
                    Err(reason) => bail!(
                        "{reason}, which {}.{} multiplies; name another accumulator, or another format for the operands",
                        layer.name,
                        product.name()
                    ),
                }
            }
        }
        Ok(accumulators)
    }

    pub(super) fn check_products(&self, layers: &[ProductLayer]) -> Result<()> {
        self.outer_product_rules().try_for_each(|(key, rule)| rule.check_nesting(&key))?;
        self.cast_operands(layers).iter().try_for_each(|operand| check_flex_scale(operand.choice))?;
        self.accumulators(layers).map(drop)
    }
}
