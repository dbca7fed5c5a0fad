//! Targets for a checkpoint's metadata.
//!
//! An input's first byte picks one of a few tiny runs, and the rest changes the metadata of that run's
//! checkpoint. The file then gets a correct checksum, is loaded, and is trained on for one step.

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::hint::black_box;
use std::sync::LazyLock;

use anyhow::{Context, Result, ensure};
use safetensors::SafeTensors;
use serde_json::{Value, json};

use super::{must_name, parts};
use crate::config::{Config, Settings};
use crate::data::{Batch, View};
use crate::nn::{Pass, Shape};
use crate::train::checkpoint::{self, Checkpoint, METADATA};
use crate::train::site_columns::tally_cells;
use crate::train::tasks::{self, Counters, TaskBatch};
use crate::train::{engine, on_threads};

const MODEL: &str = "model = 'mlp'\nmlp.hidden = 1\nbatch_size = 1\nthreads = 1\ndata = 'synthetic'";
const CLASSES: usize = 2;
/// Between them, the runs have each kind of state that a checkpoint holds.
const NUMERICS: [&str; 4] = [
    "format = 'flex16+5'\noptimizer.momentum = 0.9",
    "format = 'flex8+5'\nscaling = 'dfxp'\nrounding = 'stochastic'\noptimizer.method = 'adamw'",
    "format = 'float16'\nmaster_weights = true\nloss_scaling = { mode = 'dynamic', scale = 1.0 }",
    "format = 'float8_e4m3fn'\nscaling = 'delayed'",
];

/// What an edit may put in place of a value, as JSON. Most lie at the edge of some type or range.
const WILD_VALUES: &str = r#"[
    0, 1, -1, 63, -64, 127, -127, 1024, -1024, 32768, 65536, 2147483647, -2147483648, 4294967295,
    4611686018427387904, 9223372036854775807, 18446744073709551615, 0.5, 5e-324, 1.7e308, -1.7e308,
    null, [], {}, "", "float32", "float16", "bfloat16", "flex4+1", "flex16+5", "flex24+7", "e2m1",
    "norm", "weight", "delta", "fc1", "fc1.weight"
]"#;

/// A run, and its checkpoint after one step.
pub struct Run {
    config: Config,
    file: Vec<u8>,
    pub metadata: HashMap<String, String>,
}

pub static RUNS: LazyLock<[Run; 4]> =
    LazyLock::new(|| NUMERICS.map(|numerics| Run::new(numerics).expect("a built-in run trains")));

fn batch() -> TaskBatch {
    let pixels = (0..Shape::image(View::Plain.side()).values()).map(|position| position as u8).collect();
    TaskBatch::Images(Batch { pixels, labels: vec![1], len: 1, unreadable: Vec::new() })
}

impl Run {
    fn new(numerics: &str) -> Result<Self> {
        let config = Settings::parse(&format!("{MODEL}\n{numerics}"))?.resolve()?;
        let folder = tempfile::tempdir()?;
        on_threads(&config, || {
            let engine = engine(&config)?;
            let (mut task, sites) = tasks::build(&config, &*engine, CLASSES)?;
            let mut counters = Counters::default();
            counters.begin_batch(u64::MAX);
            task.train(&Pass::new(&*engine, &sites), &mut counters, &batch())?;
            let state = serde_json::from_value(json!({
                "data_fingerprint": "",
                "judge": "",
                "engine": "cpu",
                "classes": CLASSES,
                "counters": counters,
                "logs": { "train.csv": { "bytes": 0, "crc32": 0 } },
                "sites": sites.save(),
            }))?;
            checkpoint::save(
                folder.path(),
                &config,
                &state,
                checkpoint::learnt_tensors(&*engine, &task.networks())?,
            )
        })?;
        let file = fs::read(folder.path().join(checkpoint::FILE))?;
        let metadata = SafeTensors::read_metadata(&file)?.1.metadata().clone().context("no metadata")?;
        Ok(Self { config, file, metadata })
    }

    /// The run that an input's first byte picks, and the rest of the input.
    fn picked_by(input: &[u8]) -> Result<(&'static Self, &[u8])> {
        let (&first, rest) = input.split_first().context("the input is empty")?;
        Ok((&RUNS[usize::from(first) % RUNS.len()], rest))
    }

