//! dump-N.safetensors: every tensor of one step, as test vectors for hardware.

mod file;
mod products;

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use serde_json::json;

pub use self::file::DumpFile;
use self::file::Entry;
use self::products::Finder;
pub use self::products::{ProductRecord, Reference};
use super::checkpoint::{Encoding, Learnt, learnt_tensors};
use crate::config::Config;
use crate::engine::{ARITHMETIC_VERSION, Engine, HostTensor};
use crate::nn::{Dump, DumpLayout, Dumped, DumpedBlocks, DumpedWrite, Network};
use crate::quant::{LogOptions, Role};
use crate::support::files;

pub fn file_name(step: u64) -> String {
    format!("dump-{step}.safetensors")
}

/// The step of a dump, by its file's name.
pub fn step_of(file_name: &str) -> Option<u64> {
    file_name.strip_prefix("dump-")?.strip_suffix(".safetensors")?.parse().ok()
}

/// What the metadata `tensors` says of an entry.
#[derive(Serialize, Deserialize)]
pub struct Description {
    pub format: String,
    pub shift: i32,
    max_mantissa: f64,
    /// A cast operand's entry holds its values. This entry holds its codes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub codes: Option<String>,
    /// This one holds each code's block's scale.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scales: Option<String>,
    /// The part of those scales that all blocks share.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tensor_scale: Option<f32>,
}

#[derive(Default)]
struct Entries {
    tensors: BTreeMap<String, Entry>,
    /// Of the entries that hold a cast operand's values.
    casts: BTreeMap<String, Description>,
}

impl Entries {
    /// Adds a cast operand's values, its codes and any scales.
    fn add_cast(&mut self, engine: &dyn Engine, name: &str, write: &DumpedWrite, cast: Entry) -> Result<()> {
        let Entry { tensor: stored, parameter_rank } = cast;
        let shape = stored.shape();
        let mut add = |name: String, tensor| {
            self.tensors.insert(name.clone(), Entry { tensor, parameter_rank });
            Some(name)
        };
        add(name.to_owned(), HostTensor::from_values(stored.values(), shape)?);
        let (mut codes, mut scales, mut tensor_scale) = (stored, None, None);
        if let Some(DumpedBlocks { blocks, input, .. }) = &write.blocks {
            let (format, step) = blocks.format.element.code_format();
            let code = |element: f32| if element.is_nan() { 0.0 } else { element / step as f32 };
            let elements = engine.read_tensor(&blocks.elements)?.values().into_iter().map(code).collect();
            codes = HostTensor::from_codes(elements, shape, format, libm::ilogb(step));
            scales =
                add(format!("{name}.scales"), engine.read_tensor(&blocks.scales)?.with_own_max_mantissa());
            if blocks.format.is_two_level() {
                let magnitudes = engine.read_tensor(input)?.values().into_iter().map(f32::abs);
                let scaler = blocks.format.scaler(|| magnitudes.max_by(f32::total_cmp).unwrap_or(0.0));
                tensor_scale = Some(scaler.tensor_scale()).filter(|scale| scale.is_finite());
            }
        }
        let (format, max_mantissa) =
            (write.choice.named_format().to_string(), codes.max_mantissa().min(f64::MAX));
        let codes = add(format!("{name}.codes"), codes);
        self.casts.insert(
            name.to_owned(),
            Description { format, shift: 0, max_mantissa, codes, scales, tensor_scale },
        );
        Ok(())
    }

    /// Keeps those of the layers that `is_wanted`, and those that the `products` need.
    fn retain(&mut self, is_wanted: impl Fn(&str) -> bool, products: &[ProductRecord]) {
        let needed = BTreeSet::from_iter(products.iter().flat_map(ProductRecord::entries));
        self.tensors.retain(|name, _| is_wanted(name) || needed.contains(&**name));
    }

    fn descriptions(&self) -> Result<String> {
        let describe = |(name, entry): (&String, &Entry)| {
            let description =
                self.casts.get(name).map_or_else(|| json!(Encoding::of(&entry.tensor)), |cast| json!(cast));
            (name.clone(), description)
        };
        Ok(serde_json::to_string(&BTreeMap::from_iter(self.tensors.iter().map(describe)))?)
    }
}

