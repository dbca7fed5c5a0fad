//! The kernels of a transformer and of its optimizer.

use anyhow::Result;

use super::case::Case;
use super::digest::Digest;
use super::kernels::{OPERANDS, digest_output, operand};
use crate::engine::{Attention, Elementwise, Engine, Epilogue, Heads, LayerNorm, Measure, Op, WeightedSum};
use crate::quant::StoreRequest;

struct AttentionSize {
    windows: usize,
    tokens: usize,
    heads: usize,
    width: usize,
}

/// A short window and a long one, which have different blocks. Neither fills whole blocks, words or vectors.
const ATTENTION_SIZES: [AttentionSize; 2] = [
    AttentionSize { windows: 2, tokens: 45, heads: 2, width: 19 },
    AttentionSize { windows: 1, tokens: 131, heads: 1, width: 8 },
];

/// Enough tokens for two tasks, and channels that leave each instruction set a different remainder.
const NORM_SHAPE: [usize; 4] = [2, 1, 70, 123];

/// Every kernel of attention. The results stay in float32, so that no bit is rounded away.
fn attend(store: StoreRequest, engine: &dyn Engine, digest: &mut Digest) -> Result<()> {
    for AttentionSize { windows, tokens, heads: count, width } in ATTENTION_SIZES {
        let channels = count * width;
        let tensor = &operand(engine, "input", [windows, 1, tokens, 2 * channels], store)?;
        let weights = &operand(engine, "weights", [windows, count, tokens, tokens], store)?;
        let delta = &operand(engine, "delta", [windows, count, tokens, tokens], store)?;
        let queries = Heads { tensor, first_channel: 0, count, width };
        let keys = Heads { first_channel: channels, ..queries };
        let sum =
            WeightedSum { weights, is_transposed: false, values: keys, factor: 0.3, first_output_channel: 0 };
        let transposed =
            WeightedSum { is_transposed: true, values: queries, first_output_channel: channels, ..sum };
        for kernel in [
            Attention::Scores { queries, keys, factor: 0.3 },
            Attention::WeightedSums { sums: &[sum, transposed], channels: 2 * channels + 1 },
            Attention::Softmax { scores: weights },
            Attention::SoftmaxBackward { probabilities: weights, delta },
        ] {
            digest_output(engine, engine.run(Op::Attention(kernel), &Epilogue::default())?, digest)?;
        }
    }
    Ok(())
}

fn normalize(store: StoreRequest, engine: &dyn Engine, digest: &mut Digest) -> Result<()> {
    let [.., channels] = NORM_SHAPE;
    let x = &operand(engine, "input", NORM_SHAPE, store)?;
    let delta = &operand(engine, "delta", NORM_SHAPE, store)?;
    let gain = &operand(engine, "gain", [1, 1, 1, channels], store)?;
    let offset = &operand(engine, "offset", [1, 1, 1, channels], store)?;
    let norm = LayerNorm { x, gain, offset: Some(offset), epsilon: 1e-5 };
    digest_output(engine, engine.run(Op::LayerNorm(norm), &Epilogue::default())?, digest)?;
    let with_shortcut = Epilogue { add: Some(delta), ..Epilogue::default() };
    digest_output(engine, engine.run(Op::LayerNormGradient { norm, delta }, &with_shortcut)?, digest)?;
    for gradient in engine.run_exact(Op::LayerNormParameterGradients { norm, delta })?.tensors {
        engine.read_tensor(&gradient)?.values().into_iter().for_each(|sum| digest.number(sum.into()));
    }
    Ok(())
}

/// The norm that clipping takes, and Adam's step from either form of its second moment.
fn update(store: StoreRequest, engine: &dyn Engine, digest: &mut Digest) -> Result<()> {
    let weight = &operand(engine, "weight", NORM_SHAPE, store)?;
    let gradient = &operand(engine, "gradient", NORM_SHAPE, store)?;
    let squares = engine.run_exact(Op::Measure(Measure::SumOfSquares(gradient)))?.take_measured()?;
    digest.number(engine.read_one(squares)?.floats()?[0]);
    let plain = Epilogue::default();
    for (state, is_root) in [(None, true), (Some(weight), false)] {
        let root = Elementwise::RootMeanSquare { state, decay: 0.99, gradient, factor: 0.7 };
        let second_moment = &engine.run(Op::Elementwise(root), &plain)?.tensor()?;
        let step = Elementwise::AdamStep {
            weight,
            weight_factor: 0.999,
            first_moment: gradient,
            factor: -0.01,
            second_moment,
            is_root,
            root_factor: 1.3,
            epsilon: 1e-8,
        };
        digest.tensor(&engine.read_tensor(second_moment)?.to_candle()?, second_moment.shift)?;
        digest_output(engine, engine.run(Op::Elementwise(step), &plain)?, digest)?;
    }
    Ok(())
}

pub fn cases() -> Vec<Case> {
    let cases = OPERANDS.into_iter().flat_map(|(name, format, shift)| {
        let store = StoreRequest::nearest(format, shift);
        [
            Case::new(format!("attention in {name}"), move |engine, digest| attend(store, engine, digest)),
            Case::new(format!("layer norm and Adam in {name}"), move |engine, digest| {
                normalize(store, engine, digest)?;
                update(store, engine, digest)
            }),
        ]
    });
    cases.collect()
}
