//! Finding the rules that do nothing.
//!
//! A rule's setting acts if some tensor or operand that the rule covers can use it, and ends up with it. A setting
//! that only asks for the plain case, such as `rounding = "nearest"`, is true of any tensor.

use super::operand::{LayerKind, OperandId, OperandKind};
use super::policy::Scaling;
use super::product_plan::ProductLayer;
use super::product_rules::{Cast, ProductRule};
use super::rules::{Choice, LayerRule, QuantRules, Role, Rule};
use crate::format::{Accumulator, AnyFormat, Format, Rounding, ScaleRule, Specials};
use crate::support::{name_of, suggestion};

const REPLACED: &str = "other rules replace it wherever it applies";

/// What a command stores and multiplies.
#[derive(Default)]
pub struct Workload<'a> {
    /// Each as its layer's name and its role.
    pub tensors: Vec<(&'a str, Role)>,
    pub products: Vec<ProductLayer<'a>>,
    /// If set, nothing is multiplied, and only this operand of the products is cast.
    pub only_operand: Option<OperandKind>,
}

/// A setting, or a whole table of them, that has no effect.
pub struct Idle {
    /// Dotted, with a layer's pattern in quotes.
    pub key: String,
    pub reason: String,
}

/// What the rules make of one operand.
#[derive(PartialEq)]
struct PlannedOperand {
    layer: String,
    id: OperandId,
    cast: Option<Choice>,
    hadamard: bool,
    accumulator: Accumulator,
}

/// What the rules make of a [`Workload`]. Rules with equal outcomes compute the same numbers.
#[derive(PartialEq)]
pub struct Outcome {
    stored: Vec<Choice>,
    operands: Vec<PlannedOperand>,
}

impl Outcome {
    /// Of every stored tensor and every cast.
    pub fn choices(&self) -> impl Iterator<Item = Choice> {
        self.stored.iter().copied().chain(self.operands.iter().filter_map(|operand| operand.cast))
    }
}

impl Choice {
    pub fn is_rounded(&self) -> bool {
        self.named_format() != AnyFormat::Tensor(Format::FLOAT32)
    }

    /// The value of `saturate`, if the format leaves a choice.
    fn saturation(&self) -> Option<bool> {
        let Format::Float(float) = self.format else { return None };
        (self.format != Format::FLOAT32 && float.specials != Specials::None).then_some(float.saturate)
    }

    /// The value of `scale_rule`, if the format leaves a choice.
    fn scale_rule(&self) -> Option<ScaleRule> {
        self.block?.rule_in_use()
    }

    /// With the defaults of the settings that its format cannot use.
    fn essence(mut self) -> Self {
        if !self.is_rounded() {
            self.rounding = Rounding::default();
        }
        if let (None, Format::Float(float)) = (self.saturation(), &mut self.format) {
            float.saturate = false;
        }
        if let (None, Some(block)) = (self.scale_rule(), &mut self.block) {
            block.scale_rule = ScaleRule::default();
        }
        self
    }
}

/// Gathers the idle settings of one rule.
struct Audit<'a> {
    /// What the rule's keys begin with.
    prefix: String,
    /// Of the tensors and the casts that the rule covers.
    choices: Vec<Choice>,
    found: &'a mut Vec<Idle>,
}

