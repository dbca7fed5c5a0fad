//! The arithmetic between two stores, one number at a time.

use super::tensor::{Number, Shape, Stored, Unstored};

const NORM_EPSILON: f64 = 1e-3;

/// A convolution that is padded by half its side. A linear layer is one of side 1.
pub struct Conv<'a> {
    pub input: &'a Stored,
    pub filters: &'a Stored,
    pub stride: usize,
}

impl Conv<'_> {
    fn output_shape(&self) -> Shape {
        let [images, _, height, width] = self.input.shape;
        [images, self.filters.shape[0], height / self.stride, width / self.stride]
    }

    /// Calls `visit` with the positions in the input, the filters and the output of each multiply-add.
    fn each_product(&self, mut visit: impl FnMut(usize, usize, usize)) {
        let [_, inputs, height, width] = self.input.shape;
        let [images, outputs, rows, columns] = self.output_shape();
        let side = self.filters.shape[2];
        for in_filters in 0..self.filters.mantissas.len() {
            let output = in_filters / (inputs * side * side);
            let input = in_filters / (side * side) % inputs;
            let down = in_filters / side % side;
            let across = in_filters % side;
            for image in 0..images {
                for row in 0..rows {
                    for column in 0..columns {
                        // A position in the padding before the image wraps round, and so is beyond it too.
                        let y = (row * self.stride + down).wrapping_sub(side / 2);
                        let x = (column * self.stride + across).wrapping_sub(side / 2);
                        if y < height && x < width {
                            let in_input = ((image * inputs + input) * height + y) * width + x;
                            let in_output = ((image * outputs + output) * rows + row) * columns + column;
                            visit(in_input, in_filters, in_output);
                        }
                    }
                }
            }
        }
    }

    pub fn output(&self) -> Unstored {
        let Self { input, filters, .. } = self;
        let mut sums = vec![0; self.output_shape().iter().product()];
        self.each_product(|x, w, y| sums[y] += input.mantissas[x] * filters.mantissas[w]);
        Unstored::from_fn(self.output_shape(), |at| {
            Number::from_integer(sums[at], input.scale * filters.scale)
        })
    }

    pub fn input_delta(&self, delta: &Stored) -> Unstored {
        let Self { input, filters, .. } = self;
        let mut sums = vec![0; input.mantissas.len()];
        self.each_product(|x, w, y| sums[x] += delta.mantissas[y] * filters.mantissas[w]);
        Unstored::from_fn(input.shape, |at| Number::from_integer(sums[at], delta.scale * filters.scale))
    }

    pub fn filter_gradient(&self, delta: &Stored) -> Unstored {
        let Self { input, filters, .. } = self;
        let mut sums = vec![0; filters.mantissas.len()];
        self.each_product(|x, w, y| sums[w] += delta.mantissas[y] * input.mantissas[x]);
        Unstored::from_fn(filters.shape, |at| Number::from_integer(sums[at], delta.scale * input.scale))
    }
}

/// The exact sum of `term` over the positions of each of the channels of `x`.
fn channel_sums(x: &Stored, term: impl Fn(usize) -> i64) -> Vec<i64> {
    let mut sums = vec![0; x.shape[1]];
    (0..x.mantissas.len()).for_each(|at| sums[x.channel_of(at)] += term(at));
    sums
}

fn values_in_channel(x: &Stored) -> usize {
    x.mantissas.len() / x.shape[1]
}

fn means(x: &Stored) -> Vec<f64> {
    let sums = channel_sums(x, |at| x.mantissas[at]);
    sums.iter().map(|&sum| sum as f64 * x.scale / values_in_channel(x) as f64).collect()
}

/// Each channel's biased covariance, from nΣab − ΣaΣb in integers.
fn covariances(a: &Stored, b: &Stored) -> Vec<f64> {
    let count = values_in_channel(a) as i128;
    let of_a = channel_sums(a, |at| a.mantissas[at]);
    let of_b = channel_sums(b, |at| b.mantissas[at]);
    let of_products = channel_sums(a, |at| a.mantissas[at] * b.mantissas[at]);
    let covariance = |channel: usize| {
        let centred =
            count * i128::from(of_products[channel]) - i128::from(of_a[channel]) * i128::from(of_b[channel]);
        centred as f64 * a.scale * b.scale / (count * count) as f64
    };
    (0..a.shape[1]).map(covariance).collect()
}

