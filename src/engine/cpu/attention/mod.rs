//! Causal attention.
//!
//! Its products copy a part of one head into small buffers, and multiply those with the convolution's
//! microkernel. The overview in [`conv`](super::conv) explains words, depth, passes and panels.
//!
//! | Product | A row is | A column is | The sum runs over | A task takes |
//! | --- | --- | --- | --- | --- |
//! | [`scores`] | a query | a key | a head's channels, in one pass | a band of one head's queries |
//! | [`weighted_sums`] | a token | a head's channel | tokens, a block to a pass | a block of tokens, in all heads |
//!
//! Blocks that are wholly masked are skipped, which is nearly half of the work in a long window.

mod scores;
mod softmax;
mod staging;
mod weighted_sums;

use anyhow::Result;

use super::simd::Simd;
use crate::engine::{Attention, Epilogue, KernelOutput};

pub fn run<S: Simd>(simd: S, kernel: Attention, epilogue: &Epilogue) -> Result<KernelOutput> {
    let shape = kernel.shape()?;
    match kernel {
        Attention::Scores { queries, keys, factor } => {
            scores::run(simd, queries, keys, factor, shape, epilogue)
        }
        Attention::WeightedSums { sums, .. } => weighted_sums::run(simd, sums, shape, epilogue),
        Attention::Softmax { scores } => softmax::forward(simd, scores, shape, epilogue),
        Attention::SoftmaxBackward { probabilities, delta } => {
            softmax::backward(simd, probabilities, delta, shape, epilogue)
        }
    }
}