    /// Loads the run's checkpoint with other metadata, under a checksum that matches it.
    fn load_with(&self, mut metadata: HashMap<String, String>) -> Result<Checkpoint> {
        let tensors = SafeTensors::deserialize(&self.file)?.tensors();
        let checksum = checkpoint::checksum(&metadata, tensors.iter().map(|(name, view)| (name, view)));
        metadata.insert("checksum".into(), checksum);
        let folder = tempfile::tempdir()?;
        fs::write(folder.path().join(checkpoint::FILE), safetensors::serialize(tensors, Some(metadata))?)?;
        must_name(folder.path(), Checkpoint::load(folder.path()))
    }

    /// Does what `--resume` does with a checkpoint that has this metadata, up to the end of one step.
    pub fn resume_with(&self, metadata: HashMap<String, String>) -> Result<()> {
        let config = &self.config;
        let mut checkpoint = self.load_with(metadata)?;
        ensure!(config.conflicts(&checkpoint.config)?.is_empty(), "the settings differ");
        on_threads(config, || {
            let engine = engine(config)?;
            let (mut task, sites) = tasks::build(config, &*engine, CLASSES)?;
            checkpoint.restore(task.networks(), &*engine)?;
            sites.restore(checkpoint.state.sites);
            let mut counters = checkpoint.state.counters;
            black_box(counters.epoch + 1);
            counters.begin_batch(u64::MAX);
            task.train(&Pass::new(&*engine, &sites), &mut counters, &batch())?;
            black_box(sites.collect(|site| tally_cells(&site.state.tally, site.choice.format)));
            Ok(())
        })
    }
}

pub fn text_seeds() -> Result<Vec<Vec<u8>>> {
    let seed = |(run, number): (&Run, u8)| {
        let texts = METADATA.map(|key| run.metadata[key].as_bytes());
        [vec![number], parts::join(&texts)].concat()
    };
    Ok(RUNS.iter().zip(0..).map(seed).collect())
}

/// The input's parts replace the texts of the config, the state and the tensors' readings.
pub fn parse_text(input: &[u8]) -> Result<()> {
    let (run, texts) = Run::picked_by(input)?;
    let mut metadata = run.metadata.clone();
    for (key, text) in METADATA.into_iter().zip(parts::split(texts)) {
        metadata.insert(key.into(), str::from_utf8(text)?.into());
    }
    run.resume_with(metadata)
}

/// Each seed has one edit, whose mask spares every value.
pub fn edit_seeds() -> Result<Vec<Vec<u8>>> {
    Ok((0..RUNS.len() as u8).map(|run| vec![run, 0, 0, u8::MAX]).collect())
}

/// Every three bytes are an edit: a key in the JSON, a wild value for it, and a mask of the key's uses
/// to spare. Mutations of the text seldom get that far, because most of them break its syntax.
pub fn parse_edits(input: &[u8]) -> Result<()> {
    let (run, edits) = Run::picked_by(input)?;
    let wild_values: Vec<Value> = serde_json::from_str(WILD_VALUES)?;
    let mut state: Value = serde_json::from_str(&run.metadata["state"])?;
    let mut readings: Value = serde_json::from_str(&run.metadata["tensors"])?;
    let mut leaves = BTreeMap::new();
    group_leaves("state", &mut state, &mut leaves);
    group_leaves("tensors", &mut readings, &mut leaves);
    let mut groups: Vec<_> = leaves.into_values().collect();
    for &[key, choice, mask] in edits.as_chunks().0 {
        let group = usize::from(key) % groups.len();
        let wild_value = &wild_values[usize::from(choice) % wild_values.len()];
        for (number, leaf) in groups[group].iter_mut().enumerate() {
            if mask & (1 << (number % 8)) == 0 {
                **leaf = wild_value.clone();
            }
        }
    }
    let mut metadata = run.metadata.clone();
    metadata.insert("state".into(), state.to_string());
    metadata.insert("tensors".into(), readings.to_string());
    run.resume_with(metadata)
}

/// Files each number, string and null in `value` under the nearest key above it.
fn group_leaves<'a>(key: &'a str, value: &'a mut Value, groups: &mut BTreeMap<&'a str, Vec<&'a mut Value>>) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(|item| group_leaves(key, item, groups)),
        Value::Object(fields) => fields.iter_mut().for_each(|(key, field)| group_leaves(key, field, groups)),
        leaf => groups.entry(key).or_default().push(leaf),
    }
}
