//! Rounding modes, and the noise of stochastic rounding and dropout.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Rounding {
    /// To nearest, ties to even.
    #[default]
    Nearest,
    TowardZero,
    /// Away from zero with a probability equal to the distance from the smaller code.
    Stochastic,
}

/// The multipliers of [`noise`], for its vector twin.
pub const NOISE_MULTIPLIERS: [u32; 2] = [0x21f0_aaad, 0x735a_2d97];

/// A uniform number in (0, 1) for one position of one tensor: the midpoint of one of 2^23 cells.
#[inline]
pub fn noise(key: u64, position: usize) -> f32 {
    let x = (position as u32).wrapping_add(key as u32);
    let x = (x ^ (x >> 16)).wrapping_mul(NOISE_MULTIPLIERS[0]) ^ (key >> 32) as u32;
    let x = (x ^ (x >> 15)).wrapping_mul(NOISE_MULTIPLIERS[1]);
    (((x ^ (x >> 15)) >> 9) as i32 as f32 + 0.5) / (1 << 23) as f32
}

/// The key whose [`noise`] at position 0 is that of `key` at `position`, and so on from there.
pub fn noise_key_from(key: u64, position: usize) -> u64 {
    let low_half = (key as u32).wrapping_add(position as u32);
    (key >> 32 << 32) | u64::from(low_half)
}
