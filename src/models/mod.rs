//! The networks. A model is one file here, one row in [`KINDS`], and its recipe in configs/.

mod alexnet;
pub mod inception;
mod input;
mod mlp;
mod model;
mod onnx;
mod resnet;
mod wgan;

pub use input::Input;
pub use model::{Adversarial, Definition, Model, ModelKind, Objective};

/// Each of these is a command, and a value of the setting `model`.
pub const KINDS: [&ModelKind; 5] = [&resnet::KIND, &alexnet::KIND, &wgan::KIND, &mlp::KIND, &onnx::KIND];
