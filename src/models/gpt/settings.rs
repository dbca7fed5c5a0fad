//! The `[gpt]` table.

use std::fmt::Debug;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use crate::models::model::MAX_WIDTH;
use crate::pretrained::Gpt2Sizes;
use crate::support::ranges::{not_negative, positive, within};

/// The MLP is this many times as wide as the residual stream, unless `hidden` says otherwise.
const USUAL_MLP_FACTOR: usize = 4;
const MAX_BLOCKS: usize = 10_000;
const MAX_CONTEXT: usize = 1 << 15;
/// Tokens reach the network as float32, which holds whole numbers up to this.
const MAX_VOCABULARY: usize = 1 << 24;
const MAX_SAMPLE_TOKENS: usize = 1_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Gelu {
    Erf,
    Tanh,
}

/// The sizes are optional because a pretrained network brings its own.
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    /// A GPT-2's folder, or its name on the hub.
    pub weights: Option<String>,
    blocks: Option<usize>,
    heads: Option<usize>,
    width: Option<usize>,
    /// The width of the MLP.
    hidden: Option<usize>,
    /// The tokens in a window.
    context: Option<usize>,
    /// The size of the table of positions, if that is more than `context`.
    positions: Option<usize>,
    /// The size of the table of tokens, if that is more than the text needs.
    pub vocabulary: Option<usize>,
    biases: Option<bool>,
    /// Whether the head has weights of its own. Unset, it shares the table of tokens.
    own_head: Option<bool>,
    gelu: Option<Gelu>,
    norm_epsilon: Option<f64>,
    /// The share of values that are dropped.
    dropout: f64,
    /// Of random weights.
    pub weight_deviation: Option<f64>,
    pub sample_tokens: usize,
    pub sample_temperature: f64,
}

/// All that the graph depends on, but for the vocabulary.
pub struct Sizes {
    pub blocks: usize,
    pub heads: usize,
    pub width: usize,
    pub hidden: usize,
    pub context: usize,
    pub positions: usize,
    pub has_biases: bool,
    pub has_own_head: bool,
    pub gelu: Gelu,
    pub norm_epsilon: f32,
    pub dropout: f32,
}

/// Gives `setting` the pretrained network's value, and refuses any other.
fn adopt<T: PartialEq + Debug + Copy>(key: &str, setting: &mut Option<T>, pretrained: T) -> Result<()> {
    let value = *setting.get_or_insert(pretrained);
    ensure!(
        value == pretrained,
        "`gpt.{key}` is {value:?}, but the pretrained network's is {pretrained:?}; leave it out"
    );
    Ok(())
}

fn required<T>(key: &str, setting: Option<T>) -> Result<T> {
    setting.with_context(|| format!("`gpt.{key}` is missing"))
}

impl Settings {
    pub fn lacks_a_size(&self) -> bool {
        let counts =
            [self.blocks, self.heads, self.width, self.hidden, self.context, self.positions, self.vocabulary];
        counts.contains(&None) || self.biases.is_none() || self.gelu.is_none() || self.norm_epsilon.is_none()
    }

    pub fn take_sizes_of(&mut self, gpt2: &Gpt2Sizes) -> Result<()> {
        adopt("blocks", &mut self.blocks, gpt2.blocks)?;
        adopt("heads", &mut self.heads, gpt2.heads)?;
        adopt("width", &mut self.width, gpt2.width)?;
        adopt("hidden", &mut self.hidden, gpt2.hidden)?;
        adopt("positions", &mut self.positions, gpt2.positions)?;
        adopt("vocabulary", &mut self.vocabulary, gpt2.vocabulary)?;
        adopt("biases", &mut self.biases, true)?;
        adopt("gelu", &mut self.gelu, if gpt2.uses_tanh_gelu { Gelu::Tanh } else { Gelu::Erf })?;
        adopt("norm_epsilon", &mut self.norm_epsilon, gpt2.norm_epsilon)?;
        if gpt2.has_own_head {
            adopt("own_head", &mut self.own_head, true)?;
        }
        self.context.get_or_insert(gpt2.positions);
        Ok(())
    }

    pub fn check(&self) -> Result<Sizes> {
        let blocks = required("blocks", self.blocks)?;
        within("gpt.blocks", blocks, 1, MAX_BLOCKS)?;
        let width = required("width", self.width)?;
        within("gpt.width", width, 1, MAX_WIDTH)?;
        let heads = required("heads", self.heads)?;
        within("gpt.heads", heads, 1, MAX_WIDTH)?;
        ensure!(
            width.is_multiple_of(heads),
            "`gpt.width` is {width}, but must be a multiple of the {heads} of `gpt.heads`"
        );
        let hidden = self.hidden.unwrap_or(USUAL_MLP_FACTOR * width);
        within("gpt.hidden", hidden, 1, USUAL_MLP_FACTOR * MAX_WIDTH)?;

        let context = required("context", self.context)?;
        self.positions.map_or(Ok(()), |positions| within("gpt.positions", positions, 1, MAX_CONTEXT))?;
        within("gpt.context", context, 1, self.positions.unwrap_or(MAX_CONTEXT))?;
        self.vocabulary
            .map_or(Ok(()), |vocabulary| within("gpt.vocabulary", vocabulary, 1, MAX_VOCABULARY))?;

        let norm_epsilon = required("norm_epsilon", self.norm_epsilon)?;
        positive("gpt.norm_epsilon", norm_epsilon)?;
        ensure!(
            (0.0..1.0).contains(&self.dropout),
            "`gpt.dropout` is {}, but must be at least 0 and below 1",
            self.dropout
        );
        not_negative("gpt.weight_deviation", self.weight_deviation.unwrap_or(0.0))?;
        within("gpt.sample_tokens", self.sample_tokens, 0, MAX_SAMPLE_TOKENS)?;
        positive("gpt.sample_temperature", self.sample_temperature)?;
        Ok(Sizes {
            blocks,
            heads,
            width,
            hidden,
            context,
            positions: self.positions.unwrap_or(context),
            has_biases: required("biases", self.biases)?,
            has_own_head: self.own_head.unwrap_or(false),
            gelu: required("gelu", self.gelu)?,
            norm_epsilon: norm_epsilon as f32,
            dropout: self.dropout as f32,
        })
    }
}
