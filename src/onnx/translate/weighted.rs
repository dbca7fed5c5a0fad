//! The nodes that have weights: convolutions, linear layers and batch norms.

use anyhow::{Result, bail, ensure};

use super::windows::{window_of, with_padding};
use super::{Call, Features, Translator};
use crate::engine::Window;
use crate::nn::Shape;
use crate::onnx::constants::Constant;
use crate::onnx::exporter::{has_folded_batch_norm, module_with_weight};
use crate::onnx::steps::{BatchNorm, Kind, Weights};

/// ONNX's defaults.
const EPSILON: f32 = 1e-5;
const MOMENTUM: f32 = 0.9;

/// Whether a constant has one value for each output of a layer, along its last dimension.
fn is_bias(constant: &Constant, outputs: usize) -> bool {
    constant.count() == outputs && constant.dims.last() == Some(&outputs) && constant.dims.len() <= 2
}

impl<'a> Translator<'a> {
    pub(super) fn conv(&mut self, call: &Call<'a>) -> Result<Features> {
        let filter = call.operands.required(1)?;
        let [outputs, group_inputs, height, width] = filter.dims[..] else {
            bail!("only 2D windows are supported")
        };
        let input = self.window_input(call)?;
        let groups = usize::try_from(call.node.integer("group").unwrap_or(1)).unwrap_or(0);
        ensure!(
            groups.checked_mul(group_inputs) == Some(input.shape.channels) && outputs.is_multiple_of(groups),
            "a filter of {:?} in {groups} groups does not fit {} channels",
            filter.dims,
            input.shape.channels
        );
        let padding = input.padding.unwrap_or_default();
        ensure!(padding.value == 0.0, "the Pad before it must pad with 0");
        let own_window = window_of(call.node, [height, width], input.shape.size())?;
        let size = own_window.output(input.shape.size())?;
        let window = Window { groups, ..with_padding(own_window, padding) };

        let module = module_with_weight(call.node, filter);
        let kind = Kind::Conv(window, self.weights(call, filter.clone(), &module)?);
        let step = self.push(call.node, kind, &[input.step], Shape::new(size, outputs))?;
        self.steps[step].module = module;
        Ok(Features::new(step, vec![call.input(0)?.dims[0], outputs, size[0], size[1]]))
    }

    /// A Gemm or a MatMul.
    pub(super) fn linear(&mut self, call: &Call<'a>) -> Result<Features> {
        let node = call.node;
        let x = call.input(0)?;
        let matrix = call.operands.required(1)?;
        let (&[batch, inputs], 2) = (&x.dims[..], matrix.dims.len()) else {
            bail!("it is supported only between one vector for each image and a matrix")
        };
        let scales_bias =
            call.operands.optional(2).is_some() && node.float("beta").is_some_and(|beta| beta != 1.0);
        ensure!(
            !node.flag("transA") && node.float("alpha").is_none_or(|alpha| alpha == 1.0) && !scales_bias,
            "transA, and an alpha or a beta other than 1, are not supported"
        );
        let filter = if node.flag("transB") { matrix.clone() } else { matrix.transposed() };
        let outputs = filter.dims[0];
        ensure!(filter.dims[1] == inputs, "it has weights for {} inputs, but gets {inputs}", filter.dims[1]);

        let module = module_with_weight(node, &filter);
        let kind = Kind::Linear(self.weights(call, filter, &module)?);
        let step = self.push(node, kind, &[x.step], Shape::vector(outputs))?;
        self.steps[step].module = module;
        Ok(Features::new(step, vec![batch, outputs]))
    }

