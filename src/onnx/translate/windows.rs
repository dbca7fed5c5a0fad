//! Windows and their padding, and the nodes that pool.

use anyhow::{Context, Result, bail, ensure};

use super::shapes::shape_of;
use super::{Call, Features, Translator};
use crate::engine::{Activation, Pooling, Window};
use crate::nn::Shape;
use crate::onnx::constants::dims;
use crate::onnx::proto::NodeProto;
use crate::onnx::steps::{Kind, Padding, StepId};

/// Larger than any image's side. It keeps products of sizes, strides and dilations from overflowing.
const MAX_SIZE: i64 = 1 << 14;

/// Several times the widest padding in use, a dilated convolution's 36. Padding costs a file nothing, so without a
/// limit a small one could ask for any amount of work.
const MAX_PAD: i64 = 128;

/// An attribute with one positive number for each of the two axes.
fn pair(node: &NodeProto, name: &str) -> Result<Option<[usize; 2]>> {
    match node.integers(name) {
        None => Ok(None),
        Some(&[vertical @ 1..=MAX_SIZE, horizontal @ 1..=MAX_SIZE]) => {
            Ok(Some([vertical as usize, horizontal as usize]))
        }
        Some(_) => bail!("its {name} must be two numbers from 1 to {MAX_SIZE}"),
    }
}

/// From ONNX's order: top, left, bottom, right.
fn padding_of(pads: &[i64]) -> Result<Padding> {
    ensure!(pads.iter().all(|pad| (0..=MAX_PAD).contains(pad)), "its padding must be from 0 to {MAX_PAD}");
    let &[top, left, bottom, right] = pads else { bail!("it must have 4 pads") };
    Ok(Padding {
        before: [top as usize, left as usize],
        after: [bottom as usize, right as usize],
        value: 0.0,
    })
}

/// The window of a convolution or a pooling with `size` taps, over an input of this height and width.
pub(super) fn window_of(node: &NodeProto, size: [usize; 2], input: [usize; 2]) -> Result<Window> {
    ensure!(size.iter().all(|&taps| (1..=MAX_SIZE).contains(&(taps as i64))), "its window is {size:?}");
    let window = Window {
        stride: pair(node, "strides")?.unwrap_or([1; 2]),
        dilation: pair(node, "dilations")?.unwrap_or([1; 2]),
        ..Window::whole(size)
    };
    // All the padding that gives one output for each stride. The two kinds differ in which side gets an odd pixel.
    let total = [0, 1].map(|axis| {
        let last_start = (input[axis].div_ceil(window.stride[axis]) - 1) * window.stride[axis];
        (last_start + window.extent(axis)).saturating_sub(input[axis]) as i64
    });
    let smaller = total.map(|total| total / 2);
    let larger = total.map(|total| total - total / 2);
    let padding = match node.text("auto_pad").unwrap_or(b"NOTSET") {
        b"NOTSET" | b"" => padding_of(node.integers("pads").unwrap_or(&[0; 4]))?,
        b"VALID" => Padding::default(),
        b"SAME_UPPER" => padding_of(&[smaller, larger].concat())?,
        b"SAME_LOWER" => padding_of(&[larger, smaller].concat())?,
        _ => bail!("its auto_pad is unknown"),
    };
    Ok(Window { pad: padding.before, pad_after: padding.after, ..window })
}

/// A window with the padding of a Pad node before it added to its own.
pub(super) fn with_padding(window: Window, padding: Padding) -> Window {
    let pad = [0, 1].map(|axis| window.pad[axis] + padding.before[axis]);
    let pad_after = [0, 1].map(|axis| window.pad_after[axis] + padding.after[axis]);
    Window { pad, pad_after, ..window }
}

/// The height and width of a pooling's output, as PyTorch finds them.
fn pooled_size(window: Window, input: [usize; 2], ceil_mode: bool) -> Result<[usize; 2]> {
    if !ceil_mode {
        return window.output(input);
    }
    let pad_after = [0, 1].map(|axis| window.pad_after[axis] + window.stride[axis] - 1);
    let rounded_up = Window { pad_after, ..window }.output(input)?;
    // The last window must start inside the input, or in the padding before it.
    Ok([0, 1]
        .map(|axis| rounded_up[axis].min((window.pad[axis] + input[axis]).div_ceil(window.stride[axis]))))
}

