//! Taking the splits of a sum side by side, and adding them by [`order::halves`].

use std::ops::Range;

use crate::engine::order;
use crate::support::parallel;

/// The total of the splits `0..count`. There is at least one, and each is a task.
pub fn add_by_halves<T: Send>(
    count: usize,
    sum_split: &(dyn Fn(usize) -> T + Sync),
    add: fn(T, T) -> T,
) -> T {
    if count <= 1 { sum_split(0) } else { parallel::shared(|| total(0..count, sum_split, add)) }
}

fn total<T: Send>(splits: Range<usize>, sum_split: &(dyn Fn(usize) -> T + Sync), add: fn(T, T) -> T) -> T {
    if splits.len() == 1 {
        return sum_split(splits.start);
    }
    let [first, second] = order::halves(splits);
    let (first, second) = rayon::join(|| total(first, sum_split, add), || total(second, sum_split, add));
    add(first, second)
}
