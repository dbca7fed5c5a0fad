//! How far apart two engines' results are.

/// The largest difference between finite sums, as a share of `bound`, which no sum can exceed.
pub fn sum_gap(actual: &[f64], expected: &[f64], bound: f64) -> f64 {
    let differing = actual.iter().zip(expected).filter(|(a, b)| a != b && b.is_finite());
    differing.map(|(a, b)| (a - b).abs() / bound).fold(0.0, worse)
}

/// Equality, where NaN equals NaN.
pub fn same(a: f32, b: f32) -> bool {
    a == b || (a.is_nan() && b.is_nan())
}

/// The greater of two gaps, where NaN is the greatest.
fn worse(a: f64, b: f64) -> f64 {
    if a.is_nan() || a > b { a } else { b }
}

/// The largest finite magnitude.
pub fn largest(values: &[f32]) -> f64 {
    values.iter().filter(|value| value.is_finite()).fold(0.0, |most, value| value.abs().max(most)).into()
}

/// The largest difference, as a share of the largest expected magnitude.
pub fn gap(actual: &[f32], expected: &[f32]) -> f64 {
    let size = largest(expected);
    let differing = actual.iter().zip(expected).filter(|&(&a, &b)| !same(a, b));
    differing.map(|(&a, &b)| (f64::from(a) - f64::from(b)).abs() / size).fold(0.0, worse)
}
