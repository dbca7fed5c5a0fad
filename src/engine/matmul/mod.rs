//! The kernels of a product whose operands are cast, or whose sum is taken in a model of an accumulator.
//!
//! ```text
//! stored tensor ──hadamard──▶ ──cast──▶ Operand ──┐
//!                                                 ├──matmul──▶ float32 sums
//! stored tensor ──hadamard──▶ ──cast──▶ Operand ──┘
//! ```
//!
//! A [`Contraction`] says which values of the two tensors meet in each sum, and in what order. Under the
//! accumulator `auto`, the cast values go to the ordinary kernels instead of to `matmul`.

mod axis;
mod call;
mod cast;
mod contraction;
mod factors;
pub(super) mod sums;

pub use axis::{Direction, SummedAxis};
pub use call::{HostMatMul, Line, MatMul, MatMulOutput};
pub use cast::{BlockCast, Blocks, CastForm, CastOutput, HADAMARD_LENGTH, HADAMARD_SIGNS, Operand};
pub use contraction::Contraction;
pub use factors::Factors;
pub use sums::integer_sum;
