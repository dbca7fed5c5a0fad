//! The settings under `[products]`, and under a layer rule's `products`.

use std::fmt;
use std::str::FromStr;

use anyhow::{Result, bail, ensure};
use serde::{Deserialize, Serialize};

use super::operand::{OperandKind, ProductKind};
use super::policy::Scaling;
use crate::format::{Accumulator, AnyFormat, Rounding, ScaleRule, serde_as_text};

/// The value of an operand's `format`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cast {
    /// The operand is multiplied as it is stored.
    None,
    To(AnyFormat),
}

impl FromStr for Cast {
    type Err = String;

    fn from_str(typed: &str) -> Result<Self, String> {
        if typed.trim().eq_ignore_ascii_case("none") { Ok(Self::None) } else { typed.parse().map(Self::To) }
    }
}

impl fmt::Display for Cast {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::None => out.write_str("none"),
            Self::To(format) => format.fmt(out),
        }
    }
}

serde_as_text!(Cast);

/// Settings for some products. A setting that is `None` is left to the weaker rules, or to its default.
///
/// A rule holds narrower ones, for one product or one operand. A product's rule may in turn hold an operand's.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ProductRule {
    pub format: Option<Cast>,
    pub rounding: Option<Rounding>,
    pub scaling: Option<Scaling>,
    pub saturate: Option<bool>,
    pub exponent_offset: Option<i32>,
    pub scale_rule: Option<ScaleRule>,
    pub accumulator: Option<Accumulator>,
    pub hadamard: Option<bool>,
    /// Exempts a network's first and last layer from the other settings, and casts their operands to this.
    pub first_and_last: Option<Cast>,

    pub input: Option<Box<Self>>,
    pub weight: Option<Box<Self>>,
    pub delta: Option<Box<Self>>,
    pub forward: Option<Box<Self>>,
    pub input_gradient: Option<Box<Self>>,
    pub weight_gradient: Option<Box<Self>>,
}

impl ProductRule {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    fn of_operand(&self, operand: OperandKind) -> Option<&Self> {
        match operand {
            OperandKind::Input => self.input.as_deref(),
            OperandKind::Weight => self.weight.as_deref(),
            OperandKind::Delta => self.delta.as_deref(),
        }
    }

    fn of_product(&self, product: ProductKind) -> Option<&Self> {
        match product {
            ProductKind::Forward => self.forward.as_deref(),
            ProductKind::InputGradient => self.input_gradient.as_deref(),
            ProductKind::WeightGradient => self.weight_gradient.as_deref(),
        }
    }

    /// This rule and those in it that cover an operand, the weakest first.
    pub(super) fn covering(&self, product: ProductKind, operand: OperandKind) -> impl Iterator<Item = &Self> {
        let of_product = self.of_product(product);
        let of_both = of_product.and_then(|rule| rule.of_operand(operand));
        [Some(self), self.of_operand(operand), of_product, of_both].into_iter().flatten()
    }

    /// This rule, whose config key is `key`, and all in it, each with its key.
    pub(super) fn with_inner_rules(&self, key: String) -> Vec<(String, &Self)> {
        let of_operands = OperandKind::ALL.map(|operand| (operand.name(), self.of_operand(operand)));
        let of_products = ProductKind::ALL.map(|product| (product.name(), self.of_product(product)));
        let mut rules = vec![(key.clone(), self)];
        for (name, rule) in of_operands.into_iter().chain(of_products) {
            rules.extend(rule.into_iter().flat_map(|rule| rule.with_inner_rules(format!("{key}.{name}"))));
        }
        rules
    }

    /// Refuses tables and settings that stand where they mean nothing.
    pub(super) fn check_nesting(&self, key: &str) -> Result<()> {
        self.check_operand_rules(key, &OperandKind::ALL)?;
        for product in ProductKind::ALL {
            let Some(rule) = self.of_product(product) else { continue };
            let key = format!("{key}.{}", product.name());
            if let Some(inner) = ProductKind::ALL.into_iter().find(|&inner| rule.of_product(inner).is_some())
            {
                bail!("`{key}.{}` names two products; keep one", inner.name());
            }
            rule.check_operand_rules(&key, &product.operands())?;
        }
        for (key, rule) in self.with_inner_rules(key.to_owned()) {
            ensure!(
                rule.first_and_last.is_none() || key == "products",
                "`{key}.first_and_last` is not a setting; write `products.first_and_last`"
            );
        }
        Ok(())
    }

    fn check_operand_rules(&self, key: &str, operands: &[OperandKind]) -> Result<()> {
        for operand in OperandKind::ALL {
            let Some(rule) = self.of_operand(operand) else { continue };
            let name = operand.name();
            let names = Vec::from_iter(operands.iter().map(|operand| operand.name())).join("` and `");
            ensure!(
                operands.contains(&operand),
                "`{key}.{name}` names no operand: that product multiplies `{names}`"
            );
            ensure!(
                rule.with_inner_rules(String::new()).len() == 1,
                "`{key}.{name}` cannot hold another table: the product comes first, as in `products.forward.weight`"
            );
            ensure!(
                rule.accumulator.is_none() && rule.hadamard.is_none(),
                "`accumulator` and `hadamard` belong to a whole product, not to its operand `{key}.{name}`; set them \
                 in `{key}`"
            );
        }
        Ok(())
    }
}
