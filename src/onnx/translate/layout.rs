//! Tensors with their channels last, as Keras has them. A step holds its channels in one way whatever the file
//! does, so a Transpose between the two layouts changes only how the file sees a step's values.

use anyhow::{Result, bail};

use super::{Call, Features, Translator};
use crate::nn::Shape;
use crate::onnx::input::{TO_CHANNELS_FIRST, TO_CHANNELS_LAST};

/// Whether the values come in another order with the channels last than with them first.
fn has_two_orders(shape: Shape) -> bool {
    shape.channels > 1 && shape.size() != [1, 1]
}

impl<'a> Translator<'a> {
    /// `x` with its channels moved from last to first, if it has them last.
    pub(super) fn channels_first(&self, x: &Features) -> Option<Features> {
        let shape = self.steps[x.step].shape;
        let fits = x.dims[1..] == [shape.height, shape.width, shape.channels];
        let dims = vec![x.dims[0], shape.channels, shape.height, shape.width];
        (fits && x.is_interleaved == has_two_orders(shape)).then(|| Features::new(x.step, dims))
    }

    /// `x`, which its step holds in the shape of its dimensions, with its channels moved from first to last.
    pub(super) fn channels_last(&self, x: &Features) -> Features {
        let shape = self.steps[x.step].shape;
        let dims = vec![x.dims[0], shape.height, shape.width, shape.channels];
        Features { step: x.step, dims, is_interleaved: has_two_orders(shape) }
    }

    pub(super) fn transpose(&mut self, call: &Call<'a>) -> Result<Features> {
        let x = call.input(0)?;
        match (call.node.integers("perm"), self.channels_first(x)) {
            (Some(TO_CHANNELS_FIRST), Some(turned)) => Ok(turned),
            (Some(TO_CHANNELS_LAST), _) if x.dims.len() == 4 => {
                let step = self.settle(call.node, x)?;
                Ok(self.channels_last(&Features::new(step, x.dims.clone())))
            }
            _ => bail!("it must move the channels of an image to the last axis, or back"),
        }
    }

    /// Translates a node that names the axes of tensors with their channels last as its twin for channels first.
    pub(super) fn with_channels_first(
        &mut self,
        call: &Call<'a>,
        twin: impl FnOnce(&mut Self, &Call<'a>) -> Result<Features>,
    ) -> Result<Features> {
        let mut turned = call.clone();
        for x in turned.features.iter_mut().flatten() {
            let Some(first) = self.channels_first(x) else {
                bail!("it is not supported along these axes, unless all its inputs have their channels last")
            };
            *x = first;
        }
        let result = twin(self, &turned)?;
        Ok(if result.dims.len() == 4 { self.channels_last(&result) } else { result })
    }
}
