//! Arithmetic on constants.

use anyhow::{Result, bail, ensure};

use super::indexing::broadcast_to;
use super::{Budget, Constant, Operands, dims};

pub(super) fn compute(operands: &Operands, budget: &Budget) -> Result<Constant> {
    let first = operands.required(0)?;
    let is_integer = first.is_integer;
    let unary = |function: fn(f64) -> f64| {
        Constant::computed(first.dims.clone(), is_integer, budget, |at| function(first.at(at)))
    };
    let binary = |function: fn(f64, f64) -> f64| {
        let [a, b] = broadcast_inputs(operands, budget)?;
        Constant::computed(a.dims.clone(), is_integer, budget, |at| function(a.at(at), b.at(at)))
    };
    match operands.node.op_type.as_str() {
        "Neg" => unary(|x| -x),
        "Abs" => unary(f64::abs),
        "Sqrt" => unary(f64::sqrt),
        "Reciprocal" => unary(f64::recip),
        "Floor" => unary(f64::floor),
        "Ceil" => unary(f64::ceil),
        "Not" => unary(|x| f64::from(x == 0.0)),
        "Add" | "Sum" => binary(|a, b| a + b),
        "Sub" => binary(|a, b| a - b),
        "Mul" => binary(|a, b| a * b),
        "Div" if is_integer => binary(|a, b| (a / b).trunc()),
        "Div" => binary(|a, b| a / b),
        "Mod" if operands.node.flag("fmod") => binary(libm::fmod),
        "Mod" => binary(|a, b| a - b * (a / b).floor()),
        "Pow" => binary(libm::pow),
        "Max" => binary(f64::max),
        "Min" => binary(f64::min),
        "Equal" => binary(|a, b| f64::from(a == b)),
        "Less" => binary(|a, b| f64::from(a < b)),
        "Greater" => binary(|a, b| f64::from(a > b)),
        "Where" => {
            let [condition, if_true, if_false] = broadcast_inputs(operands, budget)?;
            let choose = |at| if condition.at(at) != 0.0 { if_true.at(at) } else { if_false.at(at) };
            Constant::computed(condition.dims.clone(), if_true.is_integer, budget, choose)
        }
        "Clip" => {
            let low = operands.number("min", 1)?.map_or(f64::NEG_INFINITY, f64::from);
            let high = operands.number("max", 2)?.map_or(f64::INFINITY, f64::from);
            Constant::computed(first.dims.clone(), is_integer, budget, |at| first.at(at).max(low).min(high))
        }
        "ReduceProd" => {
            ensure!(first.dims.len() == 1 && is_integer, "it is supported only on a list of sizes");
            let product: f64 = first.integers()?.iter().map(|&size| size as f64).product();
            let keeps_dims = operands.node.integer("keepdims") != Some(0);
            Constant::computed(vec![1; usize::from(keeps_dims)], true, budget, |_| product)
        }
        _ => bail!("it is not supported on constants"),
    }
}

/// The node's inputs, all repeated to the dimensions of the result.
fn broadcast_inputs<const COUNT: usize>(operands: &Operands, budget: &Budget) -> Result<[Constant; COUNT]> {
    let mut result_dims = Vec::new();
    for input in 0..COUNT {
        result_dims = dims::broadcast(&result_dims, &operands.required(input)?.dims)?;
    }
    let repeated = |input| broadcast_to(operands.required(input)?, &result_dims, budget);
    let inputs = (0..COUNT).map(repeated).collect::<Result<Vec<_>>>()?;
    match inputs.try_into() {
        Ok(inputs) if operands.constants.len() == COUNT => Ok(inputs),
        _ => bail!("it must have {COUNT} inputs"),
    }
}
