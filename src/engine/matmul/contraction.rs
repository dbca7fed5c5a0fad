//! Convolutions and attention's products as matrix products with an order of terms.
//!
//! A contraction is a batch of products of a left matrix by a right one. A *line* is a row of the left matrix or a
//! column of the right. Its terms come in *runs*, each of which lies along the tensor's [`SummedAxis`]: a run is one
//! tap's channels in a convolution, and one pixel's images in a filter's gradient. Blocks start afresh with each run.

use anyhow::Result;

use super::{Factors, SummedAxis};
use crate::engine::Window;

/// Where a run begins in its tensor, given the batch, the line and the run. Over padding it is `None`, and the
/// run's terms are zeros.
type Locate = Box<dyn Fn(usize, usize, usize) -> Option<usize> + Send + Sync>;

pub struct Side {
    pub axis: SummedAxis,
    pub(super) locate: Locate,
}

impl Side {
    fn new(
        axis: SummedAxis,
        locate: impl Fn(usize, usize, usize) -> Option<usize> + Send + Sync + 'static,
    ) -> Self {
        Self { axis, locate: Box::new(locate) }
    }
}

pub struct Contraction {
    pub factors: Factors,
    /// The left side and the right.
    pub sides: [Side; 2],
    /// The result's shape. In memory it is batches / groups × rows × groups × columns.
    pub shape: [usize; 4],
    pub batches: usize,
    pub groups: usize,
    pub rows: usize,
    pub columns: usize,
    pub runs: usize,
    /// Whether a sum whose column comes after its row is left out, and zero.
    pub is_causal: bool,
}

/// The sizes of a convolution, which its three products share.
#[derive(Clone, Copy)]
struct ConvSizes {
    window: Window,
    images: usize,
    input_size: [usize; 2],
    output_size: [usize; 2],
    inputs: usize,
    outputs: usize,
}

impl ConvSizes {
    fn new([images, height, width, inputs]: [usize; 4], outputs: usize, window: Window) -> Result<Self> {
        let input_size = [height, width];
        Ok(Self { window, images, input_size, output_size: window.output(input_size)?, inputs, outputs })
    }

    fn input_pixels(&self) -> usize {
        self.input_size[0] * self.input_size[1]
    }

    fn output_pixels(&self) -> usize {
        self.output_size[0] * self.output_size[1]
    }

    fn group_inputs(&self) -> usize {
        self.inputs / self.window.groups
    }

    fn group_outputs(&self) -> usize {
        self.outputs / self.window.groups
    }

    /// Planes, rows and columns.
    fn filter(&self) -> [usize; 3] {
        [self.window.taps(), self.group_inputs(), self.outputs]
    }

    /// How far a tap lies from the window's first, vertically and horizontally.
    fn tap_offsets(&self, tap: usize) -> [usize; 2] {
        let Window { size, dilation, .. } = self.window;
        [tap / size[1] * dilation[0], tap % size[1] * dilation[1]]
    }

    /// The input pixel that an output pixel reads at a tap.
    fn input_pixel(&self, output_pixel: usize, tap: usize) -> Option<usize> {
        let place = [output_pixel / self.output_size[1], output_pixel % self.output_size[1]];
        let offsets = self.tap_offsets(tap);
        let along = |axis: usize| {
            let padded = place[axis] * self.window.stride[axis] + offsets[axis];
            padded.checked_sub(self.window.pad[axis]).filter(|&index| index < self.input_size[axis])
        };
        Some(along(0)? * self.input_size[1] + along(1)?)
    }

    /// The output pixel that reads an input pixel at a tap.
    fn output_pixel(&self, input_pixel: usize, tap: usize) -> Option<usize> {
        let place = [input_pixel / self.input_size[1], input_pixel % self.input_size[1]];
        let offsets = self.tap_offsets(tap);
        let along = |axis: usize| {
            let stride = self.window.stride[axis];
            let first_tap = (place[axis] + self.window.pad[axis]).checked_sub(offsets[axis])?;
            Some(first_tap / stride)
                .filter(|&index| first_tap.is_multiple_of(stride) && index < self.output_size[axis])
        };
        Some(along(0)? * self.output_size[1] + along(1)?)
    }
}

impl Contraction {
    pub fn of(factors: Factors) -> Result<Self> {
        match factors {
            Factors::Conv { x, outputs, window } => Self::conv(x, outputs, window),
            Factors::InputGradient { x, outputs, window } => Self::conv_input_gradient(x, outputs, window),
            Factors::FilterGradient { x, outputs, window } => Self::conv_filter_gradient(x, outputs, window),
            Factors::Scores { tokens, heads } => Ok(Self::attention_scores(tokens, heads)),
            Factors::WeightedSum { values, heads, is_transposed } => {
                Ok(Self::attention_sum(values, heads, is_transposed))
            }
        }
    }

    /// The terms of each sum.
    pub fn terms(&self) -> usize {
        self.runs * self.sides[0].axis.length()
    }

    /// Where a sum lies in the result.
    pub fn position(&self, batch: usize, row: usize, column: usize) -> usize {
        ((batch / self.groups * self.rows + row) * self.groups + batch % self.groups) * self.columns + column
    }

    pub fn is_masked(&self, row: usize, column: usize) -> bool {
        self.is_causal && column > row
    }

    fn of_groups(factors: Factors, sides: [Side; 2], shape: [usize; 4], groups: usize, runs: usize) -> Self {
        let [rows @ .., channels] = shape;
        let rows = rows.iter().product();
        Self {
            factors,
            sides,
            shape,
            batches: groups,
            groups,
            rows,
            columns: channels / groups,
            runs,
            is_causal: false,
        }
    }

