//! The ops that every model is made of, and the engines that run them.
//!
//! Activations and deltas are `[images, height, width, channels]`, and filters are
//! `[height, width, inputs of one group, outputs]`. A delta is the loss's gradient with respect to an
//! activation.
//!
//! A kernel changes none of its operands: it computes in float32 or better and hands its result to an
//! [`Epilogue`], which rounds it once. Nothing that an engine returns can be looked at until it is
//! [read](Engine::read), so no caller waits for a kernel by accident.

mod activation;
mod attention;
mod batch_norm;
pub mod candle;
pub mod compared;
pub mod counted;
pub mod cpu;
mod elementwise;
mod epilogue;
mod extremes;
mod foreign;
#[cfg(feature = "cuda")]
pub mod gpu;
pub mod hollow;
mod interface;
mod layer_norm;
mod matmul;
mod op;
mod op_cost;
pub mod order;
mod output;
mod plain;
mod recording;
mod sums;
mod tensor;
#[cfg(test)]
pub mod tests;
pub mod timed;
mod window;

pub use activation::Activation;
pub use attention::{Attention, Heads, WeightedSum};
pub use batch_norm::{BatchNorm, ChannelVector, Moments};
pub use elementwise::{Affine, Elementwise};
pub use epilogue::Epilogue;
use epilogue::KernelOutput;
#[cfg(feature = "cuda")]
pub use foreign::Guest;
pub use foreign::{CudaMemory, Foreign, Stream};
pub use interface::{Call, DeviceActivity, Engine};
pub use layer_norm::LayerNorm;
use layer_norm::LayerNormGradients;
pub use matmul::{
    BlockCast, Blocks, CastForm, Contraction, Direction, Factors, HADAMARD_LENGTH, HADAMARD_SIGNS,
    HostMatMul, Line, MatMul, Operand, SummedAxis, integer_sum,
};
use matmul::{CastOutput, MatMulOutput};
pub use op::{Measure, Op, Pooling};
pub use output::{Output, Pending, Reading};
pub use recording::{Phases, Recorder, Recording};
pub use sums::{ChannelSums, ExactSums, FloatSums, Reduction, Sums, scale_sum};
#[cfg(feature = "cuda")]
use tensor::Handle;
pub use tensor::{HostTensor, QTensor};
pub use window::Window;

/// Names the bits that the tuned engine computes: two builds with one version give the same bytes on any
/// processor. Changing a pinned result (see `selftest`) takes a new version. Version 0 stands for the
/// arithmetic that had no number, whose sums depended on the processor.
pub const ARITHMETIC_VERSION: u32 = 2;
