//! GPT-2's layout: learned positions, layer norm before each branch, and a head that may share the tokens' table.

use anyhow::Result;

use super::settings::{Gelu, Sizes};
use super::weights::Weights;
use crate::engine::{Activation, Window};
use crate::nn::operations::DropoutScaling;
use crate::nn::{Graph, GraphBuilder, ParameterSpec, Shape, ValueId};

/// A layer's name here, and its module's name in GPT-2's files.
struct Names {
    layer: String,
    module: String,
}

struct Builder<'a> {
    graph: GraphBuilder,
    sizes: &'a Sizes,
    weights: &'a Weights,
}

pub fn build(sizes: &Sizes, vocabulary: usize, weights: &Weights) -> Result<Graph> {
    let mut builder = Builder { graph: GraphBuilder::new(Shape::tokens(sizes.context, 1)), sizes, weights };
    let mut table = |tensor, file_name, entries| {
        let init = weights.table(file_name, entries, sizes.width);
        builder.graph.parameter(ParameterSpec::matrix("embedding", tensor, sizes.width, entries, init))
    };
    let tokens = table("tokens", "wte.weight", vocabulary);
    let positions = table("positions", "wpe.weight", sizes.positions);

    let x = builder.graph.embedding("embedding", GraphBuilder::INPUT, tokens, positions)?;
    let mut x = builder.dropout("embedding", x)?;
    for block in 0..sizes.blocks {
        x = builder.block(block, x)?;
    }
    let x = builder.layer_norm(&Names { layer: "head.norm".into(), module: "ln_f".into() }, x)?;
    let head = if sizes.has_own_head {
        let init = weights.table("lm_head.weight", vocabulary, sizes.width);
        builder.graph.parameter(ParameterSpec::matrix("head.linear", "weight", sizes.width, vocabulary, init))
    } else {
        tokens
    };
    let logits = builder.graph.conv_with("head.linear", x, Window::POINT, head, None)?;
    builder.graph.finish(logits)
}

impl Builder<'_> {
    /// `index` counts from 0, as GPT-2's files do. The layers' names count from 1, as the ResNet's do.
    fn block(&mut self, index: usize, stream: ValueId) -> Result<ValueId> {
        let Sizes { heads, width, hidden, gelu, .. } = *self.sizes;
        let name = |layer: &str| format!("block{}.{layer}", index + 1);
        let names =
            |layer: &str, module: &str| Names { layer: name(layer), module: format!("h.{index}.{module}") };

        let x = self.layer_norm(&names("norm1", "ln_1"), stream)?;
        let qkv = self.linear(&names("attention.qkv", "attn.c_attn"), x, 3 * width, 1.0)?;
        let scores = self.graph.attention_scores(&name("attention.scores"), qkv, heads)?;
        let probabilities = self.graph.causal_softmax(&name("attention.softmax"), scores)?;
        let probabilities = self.dropout(&name("attention.softmax"), probabilities)?;
        let x = self.graph.weigh_values(&name("attention.values"), probabilities, qkv)?;
        let stream = self.add_to_stream(&names("attention.projection", "attn.c_proj"), x, stream)?;

        let x = self.layer_norm(&names("norm2", "ln_2"), stream)?;
        let x = self.linear(&names("mlp.up", "mlp.c_fc"), x, hidden, 1.0)?;
        let function = if gelu == Gelu::Tanh { Activation::GeluTanh } else { Activation::Gelu };
        let x = self.graph.activation(&name("mlp.gelu"), x, function)?;
        self.add_to_stream(&names("mlp.down", "mlp.c_proj"), x, stream)
    }

    /// The linear layer that ends a branch. Its weights start smaller, since all branches add to one stream.
    fn add_to_stream(&mut self, names: &Names, x: ValueId, stream: ValueId) -> Result<ValueId> {
        let branches = 2 * self.sizes.blocks;
        let x = self.linear(names, x, self.sizes.width, (branches as f32).sqrt().recip())?;
        let x = self.dropout(&names.layer, x)?;
        self.graph.add(&format!("{}.sum", names.layer), x, stream)
    }

    /// Random weights have `gain` times the usual deviation.
    fn linear(
        &mut self,
        Names { layer, module }: &Names,
        x: ValueId,
        outputs: usize,
        gain: f32,
    ) -> Result<ValueId> {
        let inputs = self.graph.shape(x).channels;
        let init = self.weights.matrix(&format!("{module}.weight"), inputs, outputs, gain);
        let matrix = self.graph.parameter(ParameterSpec::matrix(layer, "weight", inputs, outputs, init));
        let init = self.weights.vector(&format!("{module}.bias"), outputs, 0.0);
        let bias = self.sizes.has_biases.then(|| self.graph.bias(layer, outputs, &init));
        self.graph.conv_with(layer, x, Window::POINT, matrix, bias)
    }

    fn layer_norm(&mut self, Names { layer, module }: &Names, x: ValueId) -> Result<ValueId> {
        let Sizes { width, has_biases, norm_epsilon, .. } = *self.sizes;
        let gamma = self.weights.vector(&format!("{module}.weight"), width, 1.0);
        let beta = has_biases.then(|| self.weights.vector(&format!("{module}.bias"), width, 0.0));
        self.graph.layer_norm(layer, x, norm_epsilon, gamma, beta)
    }

    /// Dropout after `layer`, if the network has any.
    fn dropout(&mut self, layer: &str, x: ValueId) -> Result<ValueId> {
        if self.sizes.dropout == 0.0 {
            return Ok(x);
        }
        self.graph.dropout(
            &format!("{layer}.dropout"),
            x,
            1.0 - self.sizes.dropout,
            DropoutScaling::InTraining,
        )
    }
}
