//! TODO
use super::simd::Simd;
use crate::engine::{Epilogue, KernelOutput, QTensor, Window};
use anyhow::{Result, bail};
pub fn forward<S: Simd>(_: S, _: &QTensor, _: &QTensor, _: Window, _: &Epilogue) -> Result<KernelOutput> {
    bail!("TODO")
}
pub fn input_gradient<S: Simd>(
    _: S,
    _: &QTensor,
    _: &QTensor,
    _: Window,
    _: [usize; 2],
    _: &Epilogue,
) -> Result<KernelOutput> {
    bail!("TODO")
}
pub fn filter_gradient<S: Simd>(
    _: S,
    _: &QTensor,
    _: &QTensor,
    _: Window,
    _: &Epilogue,
) -> Result<KernelOutput> {
    bail!("TODO")
}
