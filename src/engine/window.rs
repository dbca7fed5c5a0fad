//! The geometry of a convolution or a pooling.

use anyhow::{Result, ensure};

/// Pairs are `[vertical, horizontal]`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Window {
    pub size: [usize; 2],
    pub stride: usize,
    pub pad: [usize; 2],
}

impl Window {
    pub const POINT: Self = Self::square(1, 1, 0);

    pub const fn square(size: usize, stride: usize, pad: usize) -> Self {
        Self { size: [size; 2], stride, pad: [pad; 2] }
    }

    pub fn taps(&self) -> usize {
        self.size[0] * self.size[1]
    }

    /// The height and width of the output for an input of `size`.
    pub fn output(&self, size: [usize; 2]) -> Result<[usize; 2]> {
        let padded = [0, 1].map(|axis| size[axis] + 2 * self.pad[axis]);
        ensure!(
            padded[0] >= self.size[0] && padded[1] >= self.size[1],
            "{self:?} does not fit an input of {size:?}"
        );
        Ok([0, 1].map(|axis| (padded[axis] - self.size[axis]) / self.stride + 1))
    }

    /// The smallest input with an output of `size`: the size of a deconvolution's result.
    pub fn input(&self, size: [usize; 2]) -> [usize; 2] {
        [0, 1].map(|axis| (size[axis] - 1) * self.stride + self.size[axis] - 2 * self.pad[axis])
    }

    /// For each tap of the output pixel `at`, in row order: the index of the input pixel under it, or
    /// `None` over padding.
    pub fn pixels(self, size: [usize; 2], at: [usize; 2]) -> impl Iterator<Item = Option<usize>> + Clone {
        let along = move |axis: usize| {
            let first = (at[axis] * self.stride).wrapping_sub(self.pad[axis]);
            (0..self.size[axis]).map(move |tap| Some(first.wrapping_add(tap)).filter(|&i| i < size[axis]))
        };
        along(0).flat_map(move |row| along(1).map(move |column| Some(row? * size[1] + column?)))
    }
}
