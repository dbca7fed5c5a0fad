//! A tensor seen as a batch of matrices, without being copied.
//!
//! A matrix's row is a *pixel*, counted through all images. Its column is a *feature*: a tap of the window at that pixel,
//! and then a channel. Each operand of a product is such a matrix, and so is its result.

use cubecl::prelude::*;

use super::record::record;

/// The position of a feature that lies over padding, or beyond its matrix.
pub const NOWHERE: u32 = u32::MAX;

record! {
    /// Where the taps lie along one axis. The arithmetic wraps, so `tap_step` and `origin` may be negative.
    Taps {
        varying {}
        fixed {
            /// The matrix's pixels along this axis.
            pixels: u32,
            /// A tap's coordinate is origin + pixel · pixel_step + tap · tap_step.
            origin: u32,
            pixel_step: u32,
            tap_step: u32,
            /// The tensor has a value at every multiple of this, as a delta has under a stride.
            spacing: u32,
            /// How many values it has there, and how far apart they lie.
            len: u32,
            pitch: u32,
        }
    }
}

#[cube]
impl Taps {
    fn coordinate(&self, pixel: u32, tap: u32) -> u32 {
        self.origin + pixel * self.pixel_step + tap * self.tap_step
    }

    /// Whether a tap lies between two of the tensor's values.
    pub fn steps_over(&self, pixel: u32, tap: u32) -> bool {
        self.coordinate(pixel, tap) as i32 % self.spacing as i32 != 0i32
    }

    /// The index in the tensor along this axis. It is `len` or more if the tap finds no value.
    pub fn index(&self, pixel: u32, tap: u32, has_spacing: bool) -> u32 {
        let coordinate = self.coordinate(pixel, tap);
        if has_spacing {
            select(self.steps_over(pixel, tap), NOWHERE, coordinate / self.spacing)
        } else {
            coordinate
        }
    }
}

record! {
    Patches {
        varying {
            down: Taps,
            across: Taps,
        }
        fixed {
            pixels: u32,
            features: u32,
            /// Without a window, each pixel is an image and each feature a channel.
            has_window: bool,
            has_spacing: bool,
            taps_across: u32,
            /// The features of one tap.
            channels: u32,
            image_pitch: u32,
            /// Where the first matrix begins.
            start: u32,
            /// The batch is runs of so many matrices, such as a window's heads or a convolution's groups.
            run_len: u32,
            run_pitch: u32,
            matrix_pitch: u32,
            /// Whether a feature that comes after its pixel is masked.
            is_causal: bool,
            /// Whether each octet of features is consecutive and aligned in the tensor.
            has_octets: bool,
        }
    }
}

#[cube]
impl Patches {
    pub fn start_of(&self, matrix: u32) -> u32 {
        self.start + matrix / self.run_len * self.run_pitch + matrix % self.run_len * self.matrix_pitch
    }

    /// The position in the tensor, for the matrix that begins at `start`. It takes no notice of a mask.
    pub fn locate(&self, start: u32, pixel: u32, feature: u32) -> u32 {
        let mut is_inside = (pixel < self.pixels) & (feature < self.features);
        let mut offset = pixel * self.image_pitch + feature;
        if self.has_window {
            let line = pixel / self.across.pixels;
            let tap = feature / self.channels;
            let row = self.down.index(line % self.down.pixels, tap / self.taps_across, self.has_spacing);
            let column =
                self.across.index(pixel % self.across.pixels, tap % self.taps_across, self.has_spacing);
            is_inside = is_inside & (row < self.down.len) & (column < self.across.len);
            offset = line / self.down.pixels * self.image_pitch
                + row * self.down.pitch
                + column * self.across.pitch
                + feature % self.channels;
        }
        select(is_inside, start + offset, NOWHERE)
    }

    /// How many features from this one on are not masked, up to an octet.
    pub fn unmasked(&self, pixel: u32, feature: u32) -> u32 {
        if self.is_causal { (pixel + 1 - feature.min(pixel + 1)).min(8u32) } else { 8u32.runtime() }
    }
}
