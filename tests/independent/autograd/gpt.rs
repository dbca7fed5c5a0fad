//! The GPT, with biases and a head that shares the token embedding.

use candle_core::{D, DType, Module, Result, Tensor};
use candle_nn::{Embedding, Linear};

use super::Parameters;
use super::layers::Bias;
use crate::dump::Dump;

const BLOCKS: usize = 2;
const HEADS: usize = 3;
const EPSILON: f32 = 1e-5;

/// A dump has no tokens. Each is the one whose embedding is nearest to what was stored, less the position's.
fn tokens(dump: &Dump) -> Result<Tensor> {
    let stored = dump.tensor("embedding.output")?.squeeze(2)?.transpose(1, 2)?;
    let embedded = stored.broadcast_sub(&dump.tensor("embedding.positions.before")?)?;
    let differences = embedded.unsqueeze(2)?.broadcast_sub(&dump.tensor("embedding.tokens.before")?)?;
    differences.sqr()?.sum(D::Minus1)?.argmin(D::Minus1)
}

fn causal_attention(qkv: &Tensor) -> Result<Tensor> {
    let (windows, length, _) = qkv.dims3()?;
    let by_head = qkv.reshape((windows, length, 3, HEADS, ()))?.permute((2, 0, 3, 1, 4))?;
    let queries = by_head.get(0)?.contiguous()?;
    let keys = by_head.get(1)?.contiguous()?;
    let values = by_head.get(2)?.contiguous()?;

    let scores = (queries.matmul(&keys.t()?)? / (keys.dim(3)? as f64).sqrt())?;
    // The logarithm is 0 for a key that the query may see, and −∞ for a later one.
    let mask = Tensor::tril2(length, DType::F64, qkv.device())?.log()?;
    let probabilities = candle_nn::ops::softmax(&scores.broadcast_add(&mask)?, D::Minus1)?;
    probabilities.matmul(&values)?.transpose(1, 2)?.flatten_from(2)
}

fn gpt(net: &Parameters, tokens: &Tensor, gelu: fn(&Tensor) -> Result<Tensor>) -> Result<Tensor> {
    let table = net.get("embedding", "tokens")?;
    let embedded = Embedding::new(table.clone(), table.dim(1)?).forward(tokens)?;
    let mut x = embedded.broadcast_add(&net.get("embedding", "positions")?)?;
    for block in 1..=BLOCKS {
        let norm = |layer, x: &Tensor| net.layer_norm(&format!("block{block}.{layer}"), x, EPSILON);
        let linear = |layer, x: &Tensor| net.linear(&format!("block{block}.{layer}"), x, Bias::With);
        let attended = causal_attention(&linear("attention.qkv", &norm("norm1", &x)?)?)?;
        x = (x + linear("attention.projection", &attended)?)?;
        let hidden = gelu(&linear("mlp.up", &norm("norm2", &x)?)?)?;
        x = (x + linear("mlp.down", &hidden)?)?;
    }
    Linear::new(table, None).forward(&net.layer_norm("head.norm", &x, EPSILON)?)?.flatten_to(1)
}

/// Large weights keep attention from being uniform, and a high rate moves the biases and norms.
fn check(gelu_name: &str, gelu: fn(&Tensor) -> Result<Tensor>) -> Result<()> {
    let line = format!(
        "gpt --format float32 --batch-size 3 --eval-limit 3 --lr 0.05 --set optimizer.warmup_steps=0 \
         --set gpt.blocks={BLOCKS} --set gpt.heads={HEADS} --set gpt.width=21 --set gpt.context=19 \
         --set gpt.biases=true --set gpt.gelu={gelu_name} --set gpt.weight_deviation=0.3 --set gpt.sample_tokens=1"
    );
    let dump = Dump::of_step(&line, 3);
    let net = Parameters::new(&dump, "", ".before");
    net.check_cross_entropy(&gpt(&net, &tokens(&dump)?, gelu)?)
}

#[test]
fn the_gpts_gradients_are_autograds_with_either_gelu() -> Result<()> {
    check("erf", Tensor::gelu_erf)?;
    check("tanh", Tensor::gelu)
}
