//! The operations on constants that pick values and move them.

use anyhow::{Context, Result, ensure};

use super::{Budget, Constant, Operands, dims};

/// One axis of a view into a constant.
#[derive(Clone, Copy)]
struct ViewAxis {
    size: usize,
    /// How far one step along it moves in the constant.
    stride: i64,
}

/// The axes of a tensor in row order.
fn axes_of(dims: &[usize]) -> Vec<ViewAxis> {
    let axis = |axis: usize| ViewAxis {
        size: dims[axis],
        stride: dims[axis + 1..].iter().product::<usize>() as i64,
    };
    (0..dims.len()).map(axis).collect()
}

/// Copies the view of `x` that begins at the position `start`.
fn copy_view(x: &Constant, start: i64, axes: &[ViewAxis], budget: &Budget) -> Result<Constant> {
    let dims = axes.iter().map(|axis| axis.size).collect();
    Constant::computed(dims, x.is_integer, budget, |mut position| {
        let mut source = start;
        for axis in axes.iter().rev() {
            source += (position % axis.size) as i64 * axis.stride;
            position /= axis.size;
        }
        x.at(source as usize)
    })
}

/// `x` repeated to fill `dims`, which must be the result of broadcasting it.
pub(super) fn broadcast_to(x: &Constant, dims: &[usize], budget: &Budget) -> Result<Constant> {
    let mut axes = axes_of(&dims::with_rank(&x.dims, dims.len()));
    for (axis, &size) in axes.iter_mut().zip(dims) {
        if axis.size != size {
            *axis = ViewAxis { size, stride: 0 };
        }
    }
    copy_view(x, 0, &axes, budget)
}

pub(super) fn expand(operands: &Operands, budget: &Budget) -> Result<Constant> {
    let x = operands.required(0)?;
    let target = dims::from_integers(&operands.required(1)?.integers()?)?;
    broadcast_to(x, &dims::broadcast(&x.dims, &target)?, budget)
}

pub(super) fn transpose(operands: &Operands, budget: &Budget) -> Result<Constant> {
    let x = operands.required(0)?;
    let rank = x.dims.len();
    let order = match operands.node.integers("perm") {
        Some(order) => dims::axes(order, rank)?,
        None => (0..rank).rev().collect(),
    };
    ensure!(
        order.len() == rank && (0..rank).all(|axis| order.contains(&axis)),
        "its perm is no order of the axes"
    );
    if order == [1, 0] {
        return Ok(x.transposed());
    }
    let axes = axes_of(&x.dims);
    copy_view(x, 0, &Vec::from_iter(order.iter().map(|&axis| axes[axis])), budget)
}

pub(super) fn slice(operands: &Operands, budget: &Budget) -> Result<Constant> {
    let x = operands.required(0)?;
    let starts = operands.list("starts", 1)?.context("it has no starts")?;
    let ends = operands.list("ends", 2)?.context("it has no ends")?;
    let listed = operands.list("axes", 3)?.unwrap_or_else(|| (0..starts.len() as i64).collect());
    let steps = operands.list("steps", 4)?.unwrap_or_else(|| vec![1; starts.len()]);
    ensure!([ends.len(), listed.len(), steps.len()] == [starts.len(); 3], "its lists differ in length");

    let mut axes = axes_of(&x.dims);
    let mut start = 0;
    for (entry, axis) in dims::axes(&listed, x.dims.len())?.into_iter().enumerate() {
        let ViewAxis { size, stride } = axes[axis];
        let size = size as i64;
        ensure!(steps[entry] != 0, "it has a step of 0");
        if size == 0 {
            continue;
        }
        // A longer step would also take just one value.
        let step = steps[entry].clamp(-size, size);
        let from_start = |index: i64| if index < 0 { index + size } else { index };
        let highest = if step > 0 { size } else { size - 1 };
        let first = from_start(starts[entry]).clamp(0, highest);
        let end = from_start(ends[entry]).clamp(if step > 0 { 0 } else { -1 }, highest);
        let distance = ((end - first) * step.signum()).max(0) as usize;
        start += first * stride;
        axes[axis] =
            ViewAxis { size: distance.div_ceil(step.unsigned_abs() as usize), stride: stride * step };
    }
    copy_view(x, start, &axes, budget)
}

pub(super) fn gather(operands: &Operands, budget: &Budget) -> Result<Constant> {
    let x = operands.required(0)?;
    let indices = operands.required(1)?;
    let axis = dims::index(operands.node.integer("axis").unwrap_or(0), x.dims.len())?;
    let picked = dims::axes(&indices.integers()?, x.dims[axis])?;
    let inner: usize = x.dims[axis + 1..].iter().product();
    let dims = [&x.dims[..axis], &indices.dims, &x.dims[axis + 1..]].concat();
    Constant::computed(dims, x.is_integer, budget, |position| {
        let outer = position / inner / picked.len();
        let index = picked[position / inner % picked.len()];
        x.at((outer * x.dims[axis] + index) * inner + position % inner)
    })
}

pub(super) fn concat(operands: &Operands, budget: &Budget) -> Result<Constant> {
    let first = operands.required(0)?;
    let axis = dims::index(operands.node.integer("axis").unwrap_or(0), first.dims.len())?;
    let other_dims = |part: &Constant| dims::without_axes(&part.dims, &[axis]);
    // For each index along the axis: the part that it lies in, and its index there.
    let mut sources = Vec::new();
    for input in 0..operands.constants.len() {
        let part = operands.required(input)?;
        ensure!(
            part.dims.len() == first.dims.len() && other_dims(part) == other_dims(first),
            "its parts do not fit"
        );
        budget.spend(part.dims[axis])?;
        sources.extend((0..part.dims[axis]).map(|index| (part, index)));
    }
    let inner: usize = first.dims[axis + 1..].iter().product();
    let mut dims = first.dims.clone();
    dims[axis] = sources.len();
    Constant::computed(dims, first.is_integer, budget, |position| {
        let outer = position / inner / sources.len();
        let (part, index) = sources[position / inner % sources.len()];
        part.at((outer * part.dims[axis] + index) * inner + position % inner)
    })
}
