//! checkpoint.safetensors: the tensors in PyTorch's layouts, and everything else as JSON in its metadata.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use candle_core::safetensors::Load;
use candle_core::{Device, Tensor};
use safetensors::{SafeTensors, View};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use sha2::{Digest, Sha256};

use super::arithmetic::Arithmetic;
use super::logs::LogPosition;
use super::provenance::Provenance;
use super::tasks::Counters;
use crate::config::{Config, Settings};
use crate::data::text::Vocabulary;
use crate::engine::{Engine, HostTensor, QTensor};
use crate::format::{Format, stored_format};
use crate::nn::{Network, Parameter, SLOTS};
use crate::quant::{ProductTallies, SavedSite};
use crate::support::{files, hex};

pub const FILE: &str = "checkpoint.safetensors";
const FORMAT_VERSION: u32 = 1;
pub const METADATA: [&str; 3] = ["config", "state", "tensors"];
/// Scales are applied in float32, whose exponents go no further.
const MAX_EXPONENT: u64 = 127;
/// No run counts this far, and a count that starts below it cannot overflow.
const MAX_COUNT: u64 = 1 << 62;

/// All of a run but its settings and its tensors.
#[derive(Serialize, Deserialize)]
pub struct State {
    pub data_fingerprint: String,
    /// What the run's metrics are measured with, if that is more than the data.
    #[serde(rename = "judge")]
    pub feature_network: String,
    /// With the instruction set that was in use.
    pub engine: String,
    #[serde(flatten)]
    pub arithmetic: Arithmetic,
    #[serde(flatten)]
    pub provenance: Provenance,
    pub classes: usize,
    /// Empty if the classes have only numbers, and absent from the first checkpoints of format version 1.
    #[serde(default)]
    pub class_names: Option<Vec<String>>,
    /// The tokens of a model of text.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub vocabulary: Option<Vocabulary>,
    pub counters: Counters,
    /// How much of each CSV belongs to the run so far.
    pub logs: BTreeMap<String, LogPosition>,
    pub sites: Vec<SavedSite>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub products: ProductTallies,
}

impl State {
    /// Refuses what no run writes, but a file with a correct checksum can still hold.
    fn check(&self) -> Result<()> {
        for name in self.logs.keys() {
            ensure!(
                Path::new(name).file_name().is_some_and(|file| file == name.as_str()),
                "its log {name} is not in the run's folder"
            );
        }
        check_integers("counters", &serde_json::to_value(&self.counters)?)?;
        check_integers("products", &serde_json::to_value(&self.products)?)?;
        check_integers("sites", &serde_json::to_value(&self.sites)?)
    }
}

/// Checks each integer under the key `name`, so that arithmetic on it cannot overflow.
fn check_integers(name: &str, value: &Value) -> Result<()> {
    let in_range = match value {
        Value::Object(fields) => {
            return fields.iter().try_for_each(|(key, field)| check_integers(key, field));
        }
        Value::Array(items) => return items.iter().try_for_each(|item| check_integers(name, item)),
        _ if matches!(name, "shift" | "doublings") => {
            value.as_i64().is_none_or(|exponent| exponent.unsigned_abs() <= MAX_EXPONENT)
        }
        _ => value.as_u64().is_none_or(|count| count <= MAX_COUNT),
    };
    ensure!(in_range, "`{name}` is {value}, which no run reaches");
    Ok(())
}

/// How to read a tensor: its values are its codes times 2^shift.
#[derive(Serialize, Deserialize)]
pub struct Encoding {
    #[serde(deserialize_with = "stored_format")]
    format: Format,
    shift: i32,
    max_mantissa: f64,
}

impl Encoding {
    pub fn of(stored: &HostTensor) -> Self {
        // JSON has no infinity, so a Γ that is not finite is written as the largest number.
        Self {
            format: stored.format(),
            shift: stored.shift(),
            max_mantissa: stored.max_mantissa().min(f64::MAX),
        }
    }

    /// Checks what the engines take on trust about a tensor with these codes.
    fn check(&self, codes: &Tensor) -> Result<()> {
        let Self { format, shift, max_mantissa } = *self;
        check_integers("shift", &shift.into())?;
        ensure!(codes.dtype() == HostTensor::carrier_type(format), "the codes are not stored as {format} is");
        if format.has_exact_sums() {
            let mantissas = codes.flatten_all()?.to_vec1::<i16>()?;
            let largest = mantissas.into_iter().map(i16::unsigned_abs).max().unwrap_or(0);
            ensure!(
                (f64::from(largest)..=-format.grid().lowest).contains(&max_mantissa),
                "`max_mantissa` is {max_mantissa}, but the largest code is {largest}"
            );
        }
        Ok(())
    }
}

pub struct Checkpoint {
    pub config: Config,
    pub state: State,
    tensors: SavedTensors,
}

/// Each tensor's codes, and how to read them.
type SavedTensors = HashMap<String, (Tensor, Encoding)>;

/// The last part of a master copy's name. Its parameter's name comes before it, as before a slot's.
const MASTER: &str = "master";

