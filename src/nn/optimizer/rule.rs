//! The numbers of one parameter's update, and the change that they intend.

/// A method with the numbers of one parameter's update. `to_mean` turns a stored gradient into a mean.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::nn) enum UpdateRule {
    /// velocity = μ · velocity − rate · (gradient + λ · weight), and then weight = weight + velocity.
    Sgd {
        gradient_factor: f32,
        weight_factor: Option<f32>,
        momentum: f32,
    },
    Rmsprop {
        rho: f32,
        to_mean: f32,
        factor: f32,
        epsilon: f32,
    },
    Adamw(Adam),
}

/// As PyTorch's AdamW. With m and v the two moments, and each corrected for its start at zero,
/// weight = (1 − rate · λ) · weight − rate · m / (√v + ε).
#[derive(Clone, Copy, PartialEq)]
pub(in crate::nn) struct Adam {
    pub beta1: f32,
    pub gradient_share: f32,
    pub beta2: f32,
    pub to_mean: f32,
    pub is_root: bool,
    /// rate · λ.
    pub decay: f64,
    pub factor: f32,
    pub root_factor: f32,
    pub epsilon: f32,
}

impl UpdateRule {
    /// The intended changes, and those that arrived. `samples` holds the weight's values before the update, those
    /// after it, and then those of each of [`Self::inputs`]. It is overwritten.
    pub fn intended_and_arrived(self, samples: &mut [f32]) -> (&[f32], &[f32]) {
        let len = samples.len() / if matches!(self, Self::Sgd { .. }) { 3 } else { 4 };
        let (before, rest) = samples.split_at_mut(len);
        let (after, rest) = rest.split_at_mut(len);
        let (changes, seconds) = rest.split_at_mut(len);
        after.iter_mut().zip(&*before).for_each(|(after, before)| *after -= before);
        for ((change, &second), weight) in changes.iter_mut().zip(&*seconds).zip(&*before) {
            *change = match self {
                Self::Sgd { .. } => *change,
                Self::Rmsprop { factor, epsilon, .. } => {
                    factor * *change / ((second + epsilon).sqrt() + epsilon)
                }
                Self::Adamw(Adam { decay, factor, is_root, root_factor, epsilon, .. }) => {
                    let root = if is_root { second } else { second.sqrt() };
                    factor * *change / (root * root_factor + epsilon) - decay as f32 * weight
                }
            };
        }
        (changes, after)
    }
}