/// The entry of each write. A WGAN's generator runs for the critic and again for itself, so all but the last write to
/// one site go to `NAME.earlier`, `NAME.earlier.earlier` and so on.
fn names_of(writes: &[DumpedWrite]) -> Vec<String> {
    let mut later = BTreeMap::<&str, usize>::new();
    let mut names = Vec::from_iter(writes.iter().rev().map(|write| {
        let count = later.entry(&write.site).or_default();
        *count += 1;
        write.site.clone() + &".earlier".repeat(*count - 1)
    }));
    names.reverse();
    names
}

/// By which a reader knows that the metadata `products` is as it was written.
pub fn checksum(products: &str) -> String {
    format!("{:08x}", crc32fast::hash(products.as_bytes()))
}

/// A step that is being dumped.
pub struct StepDump {
    /// The sites' writes go here.
    pub writes: Dump,
    step: u64,
    entries: Entries,
}

impl StepDump {
    /// Keeps the parameters as the step will read them.
    pub fn begin(step: u64, engine: &dyn Engine, networks: &[&mut Network]) -> Result<Self> {
        let mut entries = Entries::default();
        for Learnt { name, tensor, rank, .. } in learnt_tensors(engine, networks)? {
            entries.tensors.insert(format!("{name}.before"), Entry { tensor, parameter_rank: Some(rank) });
        }
        Ok(Self { writes: Dump::default(), step, entries })
    }

    pub fn save(
        self,
        folder: &Path,
        config: &Config,
        engine: &dyn Engine,
        networks: &[&mut Network],
    ) -> Result<()> {
        let mut entries = self.entries;
        // Master copies and buffers are stored without a site.
        for Learnt { name, tensor, rank, .. } in
            learnt_tensors(engine, networks)?.into_iter().filter(|learnt| !learnt.has_site)
        {
            entries.tensors.insert(name, Entry { tensor, parameter_rank: Some(rank) });
        }
        let parameters = networks.iter().flat_map(|network| network.parameters());
        let ranks = BTreeMap::from_iter(parameters.map(|parameter| (parameter.name(), parameter.spec.rank)));
        let patterns = &config.log.dump_layers;
        let is_wanted = |name: &str| {
            patterns.is_empty() || patterns.iter().any(|pattern| LogOptions::matches(pattern, name))
        };

        let Dumped { writes, products } = self.writes.into_contents();
        let names = names_of(&writes);
        let readings = engine.read(writes.iter().map(|write| (&write.tensor).into()).collect())?;
        for ((name, write), reading) in names.iter().zip(&writes).zip(readings) {
            let parameter_rank = match &write.layout {
                DumpLayout::Batch => None,
                DumpLayout::Parameter(parameter) => {
                    Some(*ranks.get(parameter).context("a site has no parameter")?)
                }
                DumpLayout::Rank(rank) => Some(*rank),
            };
            let entry = Entry { tensor: reading.tensor()?, parameter_rank };
            match write.role {
                Role::Operand if is_wanted(name) => entries.add_cast(engine, name, write, entry)?,
                Role::Operand => {}
                _ => drop(entries.tensors.insert(name.clone(), entry)),
            }
        }

        let mut finder = Finder::new(engine, &mut entries, &names);
        let mut described = BTreeSet::new();
        // Of two products with one name, the later stands.
        let latest = products.iter().rev().filter(|product| {
            is_wanted(&product.layer) && described.insert((&product.layer, product.title()))
        });
        let records = latest.map(|product| finder.record_of(product)).collect::<Result<Vec<_>>>()?;
        entries.retain(is_wanted, &records);
        let products = serde_json::to_string(&Vec::from_iter(records.iter().rev()))?;
        let metadata = json!({
            "arithmetic_version": ARITHMETIC_VERSION.to_string(),
            "config": config.to_toml()?,
            "step": self.step.to_string(),
            "tensors": entries.descriptions()?,
            "products_checksum": checksum(&products),
            "products": products,
        });
        files::replace_with(&folder.join(file_name(self.step)), |file| {
            file::write(file, &entries.tensors, metadata)
        })
    }
}
