//! Random numbers addressed by purpose and index, so that no generator's state needs saving.

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

/// SplitMix64's step.
fn mix(x: u64) -> u64 {
    let x = x.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}

/// A well-mixed number that depends on nothing but its arguments.
// Inlined into a loop with a literal purpose, this takes LLVM's vectorizer exponential time.
#[inline(never)]
pub fn key(seed: u64, purpose: &str, index: u64) -> u64 {
    mix(purpose.bytes().fold(mix(seed), |state, byte| mix(state ^ u64::from(byte))) ^ index)
}

/// Two uniform numbers in (0, 1) for one position of the tensor that `key` names.
pub fn uniforms(key: u64, position: usize) -> [f32; 2] {
    let bits = mix(key.wrapping_add((position as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15)));
    [bits >> 41, bits & 0x7f_ffff].map(|cell| (cell as f32 + 0.5) / (1 << 23) as f32)
}

/// A standard normal number, by Box and Muller's method.
pub fn normal(key: u64, position: usize) -> f32 {
    let [radius, turn] = uniforms(key, position);
    (-2.0 * libm::logf(radius)).sqrt() * libm::cosf(std::f32::consts::TAU * turn)
}

/// The generator for one use of randomness, such as `("shuffle", epoch)`.
pub fn rng(seed: u64, purpose: &str, index: u64) -> ChaCha8Rng {
    ChaCha8Rng::seed_from_u64(key(seed, purpose, index))
}
