//! Computing the nodes whose inputs are all constant.

use anyhow::{Context, Result, bail};

use super::operands::Operands;
use super::reshaping::rearranged;
use super::{Budget, Constant, ElementType, arithmetic, dims, indexing};
use crate::onnx::proto::NodeProto;

/// All that [`fold`] computes. `Shape`, `Size` and `CastLike` are there too, though they may also read an activation.
#[rustfmt::skip]
pub const FOLDED_OPERATIONS: &[&str] = &[
    "Constant", "ConstantOfShape", "Identity", "Shape", "Size", "Cast", "CastLike",
    "Reshape", "Flatten", "Squeeze", "Unsqueeze", "Transpose", "Expand", "Concat", "Gather", "Slice",
    "Add", "Sum", "Sub", "Mul", "Div", "Mod", "Pow", "Max", "Min", "Neg", "Abs", "Sqrt", "Reciprocal", "Floor", "Ceil",
    "Equal", "Less", "Greater", "Not", "Where", "Clip", "ReduceProd",
];

pub fn fold(operands: &Operands, budget: &Budget) -> Result<Constant> {
    let node = operands.node;
    if node.op_type == "Constant" {
        return literal(node, budget);
    }
    let x = operands.required(0)?;
    match node.op_type.as_str() {
        // The older exporter keeps one of several equal initializers, and makes the others from it under their names.
        "Identity" if x.name.is_some() => Ok(x.clone().named(node.output_name())),
        "Identity" => Ok(x.clone()),
        "ConstantOfShape" => {
            let given =
                node.find("value").and_then(|value| value.t.as_deref()).map(Constant::stored).transpose()?;
            let value = given.as_ref().map_or(Ok(0.0), Constant::scalar)?;
            let is_integer = given.is_some_and(|given| given.is_integer);
            Constant::computed(dims::from_integers(&x.integers()?)?, is_integer, budget, |_| value.into())
        }
        "Shape" | "Size" => operands.measure(&x.dims, budget),
        "Cast" => cast(x, operands.cast_type()?, budget),
        "CastLike" => {
            // A second input that is not constant is an activation, and so a float.
            let is_integer = operands.optional(1).is_some_and(|like| like.is_integer);
            cast(x, if is_integer { ElementType::Int64 } else { ElementType::Float32 }, budget)
        }
        "Reshape" | "Flatten" | "Squeeze" | "Unsqueeze" => x.reshaped(rearranged(operands, &x.dims)?, budget),
        "Transpose" => indexing::transpose(operands, budget),
        "Expand" => indexing::expand(operands, budget),
        "Concat" => indexing::concat(operands, budget),
        "Gather" => indexing::gather(operands, budget),
        "Slice" => indexing::slice(operands, budget),
        _ => arithmetic::compute(operands, budget),
    }
}

/// The value of a `Constant` node.
fn literal(node: &NodeProto, budget: &Budget) -> Result<Constant> {
    let attribute = node.attribute.first().context("it has no value")?;
    let floats = &attribute.floats;
    let integers = &attribute.ints;
    match attribute.name.as_str() {
        "value" => Constant::stored(attribute.t.as_ref().context("it has no value")?),
        "value_float" => Constant::computed(Vec::new(), false, budget, |_| attribute.f.unwrap_or(0.0).into()),
        "value_int" => Constant::computed(Vec::new(), true, budget, |_| attribute.i.unwrap_or(0) as f64),
        "value_floats" => Constant::computed(vec![floats.len()], false, budget, |at| floats[at].into()),
        "value_ints" => Constant::computed(vec![integers.len()], true, budget, |at| integers[at] as f64),
        _ => bail!("its value is sparse, or is not made of numbers"),
    }
}

/// A cast to a float type rounds nothing, since the run's number format decides how values are stored.
fn cast(x: &Constant, to: ElementType, budget: &Budget) -> Result<Constant> {
    match to {
        _ if to.is_float() => Ok(Constant { is_integer: false, ..x.clone() }),
        ElementType::Bool => {
            Constant::computed(x.dims.clone(), true, budget, |at| f64::from(x.at(at) != 0.0))
        }
        _ => Constant::computed(x.dims.clone(), true, budget, |at| x.at(at).trunc()),
    }
}
