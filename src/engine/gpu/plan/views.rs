//! The [`Patches`] of the tensors that products read and write.

use crate::engine::Window;
use crate::engine::gpu::kernels::patches::{Patches, Taps};

impl Taps {
    /// Of a window along one axis of a tensor, which has `len` values there, `pitch` apart.
    fn sliding(
        pixels: usize,
        origin: isize,
        pixel_step: usize,
        tap_step: isize,
        len: usize,
        pitch: usize,
    ) -> Self {
        Self {
            pixels: pixels as u32,
            origin: origin as u32,
            pixel_step: pixel_step as u32,
            tap_step: tap_step as u32,
            spacing: 1,
            len: len as u32,
            pitch: pitch as u32,
        }
    }
}

/// The pixels of an input gradient along one axis that the same taps reach, and those taps.
#[derive(Clone, Copy)]
pub struct Phase {
    pub pixels: usize,
    first_pixel: usize,
    pub taps: usize,
    /// They go from the last one down, so many apart.
    last_tap: usize,
    tap_step: usize,
}

impl Phase {
    /// Those of an input of `len` pixels. There is one for each step of the stride.
    pub fn all(window: Window, axis: usize, len: usize) -> impl Iterator<Item = Self> + Clone {
        let stride = window.stride[axis];
        (0..stride.min(len)).map(move |first_pixel| {
            let reaches = |tap: &usize| {
                (first_pixel + window.pad[axis]) % stride == tap * window.dilation[axis] % stride
            };
            let taps = (0..window.size[axis]).rev().filter(reaches);
            let last_tap = taps.clone().next().unwrap_or(0);
            let tap_step = taps.clone().nth(1).map_or(0, |next| last_tap - next);
            Self {
                pixels: (len - first_pixel).div_ceil(stride),
                first_pixel,
                taps: taps.count(),
                last_tap,
                tap_step,
            }
        })
    }
}

impl Patches {
    /// One matrix whose rows lie `pitch` apart.
    pub fn plain(pixels: usize, features: usize, pitch: usize) -> Self {
        let patches = Self {
            pixels: pixels as u32,
            features: features as u32,
            image_pitch: pitch as u32,
            ..Self::default()
        };
        Self { channels: patches.features, run_len: 1, ..patches }
    }

    /// So many images, each `image_pitch` long, under so many taps down and across, with so many channels for each.
    fn windowed(
        images: usize,
        image_pitch: usize,
        [down, across]: [Taps; 2],
        taps: [usize; 2],
        channels: usize,
    ) -> Self {
        let pixels = images * (down.pixels * across.pixels) as usize;
        Self {
            down,
            across,
            has_window: true,
            taps_across: taps[1].max(1) as u32,
            channels: channels as u32,
            ..Self::plain(pixels, taps[0] * taps[1] * channels, image_pitch)
        }
    }

    /// A tensor of this shape under the taps that `taps` gives for an axis, its length and its pitch.
    fn of_images(
        [images, height, width, channels]: [usize; 4],
        counts: [usize; 2],
        taps: impl Fn(usize, usize, usize) -> Taps,
    ) -> Self {
        let axes = [taps(0, height, width * channels), taps(1, width, channels)];
        Self::windowed(images, height * width * channels, axes, counts, channels)
    }

    /// What a convolution with outputs of this height and width reads of its input.
    pub fn of_input(shape: [usize; 4], window: Window, output: [usize; 2]) -> Self {
        Self::of_images(shape, window.size, |axis, len, pitch| {
            let origin = -(window.pad[axis] as isize);
            Taps::sliding(
                output[axis],
                origin,
                window.stride[axis],
                window.dilation[axis] as isize,
                len,
                pitch,
            )
        })
    }

    /// What an input gradient of this height and width reads of its delta, with every tap in row order.
    pub fn of_delta(shape: [usize; 4], window: Window, input: [usize; 2]) -> Self {
        let taps = |axis: usize, len, pitch| Taps {
            spacing: window.stride[axis] as u32,
            ..Taps::sliding(
                input[axis],
                window.pad[axis] as isize,
                1,
                -(window.dilation[axis] as isize),
                len,
                pitch,
            )
        };
        Self { has_spacing: true, ..Self::of_images(shape, window.size, taps) }
    }

    /// What one phase of an input gradient reads of its delta.
    pub fn of_phase_delta(shape: [usize; 4], window: Window, phases: [Phase; 2]) -> Self {
        Self::of_images(shape, phases.map(|phase| phase.taps), |axis, len, pitch| {
            let Phase { pixels, first_pixel, last_tap, tap_step, .. } = phases[axis];
            let [stride, dilation] = [window.stride[axis], window.dilation[axis]].map(|step| step as isize);
            let origin = ((first_pixel + window.pad[axis]) as isize - last_tap as isize * dilation) / stride;
            Taps::sliding(pixels, origin, 1, tap_step as isize * dilation / stride, len, pitch)
        })
    }

    /// What it reads of its filter. A pixel is an input channel.
    pub fn of_phase_filter([height, width, inputs, outputs]: [usize; 4], phases: [Phase; 2]) -> Self {
        let taps = |phase: Phase, len, pitch| {
            Taps::sliding(1, phase.last_tap as isize, 0, -(phase.tap_step as isize), len, pitch)
        };
        let axes =
            [taps(phases[0], height, width * inputs * outputs), taps(phases[1], width, inputs * outputs)];
        Self::windowed(inputs, outputs, axes, phases.map(|phase| phase.taps), outputs)
    }

    /// What it writes.
    pub fn of_phase_result(shape: [usize; 4], window: Window, phases: [Phase; 2]) -> Self {
        Self::of_images(shape, [1, 1], |axis, len, pitch| {
            Taps::sliding(
                phases[axis].pixels,
                phases[axis].first_pixel as isize,
                window.stride[axis],
                0,
                len,
                pitch,
            )
        })
    }

    /// A matrix of tokens by channels for each head of each window, in a tensor of this shape.
    pub fn of_heads(
        [_, _, tokens, channels]: [usize; 4],
        first_channel: usize,
        heads: usize,
        width: usize,
    ) -> Self {
        Self {
            start: first_channel as u32,
            run_len: heads as u32,
            run_pitch: (tokens * channels) as u32,
            matrix_pitch: width as u32,
            ..Self::plain(tokens, width, channels)
        }
    }

    /// A matrix of queries by keys for each head of each window.
    pub fn of_scores(tokens: usize) -> Self {
        Self { run_pitch: (tokens * tokens) as u32, is_causal: true, ..Self::plain(tokens, tokens, tokens) }
    }

    /// The same with a matrix for each of so many groups of its channels.
    pub fn in_groups(self, groups: usize) -> Self {
        let groups = groups as u32;
        let channels = self.channels / groups;
        Self { features: self.features / groups, channels, run_len: groups, matrix_pitch: channels, ..self }
    }

    /// The same, with `has_octets` worked out.
    pub fn checked_for_octets(self) -> Self {
        let steps = [
            self.channels,
            self.image_pitch,
            self.start,
            self.run_pitch,
            self.matrix_pitch,
            self.down.pitch,
            self.across.pitch,
        ];
        Self { has_octets: steps.iter().all(|step| step.is_multiple_of(8)), ..self }
    }
}
