//! Rounding to values that are listed one by one, and that no binades describe.

use super::Rounding;

/// What the numbers from `start` to the next step's start are rounded to.
#[derive(Clone, Copy, Debug)]
pub struct Step {
    pub start: f32,
    /// NaN out of range, where a number stays as it is.
    pub inner: f32,
    /// Stochastic rounding may take this neighbour instead, which is no nearer to zero.
    pub outer: f32,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    /// A tie goes to the smaller magnitude, and the gap beyond an end counts as wide as the last one.
    Table,
    /// A tie goes to the value that is an even number of them away from zero, and gaps go on doubling.
    PowersOfTwo,
}

#[derive(Debug)]
pub struct Levels {
    /// In ascending order.
    pub values: Vec<f32>,
    /// Half a gap beyond each end, widened to hold zero.
    pub range: [f32; 2],
    /// For each [`Rounding`], in ascending order from −∞.
    steps: [Vec<Step>; 3],
}

/// The least float32 that is above `x`, or equal to it if that `counts`.
fn first_float_from(x: f64, counts: bool) -> f32 {
    let near = x as f32;
    if f64::from(near) > x || (counts && f64::from(near) == x) { near } else { near.next_up() }
}

impl Levels {
    /// `values` must be at least two, and ascend.
    pub fn new(values: Vec<f32>, kind: Kind) -> Self {
        let gaps = if kind == Kind::Table { 0.5 } else { 1.0 };
        let beyond =
            |end: f32, neighbour: f32| f64::from(end) + gaps * (f64::from(end) - f64::from(neighbour));
        let last = values.len() - 1;
        // If all values lie on one side of zero, the end nearest to it takes every number beyond it.
        let start = (values[0] <= 0.0).then(|| first_float_from(beyond(values[0], values[1]), true));
        let end =
            (values[last] >= 0.0).then(|| first_float_from(beyond(values[last], values[last - 1]), false));
        let range = [start.unwrap_or(0.0), end.map_or(0.0, f32::next_down)];
        let mut levels = Self { values, range, steps: Default::default() };
        levels.steps = [Rounding::Nearest, Rounding::TowardZero, Rounding::Stochastic].map(|rounding| {
            let only = |start: f32, value: f32| Step { start, inner: value, outer: value };
            let mut steps = Vec::from_iter(start.map(|_| only(f32::NEG_INFINITY, f32::NAN)));
            steps.push(only(start.unwrap_or(f32::NEG_INFINITY), levels.values[0]));
            steps.extend((0..last).map(|gap| levels.step_in(gap, rounding, kind)));
            steps.extend(
                (rounding == Rounding::Stochastic).then(|| only(levels.values[last], levels.values[last])),
            );
            steps.extend(end.map(|end| only(end, f32::NAN)));
            steps
        });
        levels
    }

    /// The step that starts between the value `gap` and the next.
    fn step_in(&self, gap: usize, rounding: Rounding, kind: Kind) -> Step {
        let [lower, upper] = [self.values[gap], self.values[gap + 1]];
        let is_upper_inner = upper.abs() <= lower.abs();
        let start = match rounding {
            Rounding::Stochastic => {
                let [inner, outer] = if is_upper_inner { [upper, lower] } else { [lower, upper] };
                return Step { start: lower, inner, outer };
            }
            Rounding::TowardZero if upper == -lower => 0.0,
            Rounding::TowardZero if is_upper_inner => lower.next_up(),
            Rounding::TowardZero => upper,
            Rounding::Nearest => {
                let zero = self.values.partition_point(|&value| value < 0.0);
                let upper_takes_tie = match kind {
                    Kind::Table => is_upper_inner,
                    Kind::PowersOfTwo => (gap + 1).abs_diff(zero).is_multiple_of(2),
                };
                first_float_from((f64::from(lower) + f64::from(upper)) / 2.0, upper_takes_tie)
            }
        };
        Step { start, inner: upper, outer: upper }
    }

    pub fn steps(&self, rounding: Rounding) -> &[Step] {
        &self.steps[rounding as usize]
    }

    /// As [`Grid::round_unbounded`](super::Grid::round_unbounded). Every operation is in float32.
    pub fn round_unbounded(&self, x: f32, rounding: Rounding, noise: f32) -> f32 {
        let steps = self.steps(rounding);
        let Step { inner, outer, .. } = steps[steps[1..].partition_point(|step| step.start <= x)];
        match noise < (x - inner) / (outer - inner) {
            _ if x.is_nan() || inner.is_nan() => x,
            true => outer,
            false => inner,
        }
    }

    /// The least magnitude that is not zero.
    pub fn smallest(&self) -> f32 {
        self.values.iter().map(|value| value.abs()).filter(|&size| size > 0.0).fold(f32::INFINITY, f32::min)
    }
}
