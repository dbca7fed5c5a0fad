//! A GPT: nanoGPT's small one, which starts from random weights, or a pretrained GPT-2.

mod graph;
mod settings;
mod weights;

use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};
use toml::Table;

use super::model::{Definition, Examples, Flag, Model, ModelKind, Objective, Origin, Pretrained, Sampling};
use crate::data::text::Vocabulary;
use crate::nn::Graph;
use crate::pretrained::is_saved_model;
use settings::{Settings, Sizes};
use weights::{Gpt2Source, Weights};

pub const KIND: ModelKind = ModelKind {
    name: "gpt",
    recipe: include_str!("../../../configs/gpt.toml"),
    about: "Train a GPT on a text, or fine-tune GPT-2",
    examples: "\
Examples:
  flextrain gpt --format flex16+5                          nanoGPT's small recipe on Tiny Shakespeare
  flextrain gpt --data input.txt --set gpt.context=128
  flextrain gpt --data synthetic --max-steps 100           a short run that needs no data
  flextrain gpt --weights openai-community/gpt2 --data input.txt",
    own_keys: &["gpt"],
    optional_keys: &[],
    file: None,
    pretrained: Some(Pretrained {
        key: "gpt.weights",
        recognizes,
        recipe: Some(("gpt-finetune", include_str!("../../../configs/gpt-finetune.toml"))),
        evaluation_settings: "",
    }),
    flags: &[Flag {
        name: "weights",
        key: "gpt.weights",
        path_name: Some("GPT2"),
        help: "Start from a GPT-2's weights and tokenizer: a Hugging Face folder, or a name on the hub",
    }],
    benchmark_settings: "",
    define,
};

/// The kinds of character in Tiny Shakespeare.
const USUAL_VOCABULARY: usize = 65;

/// A Hugging Face folder, or what may be a name on the hub: `NAME` or `OWNER/NAME`, where no such folder is.
fn recognizes(path: &Path) -> bool {
    let first_part = path.iter().next().map(Path::new);
    let may_be_a_name =
        path.is_relative() && path.iter().count() <= 2 && !first_part.is_some_and(Path::exists);
    is_saved_model(path) || may_be_a_name
}

#[derive(Serialize, Deserialize)]
struct OwnKeys {
    gpt: Settings,
}

struct Gpt {
    settings: Settings,
    sizes: Sizes,
    source: Option<Arc<Gpt2Source>>,
}

fn define(definition: Definition) -> Result<Arc<dyn Model>> {
    let OwnKeys { gpt: mut settings } = definition.settings.try_into()?;
    let source = settings.weights.as_deref().map(|name| Arc::new(Gpt2Source::new(name)));
    // A run's own settings have every size, so it can go on when the weights are gone.
    if let Some(source) = source.as_ref().filter(|_| settings.lacks_a_size()) {
        settings.take_sizes_of(&source.open()?.sizes)?;
    }
    let sizes = settings.check()?;
    Ok(Arc::new(Gpt { settings, sizes, source }))
}

impl Model for Gpt {
    fn settings(&self) -> Result<Table> {
        Ok(Table::try_from(OwnKeys { gpt: self.settings.clone() })?)
    }

    fn objective(&self) -> Objective {
        Objective::PredictTokens(Sampling {
            tokens: self.settings.sample_tokens,
            temperature: self.settings.sample_temperature,
        })
    }

    fn examples(&self) -> Examples {
        Examples::Text { context: self.sizes.context }
    }

    fn usual_classes(&self) -> usize {
        self.settings.vocabulary.unwrap_or(USUAL_VOCABULARY)
    }

    fn graphs(&self, kinds_of_token: usize) -> Result<Vec<Graph>> {
        let vocabulary = self.settings.vocabulary.unwrap_or(kinds_of_token);
        ensure!(
            kinds_of_token <= vocabulary,
            "there are {kinds_of_token} kinds of token, and `gpt.vocabulary` has room for only {vocabulary}"
        );
        let weights = match &self.source {
            Some(source) => Weights::Gpt2(source.clone()),
            None => Weights::Random { deviation: self.settings.weight_deviation.unwrap_or(0.0) as f32 },
        };
        Ok(vec![graph::build(&self.sizes, vocabulary, &weights)?])
    }

    fn title(&self) -> Option<String> {
        let name = self.settings.weights.as_deref()?;
        Some(Path::new(name).file_name()?.to_string_lossy().into())
    }

    fn vocabulary(&self) -> Result<Option<Vocabulary>> {
        let Some(source) = &self.source else { return Ok(None) };
        let gpt2 = source.open()?;
        // Settings that had every size were not compared with the weights when the model was defined.
        self.settings.clone().take_sizes_of(&gpt2.sizes)?;
        ensure!(
            self.sizes.has_own_head == gpt2.sizes.has_own_head,
            "`gpt.own_head` must be {}, as in the pretrained network",
            gpt2.sizes.has_own_head
        );
        gpt2.vocabulary().map(Some)
    }

    fn origin(&self) -> Result<Option<Origin>> {
        let Some(source) = &self.source else { return Ok(None) };
        let gpt2 = source.open()?;
        Ok(Some(Origin { digest: gpt2.digest()?, pinned_name: gpt2.pinned_name() }))
    }
}
