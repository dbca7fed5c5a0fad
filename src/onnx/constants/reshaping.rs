//! The operations that change only a tensor's dimensions. Constants and activations share these.

use anyhow::{Context, Result, ensure};

use super::dims::{axes, count, from_integers, index, without_axes};
use super::operands::Operands;

/// What a Reshape, Flatten, Squeeze or Unsqueeze makes of `dims`.
pub fn rearranged(operands: &Operands, dims: &[usize]) -> Result<Vec<usize>> {
    let node = operands.node;
    let values = count(dims)?;
    let result = match node.op_type.as_str() {
        "Reshape" => reshaped(dims, &operands.required(1)?.integers()?, node.flag("allowzero"))?,
        "Flatten" => {
            let axis = node.integer("axis").unwrap_or(1);
            let axis = if axis == dims.len() as i64 { dims.len() } else { index(axis, dims.len())? };
            vec![dims[..axis].iter().product(), dims[axis..].iter().product()]
        }
        "Squeeze" => match operands.list("axes", 1)? {
            Some(listed) => without_axes(dims, &axes(&listed, dims.len())?),
            None => dims.iter().copied().filter(|&size| size != 1).collect(),
        },
        _ => {
            let listed = operands.list("axes", 1)?.context("it has no axes")?;
            let rank = dims.len() + listed.len();
            let added = axes(&listed, rank)?;
            let mut sizes = dims.iter().copied();
            (0..rank).filter_map(|axis| if added.contains(&axis) { Some(1) } else { sizes.next() }).collect()
        }
    };
    ensure!(count(&result)? == values, "a tensor of {dims:?} cannot become {result:?}");
    Ok(result)
}

/// In `target`, −1 stands for whatever is left, and 0 for the size that was there unless it `allows_zero`.
fn reshaped(dims: &[usize], target: &[i64], allows_zero: bool) -> Result<Vec<usize>> {
    let known_size = |(axis, &size): (usize, &i64)| match (size, dims.get(axis)) {
        (0, Some(&before)) if !allows_zero => before as i64,
        (-1, _) => 1,
        _ => size,
    };
    let mut result = from_integers(&Vec::from_iter(target.iter().enumerate().map(known_size)))?;
    if let Some(open) = target.iter().position(|&size| size == -1) {
        result[open] = count(dims)?.checked_div(count(&result)?).unwrap_or(0);
    }
    Ok(result)
}
