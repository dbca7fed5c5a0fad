//! GPT-2's `config.json`. A key that is left out has the value that the transformers package gives it.

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;

/// The classes of the transformers package whose weights make a GPT-2 language model.
const ARCHITECTURES: [&str; 3] = ["GPT2LMHeadModel", "GPT2Model", "GPT2DoubleHeadsModel"];
const TANH_GELUS: [&str; 5] =
    ["gelu_new", "gelu_pytorch_tanh", "gelu_python_tanh", "gelu_fast", "gelu_accurate"];
const EXACT_GELUS: [&str; 2] = ["gelu", "gelu_python"];
/// The switches that change what is computed, each with the only value that flextrain computes.
const SWITCHES: [(&str, bool); 3] = [
    ("scale_attn_weights", true),
    ("scale_attn_by_inverse_layer_idx", false),
    ("add_cross_attention", false),
];
/// Far beyond any real model, and small enough that products of sizes cannot overflow.
const MAX_SIZE: u64 = 1 << 22;
/// GPT-2's MLP is this many times as wide as the model, unless `n_inner` says otherwise.
const MLP_EXPANSION: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Gpt2Sizes {
    pub blocks: usize,
    pub heads: usize,
    pub width: usize,
    /// The width inside the MLP.
    pub hidden: usize,
    pub positions: usize,
    /// The rows of the token embedding.
    pub vocabulary: usize,
    pub norm_epsilon: f64,
    pub uses_tanh_gelu: bool,
    /// Whether the logits come from `lm_head.weight`, and not from the token embedding.
    pub has_own_head: bool,
}

impl Gpt2Sizes {
    pub(super) fn of_config(config: &Value) -> Result<Self> {
        check_architecture(config)?;
        check_options(config)?;
        let width = size(config, &["hidden_size", "n_embd"], 768)?;
        let heads = size(config, &["num_attention_heads", "n_head"], 12)?;
        ensure!(width.is_multiple_of(heads), "`n_embd` is {width}, which {heads} heads cannot share");
        let norm_epsilon = match &config["layer_norm_epsilon"] {
            Value::Null => 1e-5,
            given => (given.as_f64().filter(|epsilon| *epsilon > 0.0))
                .with_context(|| format!("`layer_norm_epsilon` is {given}, but must be a number above 0"))?,
        };
        Ok(Self {
            blocks: size(config, &["num_hidden_layers", "n_layer"], 12)?,
            heads,
            width,
            hidden: size(config, &["n_inner"], MLP_EXPANSION * width)?,
            positions: size(config, &["max_position_embeddings", "n_positions"], 1024)?,
            vocabulary: size(config, &["vocab_size"], 50257)?,
            norm_epsilon,
            uses_tanh_gelu: uses_tanh_gelu(config)?,
            has_own_head: config["tie_word_embeddings"] == false,
        })
    }
}

fn check_architecture(config: &Value) -> Result<()> {
    let model_type = config["model_type"].as_str();
    let classes: Vec<&str> =
        config["architectures"].as_array().into_iter().flatten().filter_map(Value::as_str).collect();
    let has_known_class = classes.iter().any(|class| ARCHITECTURES.contains(class));
    let found = match model_type {
        Some("gpt2") | None if has_known_class => return Ok(()),
        Some("gpt2") if classes.is_empty() => return Ok(()),
        Some(name) if classes.is_empty() => format!("its architecture is `{name}`"),
        Some(name) => format!("its architecture is `{name}` ({})", classes.join(", ")),
        None if classes.is_empty() => "it has no `model_type`".into(),
        None => format!("its architecture is {}", classes.join(", ")),
    };
    bail!("{found}, and flextrain reads only GPT-2 language models, such as openai-community/gpt2")
}

fn check_options(config: &Value) -> Result<()> {
    for (key, computed) in SWITCHES {
        let given = &config[key];
        ensure!(
            given.is_null() || *given == computed,
            "`{key}` is {given}, and flextrain computes GPT-2 only with {computed}"
        );
    }
    for key in ["pruned_heads", "quantization_config"] {
        let is_unused = config[key].as_object().is_none_or(|entries| entries.is_empty());
        ensure!(
            is_unused,
            "it has `{key}`, which flextrain does not compute; give the model that this one was made from"
        );
    }
    Ok(())
}

fn uses_tanh_gelu(config: &Value) -> Result<bool> {
    match &config["activation_function"] {
        Value::Null => Ok(true),
        name if TANH_GELUS.iter().any(|gelu| name == gelu) => Ok(true),
        name if EXACT_GELUS.iter().any(|gelu| name == gelu) => Ok(false),
        name => bail!(
            "`activation_function` is {name}, and flextrain computes GPT-2 only with `gelu_new` or `gelu`"
        ),
    }
}

/// The value of the first of `keys` that is set. They are spellings of one size.
fn size(config: &Value, keys: &[&str], default: usize) -> Result<usize> {
    let Some(&key) = keys.iter().find(|&&key| !config[key].is_null()) else { return Ok(default) };
    let given = &config[key];
    let size = given.as_u64().filter(|size| (1..=MAX_SIZE).contains(size));
    Ok(size.with_context(|| format!("`{key}` is {given}, but must be a whole number from 1 to {MAX_SIZE}"))?
        as usize)
}
