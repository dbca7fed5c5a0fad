//! Layers with their forward and backward passes, the loss, and the optimizers. Nothing here knows
//! which format it runs in: every store goes through [`Pass::store`].

mod architecture;
mod batch_norm;
mod dump;
mod layers;
mod loss;
mod loss_scaling;
mod network;
mod optimizer;
mod parameter;
mod pass;
#[cfg(test)]
mod tests;

pub use architecture::{Architecture, Init};
pub use batch_norm::Statistics;
pub use dump::Dump;
pub use loss::{Scores, softmax_cross_entropy};
pub use loss_scaling::{LossScaler, LossScaling, LossScalingMode};
pub use network::{Backward, Mode, Network, Tape};
pub use optimizer::{Method, Optimizer};
pub use parameter::Parameter;
pub use pass::Pass;
