//! Where every float sum is cut, from shapes alone. `docs/float-sums.md` gives each sum in full.
//!
//! A *chain* adds consecutive terms one at a time, from +0. A *split* is some consecutive chains or terms whose
//! total is taken apart from the others', so that splits can be summed side by side.
//!
//! Nothing here is tuning. Every engine that claims the [arithmetic version](super::ARITHMETIC_VERSION) takes its
//! cuts from this module, and changing one of them takes a new version. Exact sums have no order.

use std::ops::Range;

/// The most terms in a chain of a convolution or of its input gradient. A filter gradient's chains aim for as many.
pub const CHAIN_TERMS: usize = 128;

/// A channel's float sums are taken in float32 over chains of this many consecutive pixels of the batch.
///
/// A chain subtracts its first value, the *pivot*, from the second factor of each product, so that a large mean
/// costs the sums no digits. The chains' sums are then added in float64 along a binary tree, whose left half is
/// always the largest power of two that leaves a right half.
pub const CHAIN_PIXELS: usize = 16;

/// In a sum along a row, or of squares, position p goes into partial sum p mod this.
pub const PARTIAL_SUMS: usize = 16;

/// Cuts `0..len` into `count` nearly equal parts.
fn even_parts(len: usize, count: usize) -> impl Iterator<Item = Range<usize>> {
    (0..count).map(move |index| index * len / count..(index + 1) * len / count)
}

/// The chains of a convolution's or an input gradient's sum of so many terms. They are added in order.
pub fn convolution_chains(terms: usize) -> impl Iterator<Item = Range<usize>> {
    even_parts(terms, convolution_chain_count(terms))
}

pub fn convolution_chain_count(terms: usize) -> usize {
    terms.div_ceil(CHAIN_TERMS)
}

/// A chain of a filter gradient takes so many whole images of the delta, or so many whole rows of one image. The
/// last chain of an image or of the batch takes what is left.
pub struct GradientChain {
    pub images: usize,
    pub rows: usize,
}

/// The chains of a filter gradient whose delta has this height and width.
pub fn filter_gradient_chain([height, width]: [usize; 2]) -> GradientChain {
    let pixels = height * width;
    let chains_per_image = (pixels / CHAIN_TERMS).clamp(1, height);
    GradientChain { images: (CHAIN_TERMS / pixels).max(1), rows: height.div_ceil(chains_per_image) }
}

/// The chains in each split of a filter gradient. Chains are added in order, and then so are the splits.
pub fn filter_gradient_splits(weights: usize, chains: usize) -> Vec<Range<usize>> {
    even_parts(chains, filter_gradient_split_count(weights, chains)).collect()
}

/// A small filter has few sums to take side by side, so it gets more splits.
pub fn filter_gradient_split_count(weights: usize, chains: usize) -> usize {
    const WANTED_SUMS: usize = 1 << 19;
    const MOST_SPLITS: usize = 32;
    WANTED_SUMS.div_ceil(weights).next_power_of_two().min(MOST_SPLITS).min(chains)
}

/// How many neighbouring groups make a *bundle*, which is summed as one dense convolution.
pub fn bundle_groups(group_inputs: usize, group_outputs: usize) -> usize {
    const BUNDLE_CHANNELS: usize = 16;
    (BUNDLE_CHANNELS / group_inputs.max(group_outputs)).max(1)
}

/// The rows in each split of a depthwise filter's gradient, whose delta has `rows` rows in the whole batch. Each
/// row is a chain, and the splits are added by [`halves`].
pub fn depthwise_gradient_splits(rows: usize, width: usize) -> Vec<Range<usize>> {
    const MOST_SPLITS: usize = 64;
    even_parts(rows, (rows * width / CHAIN_TERMS).clamp(1, MOST_SPLITS.min(rows))).collect()
}

/// Attention's sums over a window's tokens start a new chain at each multiple of this.
pub fn attention_chain_tokens(tokens: usize) -> usize {
    if tokens <= 128 { 32 } else { 64 }
}

/// The values in each split of a sum of `len` squares, but for the last. The splits are added by [`halves`].
pub fn squares_split_len(len: usize) -> usize {
    len.div_ceil(64).clamp(1 << 14, 1 << 18).next_multiple_of(64)
}

/// The tokens in each split of layer norm's parameter gradients, but for the last. Each split is one chain, and
/// they are added by [`halves`].
pub fn layer_norm_split_tokens(tokens: usize, channels: usize) -> usize {
    squares_split_len(tokens * channels).div_ceil(channels)
}

/// Two or more splits are added as the total of their first half plus that of their second.
pub fn halves(splits: Range<usize>) -> [Range<usize>; 2] {
    let middle = splits.start + splits.len() / 2;
    [splits.start..middle, middle..splits.end]
}
