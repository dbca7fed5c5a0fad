//! The widths that `narrow` may choose among, and the settings that each choice comes to.

use anyhow::{Result, ensure};
use toml::Value;

use super::diagnosis::{Changes, as_baseline, take_seeds};
use super::sweep::Member;
use super::{Config, Purpose, Settings};
use crate::format::{Accumulator, Adder, Float, Format};
use crate::nn::Architecture;
use crate::quant::Role;
use crate::support::error::usage;
use crate::support::name_of;

const LEAST_FLEX_BITS: u8 = 4;
const LEAST_EXPONENT_BITS: u8 = 2;
const LEAST_INTEGER_ACCUMULATOR_BITS: u8 = 8;
const ALL_ROLES: &str = "roles";
const ACCUMULATOR_KEY: &str = "products.accumulator";

#[derive(Clone, PartialEq)]
pub enum Part {
    Role(Role),
    Accumulator,
    /// Its width caps that of each of the layer's roles.
    Layer(String),
}

/// Which of a format's bits a width counts.
#[derive(Clone, Copy, PartialEq)]
pub enum Field {
    Integer,
    Mantissa,
    Exponent,
}

/// One width to search.
pub struct Dimension {
    pub part: Part,
    pub field: Field,
    pub least: u8,
    /// This one leaves the settings as they were given.
    pub given: u8,
}

/// One for each dimension.
pub type Widths = Vec<u8>;

/// A run's settings, but for its seed.
#[derive(Clone)]
pub struct Variant {
    pub name: String,
    /// What to add to the command, quoted for a shell.
    pub flags: String,
    pub config: Config,
}

pub struct Space {
    given: Settings,
    /// Those of the settings that came as flags.
    typed: Settings,
    /// The formats that the search starts from.
    formats: Vec<(Role, Format)>,
    accumulator: Accumulator,
    pub dimensions: Vec<Dimension>,
    pub seeds: Vec<u64>,
}

impl Part {
    pub fn name(&self) -> String {
        match self {
            Self::Role(role) => name_of(role),
            Self::Accumulator => "accumulator".into(),
            Self::Layer(layer) => layer.clone(),
        }
    }
}

impl Dimension {
    pub fn name(&self) -> String {
        self.part.name()
            + match self.field {
                Field::Integer => "",
                Field::Mantissa => " mantissa",
                Field::Exponent => " exponent",
            }
    }

    /// The bits that it needs for each bit more in the roles. A sum grows with both of its operands, and needs a margin too.
    pub fn stride(&self) -> u8 {
        if (&self.part, self.field) == (&Part::Accumulator, Field::Integer) { 3 } else { 1 }
    }
}

impl Variant {
    pub fn members(&self, seeds: &[u64]) -> Vec<Member> {
        let mut config = self.config.clone();
        config.variant = Some(self.name.clone());
        seeds.iter().map(|&seed| Member::of_trial(&self.name, config.clone(), seed)).collect()
    }
}

/// The widths of a format, each with the least that it can be. A table has none.
fn fields_of(format: Format) -> Vec<(Field, u8, u8)> {
    match format {
        Format::Flex(flex) => vec![(Field::Integer, LEAST_FLEX_BITS, flex.mantissa_bits)],
        Format::Float(float) => vec![
            (Field::Mantissa, 1, float.mantissa_bits),
            (Field::Exponent, LEAST_EXPONENT_BITS, float.exponent_bits),
        ],
        Format::Table(_) => Vec::new(),
    }
}

fn with_width(format: Format, field: Field, bits: u8) -> Format {
    match (format, field) {
        (Format::Flex(flex), Field::Integer) => Format::flex(bits, flex.exponent_bits),
        (Format::Float(float), Field::Mantissa) => Format::ieee(float.exponent_bits, bits),
        (Format::Float(float), Field::Exponent) => Format::ieee(bits, float.mantissa_bits),
        _ => format,
    }
}

fn width_of(format: Format, field: Field) -> Option<u8> {
    fields_of(format).into_iter().find(|own| own.0 == field).map(|own| own.2)
}

/// The roles that are rounded. If none is, they are all but batch norm's, which float recipes keep in float32.
fn starting_formats(config: &Config, architectures: &[Architecture]) -> Vec<(Role, Format)> {
    let mut rules = config.rules();
    rules.layers.clear();
    let mut roles = Vec::from_iter(architectures.iter().flat_map(Architecture::roles).map(|(_, role)| role));
    roles.sort();
    roles.dedup();
    let all = roles.into_iter().map(|role| (role, rules.choose("", role).format));
    let (rounded, plain): (Vec<_>, Vec<_>) = all.partition(|(_, format)| *format != Format::FLOAT32);
    if rounded.is_empty() {
        plain.into_iter().filter(|(role, _)| *role != Role::Norm).collect()
    } else {
        rounded
    }
}

