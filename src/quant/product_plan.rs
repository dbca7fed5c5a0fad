//! What the user's rules make of each product: its operands' casts and its accumulator.
//!
//! From the weakest to the strongest: the run's `rounding`, `scaling` and `saturate`; `[products]`;
//! `products.first_and_last`; and each matching layer rule's `products`, in their order.

use super::operand::{LayerKind, OperandId, OperandKind, ProductKind};
use super::policy::Scaling;
use super::product_rules::{Cast, ProductRule};
use super::rules::{Choice, QuantRules, Rule};
use crate::format::{Accumulator, AnyFormat, BlockFormat, Format, Rounding};

/// A layer's products, for checking and listing before there are any tensors.
pub struct ProductLayer<'a> {
    pub name: &'a str,
    pub kind: LayerKind,
    /// Those that training computes.
    pub products: Vec<ProductKind>,
    /// How the input, the weight and the delta are stored.
    pub stored: [Choice; 3],
}

impl ProductLayer<'_> {
    pub fn operand_id(&self, product: ProductKind, operand: OperandKind) -> OperandId {
        OperandId { layer_kind: self.kind, product, operand }
    }

    pub fn stored_formats(&self, product: ProductKind) -> [(OperandKind, Format); 2] {
        product.operands().map(|operand| (operand, self.stored[operand as usize].format))
    }
}

/// One product, once all rules have been applied.
#[derive(Clone, Copy, Debug)]
pub struct ProductPlan {
    pub product: ProductKind,
    pub hadamard: bool,
    /// By [`OperandKind`]. `None` leaves an operand as it is stored.
    casts: [Option<Choice>; 3],
    accumulator: Accumulator,
    /// Whether operands that the accumulator cannot take are summed by `auto` instead of being refused.
    accumulator_is_optional: bool,
}

impl ProductPlan {
    pub fn cast(&self, operand: OperandKind) -> Option<Choice> {
        self.casts[operand as usize]
    }

    /// Whether the product multiplies its stored tensors in the ordinary way.
    pub fn is_plain(&self) -> bool {
        self.casts.iter().all(Option::is_none) && !self.hadamard && self.accumulator == Accumulator::AUTO
    }

    /// Whether a rule for its very layer, or for all layers of its kind, changes it.
    pub fn is_demanded(&self) -> bool {
        let accumulator = if self.accumulator_is_optional { Accumulator::AUTO } else { self.accumulator };
        !Self { accumulator, ..*self }.is_plain()
    }

    /// The formats that reach the multiplier, when the operands are stored in these.
    pub fn formats(&self, stored: [(OperandKind, Format); 2]) -> [AnyFormat; 2] {
        stored.map(|(operand, stored)| {
            let uncast = AnyFormat::Tensor(if self.hadamard { Format::BFLOAT16 } else { stored });
            self.cast(operand).map_or(uncast, |choice| choice.named_format())
        })
    }

    /// Whatever the operands are.
    pub fn named_accumulator(&self) -> Accumulator {
        self.accumulator
    }

    /// The accumulator for operands of these formats, or why there is none.
    pub fn accumulator(&self, formats: [AnyFormat; 2]) -> Result<Accumulator, String> {
        match self.accumulator.summation(formats) {
            Ok(_) => Ok(self.accumulator),
            Err(_) if self.accumulator_is_optional => Ok(Accumulator::AUTO),
            Err(reason) => Err(reason),
        }
    }
}

/// The value of a setting in the strongest of `rules` that has it.
fn strongest<T>(rules: &[&ProductRule], setting: impl Fn(&ProductRule) -> Option<T>) -> Option<T> {
    rules.iter().rev().find_map(|rule| setting(rule))
}

impl QuantRules {
    /// Whether any rule speaks of products.
    pub fn has_product_rules(&self) -> bool {
        !self.products.is_empty() || self.layers.iter().any(|layer| layer.rule.products.is_some())
    }

    /// The layer rules' settings that cover an operand, the weakest first.
    fn layer_product_rules(&self, layer: &str, id: OperandId) -> Vec<&ProductRule> {
        let matching = self.layers.iter().filter(|rule| rule.rule.products.is_some() && rule.matches(layer));
        matching
            .flat_map(|rule| &rule.rule.products)
            .flat_map(|rule| rule.covering(id.product, id.operand))
            .collect()
    }

    /// Whether `[products]` gives this kind of layer nothing but its accumulator.
    fn is_exempt(&self, kind: LayerKind) -> bool {
        match kind {
            LayerKind::Inner => false,
            LayerKind::FirstOrLast => self.products.first_and_last.is_some(),
            LayerKind::Attention => true,
        }
    }

    /// Whether `rule`, which is one of these rules, covers an operand. Two may be equal, so they go by address.
    pub(super) fn is_under(&self, rule: &ProductRule, layer: &str, id: OperandId) -> bool {
        let mut covering =
            self.products.covering(id.product, id.operand).chain(self.layer_product_rules(layer, id));
        covering.any(|covering| std::ptr::eq(covering, rule))
    }

    /// The rules that decide an operand's cast, the weakest first.
    fn cast_rules(&self, layer: &str, id: OperandId) -> Vec<&ProductRule> {
        let general =
            self.products.covering(id.product, id.operand).filter(|_| !self.is_exempt(id.layer_kind));
        general.chain(self.layer_product_rules(layer, id)).collect()
    }

    /// Applies the rules to one operand. `None` leaves it as it is stored.
    pub fn choose_operand(&self, layer: &str, id: OperandId) -> Option<Choice> {
        let rules = self.cast_rules(layer, id);
        let exemption = self.products.first_and_last.filter(|_| id.layer_kind == LayerKind::FirstOrLast);
        let Cast::To(format) = strongest(&rules, |rule| rule.format).or(exemption)? else { return None };
        let run = match exemption {
            Some(_) => {
                &Rule { rounding: Some(Rounding::Nearest), scaling: Some(Scaling::Auto), ..Rule::default() }
            }
            None => &self.run,
        };
        let settings = Rule {
            rounding: strongest(&rules, |rule| rule.rounding).or(run.rounding),
            scaling: strongest(&rules, |rule| rule.scaling).or(run.scaling),
            saturate: strongest(&rules, |rule| rule.saturate).or(run.saturate),
            exponent_offset: strongest(&rules, |rule| rule.exponent_offset),
            ..Rule::default()
        };
        let scale_rule = strongest(&rules, |rule| rule.scale_rule).unwrap_or_default();
        let block = format.block().map(|block| BlockFormat { scale_rule, ..block });
        Some(Choice { block, ..self.settle(format.stored(), &settings) })
    }

    /// Applies the rules to one of a layer's products.
    pub fn plan_product(&self, layer: &str, layer_kind: LayerKind, product: ProductKind) -> ProductPlan {
        let ids = product.operands().map(|operand| OperandId { layer_kind, product, operand });
        let mut casts = [None; 3];
        for id in ids {
            casts[id.operand as usize] = self.choose_operand(layer, id);
        }
        // No operand's own rule has a product's settings, so either operand finds them.
        let [id, _] = ids;
        let of_layer = strongest(&self.layer_product_rules(layer, id), |rule| rule.accumulator);
        let general =
            strongest(&Vec::from_iter(self.products.covering(product, id.operand)), |rule| rule.accumulator);
        ProductPlan {
            product,
            hadamard: strongest(&self.cast_rules(layer, id), |rule| rule.hadamard).unwrap_or(false),
            casts,
            accumulator: of_layer.or(general).unwrap_or_default(),
            accumulator_is_optional: of_layer.is_none() && self.is_exempt(layer_kind),
        }
    }
}