/// Batch norm, with the statistics of its stored input.
pub struct Norm<'a> {
    input: &'a Stored,
    gamma: &'a Stored,
    means: Vec<f64>,
    /// √(variance + ε) for each channel.
    deviations: Vec<f64>,
}

impl<'a> Norm<'a> {
    pub fn new(input: &'a Stored, gamma: &'a Stored) -> Self {
        let variances = covariances(input, input);
        let deviations = variances.iter().map(|variance| (variance + NORM_EPSILON).sqrt()).collect();
        Self { input, gamma, means: means(input), deviations }
    }

    pub fn output(&self, beta: &Stored) -> Unstored {
        Unstored::from_fn(self.input.shape, |at| {
            let channel = self.input.channel_of(at);
            let gain = self.gamma.value(channel) / self.deviations[channel];
            Number::from_terms(&[
                gain * self.input.value(at),
                -gain * self.means[channel],
                beta.value(channel),
            ])
        })
    }

    pub fn input_delta(&self, delta: &Stored) -> Unstored {
        let delta_means = means(delta);
        let covariances = covariances(delta, self.input);
        Unstored::from_fn(self.input.shape, |at| {
            let channel = self.input.channel_of(at);
            let gain = self.gamma.value(channel) / self.deviations[channel];
            let slope = covariances[channel] / self.deviations[channel].powi(2);
            let terms = [
                delta.value(at),
                -delta_means[channel],
                -slope * self.input.value(at),
                slope * self.means[channel],
            ];
            Number::from_terms(&terms.map(|term| gain * term))
        })
    }

    pub fn gamma_gradient(&self, delta: &Stored) -> Unstored {
        let count = values_in_channel(delta) as f64;
        let covariances = covariances(delta, self.input);
        Unstored::from_fn(self.gamma.shape, |at| {
            Number::from_terms(&[count * covariances[at] / self.deviations[at]])
        })
    }

    pub fn beta_gradient(&self, delta: &Stored) -> Unstored {
        let sums = channel_sums(delta, |at| delta.mantissas[at]);
        Unstored::from_fn(self.gamma.shape, |at| Number::from_integer(sums[at], delta.scale))
    }
}

/// Each channel's mean in each image. Over 8×8 pixels, float32 holds it exactly.
pub fn average(x: &Stored) -> Unstored {
    let [images, channels, height, width] = x.shape;
    let pixels = height * width;
    Unstored::from_fn([images, channels, 1, 1], |at| {
        Number::from_integer(x.mantissas[at * pixels..][..pixels].iter().sum(), x.scale / pixels as f64)
    })
}

pub fn average_delta(x: &Stored, delta: &Stored) -> Unstored {
    let pixels = x.shape[2] * x.shape[3];
    Unstored::from_fn(x.shape, |at| Number::exactly(delta.value(at / pixels) / pixels as f64))
}

/// The batch's mean loss, and each image's own p − t.
pub fn cross_entropy(logits: &Stored, labels: &[u32]) -> (f64, Unstored) {
    let classes = logits.shape[1];
    let probability = |at: usize| {
        let first = at - at % classes;
        logits.value(at).exp() / (first..first + classes).map(|other| logits.value(other).exp()).sum::<f64>()
    };
    let losses =
        labels.iter().enumerate().map(|(image, &label)| -probability(image * classes + label as usize).ln());
    let delta = Unstored::from_fn(logits.shape, |at| {
        let target = f64::from(labels[at / classes] as usize == at % classes);
        // The exponential turns the rounding of ln p, which may be several units large, into a share of p.
        Number { value: probability(at) - target, slack: 2.0 * f64::from(f32::EPSILON) }
    });
    (losses.sum::<f64>() / labels.len() as f64, delta)
}