impl Audit<'_> {
    fn report(&mut self, key: &str, reason: &str) {
        self.found.push(Idle { key: format!("{}{key}", self.prefix), reason: reason.into() });
    }

    /// `in_use` gives a choice's value of the setting, if it can use one. `lack` says of a format why it cannot.
    fn check<T: PartialEq>(
        &mut self,
        key: &str,
        value: Option<T>,
        in_use: impl Fn(&Choice) -> Option<T>,
        lack: &str,
    ) {
        let Some(value) = value else { return };
        if self.choices.iter().filter_map(&in_use).any(|used| used == value) {
            return;
        }
        let example = self.choices.iter().find(|choice| choice.is_rounded()).or(self.choices.first());
        let reason = match example {
            None => "no operand under it is cast (`products.format` casts them)".into(),
            Some(_) if self.choices.iter().any(|choice| in_use(choice).is_some()) => REPLACED.into(),
            Some(choice) => format!("{} {lack}", choice.named_format()),
        };
        self.report(key, &reason);
    }

    fn check_format(&mut self, key: &str, format: Option<AnyFormat>) {
        let name = format.map(|format| format.to_string()).filter(|name| name != "float32");
        self.check(key, name, |choice| Some(choice.named_format().to_string()), "");
    }

    fn check_offset(&mut self, offset: Option<i32>) {
        let in_use = |choice: &Choice| match choice.format {
            Format::Flex(flex) => Some(flex.offset),
            _ => None,
        };
        self.check("exponent_offset", offset, in_use, "has none of flex's exponent window, which it moves");
    }

    /// The settings that an operand also takes from the run.
    fn check_storing(
        &mut self,
        rounding: Option<Rounding>,
        scaling: Option<Scaling>,
        saturate: Option<bool>,
    ) {
        let rounding = rounding.filter(|&rounding| rounding != Rounding::Nearest);
        self.check(
            "rounding",
            rounding,
            |choice| choice.is_rounded().then_some(choice.rounding),
            "rounds nothing",
        );
        self.check(
            "scaling",
            scaling.filter(|scaling| !matches!(scaling, Scaling::Auto | Scaling::None)),
            |choice| {
                choice.format.shifts().map(|_| choice.policy.map_or(Scaling::None, |policy| policy.name()))
            },
            "takes no scale from a policy; only flex formats do, and floats and tables with the range of up to six exponent bits",
        );
        self.check(
            "saturate",
            saturate,
            Choice::saturation,
            "leaves no choice: float32 never saturates, and flex, tables, blocks and floats without NaN always do",
        );
    }

    fn check_rule(&mut self, rule: &Rule) {
        self.check_format("format", rule.format.map(AnyFormat::Tensor));
        self.check_offset(rule.exponent_offset);
        self.check_storing(rule.rounding, rule.scaling, rule.saturate);
    }
}

fn format_of(cast: Option<Cast>) -> Option<AnyFormat> {
    if let Some(Cast::To(format)) = cast { Some(format) } else { None }
}

impl QuantRules {
    pub fn outcome(&self, work: &Workload) -> Outcome {
        let multiplies = work.only_operand.is_none();
        let mut operands = Vec::new();
        for layer in &work.products {
            for &product in &layer.products {
                let plan = self.plan_product(layer.name, layer.kind, product);
                let accumulator = plan.accumulator(plan.formats(layer.stored_formats(product)));
                let accumulator = accumulator.ok().filter(|_| multiplies).unwrap_or_default();
                let is_used = |&operand: &OperandKind| multiplies || work.only_operand == Some(operand);
                operands.extend(product.operands().into_iter().filter(is_used).map(|operand| {
                    PlannedOperand {
                        layer: layer.name.into(),
                        id: layer.operand_id(product, operand),
                        cast: plan.cast(operand).map(Choice::essence),
                        hadamard: plan.hadamard && multiplies,
                        accumulator,
                    }
                }));
            }
        }
        let stored = work.tensors.iter().map(|&(layer, role)| self.choose(layer, role).essence()).collect();
        Outcome { stored, operands }
    }

    /// `outcome` is that of `work`.
    pub fn idle_settings(&self, work: &Workload, outcome: &Outcome) -> Vec<Idle> {
        let mut found = Vec::new();
        self.audit_stored_rules(work, outcome, &mut found);
        for (key, rule) in self.all_product_rules() {
            self.audit_product_rule(key, rule, &outcome.operands, &mut found);
        }
        for (key, policy) in
            [("autoflex", Scaling::Autoflex), ("dfxp", Scaling::Dfxp), ("delayed", Scaling::Delayed)]
        {
            if !outcome.choices().filter_map(|choice| choice.policy).any(|used| used.name() == policy) {
                found.push(Idle { key: key.into(), reason: format!("no tensor has `scaling = \"{key}\"`") });
            }
        }
        found
    }

