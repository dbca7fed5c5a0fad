//! Which source pixels and filter taps each output pixel needs, and how output is cut into units.

use std::ops::Range;

use crate::engine::Window;
use crate::support::parallel;

/// One spatial axis of a convolution, or of its transpose.
#[derive(Clone, Copy)]
pub struct Axis {
    pub source: usize,
    pub output: usize,
    pub kernel: usize,
    stride: usize,
    pad: usize,
    transposed: bool,
}

impl Axis {
    pub fn pair(window: Window, source: [usize; 2], output: [usize; 2], transposed: bool) -> [Self; 2] {
        [0, 1].map(|axis| Self {
            source: source[axis],
            output: output[axis],
            kernel: window.size[axis],
            stride: window.stride[axis],
            pad: window.pad[axis],
            transposed,
        })
    }

    /// A strided transpose is `stride` interleaved plain convolutions, each over some of the taps.
    pub fn phases(&self) -> usize {
        if self.transposed { self.stride } else { 1 }
    }

    pub fn phase(&self, output: usize) -> usize {
        if self.transposed { (output + self.pad) % self.stride } else { 0 }
    }

    /// How many source coordinates one output reads.
    fn extent(&self) -> usize {
        self.kernel.div_ceil(self.phases())
    }

    /// The first source coordinate that an output reads. It is negative over padding.
    pub fn base(&self, output: usize) -> isize {
        match self.transposed {
            true => ((output + self.pad) / self.stride + 1) as isize - self.extent() as isize,
            false => (output * self.stride) as isize - self.pad as isize,
        }
    }

    /// For each tap of a phase: its index in the filter, and its distance from the base.
    pub fn taps(&self, phase: usize) -> Vec<(usize, usize)> {
        let taps = (phase..self.kernel).step_by(self.phases()).enumerate();
        match self.transposed {
            true => taps.map(|(step, tap)| (tap, self.extent() - 1 - step)).rev().collect(),
            false => taps.map(|(step, tap)| (tap, step)).collect(),
        }
    }

    /// The source coordinates that some outputs read.
    pub fn span(&self, outputs: Range<usize>) -> Range<isize> {
        self.base(outputs.start)..self.base(outputs.end - 1) + self.extent() as isize
    }

    pub fn whole_span(&self) -> Range<isize> {
        self.span(0..self.output)
    }

    /// The part of a span that is not padding.
    pub fn inside(&self, span: &Range<isize>) -> Range<usize> {
        let clip = |coordinate: isize| coordinate.clamp(0, self.source as isize) as usize;
        clip(span.start)..clip(span.end)
    }

    pub fn is_padded(&self) -> bool {
        self.inside(&self.whole_span()).len() < self.whole_span().len()
    }
}

/// Output cut into units that fit a cache: a few whole images, or a band of one image's rows.
#[derive(Clone, Copy)]
pub struct Units {
    /// Of a full unit.
    pub images: usize,
    pub rows: usize,
    all_images: usize,
    all_rows: usize,
}

impl Units {
    /// Units of about `pixels` pixels. Bands all start in the same phase.
    pub fn new(all_images: usize, [vertical, horizontal]: [Axis; 2], pixels: usize) -> Self {
        let (all_rows, per_image) = (vertical.output, vertical.output * horizontal.output);
        let bands = (per_image / pixels).clamp(1, all_rows);
        let rows = all_rows.div_ceil(bands).next_multiple_of(vertical.phases()).min(all_rows);
        Self { images: (pixels / per_image).clamp(1, all_images), rows, all_images, all_rows }
    }

    fn bands(&self) -> usize {
        self.all_rows.div_ceil(self.rows)
    }

    pub fn count(&self) -> usize {
        self.all_images.div_ceil(self.images) * self.bands()
    }

    /// The rows of all images that come before a unit.
    pub fn rows_before(&self, index: usize) -> usize {
        let (images, rows) = self.get(index);
        images.start * self.all_rows + rows.start
    }

    /// The images and rows of a unit.
    pub fn get(&self, index: usize) -> (Range<usize>, Range<usize>) {
        let images = parallel::block(index / self.bands(), self.images, self.all_images);
        (images, parallel::block(index % self.bands(), self.rows, self.all_rows))
    }
}

/// A convolution in the terms that the kernels work in.
#[derive(Clone, Copy)]
pub struct Shapes {
    pub images: usize,
    pub input: [usize; 2],
    pub output: [usize; 2],
    pub inputs: usize,
    pub outputs: usize,
    pub window: Window,
}

impl Shapes {
    /// A window that covers the whole input is a linear layer: the same memory, read as one pixel
    /// of many channels.
    pub fn new(
        [images, height, width, inputs]: [usize; 4],
        outputs: usize,
        window: Window,
    ) -> anyhow::Result<Self> {
        let input = [height, width];
        Ok(if window.size == input && window.pad == [0, 0] {
            Self {
                images,
                input: [1, 1],
                output: [1, 1],
                inputs: height * width * inputs,
                outputs,
                window: Window::POINT,
            }
        } else {
            Self { images, input, output: window.output(input)?, inputs, outputs, window }
        })
    }

    /// A 1×1 window ignores where pixels are, so each may count as an image, and units as any number of them.
    pub fn pointwise(self) -> Self {
        match self.window {
            Window::POINT => Self {
                images: self.images * self.input[0] * self.input[1],
                input: [1, 1],
                output: [1, 1],
                ..self
            },
            _ => self,
        }
    }
}