/// One of the tensors that a network has learnt.
pub struct Learnt {
    /// As in the file.
    pub name: String,
    pub tensor: HostTensor,
    /// How many dimensions PyTorch gives it.
    pub rank: usize,
    /// Whether a site stores it, in the run's format. The others are float32.
    pub has_site: bool,
}

/// Each parameter with its slots and its master copy, and each buffer.
pub fn learnt_tensors(engine: &dyn Engine, networks: &[&mut Network]) -> Result<Vec<Learnt>> {
    // Each one's name, its tensor, its rank, and whether it has a site.
    let mut held = Vec::new();
    for parameter in networks.iter().flat_map(|network| network.parameters()) {
        let name = parameter.name();
        let rank = parameter.spec.rank;
        let slots = parameter.slots.iter().map(|(&slot, tensor)| (slot, tensor));
        let master = parameter.master.iter().map(|master| (MASTER, master));
        held.extend(
            slots
                .chain(master)
                .map(|(part, tensor)| (format!("{name}.{part}"), tensor, rank, part != MASTER)),
        );
        held.push((name, &parameter.value, rank, true));
    }
    for buffer in networks.iter().flat_map(|network| network.buffers()) {
        held.push((buffer.name.clone(), &buffer.tensor, 1, false));
    }
    let readings = engine.read(held.iter().map(|&(_, tensor, ..)| tensor.into()).collect())?;
    let held = held.into_iter().zip(readings);
    held.map(|((name, _, rank, has_site), reading)| {
        Ok(Learnt { name, tensor: reading.tensor()?, rank, has_site })
    })
    .collect()
}

/// `[outputs, inputs, height, width]`, flattened to PyTorch's `rank`.
pub fn to_pytorch(stored: &HostTensor, rank: usize) -> Result<Tensor> {
    Ok(stored.to_candle()?.permute((3, 2, 0, 1))?.contiguous()?.flatten_from(rank - 1)?)
}

pub fn checksum<'a, T: View + 'a>(
    metadata: &HashMap<String, String>,
    tensors: impl Iterator<Item = (&'a String, &'a T)>,
) -> String {
    let mut hasher = crc32fast::Hasher::new();
    METADATA.iter().filter_map(|key| metadata.get(*key)).for_each(|text| hasher.update(text.as_bytes()));
    for (name, tensor) in BTreeMap::from_iter(tensors) {
        hasher.update(format!("{name} {} {:?}", tensor.dtype(), tensor.shape()).as_bytes());
        hasher.update(&tensor.data());
    }
    format!("{:08x}", hasher.finalize())
}

pub fn save(folder: &Path, config: &Config, state: &State, learnt: Vec<Learnt>) -> Result<()> {
    let mut tensors = BTreeMap::new();
    let mut encodings = BTreeMap::new();
    for Learnt { name, tensor, rank, .. } in learnt {
        encodings.insert(name.clone(), Encoding::of(&tensor));
        tensors.insert(name, to_pytorch(&tensor, rank)?);
    }
    let texts = [config.to_toml()?, serde_json::to_string(state)?, serde_json::to_string(&encodings)?];
    let mut metadata: HashMap<String, String> = METADATA.map(str::to_owned).into_iter().zip(texts).collect();
    metadata.insert("checksum".into(), checksum(&metadata, tensors.iter()));
    metadata.insert("format_version".into(), FORMAT_VERSION.to_string());
    let mut bytes = safetensors::serialize(tensors, Some(metadata))?;
    sort_header(&mut bytes)?;
    files::replace(&folder.join(FILE), bytes)
}

/// The metadata comes out in a hash map's order. Sorted, equal runs give equal files.
fn sort_header(file: &mut [u8]) -> Result<()> {
    let (length, rest) = file.split_first_chunk_mut().context("a checkpoint has no header")?;
    let mut header = &mut rest[..u64::from_le_bytes(*length) as usize];
    let mut entries: Value = serde_json::from_slice(header)?;
    entries.sort_all_objects();
    serde_json::to_writer(&mut header, &entries)?;
    header.fill(b' ');
    Ok(())
}

pub fn read(path: &Path) -> Result<Vec<u8>> {
    std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))
}

/// Copies the folder's checkpoint, as the one at the end of this epoch.
pub fn keep(folder: &Path, epoch: u64) -> Result<()> {
    files::replace(&folder.join(kept_name(epoch)), read(&folder.join(FILE))?)
}

pub fn kept_name(epoch: u64) -> String {
    format!("checkpoint-{epoch}.safetensors")
}

/// The epoch of a kept checkpoint, by its file's name.
pub fn epoch_of(file_name: &str) -> Option<u64> {
    file_name.strip_prefix("checkpoint-")?.strip_suffix(".safetensors")?.parse().ok()
}

impl Checkpoint {
    /// The latest one of the run in `folder`.
    pub fn load(folder: &Path) -> Result<Self> {
        Self::load_file(&folder.join(FILE))
    }

    pub fn load_file(path: &Path) -> Result<Self> {
        Self::parse(&read(path)?, path)
    }

