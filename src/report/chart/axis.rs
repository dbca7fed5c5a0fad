//! Axes: their range, and round numbers to mark on it.

#[derive(Clone, Copy, PartialEq)]
pub enum Scale {
    Linear,
    /// Linear, with ticks at whole numbers only.
    Whole,
    Log2,
    /// Linear, unless the values are positive and span more than a factor of 50.
    Auto,
    Log10,
}

/// What an axis is asked to be.
#[derive(Clone)]
pub struct Axis {
    pub label: String,
    scale: Scale,
    /// Values that the range must hold besides the data.
    anchors: Vec<f64>,
    ticks: Option<Vec<f64>>,
}

/// A mark on an axis, written as `text` to the power of `exponent` if there is one.
pub struct Tick {
    pub share: f64,
    pub text: String,
    pub exponent: Option<String>,
}

/// An axis fitted to its data. `low` and `high` are logarithms on a log scale.
pub struct Range {
    scale: Scale,
    low: f64,
    high: f64,
    ticks: Option<Vec<f64>>,
}

impl Scale {
    /// Where a value lies along the scale, if it can be shown at all.
    fn position(self, value: f64) -> Option<f64> {
        let position = match self {
            Self::Log2 => value.log2(),
            Self::Log10 => value.log10(),
            _ => value,
        };
        // The bound leaves room to subtract two positions.
        (position.abs() < 1e300).then_some(position)
    }
}

fn extremes(values: impl Iterator<Item = f64>) -> Option<(f64, f64)> {
    values.map(|value| (value, value)).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))
}

/// The smallest of 1, 2 or 5 times a power of ten that is at least `least`.
fn round_step(least: f64) -> f64 {
    let power = 10f64.powf(least.log10().floor());
    [1.0, 2.0, 5.0].into_iter().map(|m| m * power).find(|&step| step >= least).unwrap_or(10.0 * power)
}

fn with_minus(number: String) -> String {
    number.replace('-', "−")
}

impl Axis {
    pub fn new(label: impl Into<String>, scale: Scale) -> Self {
        Self { label: label.into(), scale, anchors: Vec::new(), ticks: None }
    }

    pub fn holding(mut self, values: impl IntoIterator<Item = f64>) -> Self {
        self.anchors.extend(values);
        self
    }

    pub fn ticks_at(self, ticks: Vec<f64>) -> Self {
        Self { ticks: Some(ticks), ..self }
    }

    /// Fits the range round `values`, with a margin of `padding` times its length on each side.
    pub(super) fn fit(&self, values: &[f64], padding: f64) -> Range {
        let all = || values.iter().chain(&self.anchors).copied().filter(|value| value.is_finite());
        let scale = match (self.scale, extremes(all())) {
            (Scale::Auto, Some((low, high))) if low > 0.0 && high > 50.0 * low => Scale::Log10,
            (Scale::Auto, _) => Scale::Linear,
            (scale, _) => scale,
        };
        let (mut low, mut high) = extremes(all().filter_map(|v| scale.position(v))).unwrap_or((0.0, 1.0));
        if scale == Scale::Log2 {
            // Crossing a power of two is what these plots are about, so show the ones on both sides.
            (low, high) = (low.floor(), high.ceil());
        }
        if high - low <= 1e-9 * high.abs().max(1e-200) {
            let half = if scale == Scale::Linear && high.abs() > 1e-200 { 0.1 * high.abs() } else { 1.0 };
            let half = half.max(1e-6 * high.abs());
            (low, high) = (if low == 0.0 && scale != Scale::Log2 { 0.0 } else { low - half }, high + half);
        }
        let margin = padding * (high - low);
        let from_zero = low == 0.0 && matches!(scale, Scale::Linear | Scale::Whole);
        let low = if from_zero { low } else { low - margin };
        Range { scale, low, high: high + margin, ticks: self.ticks.clone() }
    }
}

impl Range {
    /// 0 at the low end and 1 at the high end. Far values are drawn nearer, as renderers need.
    pub fn share(&self, value: f64) -> Option<f64> {
        Some(self.share_of(self.scale.position(value)?).clamp(-50.0, 50.0))
    }

    fn share_of(&self, position: f64) -> f64 {
        (position - self.low) / (self.high - self.low)
    }

    /// At most about `most` ticks.
    pub fn ticks(&self, most: f64) -> Vec<Tick> {
        let step = round_step((self.high - self.low) / most.max(2.0));
        let step = if self.scale == Scale::Linear { step } else { step.max(1.0) };
        let positions = self.ticks.clone().unwrap_or_else(|| {
            let first = (self.low / step - 1e-9).ceil() as i64;
            let last = (self.high / step + 1e-9).floor() as i64;
            (first..=last).map(|multiple| multiple as f64 * step).collect()
        });
        let decimals = (-step.log10().floor()).max(0.0) as usize;
        let extreme = decimals > 5 || step >= 1e6;
        let tick = |position: f64| {
            let power = |base: &str| (base.to_owned(), Some(with_minus(position.to_string())));
            let (text, exponent) = match self.scale {
                Scale::Log2 => power("2"),
                Scale::Log10 => power("10"),
                _ if position == 0.0 => ("0".to_owned(), None),
                _ if extreme => {
                    let digits = (position.abs().log10().floor() - step.log10().floor()).max(0.0) as usize;
                    (with_minus(format!("{position:.digits$e}")), None)
                }
                _ => (with_minus(format!("{position:.decimals$}")), None),
            };
            Tick { share: self.share_of(position), text, exponent }
        };
        positions.into_iter().map(tick).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ticks_are_round_numbers() {
        let ticks = Axis::new("", Scale::Linear).fit(&[-0.13, 0.31], 0.0).ticks(5.0);
        let texts: Vec<_> = ticks.iter().map(|tick| tick.text.as_str()).collect();
        assert_eq!(texts, ["−0.1", "0", "0.1", "0.2", "0.3"]);
    }

    #[test]
    fn any_values_give_a_usable_range() {
        let cases: [&[f64]; 7] =
            [&[], &[0.0], &[3.0, 3.0], &[f64::NAN], &[f64::MIN, f64::MAX], &[1e-320], &[1e200, 1e200]];
        for values in cases {
            for scale in [Scale::Linear, Scale::Whole, Scale::Log2, Scale::Auto] {
                let ticks = Axis::new("", scale).fit(values, 0.05).ticks(6.0);
                assert!((1..10).contains(&ticks.len()), "{values:?} gave {} ticks", ticks.len());
                assert!(ticks.iter().all(|tick| (-0.01..1.01).contains(&tick.share)), "{values:?}");
            }
        }
    }
}
