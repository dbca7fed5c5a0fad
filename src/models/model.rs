//! What the rest of flextrain knows of a model.

use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use toml::Table;

use super::input::Input;
use crate::data::View;
use crate::data::text::Vocabulary;
use crate::nn::Graph;

/// No layer may be wider, so that sizes can be multiplied without overflow.
pub const MAX_WIDTH: usize = 1 << 20;

/// A model before it has any settings.
pub struct ModelKind {
    /// The name of its command, and of its recipe among the built-in configs.
    pub name: &'static str,
    /// The text of its recipe.
    pub recipe: &'static str,
    /// The command's line in the help, and the examples below its flags.
    pub about: &'static str,
    pub examples: &'static str,
    /// The top-level keys that `define` reads.
    pub own_keys: &'static [&'static str],
    /// Which of the common settings that not every model takes this one does take.
    pub optional_keys: &'static [&'static str],
    /// The file that holds the network, if the model is not built in.
    pub file: Option<FileArgument>,
    /// How it takes a network that was trained elsewhere, if it does.
    pub pretrained: Option<Pretrained>,
    /// The command's own flags.
    pub flags: &'static [Flag],
    /// Settings, as TOML, that make every step a typical one for `flextrain bench`.
    pub benchmark_settings: &'static str,
    /// Reads and checks the model's settings.
    pub define: fn(Definition) -> Result<Arc<dyn Model>>,
}

/// A file that a model's command takes as its argument. A run's folder keeps a copy of it.
pub struct FileArgument {
    /// The setting that holds its path.
    pub key: &'static str,
    pub help: &'static str,
    /// The copy's name in a run's folder.
    pub kept_as: &'static str,
}

/// How a model takes a network that was trained elsewhere.
pub struct Pretrained {
    /// The setting that names the network. It follows the rules for paths.
    pub key: &'static str,
    /// Whether `flextrain eval` should take this path, which is no run's folder, for such a network.
    pub recognizes: fn(&Path) -> bool,
    /// The name and the text of a recipe that takes the usual one's place when `key` is set.
    pub recipe: Option<(&'static str, &'static str)>,
    /// Settings, as TOML, that `flextrain eval` gives such a network unless the user says otherwise.
    pub evaluation_settings: &'static str,
}

/// A flag that sets a key.
pub struct Flag {
    pub name: &'static str,
    pub key: &'static str,
    /// What the help calls the path that follows it. Without one, the flag sets its key to `true`.
    pub path_name: Option<&'static str>,
    pub help: &'static str,
}

/// What a model is defined from.
pub struct Definition<'a> {
    /// Those under the model's own keys.
    pub settings: Table,
    /// The model fills in any settings whose defaults depend on the network.
    pub input: Option<&'a mut Input>,
    pub batch_size: usize,
    /// Where the model's file is to be read, which may be the copy in a run's folder.
    pub file: Option<&'a Path>,
}

/// A model with its settings.
pub trait Model: Send + Sync {
    /// The settings under its own keys, with defaults filled in.
    fn settings(&self) -> Result<Table>;

    fn objective(&self) -> Objective;

    fn examples(&self) -> Examples;

    /// The number of classes, or of kinds of token, to assume where there is no data to ask.
    fn usual_classes(&self) -> usize;

    /// The networks that its objective needs.
    fn graphs(&self, classes: usize) -> Result<Vec<Graph>>;

    /// What progress lines call it, if that is more than its kind's name.
    fn title(&self) -> Option<String> {
        None
    }

    /// The tokens that its weights were trained on, if they are not to be the text's own characters.
    fn vocabulary(&self) -> Result<Option<Vocabulary>> {
        Ok(None)
    }

    /// The file that it was read from, if it has a [`FileArgument`].
    fn file(&self) -> Option<&dyn ModelFile> {
        None
    }

    /// What identifies a network from elsewhere. This reads its weights, which a resumed run may no longer have.
    fn origin(&self) -> Result<Option<Origin>> {
        Ok(self.file().map(|file| Origin { digest: file.digest(), pinned_name: None }))
    }

    /// Refuses a network from elsewhere that would not train as it did there. A run that has begun goes on.
    fn check_trainable(&self) -> Result<()> {
        Ok(())
    }

    /// What a network from elsewhere is given, and how much of that was assumed.
    fn input_summary(&self) -> Option<String> {
        None
    }
}

/// Where a network and its first weights came from.
#[derive(Clone, Debug, PartialEq)]
pub struct Origin {
    /// Follows their content, and not where or in what form they are kept.
    pub digest: String,
    /// For a name on the hub, the value of [`Pretrained::key`] that names this very commit.
    pub pinned_name: Option<String>,
}

/// A network that was made elsewhere.
pub trait ModelFile {
    /// Tells this network and its weights from any other.
    fn digest(&self) -> String;

    /// The contents of a copy that needs no other file.
    fn to_bytes(&self) -> Vec<u8>;

    /// The class of each output, or nothing if its makers do not list them.
    fn classes(&self) -> Vec<String>;

    /// What to tell the user before training it on so many classes. Each line begins with `note:`.
    fn training_remarks(&self, classes: usize) -> Result<Vec<String>>;
}

/// What a model is shown.
#[derive(Clone, Copy)]
pub enum Examples {
    Images(View),
    /// Windows of so many tokens.
    Text {
        context: usize,
    },
}

impl Examples {
    /// What messages call several of them.
    pub fn plural(self) -> &'static str {
        match self {
            Self::Images(_) => "images",
            Self::Text { .. } => "windows",
        }
    }
}

/// How a language model writes its sample at each evaluation.
#[derive(Clone, Copy)]
pub struct Sampling {
    pub tokens: usize,
    pub temperature: f64,
}

/// What a model learns, which decides its batches, its loss and its metrics.
#[derive(Clone, Copy)]
pub enum Objective {
    /// One network gives each image's logits.
    Classify {
        /// The share of the training set from which batch norm's statistics are estimated before an
        /// evaluation, if the network keeps no running ones.
        calibration_share: f64,
    },
    /// A generator and then a critic are trained against each other.
    Generate(Adversarial),
    /// One network gives, at each place in a window, the logits of the next token.
    PredictTokens(Sampling),
}

impl Objective {
    /// For a classifier that has no reason to choose another share.
    pub const CLASSIFY: Self = Self::Classify { calibration_share: 0.2 };

    pub fn is_adversarial(self) -> bool {
        matches!(self, Self::Generate(_))
    }
}

/// How a Wasserstein GAN's two networks take turns.
#[derive(Clone, Copy)]
pub struct Adversarial {
    /// The critic's parameters are clipped to ± this.
    pub clip: f32,
    /// Critic steps before a generator step: usually `critic_steps`, but `long_critic_steps` for the
    /// first `long_first` generator steps and after every `long_every` of them.
    pub critic_steps: u64,
    pub long_critic_steps: u64,
    pub long_first: u64,
    pub long_every: u64,
}

impl Adversarial {
    /// The critic steps that come between `made` generator steps and the next one.
    pub fn critic_steps_after(&self, made: u64) -> u64 {
        let is_long = made < self.long_first || (self.long_every > 0 && made.is_multiple_of(self.long_every));
        if is_long { self.long_critic_steps } else { self.critic_steps }
    }
}
