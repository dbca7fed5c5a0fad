//! The networks. A model is one file or folder here, one row in [`KINDS`], and its recipe in configs/.

mod alexnet;
mod gpt;
pub mod inception;
mod input;
mod mlp;
mod model;
mod onnx;
mod resnet;
mod wgan;

pub use input::Input;
pub use model::{Adversarial, Definition, Examples, Flag, Model, ModelKind, Objective, Pretrained, Sampling};

/// Each of these is a command, and a value of the setting `model`.
pub const KINDS: [&ModelKind; 6] =
    [&resnet::KIND, &alexnet::KIND, &wgan::KIND, &mlp::KIND, &onnx::KIND, &gpt::KIND];
