//! The order of float sums. Every engine that claims the arithmetic version follows it.

/// A channel's float sums are taken in float32 over *chains* of this many consecutive pixels of the batch.
///
/// A chain subtracts its first value, the *pivot*, from the second factor of each product, so that a large mean
/// costs the sums no digits. The chains' sums are then added in float64 along a binary tree, whose left half is
/// always the largest power of two that leaves a right half.
pub const CHAIN_PIXELS: usize = 16;
