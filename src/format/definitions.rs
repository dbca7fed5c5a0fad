//! Formats of one's own: the tables under `[formats]`, and the scope in which their names can be read.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::{Mutex, PoisonError};

use serde::{Deserialize, Serialize};

use super::spelling::normalized;
use super::table::Table;
use super::{Float, Format, Specials, power_of_two};

const MOST_VALUES: usize = 256;
const LONGEST_NAME: usize = 32;
/// A table's magnitudes lie within 2 to the power of plus and minus this, so that float32 holds their differences.
const REACH: i32 = 100;

/// One table under `[formats]`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Definition {
    values: Option<Vec<f64>>,
    exponent_bits: Option<i64>,
    mantissa_bits: Option<i64>,
    bias: Option<i64>,
    special: Option<Specials>,
}

fn table(name: &'static str, typed: Vec<f64>) -> Result<Format, String> {
    let values = Vec::from_iter(typed.iter().map(|&value| value as f32));
    if values.len() > MOST_VALUES {
        return Err(format!("it lists {} values, and a table has at most {MOST_VALUES}", values.len()));
    }
    for (index, (&value, &typed)) in values.iter().zip(&typed).enumerate() {
        if !typed.is_finite() {
            return Err(format!("it lists {typed}, and a table has only finite values"));
        }
        if typed != 0.0 && !(power_of_two(-REACH)..=power_of_two(REACH)).contains(&typed.abs()) {
            return Err(format!(
                "it lists {typed:e}, and a table's magnitudes lie from 2^-{REACH} to 2^{REACH}"
            ));
        }
        if values[..index].iter().any(|earlier| earlier.to_bits() == value.to_bits()) {
            return Err(format!("it repeats {value}, as float32 holds it; list each value once"));
        }
    }
    if values.iter().all(|&value| value == values[0]) {
        return Err("a table needs at least two different values".into());
    }
    Ok(Format::Table(Table::interned(name, values)))
}

fn float(
    name: &'static &'static str,
    [exponent_bits, mantissa_bits]: [i64; 2],
    bias: Option<i64>,
    specials: Specials,
) -> Result<Format, String> {
    let fewest = if specials == Specials::Ieee { 2 } else { 1 };
    if !(fewest..=8).contains(&exponent_bits) || !(1..=23).contains(&mantissa_bits) {
        return Err(format!(
            "such a float needs `exponent_bits` from {fewest} to 8 and `mantissa_bits` from 1 to 23; list any other's `values`"
        ));
    }
    let usual = Float::new(exponent_bits as u8, mantissa_bits as u8, specials);
    // Kernels compute in float32, whose normal numbers must hold the format's.
    let top_exponent = (1 << exponent_bits) - 1 - i64::from(specials == Specials::Ieee);
    let [least, most] = [top_exponent - 127, 127];
    match bias.unwrap_or(usual.bias.into()) {
        bias if (least..=most).contains(&bias) => {
            Ok(Format::Float(Float { bias: bias as i16, name: Some(name), ..usual }))
        }
        _ if least > most => {
            Err("with 8 exponent bits, only `special = \"ieee\"` stays within float32's range".into())
        }
        _ => Err(format!("its `bias` must be from {least} to {most}, so that float32 holds its values")),
    }
}

/// A name lives as long as the process, as a table does.
fn interned(name: String) -> &'static &'static str {
    static NAMES: Mutex<Vec<&'static &'static str>> = Mutex::new(Vec::new());
    let mut names = NAMES.lock().unwrap_or_else(PoisonError::into_inner);
    let known = names.iter().copied().find(|known| **known == name);
    known.unwrap_or_else(|| *names.push_mut(Box::leak(Box::new(&*name.leak()))))
}

impl Definition {
    fn format(self, name: String) -> Result<Format, String> {
        let is_word = name.starts_with(|c: char| c.is_ascii_alphabetic())
            && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
        if !is_word || name.len() > LONGEST_NAME {
            return Err(format!(
                "a name is a letter and then letters, digits, - or _, up to {LONGEST_NAME} in all"
            ));
        }
        match self {
            Self { values: Some(values), exponent_bits: None, mantissa_bits: None, bias: None, special: None } => {
                table(interned(name), values)
            }
            Self { values: None, exponent_bits: Some(exponent), mantissa_bits: Some(mantissa), bias, special } => {
                float(interned(name), [exponent, mantissa], bias, special.unwrap_or(Specials::Ieee))
            }
            _ => Err("give either `values` alone, or `exponent_bits` and `mantissa_bits` with any `bias` and `special`".into()),
        }
    }

    fn of(format: Format) -> Self {
        // These are the fewest digits that give the float32 back.
        let short = |value: &f32| value.to_string().parse().unwrap_or((*value).into());
        match format {
            Format::Table(table) => {
                Self { values: Some(table.values.iter().map(short).collect()), ..Self::default() }
            }
            Format::Float(float) => Self {
                values: None,
                exponent_bits: Some(float.exponent_bits.into()),
                mantissa_bits: Some(float.mantissa_bits.into()),
                bias: Some(float.bias.into()),
                special: Some(float.specials),
            },
            Format::Flex(_) => Self::default(),
        }
    }
}

/// Some formats of one's own.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[serde(into = "BTreeMap<String, Definition>")]
pub struct Definitions(pub Vec<Format>);

impl From<Definitions> for BTreeMap<String, Definition> {
    fn from(Definitions(formats): Definitions) -> Self {
        formats.into_iter().map(|format| (format.to_string(), Definition::of(format))).collect()
    }
}

thread_local! {
    static IN_SCOPE: RefCell<Definitions> = RefCell::default();
}

/// The formats of one's own whose names can be read just now.
pub(super) fn in_scope() -> Vec<Format> {
    IN_SCOPE.with_borrow(|definitions| definitions.0.clone())
}

impl Definitions {
    /// `is_taken` tells the names that mean something already.
    pub(super) fn new(
        typed: BTreeMap<String, Definition>,
        is_taken: fn(&str) -> bool,
    ) -> Result<Self, String> {
        let mut formats = Vec::<Format>::new();
        for (typed, definition) in typed {
            let name = normalized(&typed);
            let format = if is_taken(&name) {
                Err("that is a built-in name; choose another".into())
            } else if formats.iter().any(|format| format.to_string() == name) {
                Err("it is defined twice".into())
            } else {
                definition.format(name)
            };
            formats.push(format.map_err(|reason| format!("`formats.{typed}` is no format: {reason}"))?);
        }
        formats.sort_by_key(Format::to_string);
        Ok(Self(formats))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Runs `read`, in which `FromStr` and serde know these names too. Neither can be handed a context.
    pub fn scope<T>(&self, read: impl FnOnce() -> T) -> T {
        let outer = IN_SCOPE.replace(self.clone());
        let result = read();
        IN_SCOPE.set(outer);
        result
    }

    /// Keeps those that one of these spellings of formats or accumulators names.
    pub fn retain_named(&mut self, spellings: &[&str]) {
        let words = Vec::from_iter(spellings.iter().flat_map(|spelling| spelling.split([':', '/'])));
        self.0.retain(|format| words.contains(&&*format.to_string()));
    }
}
