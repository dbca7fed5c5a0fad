//! The shapes of a convolution, and which pixels and taps each pixel of its result reads.
//!
//! The *source* is the tensor that the window slides over, and the *result* has one pixel for each place of
//! the window. Going forward they are the layer's input and output. In the input gradient, which is the
//! transposed convolution, the source is the output's delta and the result has the shape of the input.

use std::ops::Range;

use anyhow::Result;

use crate::engine::Window;

/// The shapes of a convolution. Input and output are those of the forward direction.
#[derive(Clone, Copy)]
pub struct ConvShape {
    pub images: usize,
    /// `[height, width]`, as is `output_size`.
    pub input_size: [usize; 2],
    pub output_size: [usize; 2],
    pub input_channels: usize,
    pub output_channels: usize,
    pub window: Window,
}

impl ConvShape {
    /// `input` is `[images, height, width, input channels]`.
    pub fn new(input: [usize; 4], output_channels: usize, window: Window) -> Result<Self> {
        let [images, height, width, input_channels] = input;
        let input_size = [height, width];
        let output_size = window.output(input_size)?;
        Ok(Self { images, input_size, output_size, input_channels, output_channels, window })
    }

    pub fn input(&self) -> [usize; 4] {
        let [height, width] = self.input_size;
        [self.images, height, width, self.input_channels]
    }

    pub fn output(&self) -> [usize; 4] {
        let [height, width] = self.output_size;
        [self.images, height, width, self.output_channels]
    }

    pub fn filter(&self) -> [usize; 4] {
        let [height, width] = self.window.size;
        [height, width, self.input_channels, self.output_channels]
    }

    /// A linear layer's memory is described as one pixel of many channels under a 1×1 window.
    pub fn flatten_linear(self) -> Self {
        let window = self.window;
        if !window.is_linear(self.input_size, self.output_size) {
            return self;
        }
        let input_channels = window.taps() * self.input_channels;
        Self { input_size: [1, 1], input_channels, window: Window::POINT, ..self }
    }