/// The input of a node with a window.
pub(super) struct WindowInput {
    /// Without the Pad node that may stand before the node.
    pub step: StepId,
    pub padding: Option<Padding>,
    /// With that padding.
    pub shape: Shape,
}

impl<'a> Translator<'a> {
    pub(super) fn window_input(&mut self, call: &Call<'a>) -> Result<WindowInput> {
        let x = call.input(0)?;
        ensure!(x.dims.len() == 4, "its input has {} dimensions, and must have 4", x.dims.len());
        let id = self.settle(call.node, x)?;
        let step = &self.steps[id];
        Ok(match step.kind {
            Kind::Pad(padding) => {
                WindowInput { step: step.inputs[0], padding: Some(padding), shape: step.shape }
            }
            _ => WindowInput { step: id, padding: None, shape: step.shape },
        })
    }

    pub(super) fn pad(&mut self, call: &Call<'a>) -> Result<Features> {
        let x = call.input(0)?;
        let rank = x.dims.len();
        let listed = call.operands.list("pads", 1)?.context("it has no pads")?;
        let axes = match call.operands.list("axes", 3)? {
            Some(axes) => dims::axes(&axes, rank)?,
            None => (0..rank).collect(),
        };
        ensure!(listed.len() == 2 * axes.len(), "it must have two pads for each axis");
        let mut pads = vec![0; 2 * rank];
        for (entry, &axis) in axes.iter().enumerate() {
            pads[axis] = listed[entry];
            pads[rank + axis] = listed[axes.len() + entry];
        }
        if pads.iter().all(|&pad| pad == 0) {
            return Ok(x.clone());
        }
        match pads[..] {
            [0, 0, top, left, 0, 0, bottom, right] if !x.is_interleaved => {
                self.pad_by(call, [top, left, bottom, right])
            }
            [0, top, left, 0, 0, bottom, right, 0] => {
                self.with_channels_first(call, |this, call| this.pad_by(call, [top, left, bottom, right]))
            }
            _ => bail!("only an image's height and width can be padded"),
        }
    }

    fn pad_by(&mut self, call: &Call<'a>, pads: [i64; 4]) -> Result<Features> {
        let x = call.input(0)?;
        let value = call.operands.number("value", 2)?.unwrap_or(0.0);
        let padding = Padding { value, ..padding_of(&pads)? };
        let mut dims = x.dims.clone();
        (0..2).for_each(|axis| dims[2 + axis] += padding.before[axis] + padding.after[axis]);
        let input = self.settle(call.node, x)?;
        Ok(Features::new(self.push(call.node, Kind::Pad(padding), &[input], shape_of(&dims)?)?, dims))
    }

    pub(super) fn pool(&mut self, call: &Call<'a>) -> Result<Features> {
        let node = call.node;
        let input = self.window_input(call)?;
        let size = pair(node, "kernel_shape")?.context("it has no kernel_shape")?;
        let own_window = window_of(node, size, input.shape.size())?;
        let output = pooled_size(own_window, input.shape.size(), node.flag("ceil_mode"))?;
        let mut window = with_padding(own_window, input.padding.unwrap_or_default());
        if window == Window::POINT {
            return Ok(call.input(0)?.clone());
        }

        let pooling = self.pooling(node, &input, own_window)?;
        let unpadded = self.steps[input.step].shape.size();
        for axis in 0..2 {
            let last_start = (output[axis] - 1) * window.stride[axis];
            let overhang =
                (last_start + window.extent(axis)).saturating_sub(window.pad[axis] + unpadded[axis]);
            let starts_inside = last_start < window.pad[axis] + unpadded[axis];
            ensure!(
                window.pad[axis] < window.extent(axis)
                    && starts_inside
                    && window.dilation[axis] <= unpadded[axis],
                "some of its windows could lie wholly in the padding"
            );
            ensure!(
                overhang <= 2 * MAX_PAD as usize,
                "its last window reaches {overhang} pixels past the input"
            );
            // The engines count as much padding after the input as there is before it.
            let counts_alike = overhang.min(window.pad[axis]) == overhang.min(window.pad_after[axis]);
            ensure!(
                pooling != Pooling::AverageWithPadding || counts_alike,
                "it averages over uneven padding"
            );
            window.pad_after[axis] = window.pad_after[axis].max(overhang);
        }
        ensure!(window.output(unpadded)? == output, "it has more padding than its windows cover");

        let step = self.push(
            node,
            Kind::Pool(pooling, window),
            &[input.step],
            Shape::new(output, input.shape.channels),
        )?;
        Ok(Features::new(step, [&call.input(0)?.dims[..2], &output].concat()))
    }

