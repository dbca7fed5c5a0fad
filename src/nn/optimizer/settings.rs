//! The `[optimizer]` table.

use serde::{Deserialize, Serialize};

use super::epoch::Epochs;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Method {
    Sgd,
    Rmsprop,
    Adamw,
}

/// What AdamW stores of v, the running mean of the gradient's square.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SecondMoment {
    /// √v, which spans as many bits as the gradient does.
    #[default]
    Root,
    /// v itself, as in the textbook. It spans twice the bits, so in a narrow format most of it rounds to zero.
    Square,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Optimizer {
    pub method: Method,
    pub learning_rate: f64,
    /// SGD's μ. It is also AdamW's β₁, unless that is given.
    pub momentum: Option<f64>,
    pub weight_decay: Option<f64>,
    /// Whether biases and the parameters of norms decay too. Unset, they do.
    pub decay_vectors: Option<bool>,
    /// Whether a change of SGD's rate also scales the velocity that has built up, as it does in PyTorch.
    pub rescale_momentum: Option<bool>,
    /// RMSProp's ρ.
    pub rho: Option<f64>,
    /// These are AdamW's. Unset, the numbers are PyTorch's defaults.
    pub beta1: Option<f64>,
    pub beta2: Option<f64>,
    pub second_moment: Option<SecondMoment>,
    /// For RMSProp and AdamW.
    pub epsilon: Option<f64>,
    /// The gradients are scaled down together if their global norm exceeds this. 0 turns that off.
    pub clip_norm: Option<f64>,

    /// The epochs, counted from 0, from which the rate is multiplied by `drop_factor` once more.
    #[serde(default)]
    pub drops: Vec<Epochs>,
    /// The same in steps.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub drop_steps: Vec<u64>,
    pub drop_factor: Option<f64>,
    /// The rate rises in a straight line over so many steps.
    pub warmup_steps: Option<u64>,
    /// From the warm-up's end to this step, the rate falls along a half cosine. 0 turns that off.
    pub cosine_end: Option<u64>,
    /// The share of the rate that the cosine leaves. Unset, it leaves none.
    pub final_share: Option<f64>,
}
