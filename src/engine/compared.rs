//! An engine that runs every kernel on two others, and records how far apart they are.
//!
//! Two whole runs drift apart as soon as one value rounds the other way, so comparing them shows little.
//! Here both engines get the same operands for each kernel, and the reference's result goes on. A kernel
//! is checked in two halves: its float32 result must be near the reference's, and storing the
//! reference's float32 result must give the very same codes.

use std::collections::BTreeMap;
use std::sync::{Mutex, PoisonError};

use anyhow::{Result, bail, ensure};
use candle_core::Device;

use super::{ChannelSums, Engine, Finish, Gather, Map, Pooling, Stored, Window, Written};
use crate::quant::Store;

/// The largest difference that float32 sums in another order are allowed, as a share of the tensor's
/// largest magnitude.
pub const TOLERANCE: f64 = 1e-4;

/// Moves an operand to an engine's device.
type Place<'a> = &'a dyn Fn(&Stored) -> Result<Stored>;

pub struct Compared<'a> {
    reference: &'a dyn Engine,
    candidate: &'a dyn Engine,
    gaps: Mutex<BTreeMap<&'static str, f64>>,
}

impl<'a> Compared<'a> {
    pub fn new(reference: &'a dyn Engine, candidate: &'a dyn Engine) -> Self {
        Self { reference, candidate, gaps: Mutex::default() }
    }

    /// For each kernel that ran, its largest difference, in the terms of [`TOLERANCE`].
    pub fn into_gaps(self) -> BTreeMap<&'static str, f64> {
        self.gaps.into_inner().unwrap_or_else(PoisonError::into_inner)
    }

    fn place(&self, tensor: &Stored) -> Result<Stored> {
        let Stored { format, shift, max_mantissa, .. } = *tensor;
        Stored::place(tensor.codes.clone(), format, shift, max_mantissa, self.candidate.device())
    }

    fn record(&self, name: &'static str, gap: f64) -> Result<()> {
        ensure!(
            gap <= TOLERANCE,
            "{name} differs by {gap:.1e} of its largest value, and {TOLERANCE:.0e} is allowed"
        );
        let mut gaps = self.gaps.lock().unwrap_or_else(PoisonError::into_inner);
        let largest = gaps.entry(name).or_default();
        *largest = largest.max(gap);
        Ok(())
    }

    fn compare(
        &self,
        name: &'static str,
        finish: &Finish,
        kernel: impl Fn(&dyn Engine, Place, &Finish) -> Result<Written>,
    ) -> Result<Written> {
        let stay: Place = &|tensor| Ok(tensor.clone());
        let unrounded = Finish { store: Store::EXACT, gather: None, ..*finish };
        let expected = kernel(self.reference, stay, &unrounded)?.tensor()?;

        let gate = finish.gate.map(|(_, output)| self.place(output)).transpose()?;
        let add = finish.add.map(|add| self.place(add)).transpose()?;
        let placed = Finish {
            gate: finish.gate.map(|gate| gate.0).zip(gate.as_ref()),
            add: add.as_ref(),
            ..unrounded
        };
        let actual = kernel(self.candidate, &|tensor| self.place(tensor), &placed)?.tensor()?;
        ensure!(actual.shape()? == expected.shape()?, "{name} gives another shape");
        self.record(name, gap(&actual.to_vec()?, &expected.to_vec()?))?;

        let written = kernel(self.reference, stay, finish)?;
        self.compare_stores(&expected, finish, &written)?;
        Ok(written)
    }

    /// Has the candidate store `values`, of which the reference made `expected`.
    fn compare_stores(&self, values: &Stored, finish: &Finish, expected: &Written) -> Result<()> {
        let format = finish.store.format;
        let (other, centre) = match finish.gather {
            Some(Gather::Products { x, centre }) => (Some(self.place(x)?), centre),
            _ => (None, &[][..]),
        };
        let gather =
            finish.gather.map(|_| other.as_ref().map_or(Gather::Squares, |x| Gather::Products { x, centre }));
        let actual =
            self.candidate.copy(&self.place(values)?, &Finish { gather, ..Finish::only(finish.store) })?;

        if let (Some(actual), Some(expected)) = (&actual.stored, &expected.stored) {
            let pairs = actual.codes_to_vec()?.into_iter().zip(expected.codes_to_vec()?);
            for ((actual, expected), value) in pairs.zip(values.to_vec()?) {
                ensure!(
                    same(actual, expected),
                    "{format} stores {value:e} as the code {actual:e}, not {expected:e}"
                );
            }
        }
        let (seen, due) = (actual.seen, expected.seen);
        ensure!(
            same(seen.max_mantissa as f32, due.max_mantissa as f32)
                && seen.overflow == due.overflow
                && seen.counts == due.counts,
            "a store in {format} reports {seen:?}, not {due:?}"
        );
        self.record("store", 0.0)?;

        match (&actual.sums, &expected.sums) {
            (None, None) => Ok(()),
            (Some(ChannelSums::Exact(actual)), Some(ChannelSums::Exact(expected))) => {
                ensure!(actual == expected, "the exact sums of a store in {format} differ");
                self.record("channel sums", 0.0)
            }
            (Some(ChannelSums::Float(actual)), Some(ChannelSums::Float(expected))) => {
                // These sums may cancel to nothing, so they are measured against the size of their terms.
                let term = due.largest();
                let factor = other.map_or(Ok(term), |x| x.to_vec().map(|x| largest(&x)))?;
                let terms = (values.len() / expected.values.len()) as f64;
                let gap = |actual: &[f64], expected: &[f64], size: f64| {
                    let apart = actual.iter().zip(expected).filter(|(a, b)| a != b && b.is_finite());
                    apart.map(|(a, b)| (a - b).abs() / (size * terms)).fold(0.0, worse)
                };
                self.record("channel sums", gap(&actual.values, &expected.values, term))?;
                self.record("channel sums", gap(&actual.products, &expected.products, term * factor))
            }
            _ => bail!("a store in {format} takes other sums than were asked for"),
        }
    }
}