    /// Opens the contents of the checkpoint that lies, or once lay, at `path` among its run's other files.
    pub fn parse(bytes: &[u8], path: &Path) -> Result<Self> {
        let folder = path.parent().unwrap_or(path);
        let damaged = |cause: &dyn std::fmt::Display| {
            anyhow!(
                "{} is damaged ({cause}), and nothing was changed. Put back a good copy, or start the run again \
                 in another folder or with --overwrite",
                path.display()
            )
        };
        let metadata = SafeTensors::read_metadata(bytes)
            .map_err(|error| damaged(&error))?
            .1
            .metadata()
            .clone()
            .unwrap_or_default();
        match metadata.get("format_version").and_then(|version| version.parse::<u32>().ok()) {
            Some(FORMAT_VERSION) => {}
            Some(version) if version > FORMAT_VERSION => bail!(
                "{} has format version {version}, and this flextrain reads up to {FORMAT_VERSION}: install a newer one",
                path.display()
            ),
            _ => return Err(damaged(&"it has no format version")),
        }
        let (state, tensors) = Self::decode(bytes, &metadata).map_err(|error| damaged(&error))?;
        let settings = Settings::parse(metadata.get("config").map_or("", String::as_str));
        let config = settings.and_then(|settings| settings.of_run_in(folder).resolve());
        let config =
            config.map_err(|error| anyhow!("cannot use the settings in {}: {error:#}", path.display()))?;
        Ok(Self { config, state, tensors })
    }

    fn decode(bytes: &[u8], metadata: &HashMap<String, String>) -> Result<(State, SavedTensors)> {
        let views = SafeTensors::deserialize(bytes)?.tensors();
        let actual = checksum(metadata, views.iter().map(|(name, view)| (name, view)));
        ensure!(metadata.get("checksum") == Some(&actual), "its checksum does not match");
        let text = |key: &str| metadata.get(key).map_or("", String::as_str);
        let state: State = serde_json::from_str(text("state"))?;
        state.check()?;

        let mut views: HashMap<_, _> = views.into_iter().collect();
        let mut tensors = HashMap::new();
        let definitions = Settings::parse(text("config")).and_then(|settings| settings.definitions());
        let encodings: BTreeMap<String, Encoding> =
            definitions.unwrap_or_default().scope(|| serde_json::from_str(text("tensors")))?;
        for (name, encoding) in encodings {
            let codes =
                views.remove(&name).with_context(|| format!("it lacks {name}"))?.load(&Device::Cpu)?;
            encoding.check(&codes).map_err(|error| anyhow!("in {name}, {error}"))?;
            tensors.insert(name, (codes, encoding));
        }
        Ok((state, tensors))
    }

    /// Tells what the run has learnt by its step and its tensors, wherever it ran and whatever it is called.
    pub fn digest(&self) -> String {
        let mut hasher = Sha256::new_with_prefix(self.state.counters.batches.to_le_bytes());
        for (name, (codes, encoding)) in BTreeMap::from_iter(&self.tensors) {
            hasher.update(format!("{name} {} {:?} {}", codes.dtype().as_str(), codes.dims(), encoding.shift));
            hasher.update(codes.data());
        }
        hex(&hasher.finalize())
    }

    /// Takes out a tensor of this shape, in the engines' layout.
    fn take(&mut self, name: &str, shape: [usize; 4], engine: &dyn Engine) -> Result<Option<QTensor>> {
        let Some((codes, encoding)) = self.tensors.remove(name) else { return Ok(None) };
        let [height, width, inputs, outputs] = shape;
        let codes =
            codes.reshape((outputs, inputs, height, width)).and_then(|codes| codes.permute((2, 3, 1, 0)));
        let codes = codes.with_context(|| format!("the checkpoint's {name} does not fit the network"))?;
        engine
            .upload(HostTensor::from_candle(&codes, encoding.format, encoding.shift, encoding.max_mantissa)?)
            .map(Some)
    }

    fn take_required(&mut self, name: &str, shape: [usize; 4], engine: &dyn Engine) -> Result<QTensor> {
        self.take(name, shape, engine)?.with_context(|| format!("the checkpoint lacks {name}"))
    }

    fn restore_parameter(&mut self, parameter: &mut Parameter, engine: &dyn Engine) -> Result<()> {
        let name = parameter.name();
        let shape = parameter.spec.shape;
        parameter.value = self.take_required(&name, shape, engine)?;
        parameter.master = self.take(&format!("{name}.{MASTER}"), shape, engine)?;
        for slot in SLOTS {
            let tensor = self.take(&format!("{name}.{slot}"), shape, engine)?;
            parameter.slots.extend(tensor.map(|tensor| (slot, tensor)));
        }
        Ok(())
    }

    /// Moves all that the run has learnt into freshly made networks, in the formats that the run had.
    pub fn restore(&mut self, networks: Vec<&mut Network>, engine: &dyn Engine) -> Result<()> {
        for network in networks {
            network.parameters_mut().try_for_each(|parameter| self.restore_parameter(parameter, engine))?;
            for buffer in network.buffers_mut() {
                buffer.tensor = self.take_required(&buffer.name, buffer.tensor.shape(), engine)?;
            }
        }
        Ok(())
    }
}
