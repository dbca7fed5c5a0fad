//! A tensor's dimensions: counting them, indexing them and broadcasting them.

use anyhow::{Context, Result, bail, ensure};

/// Images and filters have 4 dimensions, and no operation here makes many more.
pub const MAX_RANK: usize = 8;

/// No file holds this many values in a tensor, and sums and byte counts of such sizes cannot overflow.
const MAX_COUNT: u64 = 1 << 48;

/// The number of values. If this succeeds, no product of some of the dimensions overflows either.
pub fn count(dims: &[usize]) -> Result<usize> {
    ensure!(dims.len() <= MAX_RANK, "a tensor has {} dimensions", dims.len());
    let bound = dims.iter().try_fold(1usize, |count, &size| count.checked_mul(size.max(1)));
    ensure!(bound.is_some_and(|bound| bound as u64 <= MAX_COUNT), "a tensor of {dims:?} is too large");
    Ok(dims.iter().product())
}

pub fn from_integers(sizes: &[i64]) -> Result<Vec<usize>> {
    let size =
        |&size: &i64| usize::try_from(size).ok().with_context(|| format!("a tensor has a size of {size}"));
    let dims = sizes.iter().map(size).collect::<Result<Vec<_>>>()?;
    count(&dims)?;
    Ok(dims)
}

/// An index among `length`, such as an axis. A negative one counts from the end.
pub fn index(index: i64, length: usize) -> Result<usize> {
    let from_start = if index < 0 { index + length as i64 } else { index };
    let inside = usize::try_from(from_start).ok().filter(|&index| index < length);
    inside.with_context(|| format!("the axis or index {index} is not among {length}"))
}

pub fn axes(axes: &[i64], rank: usize) -> Result<Vec<usize>> {
    axes.iter().map(|&axis| index(axis, rank)).collect()
}

/// The dimensions of two tensors' result, by NumPy's rules of broadcasting.
pub fn broadcast(a: &[usize], b: &[usize]) -> Result<Vec<usize>> {
    let rank = a.len().max(b.len());
    let size = |(size_a, size_b)| match (size_a, size_b) {
        (1, size) | (size, 1) => Ok(size),
        _ if size_a == size_b => Ok(size_a),
        _ => bail!("tensors of {a:?} and {b:?} do not fit together"),
    };
    with_rank(a, rank).into_iter().zip(with_rank(b, rank)).map(size).collect()
}

/// With ones in front, up to `rank` dimensions.
pub fn with_rank(dims: &[usize], rank: usize) -> Vec<usize> {
    [&vec![1; rank.saturating_sub(dims.len())], dims].concat()
}

pub fn without_axes(dims: &[usize], axes: &[usize]) -> Vec<usize> {
    (0..dims.len()).filter(|axis| !axes.contains(axis)).map(|axis| dims[axis]).collect()
}
