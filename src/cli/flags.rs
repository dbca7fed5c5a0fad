//! The flags that stand for config keys. Some take a list with commas, which a sweep runs through.

use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::{Context, Result, ensure};
use clap::ArgAction::Set;
use flextrain::internal::config::{Device, Settings, parse_assignment};
use flextrain::internal::format::{Accumulator, AnyFormat};
use flextrain::internal::quant::Cast;
use flextrain::internal::support::error::usage;
use toml::Value;

/// The usual spelling of a name. One that cannot be read yet may be a format that the settings define.
fn spelling<T: FromStr + ToString>(typed: &str) -> Result<String> {
    Ok(typed.parse::<T>().map_or_else(|_| typed.trim().to_owned(), |read| read.to_string()))
}

/// How numbers are stored.
#[derive(clap::Args)]
#[command(next_help_heading = "Numerics")]
pub struct Numerics {
    /// float32, float16, flex16+5, mxfp4, another that `flextrain formats` lists, or one of your own [default: flex16+5]
    #[arg(long, value_name = "F", value_parser = spelling::<AnyFormat>, value_delimiter = ',', action = Set)]
    format: Vec<String>,

    /// nearest, toward-zero or stochastic [default: nearest]
    #[arg(long, value_name = "MODE", value_delimiter = ',', action = Set)]
    rounding: Vec<String>,

    /// autoflex, dfxp, current-max, delayed or fixed [default: autoflex for flex, none for floats]
    #[arg(long, value_name = "POLICY", value_delimiter = ',', action = Set)]
    scaling: Vec<String>,

    /// Let floats stop at their largest value instead of overflowing [default: only those that a policy scales]
    #[arg(long)]
    saturate: bool,

    /// How a block's scale is chosen. MX: floor, or rceil so that nothing is clipped. NVFP4: four-over-six [default: floor]
    #[arg(long, value_name = "RULE", value_delimiter = ',', action = Set)]
    scale_rule: Vec<String>,

    /// Seeds the weights, the data's order, augmentation and all noise [default: 0]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(i64).range(0..), value_delimiter = ',', action = Set)]
    seed: Vec<i64>,

    /// Any config key, such as optimizer.learning_rate=0.05 or roles.delta.format=float16; may be repeated
    #[arg(long, value_name = "KEY=VALUE", value_parser = parse_assignment)]
    set: Vec<(String, Value)>,
}

/// How a network's products are taken.
#[derive(clap::Args)]
#[command(next_help_heading = "Products")]
pub struct Products {
    /// A framework's recipe: autocast-bf16, autocast-fp16, fp8-delayed, fp8-current, fp8-blockwise, mxfp8 or nvfp4.
    /// Any other setting beats it
    #[arg(long, value_name = "NAME", value_delimiter = ',', action = Set)]
    preset: Vec<String>,

    /// Cast the operands of every convolution and linear layer to this, and leave stored tensors in --format
    #[arg(long, value_name = "F", value_parser = spelling::<Cast>, value_delimiter = ',', action = Set)]
    product_format: Vec<String>,

    #[command(flatten)]
    summing: Summing,
}

#[derive(clap::Args)]
pub struct Summing {
    /// What sums a product: a float, intK, intK-wrap, v100, a100, ada, h100 or core:L:F:P, with /N for chunks of N terms
    /// [default: auto, which is exact for flex and float32 for others]
    #[arg(long, value_name = "A", value_parser = spelling::<Accumulator>, value_delimiter = ',', action = Set)]
    accumulator: Vec<String>,
}

/// What a run computes on.
#[derive(clap::Args)]
#[command(next_help_heading = "Machine")]
pub struct Machine {
    /// The result does not depend on it [default: all cores]
    #[arg(long, value_name = "N")]
    threads: Option<u32>,

    /// cpu (tuned) or candle (the reference, which is slow) [default: cpu]
    #[arg(long, value_name = "ENGINE")]
    engine: Option<String>,

    /// cpu, cuda, cuda:N or simulator; the result does not depend on it. `sweep` and `diagnose` spread their runs over
    /// a list [default: cpu]
    #[arg(long, value_delimiter = ',', action = Set)]
    device: Vec<Device>,

    /// Hold the cpu engine to avx512, avx2, neon or portable; the result does not depend on it [default: the best there is]
    #[arg(long)]
    isa: Option<String>,
}

/// What a network is evaluated on.
#[derive(clap::Args)]
#[command(next_help_heading = "Data")]
pub struct Data {
    /// A data set's folder or archive, a text for a GPT, or `synthetic` for generated data
    /// [default: look in $FLEXTRAIN_DATA, ./data and the cache, and download CIFAR-10 or Tiny Shakespeare if need be]
    #[arg(long, value_name = "PATH")]
    data: Option<PathBuf>,

    /// The class of each of the network's outputs, one to a line, such as ImageNet's LOC_synset_mapping.txt
    #[arg(long, value_name = "FILE")]
    classes: Option<PathBuf>,

    /// Use only so many training images, or windows of text
    #[arg(long, value_name = "N")]
    train_limit: Option<u32>,