    /// The kind of pooling that does the work of this node, and of a Pad node before it.
    fn pooling(&self, node: &NodeProto, input: &WindowInput, own_window: Window) -> Result<Pooling> {
        if node.op_type == "MaxPool" {
            let lowest_input = match self.steps[input.step].kind {
                Kind::Activation(Activation::Relu) => 0.0,
                Kind::Activation(Activation::Clip { low, .. }) => low,
                _ => f32::MIN,
            };
            let never_wins = input.padding.is_none_or(|padding| padding.value <= lowest_input);
            ensure!(never_wins, "the Pad before it must pad with −∞, or with 0 after a ReLU");
            return Ok(Pooling::Max);
        }
        let has_own_padding = own_window.pad != [0; 2] || own_window.pad_after != [0; 2];
        let counts_own_padding = node.flag("count_include_pad");
        let Some(padding) = input.padding else {
            let counts_padding = has_own_padding && counts_own_padding;
            return Ok(if counts_padding { Pooling::AverageWithPadding } else { Pooling::Average });
        };
        ensure!(padding.value == 0.0, "the Pad before it must pad with 0");
        ensure!(
            counts_own_padding || !has_own_padding,
            "it counts the zeros of the Pad before it, but not its own"
        );
        Ok(Pooling::AverageWithPadding)
    }

    /// A mean or a maximum over the height, the width or both.
    pub(super) fn global_pool(&mut self, call: &Call<'a>) -> Result<Features> {
        let node = call.node;
        let x = call.input(0)?;
        let rank = x.dims.len();
        let axes = match node.op_type.starts_with("Global") {
            true => (2..rank).collect(),
            false => dims::axes(&call.operands.list("axes", 1)?.unwrap_or_default(), rank)?,
        };
        if matches!(axes[..], [1, 2] | [2, 1]) && self.channels_first(x).is_some() {
            return self.with_channels_first(call, |this, call| this.pool_axes(call, &[2, 3]));
        }
        self.pool_axes(call, &axes)
    }

    fn pool_axes(&mut self, call: &Call<'a>, axes: &[usize]) -> Result<Features> {
        let node = call.node;
        let x = call.input(0)?;
        let rank = x.dims.len();
        ensure!(
            !axes.is_empty() && axes.iter().all(|&axis| axis >= 2) && !x.is_interleaved,
            "it is supported only over height and width"
        );
        let kept_dims =
            Vec::from_iter((0..rank).map(|axis| if axes.contains(&axis) { 1 } else { x.dims[axis] }));
        let shape = shape_of(&kept_dims)?;

        // Pooling all of each channel needs no reshape, however the pixels are arranged.
        let takes_all = shape == Shape::vector(self.steps[x.step].shape.channels);
        let mut step = if takes_all { x.step } else { self.settle(node, x)? };
        let input = self.steps[step].shape;
        if input != shape {
            let window = Window::whole([input.height / shape.height, input.width / shape.width]);
            let pooling = if node.op_type.contains("Max") { Pooling::Max } else { Pooling::Average };
            step = self.push(node, Kind::Pool(pooling, window), &[step], shape)?;
        }
        let dims =
            if node.integer("keepdims") == Some(0) { dims::without_axes(&x.dims, axes) } else { kept_dims };
        Ok(Features::new(step, dims))
    }
}