fn same(a: f32, b: f32) -> bool {
    a == b || (a.is_nan() && b.is_nan())
}

/// The greater of two gaps, where NaN is the greatest.
fn worse(a: f64, b: f64) -> f64 {
    if a.is_nan() || a > b { a } else { b }
}

/// The largest finite magnitude.
fn largest(values: &[f32]) -> f64 {
    values.iter().filter(|value| value.is_finite()).fold(0.0, |most, value| value.abs().max(most)).into()
}

/// The largest difference, as a share of the largest expected magnitude.
fn gap(actual: &[f32], expected: &[f32]) -> f64 {
    let size = largest(expected);
    let apart = actual.iter().zip(expected).filter(|&(&a, &b)| !same(a, b));
    apart.map(|(&a, &b)| (f64::from(a) - f64::from(b)).abs() / size).fold(0.0, worse)
}

impl Engine for Compared<'_> {
    fn describe(&self) -> String {
        format!("{} against {}", self.candidate.describe(), self.reference.describe())
    }

    fn device(&self) -> &Device {
        self.reference.device()
    }

    fn conv(&self, x: &Stored, filter: &Stored, window: Window, finish: &Finish) -> Result<Written> {
        self.compare("convolution", finish, |engine, place, finish| {
            engine.conv(&place(x)?, &place(filter)?, window, finish)
        })
    }

    fn conv_input_gradient(
        &self,
        delta: &Stored,
        filter: &Stored,
        window: Window,
        size: [usize; 2],
        finish: &Finish,
    ) -> Result<Written> {
        self.compare("input gradient", finish, |engine, place, finish| {
            engine.conv_input_gradient(&place(delta)?, &place(filter)?, window, size, finish)
        })
    }

    fn conv_filter_gradient(
        &self,
        x: &Stored,
        delta: &Stored,
        window: Window,
        finish: &Finish,
    ) -> Result<Written> {
        self.compare("filter gradient", finish, |engine, place, finish| {
            engine.conv_filter_gradient(&place(x)?, &place(delta)?, window, finish)
        })
    }

    fn pool(&self, x: &Stored, pooling: Pooling, window: Window, finish: &Finish) -> Result<Written> {
        self.compare("pool", finish, |engine, place, finish| engine.pool(&place(x)?, pooling, window, finish))
    }

    fn pool_gradient(
        &self,
        x: &Stored,
        delta: &Stored,
        pooling: Pooling,
        window: Window,
        finish: &Finish,
    ) -> Result<Written> {
        self.compare("pool gradient", finish, |engine, place, finish| {
            engine.pool_gradient(&place(x)?, &place(delta)?, pooling, window, finish)
        })
    }

    fn map(&self, map: Map, finish: &Finish) -> Result<Written> {
        self.compare(map.name(), finish, |engine, place, finish| {
            let placed: Vec<Stored> = map.operands().into_iter().map(place).collect::<Result<_>>()?;
            let terms: Vec<_>;
            // The operands are in the order that `Map::operands` gives.
            let map = match map {
                Map::Sum(own) => {
                    terms = own.iter().map(|term| term.0).zip(&placed).collect();
                    Map::Sum(&terms)
                }
                Map::Normalize { lines, .. } => Map::Normalize { x: &placed[0], lines },
                Map::NormalizeBackward { gain, lines, .. } => {
                    Map::NormalizeBackward { delta: &placed[0], gain, x: &placed[1], lines }
                }
                Map::MeanSquare { decay, factor, .. } => {
                    Map::MeanSquare { gradient: &placed[0], state: placed.get(1), decay, factor }
                }
                Map::RmsStep { factor, epsilon, .. } => Map::RmsStep {
                    weight: &placed[0],
                    gradient: &placed[1],
                    state: &placed[2],
                    factor,
                    epsilon,
                },
                Map::Dropout { keep, key, .. } => Map::Dropout { x: &placed[0], keep, key },
            };
            engine.map(map, finish)
        })
    }

    fn count_equal(&self, a: &Stored, b: &Stored) -> Result<u64> {
        let expected = self.reference.count_equal(a, b)?;
        let actual = self.candidate.count_equal(&self.place(a)?, &self.place(b)?)?;
        ensure!(actual == expected, "{actual} values are counted as equal, not {expected}");
        Ok(expected)
    }
}