/// The run's own accumulator, or else the widest of integers if its operands allow that, and else float32.
fn starting_accumulator(given: &Settings, config: &Config) -> Result<Accumulator> {
    let own = config.to_table()?.get("products").and_then(|products| products.get("accumulator")).cloned();
    let own: Accumulator = own.map_or(Ok(Accumulator::AUTO), Value::try_into)?;
    let widest = Changes::default().with(ACCUMULATOR_KEY, &Accumulator::INT64.to_string());
    Ok(match own.adder {
        Adder::Auto if widest.applied_to(given).define(Purpose::Training).is_ok() => {
            Accumulator { chunk: own.chunk, ..Accumulator::INT64 }
        }
        Adder::Auto => Accumulator { chunk: own.chunk, ..Accumulator::FLOAT32 },
        _ => own,
    })
}

/// Keeps the dimensions of the parts with these `names`, unless there are none.
fn keep_only(names: &[String], dimensions: &mut Vec<Dimension>) -> Result<()> {
    let mut known =
        Vec::from_iter(dimensions.iter().map(|dimension| dimension.part.name()).chain([ALL_ROLES.into()]));
    known.dedup();
    let names = Vec::from_iter(names.iter().map(|name| name.trim().to_lowercase()));
    if let Some(unknown) = names.iter().find(|name| !known.contains(name)) {
        return Err(usage(format!("--search takes {} here, and not `{unknown}`", known.join(", "))));
    }
    let is_named = |part: &Part| {
        names.iter().any(|name| *name == part.name() || (name == ALL_ROLES && matches!(part, Part::Role(_))))
    };
    dimensions.retain(|dimension| names.is_empty() || is_named(&dimension.part));
    Ok(())
}

impl Space {
    /// `only` names the roles to search, and maybe the accumulator. If it is empty, all are searched.
    pub fn new(mut given: Settings, typed: Settings, only: &[String], is_by_layer: bool) -> Result<Self> {
        let mut seeds = Vec::new();
        for seed in take_seeds(&mut given) {
            let mut seeded = given.clone();
            seeded.set("seed", seed);
            seeds.extend(Some(seeded.resolve()?.seed).filter(|seed| !seeds.contains(seed)));
        }
        let config = given.clone().resolve()?;
        let architectures = config.architectures(config.model.usual_classes())?;
        let formats = starting_formats(&config, &architectures);
        let accumulator = starting_accumulator(&given, &config)?;

        let dimension = |part: Part, (field, least, given)| Dimension { part, field, least, given };
        let mut dimensions = Vec::new();
        for &(role, format) in &formats {
            dimensions.extend(fields_of(format).into_iter().map(|field| dimension(Part::Role(role), field)));
        }
        let of_sums = match accumulator.adder {
            Adder::Integer { bits, .. } => Some((Field::Integer, LEAST_INTEGER_ACCUMULATOR_BITS, bits)),
            Adder::Float(float) => Some((Field::Mantissa, 1, float.mantissa_bits)),
            Adder::Auto | Adder::TensorCore(_) => None,
        };
        dimensions.extend(of_sums.map(|field| dimension(Part::Accumulator, field)));
        keep_only(only, &mut dimensions)?;

        let widest = formats
            .iter()
            .filter_map(|(_, format)| fields_of(*format).first().copied())
            .max_by_key(|field| field.2);
        for layer in config.product_layers(&architectures).iter().filter(|_| is_by_layer) {
            let has_own_format =
                config.layers.iter().any(|own| own.rule.format.is_some() && own.matches(layer.name));
            dimensions.extend(
                widest
                    .filter(|_| !has_own_format)
                    .map(|field| dimension(Part::Layer(layer.name.into()), field)),
            );
        }
        dimensions.retain(|dimension| dimension.least < dimension.given);
        ensure!(
            !dimensions.is_empty(),
            usage("these settings have no flex format or float that could be narrower")
        );
        Ok(Self { given, typed, formats, accumulator, dimensions, seeds })
    }

    pub fn as_given(&self) -> Widths {
        self.dimensions.iter().map(|dimension| dimension.given).collect()
    }

    /// The dimensions of a part that are narrower than they were given.
    fn narrowed(&self, part: &Part, widths: &[u8]) -> Vec<(Field, u8)> {
        let pairs = self.dimensions.iter().zip(widths);
        pairs
            .filter(|&(own, &bits)| own.part == *part && bits < own.given)
            .map(|(own, &bits)| (own.field, bits))
            .collect()
    }

