//! The nodes that treat each position alone: activations, dropout and arithmetic.

use anyhow::{Context, Result, bail, ensure};

use super::{Call, Features, Translator};
use crate::engine::Activation;
use crate::onnx::constants::{Constant, dims};
use crate::onnx::patterns::clip;
use crate::onnx::steps::{ChannelValues, Kind, ScalarAffine};

const NEGATION: ScalarAffine = ScalarAffine { gain: -1.0, offset: 0.0 };

/// The starts of the names that exporters give to the constants that they make.
const GENERATED_NAMES: [&str; 3] = ["onnx::", "val_", "/"];

/// The function of a node that is an activation. The defaults are ONNX's.
fn activation(call: &Call) -> Result<Activation> {
    let node = call.node;
    let coefficient = |name: &str, default: f32| {
        Some(node.float(name).unwrap_or(default))
            .filter(|value| value.is_finite())
            .context("a coefficient is not finite")
    };
    Ok(match node.op_type.as_str() {
        "Relu" => Activation::Relu,
        "LeakyRelu" => Activation::LeakyRelu(coefficient("alpha", 0.01)?),
        "Sigmoid" => Activation::Sigmoid,
        "Tanh" => Activation::Tanh,
        "HardSwish" => Activation::HardSwish,
        "HardSigmoid" => {
            Activation::HardSigmoid { slope: coefficient("alpha", 0.2)?, offset: coefficient("beta", 0.5)? }
        }
        "Swish" if coefficient("alpha", 1.0)? == 1.0 => Activation::Silu,
        "Gelu" if node.text("approximate") == Some(b"tanh") => Activation::GeluTanh,
        "Gelu" => Activation::Gelu,
        "Clip" => checked_clip(call.operands.number("min", 1)?, call.operands.number("max", 2)?)?,
        _ => bail!("it is not supported with these attributes"),
    })
}

fn checked_clip(low: Option<f32>, high: Option<f32>) -> Result<Activation> {
    let low = low.unwrap_or(f32::NEG_INFINITY);
    let high = high.unwrap_or(f32::INFINITY);
    ensure!(low < high, "its range from {low} to {high} is empty");
    Ok(clip(low, high))
}

impl<'a> Translator<'a> {
    pub(super) fn unary(&mut self, call: &Call<'a>) -> Result<Features> {
        let node = call.node;
        let kind = match node.op_type.as_str() {
            "Max" | "Min" => return self.bound(call),
            // A Log gets this far only after a softmax, which is dropped.
            "Identity" | "Log" => return Ok(call.input(0)?.clone()),
            "Cast" | "CastLike" => {
                let stays_float = match node.op_type.as_str() {
                    "Cast" => call.operands.cast_type()?.is_float(),
                    _ => call.operands.optional(1).is_none_or(|like| !like.is_integer),
                };
                ensure!(stays_float, "only constants can be cast to integers");
                return Ok(call.input(0)?.clone());
            }
            // Whether it drops anything is up to the run, so `training_mode` is not read.
            "Dropout" => match call.operands.number("ratio", 1)?.unwrap_or(0.5) {
                0.0 => return Ok(call.input(0)?.clone()),
                ratio @ 0.0..=1.0 => Kind::Dropout { keep: 1.0 - ratio },
                ratio => bail!("its ratio of {ratio} is not from 0 to 1"),
            },
            "Neg" => Kind::ScalarAffine(NEGATION),
            "Erf" => Kind::Erf,
            "Pow" if call.operands.required(1)?.scalar()? == 3.0 => Kind::Cube,
            "Pow" => bail!("it is supported only as part of a GELU"),
            _ => Kind::Activation(activation(call)?),
        };
        self.push_uniform(node, kind, call.input(0)?)
    }

    /// A Max or a Min with one number.
    fn bound(&mut self, call: &Call<'a>) -> Result<Features> {
        let (([Some(x), None], [_, Some(limit)]) | ([None, Some(x)], [Some(limit), _])) =
            (&call.features[..], &call.operands.constants[..])
        else {
            bail!("it is supported only between a tensor and one number")
        };
        let limit = Some(limit.scalar()?);
        let function =
            if call.node.op_type == "Max" { checked_clip(limit, None) } else { checked_clip(None, limit) };
        self.push_uniform(call.node, Kind::Activation(function?), x)
    }

    pub(super) fn drop_softmax(&mut self, call: &Call<'a>) -> Result<Features> {
        let x = call.input(0)?;
        let axis = dims::index(call.node.integer("axis").unwrap_or(1), x.dims.len())?;
        ensure!(
            axis > 0 && x.dims[axis] == x.dims[1..].iter().product::<usize>(),
            "it is supported only over the classes"
        );
        self.warnings.push(format!(
            "the final {} is left out, since the loss takes its own softmax",
            call.node.op_type
        ));
        Ok(x.clone())
    }

