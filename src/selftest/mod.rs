//! Whether this build, on this machine, computes what it should.
//!
//! Each [`Case`] is a small, fixed piece of work. On the tuned engine, the hash of its result must be the
//! one in `pins.txt`. Any other engine is compared with the tuned one, kernel by kernel.

mod case;
mod digest;
mod grouped;
mod images;
mod kernels;
mod runs;
mod splits;
#[cfg(test)]
mod tests;
mod transformer;

use std::collections::BTreeMap;

use anyhow::{Result, bail, ensure};
use rayon::prelude::*;

pub use self::case::Case;
use crate::engine::Engine;
use crate::engine::compared::Compared;

/// A line for each case: its hash, a space and its name. New cases are added at the end. Changing a line
/// takes a new [`crate::engine::ARITHMETIC_VERSION`].
const PINS: &str = include_str!("pins.txt");

/// How a case went.
pub struct Outcome<T> {
    pub name: String,
    pub result: Result<T>,
}

/// The cases that exercise an engine: short runs of every model, large products and stores.
pub fn engine_cases() -> Vec<Case> {
    runs::cases()
        .into_iter()
        .chain(kernels::cases())
        .chain(grouped::cases())
        .chain(transformer::cases())
        .chain([splits::case()])
        .collect()
}

/// Those of them that a device runs again with specialized kernels, each of which has to be compiled.
pub fn specialized_cases() -> Vec<Case> {
    const NAMES: [&str; 6] = [
        "resnet in flex16+5",
        "mlp in bfloat16, stochastic",
        "gpt in flex16+5",
        "products of saturated flex16+5",
        "products of float16",
        "attention in float32",
    ];
    engine_cases().into_iter().filter(|case| NAMES.contains(&case.name.as_str())).collect()
}

/// The cases that decode and resize images. Their libraries choose their own instructions.
pub fn image_cases() -> Vec<Case> {
    images::cases()
}

fn run_all<T: Send>(cases: &[Case], check: impl Fn(&Case) -> Result<T> + Sync) -> Vec<Outcome<T>> {
    cases.par_iter().map(|case| Outcome { name: case.name.clone(), result: check(case) }).collect()
}

/// The hash of each case's result.
pub fn hashes(cases: &[Case], engine: &dyn Engine) -> Vec<Outcome<String>> {
    run_all(cases, |case| case.hash(engine))
}

fn check_pin(case: &Case, engine: &dyn Engine) -> Result<()> {
    let mut pins = PINS.lines().filter_map(|line| line.split_once(' '));
    let Some((pinned, _)) = pins.find(|(_, name)| *name == case.name) else { bail!("it has no pinned hash") };
    let hash = case.hash(engine)?;
    ensure!(hash == pinned, "its hash is {hash}, not {pinned}");
    Ok(())
}

/// Whether each case gives its pinned hash.
pub fn check_pins(cases: &[Case], engine: &dyn Engine) -> Vec<Outcome<()>> {
    run_all(cases, |case| check_pin(case, engine))
}

/// The same on a device, which `open` gives each case an engine of its own for.
pub fn check_device(cases: &[Case], open: &(dyn Fn() -> Result<Box<dyn Engine>> + Sync)) -> Vec<Outcome<()>> {
    run_all(cases, |case| check_pin(case, &*open()?))
}

/// Whether `candidate` agrees with `reference` in each case, and if so the largest gap of each kernel.
pub fn compare(
    cases: &[Case],
    reference: &dyn Engine,
    candidate: &dyn Engine,
) -> Vec<Outcome<BTreeMap<&'static str, f64>>> {
    run_all(cases, |case| {
        let compared = Compared::new(reference, candidate);
        case.hash(&compared)?;
        Ok(compared.into_gaps())
    })
}