    /// The input, of shape `x`, by the filter. Terms go by tap row, tap column and input channel.
    pub fn conv(x: [usize; 4], outputs: usize, window: Window) -> Result<Self> {
        let conv = ConvSizes::new(x, outputs, window)?;
        let input_axis =
            SummedAxis::along_row([1, conv.images * conv.input_pixels(), conv.inputs], conv.group_inputs());
        let input = Side::new(input_axis, move |group, row, tap| {
            let image = row / conv.output_pixels();
            let pixel = conv.input_pixel(row % conv.output_pixels(), tap)?;
            Some((image * conv.input_pixels() + pixel) * conv.inputs + group * conv.group_inputs())
        });
        let filter = Side::new(
            SummedAxis::down_column(conv.filter(), conv.group_outputs()),
            move |group, output, tap| {
                Some(tap * conv.group_inputs() * outputs + group * conv.group_outputs() + output)
            },
        );
        let [height, width] = conv.output_size;
        Ok(Self::of_groups(
            Factors::Conv { x, outputs, window },
            [input, filter],
            [conv.images, height, width, outputs],
            window.groups,
            window.taps(),
        ))
    }

    /// The delta by the filter, for an input of shape `x`. Terms go by tap row, tap column and output channel.
    pub fn conv_input_gradient(x: [usize; 4], outputs: usize, window: Window) -> Result<Self> {
        let conv = ConvSizes::new(x, outputs, window)?;
        let delta_axis =
            SummedAxis::along_row([1, conv.images * conv.output_pixels(), outputs], conv.group_outputs());
        let delta = Side::new(delta_axis, move |group, row, tap| {
            let image = row / conv.input_pixels();
            let pixel = conv.output_pixel(row % conv.input_pixels(), tap)?;
            Some((image * conv.output_pixels() + pixel) * outputs + group * conv.group_outputs())
        });
        let filter = Side::new(
            SummedAxis::along_row(conv.filter(), conv.group_outputs()),
            move |group, input, tap| {
                Some((tap * conv.group_inputs() + input) * outputs + group * conv.group_outputs())
            },
        );
        Ok(Self::of_groups(
            Factors::InputGradient { x, outputs, window },
            [delta, filter],
            x,
            window.groups,
            window.taps(),
        ))
    }

    /// The input, of shape `x`, by the delta. Terms go by the delta's row, its column, and the image.
    pub fn conv_filter_gradient(x: [usize; 4], outputs: usize, window: Window) -> Result<Self> {
        let conv = ConvSizes::new(x, outputs, window)?;
        let input_axis =
            SummedAxis::down_column([1, conv.images, conv.input_pixels() * conv.inputs], conv.group_inputs());
        let input = Side::new(input_axis, move |group, row, output_pixel| {
            let pixel = conv.input_pixel(output_pixel, row / conv.group_inputs())?;
            Some(pixel * conv.inputs + group * conv.group_inputs() + row % conv.group_inputs())
        });
        let delta_axis =
            SummedAxis::down_column([1, conv.images, conv.output_pixels() * outputs], conv.group_outputs());
        let delta = Side::new(delta_axis, move |group, output, output_pixel| {
            Some(output_pixel * outputs + group * conv.group_outputs() + output)
        });
        let [height, width] = window.size;
        let shape = [height, width, conv.group_inputs(), outputs];
        Ok(Self::of_groups(
            Factors::FilterGradient { x, outputs, window },
            [input, delta],
            shape,
            window.groups,
            conv.output_pixels(),
        ))
    }

    /// Queries by keys, both of shape `tokens`, which holds nothing but these heads. Terms go by a head's channel.
    pub fn attention_scores(shape @ [windows, _, tokens, channels]: [usize; 4], heads: usize) -> Self {
        let width = channels / heads;
        let side = || {
            Side::new(SummedAxis::along_row([windows, tokens, channels], width), move |batch, token, _| {
                Some((batch / heads * tokens + token) * channels + batch % heads * width)
            })
        };
        Self {
            factors: Factors::Scores { tokens: shape, heads },
            sides: [side(), side()],
            shape: [windows, heads, tokens, tokens],
            batches: windows * heads,
            groups: 1,
            rows: tokens,
            columns: tokens,
            runs: 1,
            is_causal: true,
        }
    }

    /// Weights, which are zero where masked, by values of the given shape. Terms go by token.
    pub fn attention_sum(
        shape @ [windows, _, tokens, channels]: [usize; 4],
        heads: usize,
        is_transposed: bool,
    ) -> Self {
        let width = channels / heads;
        let squares = [windows * heads, tokens, tokens];
        let weights = if is_transposed {
            Side::new(SummedAxis::down_column(squares, tokens), move |batch, key, _| {
                Some(batch * tokens * tokens + key)
            })
        } else {
            Side::new(SummedAxis::along_row(squares, tokens), move |batch, query, _| {
                Some((batch * tokens + query) * tokens)
            })
        };
        let values = Side::new(
            SummedAxis::down_column([windows, tokens, channels], width),
            move |batch, channel, _| {
                Some(batch / heads * tokens * channels + batch % heads * width + channel)
            },
        );
        Self {
            factors: Factors::WeightedSum { values: shape, heads, is_transposed },
            sides: [weights, values],
            shape,
            batches: windows * heads,
            groups: heads,
            rows: tokens,
            columns: width,
            runs: 1,
            is_causal: false,
        }
    }
}
