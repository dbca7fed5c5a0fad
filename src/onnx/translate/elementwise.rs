//! The nodes that treat each position alone: activations, dropout and arithmetic.

use anyhow::{Context, Result, bail, ensure};

use super::{Call, Features, Translator};
use crate::engine::Activation;
use crate::onnx::constants::dims;
use crate::onnx::patterns::clip;
use crate::onnx::steps::{ChannelValues, Kind, ScalarAffine};

const NEGATION: ScalarAffine = ScalarAffine { gain: -1.0, offset: 0.0 };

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
        // The default is the second axis in older operator sets, and the last in newer ones.
        let default_axis = if x.dims[1] == 1 { -1 } else { 1 };
        let axis = dims::index(call.node.integer("axis").unwrap_or(default_axis), x.dims.len())?;
        ensure!(
            axis > 0 && x.dims[axis] == x.dims[1..].iter().product::<usize>(),
            "it is supported only over the classes"
        );
        Ok(x.clone())
    }

    /// A Sum of any number of tensors.
    pub(super) fn sum(&mut self, call: &Call<'a>) -> Result<Features> {
        let first = call.input(0)?.clone();
        (1..call.features.len())
            .try_fold(first, |total, index| self.combine(call, &total, call.input(index)?))
    }

    /// An Add, a Sum, a Sub, a Mul or a Div, of two inputs.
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
        if let (Some(first_a), Some(first_b)) = (self.channels_first(a), self.channels_first(b))
            && (a.is_interleaved || b.is_interleaved)
        {
            let result = self.combine(call, &first_a, &first_b)?;
            return Ok(self.channels_last(&result));
        }
        let b = match node.op_type.as_str() {
            "Sub" => &self.push_uniform(node, Kind::ScalarAffine(NEGATION), b)?,
            _ => b,
        };
        let dims = dims::broadcast(&a.dims, &b.dims)?;
        let is_held_alike = self.steps[a.step].shape == self.steps[b.step].shape;
        let are_alike = a.dims == b.dims && a.is_interleaved == b.is_interleaved && is_held_alike;
        let inputs = match are_alike {
            true => [a.step, b.step],
            false => [self.spread(node, a, &dims)?, self.spread(node, b, &dims)?],
        };
        let kind = if node.op_type == "Mul" { Kind::Multiply } else { Kind::Add };
        let step = self.push(node, kind, &inputs, self.steps[inputs[0]].shape)?;
        Ok(Features { step, dims, is_interleaved: a.is_interleaved })
    }

    /// Arithmetic between `x`, which is the node's input number `place`, and a constant.
    fn apply_constant(&mut self, call: &Call<'a>, x: &Features, place: usize) -> Result<Features> {
        let node = call.node;
        let operation = if node.op_type == "Sum" { "Add" } else { &node.op_type };
        let constant = call.operands.required(1 - place)?;
        if operation == "Add" && self.try_to_add_bias(&node.input[place], x, constant) {
            return Ok(x.clone());
        }
        let aligned = dims::with_rank(&constant.dims, x.dims.len());
        let is_along_last_axis = constant.count() > 1 && aligned[..] == [1, 1, 1, constant.count()];
        if is_along_last_axis && self.channels_first(x).is_some() {
            let mut turned = call.clone();
            turned.operands.constants[1 - place] =
                Some(constant.reshaped(vec![constant.count(), 1, 1], &self.budget)?);
            return self.with_channels_first(&turned, Self::arithmetic);
        }
        let channels = x.dims[1];
        let is_per_channel = aligned[1] == channels && constant.count() == channels && !x.is_interleaved;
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
        let is_trained = can_be_trained && self.is_trained(call, constant, &x);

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
}