    fn audit_stored_rules(&self, work: &Workload, outcome: &Outcome, found: &mut Vec<Idle>) {
        let under = |covers: &dyn Fn(&str, Role) -> bool| -> Vec<Choice> {
            let planned = work.tensors.iter().zip(&outcome.stored);
            planned.filter(|&(&(layer, role), _)| covers(layer, role)).map(|(_, &choice)| choice).collect()
        };
        let mut run = Audit { prefix: String::new(), choices: outcome.stored.clone(), found };
        if run.choices.is_empty() && self.run.format != Some(Format::FLOAT32) {
            run.report("format", "no tensor is stored here, and operands take theirs from `products.format`");
        }
        run.check_format("format", self.run.format.map(AnyFormat::Tensor));
        if run.choices.is_empty() {
            run.report("exponent_offset", "operands take theirs from `products.exponent_offset`");
        }
        run.check_offset(self.run.exponent_offset);
        run.choices = outcome.choices().collect();
        run.check_storing(self.run.rounding, self.run.scaling, self.run.saturate);

        for (role, rule) in &self.roles {
            let key = format!("roles.{}", name_of(role));
            let choices = under(&|_, other| other == *role);
            if choices.is_empty() {
                found.push(Idle { key, reason: format!("no tensor here has the role {}", name_of(role)) });
            } else {
                Audit { prefix: key + ".", choices, found }.check_rule(rule);
            }
        }
        for layer_rule @ LayerRule { pattern, rule } in &self.layers {
            let key = format!("layers.\"{pattern}\"");
            let choices = under(&|layer, role| layer_rule.covers(layer, role));
            let no_match = |what: &str, hint: String| {
                format!("it matches no {what} (`--layers` lists the layers){hint}")
            };
            if choices.is_empty() {
                let reason =
                    no_match("tensor", suggestion(pattern, work.tensors.iter().map(|&(layer, _)| layer)));
                let keys = ["format", "rounding", "scaling", "saturate", "exponent_offset", "roles"];
                found.extend(keys.map(|last| Idle { key: format!("{key}.{last}"), reason: reason.clone() }));
            } else {
                Audit { prefix: format!("{key}."), choices, found }.check_rule(rule);
            }
            let names = work.products.iter().map(|layer| layer.name);
            if rule.products.is_some() && !names.clone().any(|name| layer_rule.matches(name)) {
                let reason =
                    no_match("convolution, linear layer or product of attention", suggestion(pattern, names));
                found.push(Idle { key: key + ".products", reason });
            }
        }
    }

    fn audit_product_rule(
        &self,
        key: String,
        rule: &ProductRule,
        all: &[PlannedOperand],
        found: &mut Vec<Idle>,
    ) {
        let is_under = |operand: &&PlannedOperand| self.is_under(rule, &operand.layer, operand.id);
        let operands = Vec::from_iter(all.iter().filter(is_under));
        if operands.is_empty() && !rule.is_empty() {
            return found.push(Idle { key, reason: "no such product or operand is computed here".into() });
        }
        let choices = operands.iter().filter_map(|operand| operand.cast).collect();
        let mut audit = Audit { prefix: key + ".", choices, found };
        if audit.choices.is_empty() && format_of(rule.format).is_some() {
            audit.report(
                "format",
                "it casts no operand: attention takes only a layer rule, and other rules may replace it",
            );
        }
        audit.check_format("format", format_of(rule.format));
        audit.check_offset(rule.exponent_offset);
        audit.check_storing(rule.rounding, rule.scaling, rule.saturate);
        audit.check(
            "scale_rule",
            rule.scale_rule,
            Choice::scale_rule,
            "lacks what it chooses: floor and rceil are for E8M0 scales, and four-over-six for two levels, as in nvfp4",
        );
        if rule.hadamard == Some(true) && !operands.iter().any(|operand| operand.hadamard) {
            audit.report("hadamard", "no product here takes it");
        }
        let accumulator = rule.accumulator.filter(|&accumulator| accumulator != Accumulator::AUTO);
        if accumulator.is_some_and(|named| operands.iter().all(|operand| operand.accumulator != named)) {
            audit.report("accumulator", "no product here takes it");
        }
        let at_ends = operands.iter().filter(|operand| operand.id.layer_kind == LayerKind::FirstOrLast);
        if rule.first_and_last.is_some() && at_ends.count() == 0 {
            audit.report("first_and_last", "no product here is a network's first or last");
        }
    }
}
