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
mod on_load;
mod oracle_conv;
mod order;
mod pools;
mod stores;
mod windows;
mod words;

use anyhow::Result;
use rand::Rng;
use rand_chacha::ChaCha8Rng;

use super::candle::Candle;
use super::cpu::{self, Isa};
use super::{
    BlockCast, CastOutput, Engine, Epilogue, KernelOutput, LayerNorm, LayerNormGradients, MatMul,
    MatMulOutput, Measure, Op, QTensor, Reading, Window,
};
use crate::format::Format;
use crate::quant::StoreRequest;

pub fn oracle() -> Box<dyn Engine> {
    Box::new(Candle)
}

/// These tests look at a kernel's results at once.
impl dyn Engine + '_ {
    fn kernel(&self, op: Op, epilogue: &Epilogue) -> Result<KernelOutput> {
        self.run(op, epilogue)?.into_kernel_output()
    }

    fn store(&self, x: &QTensor, epilogue: &Epilogue) -> Result<KernelOutput> {
        self.kernel(Op::Copy(x), epilogue)
    }

    fn measure(&self, wanted: Measure) -> Result<Reading> {
        self.read_one(self.run_exact(Op::Measure(wanted))?.take_measured()?)
    }

    fn sum_of_squares(&self, x: &QTensor) -> Result<f64> {
        Ok(self.measure(Measure::SumOfSquares(x))?.floats()?[0])
    }

    fn count_equal(&self, a: &QTensor, b: &QTensor) -> Result<u64> {
        Ok(self.measure(Measure::CountEqual(a, b))?.integers()?[0] as u64)
    }

    fn conv_filter_gradient_sums(&self, x: &QTensor, delta: &QTensor, window: Window) -> Result<Vec<i64>> {
        self.measure(Measure::FilterGradientSums { x, delta, window })?.integers()
    }

    fn layer_norm_parameter_gradients(&self, norm: LayerNorm, delta: &QTensor) -> Result<LayerNormGradients> {
        let gradients = self.run_exact(Op::LayerNormParameterGradients { norm, delta })?.tensors;
        Ok(LayerNormGradients { gain: gradients[0].to_vec(), offset: gradients[1].to_vec() })
    }

    fn cast(&self, cast: BlockCast) -> Result<CastOutput> {
        let mut output = self.run_exact(Op::Cast(cast))?;
        let report = self.read_one(output.take_measured()?)?.cast_report()?;
        Ok(CastOutput { operand: output.operand(cast.format)?, report })
    }

    fn matmul(&self, matmul: MatMul) -> Result<MatMulOutput> {
        let mut output = self.run_exact(Op::MatMul(matmul))?;
        let statistics =
            output.measured.take().map(|sums| self.read_one(sums)?.sum_statistics()).transpose()?;
        Ok(MatMulOutput { sums: output.tensor()?, statistics })
    }
}

/// The tuned engine on every instruction set that this machine has, and the GPU engine if it is built.
pub fn tuned() -> Vec<Box<dyn Engine>> {
    let engines = Isa::ALL.into_iter().filter_map(cpu::engine);
    #[cfg(feature = "cuda")]
    let engines = engines.chain([super::gpu::tests::twin()]);
    engines.collect()
}

pub fn all_engines() -> Vec<Box<dyn Engine>> {
    tuned().into_iter().chain([oracle()]).collect()
}

/// `values` stored by the tuned engine, so in the format's carrier.
fn stored(values: Vec<f32>, shape: [usize; 4], format: Format, shift: i32) -> QTensor {
    let exact = QTensor::from_values(values, shape);
    tuned()[0].store(&exact, &Epilogue::only(StoreRequest::nearest(format, shift))).unwrap().tensor().unwrap()
}

/// The values that a kernel stored.
#[track_caller]
fn values(output: Result<KernelOutput>) -> Vec<f32> {
    output.unwrap().tensor().unwrap().to_vec()
}

/// Uniform in ±1. Flex mantissas fill most of their range, so integer runs are short.
pub fn random(rng: &mut ChaCha8Rng, shape: [usize; 4], format: Format) -> QTensor {
    let values = (0..shape.iter().product()).map(|_| rng.random_range(-0.99..0.99)).collect();
    let shift = match format {
        Format::Flex(flex) => rng.random_range(1..4) - i32::from(flex.mantissa_bits),
        _ => 0,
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
