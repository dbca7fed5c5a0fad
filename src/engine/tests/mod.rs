//! The tuned engine, on each instruction set, against the candle engine and the scalar specification.

mod accumulators;
mod activations;
mod adam;
mod attention;
mod blocks;
mod concat;
mod exact;
pub mod faulty;
mod grouped;
mod kernels;
mod layer_norm;
mod oracle_conv;
mod pools;
mod stores;
mod windows;

use candle_core::Device;
use rand::Rng;
use rand_chacha::ChaCha8Rng;

use super::candle::Candle;
use super::cpu::{self, Isa};
use super::{Engine, Epilogue, KernelOutput, QTensor};
use crate::format::Format;
use crate::quant::StoreRequest;

pub fn oracle() -> Candle {
    Candle::new(Device::Cpu)
}

/// The tuned engine on every instruction set that this machine has.
pub fn tuned() -> Vec<Box<dyn Engine>> {
    Isa::ALL.into_iter().filter_map(cpu::engine).collect()
}

pub fn all_engines() -> Vec<Box<dyn Engine>> {
    tuned().into_iter().chain([Box::new(oracle()) as _]).collect()
}

/// `values` stored by the tuned engine, so in the format's carrier.
fn stored(values: Vec<f32>, shape: [usize; 4], format: Format, shift: i32) -> QTensor {
    let exact = QTensor::from_values(values, shape, &Device::Cpu).unwrap();
    tuned()[0].copy(&exact, &Epilogue::only(StoreRequest::nearest(format, shift))).unwrap().tensor().unwrap()
}

/// The values that a kernel stored.
#[track_caller]
fn values(output: anyhow::Result<KernelOutput>) -> Vec<f32> {
    output.unwrap().tensor().unwrap().to_vec().unwrap()
}

/// Uniform in ±1. Flex mantissas fill most of their range, so integer runs are short.
pub fn random(rng: &mut ChaCha8Rng, shape: [usize; 4], format: Format) -> QTensor {
    let values = (0..shape.iter().product()).map(|_| rng.random_range(-0.99..0.99)).collect();
    let shift = match format {
        Format::Flex(flex) => rng.random_range(1..4) - i32::from(flex.mantissa_bits),
        Format::Float(_) => 0,
    };
    stored(values, shape, format, shift)
}

/// Within `tolerance` of the largest expected magnitude.
#[track_caller]
pub fn assert_close(actual: &[f32], expected: &[f32], tolerance: f32, what: &str) {
    assert_eq!(actual.len(), expected.len(), "{what}");
    let allowed = tolerance * expected.iter().fold(0.0, |most, x| x.abs().max(most));
    for (at, (a, b)) in actual.iter().zip(expected).enumerate() {
        assert!((a - b).abs() <= allowed, "{what}: {a} is not {b} at {at}");
    }
}

#[test]
fn the_default_is_the_fastest_instruction_set() {
    let tested = Vec::from_iter(tuned().iter().map(|engine| engine.describe()));
    println!("testing {}", tested.join(", "));
    assert_eq!(cpu::engine(Isa::Auto).unwrap().describe(), tested[0]);
    assert_eq!(tested[0] == "cpu (neon)", cfg!(target_arch = "aarch64"));
}