    fn weights(&mut self, call: &Call<'a>, filter: Constant, module: &str) -> Result<Weights> {
        let outputs = filter.dims[0];
        let bias = match call.operands.optional(2) {
            Some(bias) => {
                ensure!(is_bias(bias, outputs), "its bias of {:?} does not fit {outputs} outputs", bias.dims);
                // The newer exporter gives zeros to a convolution that has no bias.
                let is_real = has_folded_batch_norm(call.node)
                    || self.exporter.is_parameter(bias, module, "bias")
                    || bias.floats(&self.budget)?.iter().any(|&value| value != 0.0);
                is_real.then(|| bias.clone())
            }
            // Its optimizer drops any bias that is zero, even a parameter.
            None if self.exporter.lists_parameter(&format!("{module}.bias")) == Some(true)
                && call.node.op_type != "MatMul" =>
            {
                Some(Constant::computed(vec![outputs], false, &self.budget, |_| 0.0)?)
            }
            None => None,
        };
        let x = call.input(0)?;
        let tie_key = self.exporter.tie_key(&filter, module).filter(|_| !x.is_interleaved);
        // A linear layer's filter has the shape of its input.
        let input = (filter.dims.len() == 2).then(|| self.steps[x.step].shape);
        let own_key = || self.steps.len().to_string();
        let key = format!("{} {:?} {input:?}", tie_key.clone().unwrap_or_else(own_key), filter.dims);
        self.note_weight(&filter, &key, module, "weight");
        if let Some(bias) = bias.as_ref().filter(|_| call.operands.optional(2).is_some()) {
            self.note_weight(bias, &key, module, "bias");
        }
        Ok(Weights { tie_key, filter, outputs, bias, reads_interleaved: x.is_interleaved })
    }

    /// Makes `addend` the bias of a MatMul that gives the value `name`, if nothing else reads that. Says if it did.
    pub(super) fn try_to_add_bias(&mut self, name: &str, x: &Features, addend: &Constant) -> bool {
        let step = &mut self.steps[x.step];
        let is_product = step.node.is_some_and(|node| node.op_type == "MatMul" && node.output_name() == name);
        match &mut step.kind {
            Kind::Linear(weights)
                if is_product && self.outline.has_one_reader(name) && is_bias(addend, weights.outputs) =>
            {
                weights.bias = Some(addend.clone());
                let key = weights.tie_key.clone().unwrap_or_else(|| x.step.to_string());
                let module = step.module.clone();
                self.note_weight(addend, &key, &module, "bias");
                true
            }
            _ => false,
        }
    }

    /// Whether a batch norm uses the batch's statistics is up to the run, so `training_mode` is not read.
    pub(super) fn batch_norm(&mut self, call: &Call<'a>) -> Result<Features> {
        let node = call.node;
        let x = call.input(0)?;
        let channels = x.dims[1];
        let vector = |index: usize| {
            let constant = call.operands.required(index)?;
            ensure!(constant.dims == [channels], "its input {} does not fit {channels} channels", index + 1);
            constant.floats(&self.budget)
        };
        let gamma = vector(1)?;
        let beta = vector(2)?;
        let mean = vector(3)?;
        let variance = vector(4)?;
        let epsilon = node.float("epsilon").unwrap_or(EPSILON);
        // ONNX's momentum is the old value's share.
        let momentum = 1.0 - node.float("momentum").unwrap_or(MOMENTUM);
        ensure!(
            epsilon >= 0.0 && (0.0..=1.0).contains(&momentum),
            "its epsilon or its momentum is out of range"
        );

        let scale = call.operands.required(1)?;
        let module = module_with_weight(node, scale);
        // With `affine=False`, the exporters make up ones and zeros.
        let is_neutral = gamma.iter().all(|&value| value == 1.0) && beta.iter().all(|&value| value == 0.0);
        let is_trained = !is_neutral || self.exporter.is_parameter(scale, &module, "weight");
        let key = self.steps.len().to_string();
        self.note_use(call.operands.required(3)?, &key, &module, "running_mean");
        if is_trained {
            self.note_weight(scale, &key, &module, "weight");
            self.note_use(call.operands.required(2)?, &key, &module, "bias");
        }
        if momentum == 0.0 {
            self.obstacles.push(format!(
                "the running statistics of the batch norm {} could never move, since its momentum is 0, which is \
                 also how momentum=None is exported; give it a momentum such as 0.1",
                node.label()
            ));
        }

        let kind = Kind::BatchNorm(BatchNorm { gamma, beta, mean, variance, epsilon, momentum, is_trained });
        let input = self.settle(node, x)?;
        let step = self.push(node, kind, &[input], self.steps[input].shape)?;
        self.steps[step].module = module;
        Ok(Features::new(step, x.dims.clone()))
    }
}
