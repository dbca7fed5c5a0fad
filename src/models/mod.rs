//! The networks. Their hyperparameters are in configs/.

pub mod alexnet;
pub mod inception;
pub mod mlp;
pub mod resnet;
pub mod wgan;
