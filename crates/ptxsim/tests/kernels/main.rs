//! Short hand-written kernels, run through the public interface.

mod arithmetic;
mod conversions;
mod harness;
mod memory;
mod refusals;
mod warps;