    /// Use only so many validation images, or windows of text
    #[arg(long, value_name = "N")]
    eval_limit: Option<u32>,

    /// The split that is scored: validation, test or train [default: validation, else test]
    #[arg(long, value_name = "NAME")]
    eval_split: Option<String>,

    /// WGAN: Inception-v3 weights for FID, as safetensors or .pth [default: the cache, or a download]
    #[arg(long, value_name = "FILE")]
    inception: Option<PathBuf>,

    /// WGAN: measure no distance between images
    #[arg(long)]
    no_fid: bool,
}

/// The size of a step.
#[derive(clap::Args)]
#[command(next_help_heading = "Training")]
pub struct Size {
    /// ResNet: any 9n + 2, such as 20 or 110
    #[arg(long, value_name = "N", value_delimiter = ',', action = Set)]
    depth: Vec<u32>,

    /// Images, or windows of text, in each step
    #[arg(long, value_name = "N", value_delimiter = ',', action = Set)]
    batch_size: Vec<u32>,
}

/// Everything that the training commands share.
#[derive(clap::Args)]
#[command(next_help_heading = "Training")]
pub struct Training {
    /// Passes over the training set. The learning rate's drops move with it only under --scale-schedule
    #[arg(long, value_name = "N")]
    epochs: Option<u32>,

    /// Optimizer steps in all (generator steps for the WGAN); without --epochs, it alone ends the run
    #[arg(long, value_name = "N")]
    max_steps: Option<i64>,

    /// Move the rate's drops, warm-up and cosine in proportion to --epochs or --max-steps
    #[arg(long)]
    scale_schedule: bool,

    /// The learning rate, before any drop; a rate of the biases' own moves in proportion
    #[arg(long, value_name = "X", value_delimiter = ',', action = Set)]
    lr: Vec<f64>,

    /// Go on from another run's weights, state and step: its folder, or one of its checkpoints
    #[arg(long, value_name = "CHECKPOINT")]
    from: Option<PathBuf>,

    /// Keep the checkpoint at the end of these epochs, as checkpoint-EPOCH.safetensors
    #[arg(long, value_name = "EPOCHS", value_delimiter = ',')]
    keep_checkpoints: Vec<u32>,

    /// Evaluate every so many steps instead of at each epoch's end
    #[arg(long, value_name = "STEPS")]
    eval_every: Option<u32>,

    /// Write each step's Γ, κ and Φ to trace.csv for the sites that match, such as 'fc1.*'; may be repeated
    #[arg(long, value_name = "PATTERN", value_delimiter = ',')]
    trace: Vec<String>,

    /// Write every tensor of this step to dump-N.safetensors, as test vectors
    #[arg(long, value_name = "N")]
    dump_step: Option<i64>,
    /// Limit the dump to the layers that match, such as 'stage2.*', and to what their products read; may be repeated
    #[arg(long, value_name = "PATTERN", value_delimiter = ',')]
    dump_layers: Vec<String>,

    /// Write the bits that the exact sums of each product of integers or small floats need to accumulators.csv, which is slow
    #[arg(long)]
    accumulator_bits: bool,

    #[command(flatten)]
    size: Size,
    #[command(flatten)]
    numerics: Numerics,
    #[command(flatten)]
    products: Products,
    #[command(flatten)]
    data: Data,
    #[command(flatten)]
    machine: Machine,
}

impl Training {
    /// Takes out the devices that --device lists, if there are several. One stays, to be checked with the other settings.
    pub fn take_device_list(&mut self) -> Result<Vec<Device>> {
        let listed = self.machine.device.clone();
        let Some(strictest) = Device::strictest_of(&listed)? else { return Ok(Vec::new()) };
        self.machine.device = vec![strictest];
        Ok(listed)
    }
}

/// Flags that can be written down as settings.
pub trait Flags {
    /// Writes all but `--set`.
    fn write(&self, settings: &mut Settings) -> Result<()>;

    /// What `--set` assigns.
    fn assignments(&self) -> &[(String, Value)] {
        &[]
    }
}

/// Refuses a key to which `--set` and its own flag give different values.
fn check_agreement(assigned: &Settings, of_flags: &Settings) -> Result<()> {
    let Some(key) = assigned.first_disagreement(of_flags) else { return Ok(()) };
    Err(usage(format!(
        "`{key}` gets one value from --set and another from its own flag; leave out one of them"
    )))
}

/// The settings of some groups of flags.
pub fn settings(groups: &[&dyn Flags]) -> Result<Settings> {
    let write_flags = |settings: &mut Settings| groups.iter().try_for_each(|group| group.write(settings));
    let [mut settings, mut of_flags] = [Settings::default(), Settings::default()];
    for (key, value) in groups.iter().flat_map(|group| group.assignments()) {
        settings.set(key, value.clone());
    }
    write_flags(&mut of_flags)?;
    check_agreement(&settings, &of_flags)?;
    // The keys of --set stay first, because their order is that of a sweep's axes.
    write_flags(&mut settings)?;
    Ok(settings)
}

