//! The extremes of a store, as kernels find them: by comparing integers, where NaN beats infinity.

/// The bits of the least and the greatest of some floats and zero. In both, the greater integer is the more
/// extreme float.
#[derive(Clone, Copy)]
pub struct ExtremeBits {
    pub least: u32,
    pub greatest: u32,
}

impl ExtremeBits {
    /// Those of no floats.
    pub const ZERO: Self = Self { least: (-0f32).to_bits(), greatest: 0 };

    pub fn join(self, other: Self) -> Self {
        Self { least: self.least.max(other.least), greatest: self.greatest.max(other.greatest) }
    }

    /// The least and the greatest value. A NaN's sign differs between processors, so it must not decide which
    /// of the two is lost: any NaN takes both.
    pub fn values(self) -> [f32; 2] {
        let values = [self.least, self.greatest].map(f32::from_bits);
        if values.iter().any(|value| value.is_nan()) { [f32::NAN; 2] } else { values }
    }
}
