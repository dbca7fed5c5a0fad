//! One file for each operation: its shapes, its forward and backward pass, and the method of
//! `GraphBuilder` that adds it to a graph.

mod activation;
mod add;
mod attention;
mod batch_norm;
mod broadcast;
mod channel_affine;
mod concat;
mod conv;
mod dropout;
mod embedding;
mod layer_norm;
mod multiply;
mod pool;
mod reshape;

pub use batch_norm::{BatchNormSpec, RunningStatistics};
pub use channel_affine::Coefficient;
pub use dropout::DropoutScaling;
