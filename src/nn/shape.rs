//! The shape of a tensor for one image.

use std::fmt;

/// A vector of features has a height and a width of 1.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Shape {
    pub height: usize,
    pub width: usize,
    pub channels: usize,
}

impl Shape {
    pub fn new([height, width]: [usize; 2], channels: usize) -> Self {
        Self { height, width, channels }
    }

    /// A square RGB image.
    pub fn image(side: usize) -> Self {
        Self::new([side, side], 3)
    }

    /// A window of text is one row, with a token at each place.
    pub fn tokens(count: usize, channels: usize) -> Self {
        Self::new([1, count], channels)
    }

    pub fn vector(channels: usize) -> Self {
        Self::new([1, 1], channels)
    }

    /// The height and the width.
    pub fn size(self) -> [usize; 2] {
        [self.height, self.width]
    }

    /// The number of values, or `usize::MAX` if they cannot be counted.
    pub fn values(self) -> usize {
        self.height.saturating_mul(self.width).saturating_mul(self.channels)
    }

    /// The engines' shape for a batch.
    pub fn batch_of(self, images: usize) -> [usize; 4] {
        [images, self.height, self.width, self.channels]
    }
}

impl fmt::Display for Shape {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}x{}x{}", self.height, self.width, self.channels)
    }
}
