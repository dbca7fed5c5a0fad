//! Random numbers addressed by purpose and index, so that no generator's state needs saving.

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

/// A well-mixed number that depends on nothing but its arguments.
pub fn key(seed: u64, purpose: &str, index: u64) -> u64 {
    // SplitMix64's finalizer.
    let mix = |x: u64| {
        let x = x.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        x ^ (x >> 31)
    };
    mix(purpose.bytes().fold(mix(seed), |state, byte| mix(state ^ u64::from(byte))) ^ index)
}

/// The generator for one use of randomness, such as `("shuffle", epoch)`.
pub fn rng(seed: u64, purpose: &str, index: u64) -> ChaCha8Rng {
    ChaCha8Rng::seed_from_u64(key(seed, purpose, index))
}