/// Adds the setting of a flag that only one model has.
pub fn add(settings: &mut Settings, key: &str, value: impl Into<Value>) -> Result<()> {
    let value = value.into();
    let mut of_flag = Settings::default();
    of_flag.set(key, value.clone());
    check_agreement(settings, &of_flag)?;
    settings.set(key, value);
    Ok(())
}

fn put(settings: &mut Settings, key: &str, value: Option<impl Into<Value>>) {
    if let Some(value) = value {
        settings.set(key, value);
    }
}

/// Sets `key` to the one value, or to the list of several.
fn put_list<T: Into<Value>>(settings: &mut Settings, key: &str, values: impl IntoIterator<Item = T>) {
    let mut values = Vec::from_iter(values.into_iter().map(Into::<Value>::into));
    put(settings, key, if values.len() > 1 { Some(values.into()) } else { values.pop() });
}

fn put_names(settings: &mut Settings, key: &str, values: &[impl ToString]) {
    put_list(settings, key, values.iter().map(ToString::to_string));
}

pub fn path_text(path: &Path) -> Result<&str> {
    path.to_str().with_context(|| format!("{path:?} is not Unicode: rename it, or link to it"))
}

fn put_path(settings: &mut Settings, key: &str, path: Option<&Path>) -> Result<()> {
    put(settings, key, path.map(path_text).transpose()?);
    Ok(())
}

impl Flags for Numerics {
    fn assignments(&self) -> &[(String, Value)] {
        &self.set
    }

    fn write(&self, settings: &mut Settings) -> Result<()> {
        put_names(settings, "format", &self.format);
        put_names(settings, "rounding", &self.rounding);
        put_names(settings, "scaling", &self.scaling);
        put(settings, "saturate", self.saturate.then_some(true));
        put_names(settings, "products.scale_rule", &self.scale_rule);
        put_list(settings, "seed", self.seed.iter().copied());
        Ok(())
    }
}

impl Flags for Products {
    fn write(&self, settings: &mut Settings) -> Result<()> {
        put_names(settings, "preset", &self.preset);
        put_names(settings, "products.format", &self.product_format);
        self.summing.write(settings)
    }
}

impl Flags for Summing {
    fn write(&self, settings: &mut Settings) -> Result<()> {
        put_names(settings, "products.accumulator", &self.accumulator);
        Ok(())
    }
}

impl Flags for Machine {
    fn write(&self, settings: &mut Settings) -> Result<()> {
        put(settings, "threads", self.threads);
        put(settings, "engine", self.engine.as_deref());
        ensure!(self.device.len() < 2, usage(Device::LIST_REFUSAL));
        put_names(settings, "device", &self.device);
        put(settings, "isa", self.isa.as_deref());
        Ok(())
    }
}

impl Flags for Data {
    fn write(&self, settings: &mut Settings) -> Result<()> {
        put_path(settings, "data", self.data.as_deref())?;
        put_path(settings, "classes", self.classes.as_deref())?;
        put(settings, "train_limit", self.train_limit);
        put(settings, "eval_limit", self.eval_limit);
        put(settings, "eval_split", self.eval_split.as_deref());
        put_path(settings, "fid.inception", self.inception.as_deref())?;
        put(settings, "fid.enabled", self.no_fid.then_some(false));
        Ok(())
    }
}

impl Flags for Size {
    fn write(&self, settings: &mut Settings) -> Result<()> {
        put_list(settings, "depth", self.depth.iter().copied());
        put_list(settings, "batch_size", self.batch_size.iter().copied());
        Ok(())
    }
}

impl Flags for Training {
    fn assignments(&self) -> &[(String, Value)] {
        self.numerics.assignments()
    }

    fn write(&self, settings: &mut Settings) -> Result<()> {
        let groups: [&dyn Flags; 5] = [&self.numerics, &self.products, &self.size, &self.data, &self.machine];
        groups.iter().try_for_each(|group| group.write(settings))?;
        put(settings, "epochs", self.epochs);
        put(settings, "max_steps", self.max_steps);
        put(settings, "scale_schedule", self.scale_schedule.then_some(true));
        ensure!(
            self.lr.len() < 2 || !self.lr.contains(&0.0),
            usage(
                "a comma in --lr separates rates, and one of these is 0; write a decimal point, as in 0.05"
            )
        );
        put_list(settings, "optimizer.learning_rate", self.lr.iter().copied());
        put_path(settings, "from", self.from.as_deref())?;
        put(
            settings,
            "keep_checkpoints",
            (!self.keep_checkpoints.is_empty()).then(|| self.keep_checkpoints.clone()),
        );
        put(settings, "eval_every", self.eval_every);
        put(settings, "log.dump_step", self.dump_step);
        put(settings, "log.dump_layers", (!self.dump_layers.is_empty()).then(|| self.dump_layers.clone()));
        put(settings, "log.accumulator_bits", self.accumulator_bits.then_some(true));
        put(settings, "log.trace", (!self.trace.is_empty()).then(|| self.trace.clone()));
        Ok(())
    }
}
