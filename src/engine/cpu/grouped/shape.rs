//! The shapes of a grouped convolution, and which pixels its taps join.

use anyhow::{Result, ensure};

use super::super::conv::Direction;
use crate::engine::{QTensor, Window};

/// The axes of a [`Window`]'s pairs.
pub const VERTICAL: usize = 0;
pub const HORIZONTAL: usize = 1;

/// The depthwise kernels round an exact sum through two float32s, which hold 2^48. A product is at most 2^30,
/// so a window must have fewer taps than this. Larger ones are left to the dense kernels. Floats have no limit.
const DEPTHWISE_TAP_LIMIT: usize = 1 << 18;

pub struct GroupedShape {
    /// `[images, height, width, inputs]`.
    pub input: [usize; 4],
    /// `[height, width, inputs of one group, outputs]`.
    pub filter: [usize; 4],
    /// `[images, height, width, outputs]`.
    pub output: [usize; 4],
    pub window: Window,
    pub group_inputs: usize,
    pub group_outputs: usize,
}

impl GroupedShape {
    pub fn new(input: [usize; 4], outputs: usize, window: Window) -> Result<Self> {
        let [images, height, width, inputs] = input;
        let groups = window.groups;
        ensure!(!input.contains(&0) && outputs > 0, "a grouped convolution's input or output is empty");
        ensure!(
            inputs.is_multiple_of(groups) && outputs.is_multiple_of(groups),
            "{inputs} input and {outputs} output channels cannot be cut into {groups} groups: choose a number \
             of groups that divides both"
        );
        let [rows, columns] = window.output([height, width])?;
        Ok(Self {
            input,
            filter: [window.size[VERTICAL], window.size[HORIZONTAL], inputs / groups, outputs],
            output: [images, rows, columns, outputs],
            window,
            group_inputs: inputs / groups,
            group_outputs: outputs / groups,
        })
    }

    /// Whether the depthwise kernels take this layer's product of two operands.
    pub fn is_depthwise(&self, operands: [&QTensor; 2]) -> bool {
        let is_exact = operands.iter().all(|operand| operand.format.has_exact_sums());
        let fits = !is_exact || self.window.taps() < DEPTHWISE_TAP_LIMIT;
        self.group_inputs == 1 && self.group_outputs == 1 && fits
    }

    /// Along one axis, the coordinate in the source that `tap` reads for the coordinate `at` of the result. It
    /// may lie outside the source. Going backward with a stride, some taps fall between pixels and read none.
    pub fn source_of(&self, direction: Direction, axis: usize, at: usize, tap: usize) -> Option<isize> {
        let at = at as isize;
        let stride = self.window.stride[axis] as isize;
        let offset = (tap * self.window.dilation[axis]) as isize - self.window.pad[axis] as isize;
        match direction {
            Direction::Forward => Some(at * stride + offset),
            Direction::Transposed => ((at - offset) % stride == 0).then_some((at - offset) / stride),
        }
    }

    /// The row of the source that the taps of `tap_row` read for `row` of the result, unless they read no
    /// row or padding. Both rows are counted through the whole batch.
    pub fn source_row(&self, direction: Direction, row: usize, tap_row: usize) -> Option<usize> {
        let [_, source_height, ..] = self.source(direction);
        let [_, result_height, ..] = self.result(direction);
        let image = row / result_height;
        let in_image = self.source_of(direction, VERTICAL, row % result_height, tap_row)?;
        let in_image = usize::try_from(in_image).ok()?;
        (in_image < source_height).then_some(image * source_height + in_image)
    }

    pub fn source(&self, direction: Direction) -> [usize; 4] {
        match direction {
            Direction::Forward => self.input,
            Direction::Transposed => self.output,
        }
    }

    pub fn result(&self, direction: Direction) -> [usize; 4] {
        match direction {
            Direction::Forward => self.output,
            Direction::Transposed => self.input,
        }
    }
}
