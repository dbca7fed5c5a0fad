//! The geometry of a convolution or a pooling.

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

/// Pairs are `[vertical, horizontal]`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Window {
    /// The number of taps. A tap is one of the pixels that a window reads.
    pub size: [usize; 2],
    pub stride: [usize; 2],
    /// The distance between two taps.
    pub dilation: [usize; 2],
    /// Above and to the left.
    pub pad: [usize; 2],
    /// Below and to the right.
    pub pad_after: [usize; 2],
    /// The input and the output channels are each cut into this many runs, and run k of the output reads only
    /// run k of the input. Pooling ignores it.
    pub groups: usize,
}

impl Window {
    /// Of a convolution from so many channels to so many.
    pub fn filter_shape(&self, inputs: usize, outputs: usize) -> [usize; 4] {
        [self.size[0], self.size[1], inputs / self.groups, outputs]
    }

    /// The window of a 1×1 convolution.
    pub const POINT: Self = Self::square(1, 1, 0);

    /// With one group, no dilation, and the same padding on opposite sides.
    pub const fn new(size: [usize; 2], stride: usize, pad: [usize; 2]) -> Self {
        Self { size, stride: [stride; 2], dilation: [1; 2], pad, pad_after: pad, groups: 1 }
    }

    pub const fn square(size: usize, stride: usize, pad: usize) -> Self {
        Self::new([size; 2], stride, [pad; 2])
    }

    /// A window that covers all of an input of this height and width.
    pub const fn whole(size: [usize; 2]) -> Self {
        Self::new(size, 1, [0; 2])
    }

    pub fn taps(&self) -> usize {
        self.size[0] * self.size[1]
    }

    /// The number of pixels from the first tap to the last, along one axis.
    pub fn extent(&self, axis: usize) -> usize {
        (self.size[axis] - 1) * self.dilation[axis] + 1
    }

    /// Whether it covers the whole input exactly, without padding or gaps, as a linear layer does.
    pub fn is_linear(&self, input: [usize; 2], output: [usize; 2]) -> bool {
        output == [1, 1]
            && self.pad == [0, 0]
            && self.size == input
            && [self.extent(0), self.extent(1)] == input
    }

    /// The height and width of the output for an input of `size`.
    pub fn output(&self, size: [usize; 2]) -> Result<[usize; 2]> {
        let padded = [0, 1].map(|axis| self.pad[axis] + size[axis] + self.pad_after[axis]);
        ensure!(
            padded[0] >= self.extent(0) && padded[1] >= self.extent(1),
            "a window of {}×{} does not fit an input of {}×{}",
            self.extent(0),
            self.extent(1),
            size[0],
            size[1]
        );
        Ok([0, 1].map(|axis| (padded[axis] - self.extent(axis)) / self.stride[axis] + 1))
    }

    /// The smallest input with an output of `size`: the size of a deconvolution's result.
    pub fn input(&self, size: [usize; 2]) -> [usize; 2] {
        let padded = |axis: usize| (size[axis] - 1) * self.stride[axis] + self.extent(axis);
        [0, 1].map(|axis| padded(axis) - self.pad[axis] - self.pad_after[axis])
    }

    /// For each tap of the output pixel `at`, in row order: the index of the input pixel under it, or
    /// `None` over padding.
    pub fn pixels(self, size: [usize; 2], at: [usize; 2]) -> impl Iterator<Item = Option<usize>> + Clone {
        let along = move |axis: usize| {
            let first = (at[axis] * self.stride[axis]).wrapping_sub(self.pad[axis]);
            let coordinate = move |tap: usize| first.wrapping_add(tap * self.dilation[axis]);
            (0..self.size[axis]).map(move |tap| Some(coordinate(tap)).filter(|&i| i < size[axis]))
        };
        along(0).flat_map(move |row| along(1).map(move |column| Some(row? * size[1] + column?)))
    }
}
