//! Convolutions, deconvolutions and linear layers. A linear layer is a convolution whose window is its whole input.

use anyhow::{Result, ensure};

use crate::engine::{ChannelVector, Epilogue, QTensor, Reduction, Window};
use crate::nn::graph::{GraphBuilder, ValueId};
use crate::nn::operation::{BackwardCall, Forward, ForwardCall, InputDelta, Multiplies, Operation};
use crate::nn::parameter::ParameterStore;
use crate::nn::parameter_spec::{Init, ParameterId, ParameterSpec};
use crate::nn::products::ConvMultiplier;
use crate::nn::shape::Shape;
use crate::nn::store::Source;
use crate::quant::Role;

/// Every reduction takes Σδ, which is a bias's gradient, and this one reads no second tensor.
const BIAS_REDUCTION: Reduction = Reduction::Squares;

struct Conv {
    products: ConvMultiplier,
    filter: ParameterId,
    /// Height, width, inputs of one group, outputs.
    filter_shape: [usize; 4],
    bias: Option<ParameterId>,
}

impl GraphBuilder {
    /// With a new filter and no bias.
    pub fn conv(
        &mut self,
        name: &str,
        x: ValueId,
        window: Window,
        outputs: usize,
        init: &Init,
    ) -> Result<ValueId> {
        let filter = self.filter(name, x, window, outputs, init);
        self.conv_with(name, x, window, filter, None)
    }

    /// Declares the filter of a convolution of `x`.
    pub fn filter(
        &mut self,
        layer: &str,
        x: ValueId,
        window: Window,
        outputs: usize,
        init: &Init,
    ) -> ParameterId {
        let [height, width] = window.size;
        let inputs = self.shape(x).channels / window.groups;
        self.parameter(ParameterSpec::filter(layer, [height, width, inputs, outputs], init.clone()))
    }

    /// Declares the weights of a linear layer over all of `x`. In PyTorch they are `[outputs, x flattened]`.
    pub fn linear_weights(&mut self, layer: &str, x: ValueId, outputs: usize, init: &Init) -> ParameterId {
        let Shape { height, width, channels } = self.shape(x);
        self.parameter(ParameterSpec {
            rank: 2,
            ..ParameterSpec::filter(layer, [height, width, channels, outputs], init.clone())
        })
    }

    pub fn bias(&mut self, layer: &str, outputs: usize, init: &Init) -> ParameterId {
        self.parameter(ParameterSpec::vector(layer, "bias", Role::Weight, outputs, init.clone()))
    }

    /// With parameters that are declared already, and that other nodes may share.
    pub fn conv_with(
        &mut self,
        name: &str,
        x: ValueId,
        window: Window,
        filter: ParameterId,
        bias: Option<ParameterId>,
    ) -> Result<ValueId> {
        let filter_shape @ [.., outputs] = self.spec(filter).shape;
        let bias_fits = bias.is_none_or(|bias| self.spec(bias).shape == [1, 1, 1, outputs]);
        ensure!(bias_fits, "the bias of {name} does not have one value for each of its {outputs} outputs");
        let products =
            ConvMultiplier { window, is_transposed: false, is_linear: self.spec(filter).rank == 2 };
        self.node(name, Conv { products, filter, filter_shape, bias }, &[x])
    }

    /// With new weights and no bias.
    pub fn linear(&mut self, name: &str, x: ValueId, outputs: usize, init: &Init) -> Result<ValueId> {
        let weights = self.linear_weights(name, x, outputs, init);
        self.linear_with(name, x, weights, None)
    }

    /// As [`Self::conv_with`].
    pub fn linear_with(
        &mut self,
        name: &str,
        x: ValueId,
        weights: ParameterId,
        bias: Option<ParameterId>,
    ) -> Result<ValueId> {
        self.conv_with(name, x, Window::whole(self.shape(x).size()), weights, bias)
    }

    /// With a new filter and no bias.
    pub fn deconv(
        &mut self,
        name: &str,
        x: ValueId,
        window: Window,
        outputs: usize,
        init: &Init,
    ) -> Result<ValueId> {
        // A deconvolution holds the filter of the convolution whose input gradient it is.
        let [height, width] = window.size;
        let filter_shape = [height, width, outputs, self.shape(x).channels];
        let filter = self.parameter(ParameterSpec::filter(name, filter_shape, init.clone()));
        let products = ConvMultiplier { window, is_transposed: true, is_linear: false };
        self.node(name, Conv { products, filter, filter_shape, bias: None }, &[x])
    }
}

impl Operation for Conv {
    fn output_shape(&self, inputs: &[Shape]) -> Result<Shape> {
        let input = inputs[0];
        let window = self.products.window;
        let [height, width, group_inputs, outputs] = self.filter_shape;
        if self.products.is_transposed {
            return Ok(Shape::new(window.input(input.size()), group_inputs));
        }
        let groups = window.groups;
        ensure!(
            [height, width] == window.size
                && group_inputs * groups == input.channels
                && outputs.is_multiple_of(groups),
            "a {height}×{width} filter from {group_inputs} to {outputs} channels, in {groups} groups, does not fit an \
             input of {input}"
        );
        Ok(Shape::new(window.output(input.size())?, outputs))
    }

    fn multiplies(&self) -> Multiplies {
        Multiplies::Filter(self.filter)
    }

    fn pointwise_outputs(&self) -> Option<usize> {
        (self.products.window == Window::POINT).then_some(self.filter_shape[3])
    }

    fn has_parameters(&self) -> bool {
        true
    }

    fn delta_reduction<'a>(&self, _: Option<&'a QTensor>) -> Option<Reduction<'a>> {
        self.bias.map(|_| BIAS_REDUCTION)
    }

    fn forward<'a>(&'a self, call: ForwardCall<'a>) -> Result<Forward<'a>> {
        let filter = &call.store[self.filter].value;
        let bias = self.bias.map(|bias| &call.store[bias].value);
        let product = self.products.forward(call.multiplier, call.input(0), filter)?;
        Ok(Forward::by(move |epilogue| product(&Epilogue { bias, ..*epilogue })))
    }

    fn backward<'a>(
        &'a self,
        call: BackwardCall<'a>,
        store: &mut ParameterStore,
    ) -> Result<Vec<InputDelta<'a>>> {
        let x = call.inputs[0];
        let filter = store[self.filter].value.clone();
        let delta = &call.delta.tensor;
        if call.learns {
            match self.products.weight_gradient_share(call.multiplier, x, delta)? {
                Some(share) => store.add_gradient_share(call.pass, self.filter, share)?,
                None => {
                    let product = self.products.weight_gradient(call.multiplier, x, &filter, delta)?;
                    store.add_gradient(call.pass, self.filter, Source::Kernel(&product))?;
                }
            }
            if let Some(bias) = self.bias {
                store[bias].add_vector_gradient(ChannelVector::Values(call.delta_sums(BIAS_REDUCTION)?));
            }
        }
        Ok(vec![InputDelta::Computed(self.products.input_gradient(call.multiplier, x, &filter, delta)?)])
    }
}
