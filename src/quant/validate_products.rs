//! Refusing rules for products that are impossible, and finding those that would do nothing.

use anyhow::{Result, bail, ensure};

use super::plan::{Choice, QuantRules};
use super::policy::Scaling;
use super::product_rules::{Cast, ProductRule};
use super::products::{OperandId, ProductLayer};
use super::validate::check_flex_scale;
use crate::format::{Accumulator, ScaleKind};
use crate::support::{name_of, suggestion};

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
                        "{reason}, which {}.{} multiplies; name another accumulator, or cast the operands with \
                         --product-format",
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
        for rule in self.layers.iter().filter(|layer| layer.rule.products.is_some()) {
            ensure!(
                layers.iter().any(|layer| rule.matches(layer.name)),
                "`layers.\"{}\".products` matches no convolution, linear layer or product of attention (`--layers` \
                 lists the layers){}",
                rule.pattern,
                suggestion(&rule.pattern, layers.iter().map(|layer| layer.name))
            );
        }
        self.cast_operands(layers).iter().try_for_each(|operand| check_flex_scale(operand.choice))?;
        self.accumulators(layers).map(drop)
    }

    /// A sentence for each setting of products that no operand under it can use.
    pub fn idle_product_settings(&self, layers: &[ProductLayer]) -> Vec<String> {
        let operands = self.cast_operands(layers);
        // A control that turns casts off need not take back all their settings.
        let turns_casts_off = self.all_product_rules().any(|(_, rule)| rule.format == Some(Cast::None));
        let mut sentences = Vec::new();
        for (key, rule) in self.all_product_rules() {
            let is_covered = |operand: &&CastOperand| {
                self.cast_rules(operand.layer, operand.id)
                    .iter()
                    .any(|&covering| std::ptr::eq(covering, rule))
            };
            let choices = Vec::from_iter(operands.iter().filter(is_covered).map(|operand| operand.choice));
            if choices.is_empty() && turns_casts_off {
                continue;
            }
            let Some(idle) = idle_setting(rule, &choices) else { continue };
            let operands_are = match choices.first() {
                Some(choice) => format!("its operands are cast to {}", choice.named_format()),
                None => "no operand under it is cast; give a `format` too, or --product-format".into(),
            };
            sentences.push(format!("`{key}.{}` {}, and {operands_are}", idle.key, idle.purpose));
        }
        sentences
    }
}

struct IdleSetting {
    key: &'static str,
    purpose: String,
}

/// The first of the rule's settings that none of the `choices` under it can use.
fn idle_setting(rule: &ProductRule, choices: &[Choice]) -> Option<IdleSetting> {
    let none_can = |uses: fn(&Choice) -> bool| !choices.iter().any(uses);
    let policy = rule.scaling.filter(|scaling| !matches!(scaling, Scaling::Auto | Scaling::None));
    let (key, purpose) = if rule.scale_rule.is_some()
        && none_can(|choice| choice.block.is_some_and(|block| block.scale == ScaleKind::E8m0))
    {
        ("scale_rule", "chooses the power of two of an MX block".into())
    } else if let Some(policy) = policy.filter(|_| none_can(|choice| choice.format.shifts().is_some())) {
        (
            "scaling",
            format!("is `{}`, which scales a whole tensor in flex or a small float", name_of(&policy)),
        )
    } else if rule.exponent_offset.is_some() && none_can(|choice| choice.format.is_flex()) {
        ("exponent_offset", "moves a flex format's exponent window".into())
    } else if rule.saturate == Some(false) && none_can(|choice| choice.block.is_none()) {
        ("saturate", "is false, which only a float without blocks can be".into())
    } else if rule.rounding.is_some() && choices.is_empty() {
        ("rounding", "rounds a cast".into())
    } else {
        return None;
    };
    Some(IdleSetting { key, purpose })
}