    /// An Add, a Sub, a Mul or a Div.
    pub(super) fn arithmetic(&mut self, call: &Call<'a>) -> Result<Features> {
        match &call.features[..] {
            [Some(a), Some(b)] => self.combine(call, a, b),
            [Some(x), None] => self.apply_constant(call, x, 0),
            [None, Some(x)] => self.apply_constant(call, x, 1),
            _ => bail!("it must have 2 inputs"),
        }
    }

    fn combine(&mut self, call: &Call<'a>, a: &Features, b: &Features) -> Result<Features> {
        let node = call.node;
        let b = match node.op_type.as_str() {
            "Sub" => &self.push_uniform(node, Kind::ScalarAffine(NEGATION), b)?,
            _ => b,
        };
        let dims = dims::broadcast(&a.dims, &b.dims)?;
        let are_alike = a.dims == b.dims && self.steps[a.step].shape == self.steps[b.step].shape;
        let inputs = match are_alike {
            true => [a.step, b.step],
            false => [self.spread(node, a, &dims)?, self.spread(node, b, &dims)?],
        };
        let kind = if node.op_type == "Mul" { Kind::Multiply } else { Kind::Add };
        Ok(Features { step: self.push(node, kind, &inputs, self.steps[inputs[0]].shape)?, dims })
    }

    /// Arithmetic between `x`, which is the node's input number `place`, and a constant.
    fn apply_constant(&mut self, call: &Call<'a>, x: &Features, place: usize) -> Result<Features> {
        let node = call.node;
        let operation = node.op_type.as_str();
        let constant = call.operands.required(1 - place)?;
        if operation == "Add" && self.try_to_add_bias(&node.input[place], x, constant) {
            return Ok(x.clone());
        }
        let channels = x.dims[1];
        let aligned = dims::with_rank(&constant.dims, x.dims.len());
        let is_per_channel = aligned[1] == channels && constant.count() == channels;
        ensure!(
            aligned.len() == x.dims.len() && (is_per_channel || constant.count() == 1),
            "a constant must be one number or one for each channel, not {:?}",
            constant.dims
        );

        let mut values = constant.floats(&self.budget)?;
        let mut x = x.clone();
        match (operation, place) {
            ("Sub", 0) => values.iter_mut().for_each(|value| *value = -*value),
            ("Sub", _) => x = self.push_uniform(node, Kind::ScalarAffine(NEGATION), &x)?,
            ("Div", _) => values.iter_mut().for_each(|value| *value = value.recip()),
            _ => {}
        }
        let is_gain = matches!(operation, "Mul" | "Div");
        let can_be_trained = is_per_channel && matches!(operation, "Add" | "Mul");
        let is_trained = self.is_trained(constant, &x, can_be_trained);

        if let ([value], false) = (&values[..], is_trained) {
            let affine = match is_gain {
                true => ScalarAffine { gain: *value, offset: 0.0 },
                false => ScalarAffine { gain: 1.0, offset: *value },
            };
            let changes_nothing = affine.gain == 1.0 && affine.offset == 0.0;
            return if changes_nothing {
                Ok(x)
            } else {
                self.push_uniform(node, Kind::ScalarAffine(affine), &x)
            };
        }
        let values = ChannelValues { values, is_trained };
        let kind = if is_gain { Kind::ChannelGain(values) } else { Kind::ChannelOffset(values) };
        x.step = self.settle(node, &x)?;
        let result = self.push_uniform(node, kind, &x)?;
        if let Some(name) = constant.name.as_deref().filter(|_| is_trained) {
            let module = name.strip_suffix(".weight").or(name.strip_suffix(".bias"));
            self.steps[result.step].module = module.unwrap_or(name).into();
        }
        Ok(result)
    }

    /// Whether to train a constant that is applied to `x`. It warns if that is a guess, or is not what PyTorch does.
    fn is_trained(&mut self, constant: &Constant, x: &Features, can_be_trained: bool) -> bool {
        let Some(name) = constant.name.as_deref() else { return false };
        let listed = self.exporter.lists_parameter(name);
        // A constant that comes before every layer is taken for the images' normalisation.
        let is_likely =
            self.follows_parameters[x.step] && !GENERATED_NAMES.iter().any(|start| name.starts_with(start));
        if !listed.unwrap_or(is_likely) {
            return false;
        }
        if !can_be_trained {
            self.warnings.push(format!(
                "{name} keeps its value, since only a factor or an addend with one value for each channel can be trained"
            ));
        } else if listed.is_none() {
            self.warnings
                .push(format!("{name} is trained, though the file does not say whether it was a parameter"));
        }
        can_be_trained
    }
}