    fn role_formats(&self, widths: &[u8]) -> Vec<(Role, Format)> {
        let narrow = |&(role, format): &(Role, Format)| {
            let narrowed = self.narrowed(&Part::Role(role), widths).into_iter();
            (role, narrowed.fold(format, |format, (field, bits)| with_width(format, field, bits)))
        };
        self.formats.iter().map(narrow).collect()
    }

    /// The format that a layer's cap comes to, and the roles that it makes narrower.
    fn layer_rule(&self, layer: &Part, widths: &[u8]) -> Option<(Format, Vec<Role>)> {
        let (field, cap) = self.narrowed(layer, widths).pop()?;
        let mut wider = self.role_formats(widths);
        wider.retain(|&(_, format)| width_of(format, field).is_some_and(|bits| bits > cap));
        // A rule has one format, which keeps the largest range among these.
        let &(_, with_most_range) =
            wider.iter().max_by_key(|&&(_, format)| width_of(format, Field::Exponent))?;
        let capped = with_width(with_most_range, field, cap);
        wider.retain(|(_, format)| capped.bits_and_precision().0 < format.bits_and_precision().0);
        Some((capped, wider.into_iter().map(|(role, _)| role).collect()))
    }

    /// A part's format under these widths, if they change it.
    pub fn format_of(&self, part: &Part, widths: &[u8]) -> Option<String> {
        let (_, bits) = self.narrowed(part, widths).pop()?;
        let adder = match (part, self.accumulator.adder) {
            (Part::Role(role), _) => {
                return self
                    .role_formats(widths)
                    .iter()
                    .find(|own| own.0 == *role)
                    .map(|own| own.1.to_string());
            }
            (Part::Layer(_), _) => {
                return self.layer_rule(part, widths).map(|(format, _)| format.to_string());
            }
            (Part::Accumulator, Adder::Integer { wraps, .. }) => Adder::Integer { bits, wraps },
            (Part::Accumulator, Adder::Float(float)) => {
                Adder::Float(Float::new(float.exponent_bits, bits, Float::FLOAT32.specials))
            }
            (Part::Accumulator, other) => other,
        };
        Some(Accumulator { adder, ..self.accumulator }.to_string())
    }

    /// In the order of the search.
    pub fn parts(&self) -> Vec<Part> {
        let mut parts = Vec::from_iter(self.dimensions.iter().map(|dimension| dimension.part.clone()));
        parts.dedup();
        parts
    }

    /// A part's format in the settings as given. A layer has none of its own.
    pub fn given_format_of(&self, part: &Part) -> Option<String> {
        match part {
            Part::Role(role) => self.formats.iter().find(|own| own.0 == *role).map(|own| own.1.to_string()),
            Part::Accumulator => Some(self.accumulator.to_string()),
            Part::Layer(_) => None,
        }
    }

    /// Its name follows from the widths alone, so that a trial is never made twice.
    pub fn variant(&self, widths: &[u8]) -> Result<Variant> {
        let mut changes = Changes::default();
        let mut labels = Vec::new();
        for part in self.parts() {
            let Some(format) = self.format_of(&part, widths) else { continue };
            labels.push(format!("{} {format}", part.name()));
            changes = match &part {
                Part::Role(role) => changes.with(format!("roles.{}.format", name_of(role)), &format),
                Part::Accumulator => changes.with(ACCUMULATOR_KEY, &format),
                Part::Layer(layer) => {
                    let roles = self.layer_rule(&part, widths).into_iter().flat_map(|(_, roles)| roles);
                    let roles = Vec::from_iter(roles.map(|role| name_of(&role))).join(",");
                    changes
                        .with(format!("layers.{layer}.format"), &format)
                        .with(format!("layers.{layer}.roles"), &roles)
                }
            };
        }
        let name = match &labels[..] {
            [] => "as given".to_owned(),
            [only] => only.clone(),
            several => format!("narrowed {:08x}", crc32fast::hash(several.join("\n").as_bytes())),
        };
        let config = changes.applied_to(&self.given).define(Purpose::Training)?;
        Ok(Variant { name, flags: changes.as_flags_after(&self.typed, &config)?, config })
    }

    /// The same run in the format or the preset of this `name` alone.
    pub fn baseline(&self, name: &str) -> Result<Variant> {
        let config = as_baseline(&self.given, name)?.1.define(Purpose::Training)?;
        Ok(Variant { name: config.numerics_name(), flags: String::new(), config })
    }
}