    /// A plain 1×1 window ignores where a pixel is. Each pixel is then described as an image of its own,
    /// which lets a chunk hold any number of them.
    pub fn flatten_pointwise(self) -> Self {
        if self.window != Window::POINT {
            return self;
        }
        let [height, width] = self.input_size;
        Self { images: self.images * height * width, input_size: [1, 1], output_size: [1, 1], ..self }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Direction {
    /// From the input to the output.
    Forward,
    /// From the output's delta to the input's gradient.
    Transposed,
}

/// Which source pixels each result pixel reads.
#[derive(Clone, Copy)]
pub struct PixelMap {
    pub vertical: AxisMap,
    pub horizontal: AxisMap,
}

impl PixelMap {
    pub fn new(shape: &ConvShape, direction: Direction) -> Self {
        Self { vertical: AxisMap::new(shape, 0, direction), horizontal: AxisMap::new(shape, 1, direction) }
    }

    /// The number of pixels in one image of the source.
    pub fn source_pixels(&self) -> usize {
        self.vertical.source_len * self.horizontal.source_len
    }

    /// The number of pixels in one image of the result.
    pub fn result_pixels(&self) -> usize {
        self.vertical.result_len * self.horizontal.result_len
    }

    pub fn phases(&self) -> usize {
        self.vertical.phases() * self.horizontal.phases()
    }

    pub fn reads_padding(&self) -> bool {
        self.vertical.reads_padding() || self.horizontal.reads_padding()
    }
}

/// A tap of the window along one axis.
#[derive(Clone, Copy)]
pub struct AxisTap {
    /// The tap's coordinate in the filter.
    pub index: usize,
    /// The tap reads the source this far after the [origin](AxisMap::origin).
    pub distance: usize,
}

/// Which source coordinates each result coordinate reads, along the height or along the width.
///
/// Going forward, tap `t` of output `o` lies on the input `i = o · stride + t · dilation − pad`.
///
/// The transposed convolution solves this for `o`. Input `i` hears from tap `t` only if `i + pad` and
/// `t · dilation` leave the same remainder when divided by the stride. That remainder is the *phase* of `i`.
/// The inputs of one phase share their taps, so each phase is a convolution of stride 1, and no zeros need
/// inserting between the deltas. With three taps, a stride of 2 and no padding:
///
/// ```text
///   input i       0    1    2    3    4
///   phase         0    1    0    1    0
///   taps         2,0   1   2,0   1   2,0
///   outputs o   -1,0   0   0,1   1   1,2      (-1 and 2 do not exist, and read as zeros)
/// ```
///
/// Going forward there is a single phase. The padding after the input shows only in the length of the output.
#[derive(Clone, Copy)]
pub struct AxisMap {
    pub source_len: usize,
    pub result_len: usize,
    /// The number of taps.
    pub size: usize,
    stride: usize,
    dilation: usize,
    pad: usize,
    /// The number of source coordinates from a result's origin to the last one that it can read.
    reach: usize,
    direction: Direction,
}

impl AxisMap {
    fn new(shape: &ConvShape, axis: usize, direction: Direction) -> Self {
        let window = shape.window;
        let forward = Self {
            source_len: shape.input_size[axis],
            result_len: shape.output_size[axis],
            size: window.size[axis],
            stride: window.stride[axis],
            dilation: window.dilation[axis],
            pad: window.pad[axis],
            reach: window.extent(axis),
            direction,
        };
        match direction {
            Direction::Forward => forward,
            Direction::Transposed => Self {
                source_len: forward.result_len,
                result_len: forward.source_len,
                reach: forward.reach.div_ceil(forward.stride),
                ..forward
            },
        }
    }

    pub fn phases(&self) -> usize {
        match self.direction {
            Direction::Forward => 1,
            Direction::Transposed => self.stride,
        }
    }

    pub fn phase_of(&self, result: usize) -> usize {
        (result + self.pad) % self.phases()
    }

    /// The first source coordinate that a result coordinate can read. It is negative over leading padding.
    pub fn origin(&self, result: usize) -> isize {
        match self.direction {
            Direction::Forward => (result * self.stride) as isize - self.pad as isize,
            Direction::Transposed => ((result + self.pad) / self.stride + 1) as isize - self.reach as isize,
        }
    }

    /// How far the origin of `result` lies after that of the first result coordinate.
    pub fn origin_offset(&self, result: usize) -> usize {
        (self.origin(result) - self.origin(0)) as usize
    }

    /// The taps of one phase, in the order of the source coordinates that they read. A phase can have none.
    pub fn taps(&self, phase: usize) -> Vec<AxisTap> {
        let indices = 0..self.size;
        match self.direction {
            Direction::Forward => {
                indices.map(|index| AxisTap { index, distance: index * self.dilation }).collect()
            }
            Direction::Transposed => indices
                .rev()
                .filter(|index| index * self.dilation % self.stride == phase)
                .map(|index| AxisTap {
                    index,
                    distance: self.reach - 1 - index * self.dilation / self.stride,
                })
                .collect(),
        }
    }

    /// The source coordinates that some result coordinates can read, padding included.
    pub fn span(&self, results: Range<usize>) -> Range<isize> {
        self.origin(results.start)..self.origin(results.end - 1) + self.reach as isize
    }

    /// The source coordinates that the whole result can read, padding included.
    pub fn whole_span(&self) -> Range<isize> {
        self.span(0..self.result_len)
    }

    /// The part of a span that is not padding.
    pub fn clip(&self, span: Range<isize>) -> Range<usize> {
        let clip = |coordinate: isize| coordinate.clamp(0, self.source_len as isize) as usize;
        clip(span.start)..clip(span.end)
    }

    pub fn is_padding(&self, source: isize) -> bool {
        !(0..self.source_len as isize).contains(&source)
    }

    /// How many coordinates at the start of the whole span lie before the source.
    pub fn leading_padding(&self) -> usize {
        let span = self.whole_span();
        (span.start..span.end.min(0)).len()
    }

    fn reads_padding(&self) -> bool {
        self.clip(self.whole_span()).len() < self.whole_span().len()
    }
}
