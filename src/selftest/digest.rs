//! A hash of results that does not depend on how a machine lays them out.

use anyhow::Result;
use candle_core::{DType, Tensor};
use sha2::{Digest as _, Sha256};

use crate::support::hex;

#[derive(Default)]
pub struct Digest(Sha256);

impl Digest {
    pub fn bytes(&mut self, bytes: impl AsRef<[u8]>) {
        self.0.update(bytes);
    }

    /// Every NaN counts alike, since processors give them different signs.
    pub fn number(&mut self, number: f64) {
        self.bytes(if number.is_nan() { [0xff; 8] } else { number.to_le_bytes() });
    }

    /// A tensor whose values are `codes` times 2^shift.
    pub fn tensor(&mut self, codes: &Tensor, shift: i32) -> Result<()> {
        let codes: Vec<f32> = codes.to_dtype(DType::F32)?.flatten_all()?.to_vec1()?;
        let bytes = |code: &f32| if code.is_nan() { [0xff; 4] } else { code.to_le_bytes() };
        self.bytes(Vec::from_iter(codes.iter().flat_map(bytes)));
        self.bytes(shift.to_le_bytes());
        Ok(())
    }

    /// Sixteen hexadecimal digits.
    pub fn finish(self) -> String {
        hex(&self.0.finalize()[..8])
    }
}
