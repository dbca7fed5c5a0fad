//! Kernels in plain scalar code, for ops that are a small part of any step. The engines on the host share them.

pub mod batch_norm;
pub mod embedding;
pub mod moves;
pub mod statistics;
