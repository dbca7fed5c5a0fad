//! Softmax with cross-entropy. Its exponential and its logarithm give the bits of `libm`'s.

use anyhow::Result;

use super::rows;
use super::simd::{MAX_WIDE_LANES, Simd, Wide};
use crate::engine::plain::embedding::indices;
use crate::engine::{Epilogue, KernelOutput, QTensor};

/// The numbers of `libm::expf`. It takes x as k · ln 2 + r, and e^r from a ratio of polynomials.
const LN_2_HIGH: u32 = 0x3f31_7200;
const LN_2_LOW: u32 = 0x35bf_be8e;
const POLYNOMIAL: [u32; 2] = [0x3e2a_aa8f, 0xbb35_5215];
/// Up to these magnitudes, the result is 1 + x, k is 0, and k is ±1.
const LARGEST_LINEAR: u32 = 0x3900_0000;
const HALF_LN_2: u32 = 0x3eb1_7218;
const THREE_HALVES_LN_2: u32 = 0x3f85_1592;
/// From here down the result is 0.
const UNDERFLOW: u32 = 0xc2cf_f1b5;
/// Here the result is infinite already.
const OVERFLOW: f32 = 89.0;

/// 2^k for a whole k from −126 to 127.
#[inline(always)]
fn power_of_two<S: Simd>(k: Wide<S>) -> Wide<S> {
    k.to_int().shift_left(Wide::bits(k.simd, f32::MANTISSA_DIGITS - 1)).add_int(Wide::splat(k.simd, 1.0))
}

#[inline(always)]
fn exp<S: Simd>(x: Wide<S>) -> Wide<S> {
    let simd = x.simd;
    let zero = Wide::splat(simd, 0.0);
    let half = Wide::splat(simd, 0.5);
    let one = Wide::splat(simd, 1.0);
    let underflow = Wide::bits(simd, UNDERFLOW);
    let x = Wide::splat(simd, OVERFLOW).min(underflow.max(x));
    let sign = x & Wide::splat(simd, -0.0);
    let magnitude = x ^ sign;

    let nearest = (Wide::splat(simd, std::f32::consts::LOG2_E) * x + (half ^ sign)).trunc();
    let small = Wide::bits(simd, HALF_LN_2).less(magnitude).select(one ^ sign, zero);
    let k = Wide::bits(simd, THREE_HALVES_LN_2).less(magnitude).select(nearest, small);
    let high = x - k * Wide::bits(simd, LN_2_HIGH);
    let low = k * Wide::bits(simd, LN_2_LOW);
    let r = high - low;
    let square = r * r;
    let c = r - square * (Wide::bits(simd, POLYNOMIAL[0]) + square * Wide::bits(simd, POLYNOMIAL[1]));
    let y = one + (r * c / (one + one - c) - low + high);
    let y = Wide::bits(simd, LARGEST_LINEAR).less(magnitude).select(y, one + x);

    // 2^k may not fit a float32, so it is applied in halves. Only the second can round.
    let half_of_k = (k * half).trunc();
    x.equal(underflow).select(zero, y * power_of_two(half_of_k) * power_of_two(k - half_of_k))
}

pub fn log_softmax<S: Simd>(simd: S, logits: &QTensor, epilogue: &Epilogue) -> Result<KernelOutput> {
    let shape @ [.., classes] = logits.shape();
    let logits = logits.source();
    let lanes = Wide::<S>::LANES;
    rows::run(simd, shape, epilogue, &|index, row| {
        simd.vectorize(
            #[inline(always)]
            || {
                let start = index * classes;
                let largest =
                    Wide::splat(simd, rows::load_and_find_largest(simd, logits, start, classes, row));
                let mut total = 0.0;
                let mut powers = [0.0; MAX_WIDE_LANES];
                for at in (0..classes).step_by(lanes) {
                    exp(Wide::load(simd, &row[at..]) - largest).store(&mut powers);
                    for &power in &powers[..lanes.min(classes - at)] {
                        total += f64::from(power);
                    }
                }
                let log_total = Wide::splat(simd, libm::log(total) as f32);
                for at in (0..classes).step_by(lanes) {
                    (Wide::load(simd, &row[at..]) - largest - log_total).store(&mut row[at..]);
                }
            },
        )
    })
}

pub fn losses(log_probabilities: &QTensor, labels: &QTensor) -> Result<QTensor> {
    let [.., classes] = log_probabilities.shape();
    let codes = log_probabilities.codes();
    let loss =
        |(row, label): (usize, usize)| -codes.at(row * classes + label) * log_probabilities.scale() as f32;
    Ok(QTensor::from_values(
        indices(labels, classes)?.into_iter().enumerate().map(loss).collect(),
        labels.shape(),
    ))
}

pub fn gradient<S: Simd>(
    simd: S,
    log_probabilities: &QTensor,
    labels: &QTensor,
    scale: f32,
    epilogue: &Epilogue,
) -> Result<KernelOutput> {
    let shape @ [.., classes] = log_probabilities.shape();
    let labels = indices(labels, classes)?;
    let log_probabilities = log_probabilities.source();
    rows::run(simd, shape, epilogue, &|index, row| {
        simd.vectorize(
            #[inline(always)]
            || {
                let label = labels[index];
                for at in (0..classes).step_by(Wide::<S>::LANES) {
                    let probabilities = exp(log_probabilities.streamed(simd, index * classes + at));
                    let is_label = Wide::lane_numbers(simd)
                        .to_float()
                        .equal(Wide::splat(simd, (label as isize - at as isize) as f32));
                    let target = is_label.select(Wide::splat(simd, 1.0), Wide::splat(simd, 0.0));
                    ((probabilities - target) * Wide::splat(simd, scale)).store(&mut row[at..]);
                }
            },
        )
    })
}

#[test]
fn the_exponential_has_the_bits_of_libm() {
    use super::simd::Portable;

    let edges =
        [LARGEST_LINEAR, HALF_LN_2, THREE_HALVES_LN_2, UNDERFLOW, 0x42b1_7218, 0x42ae_ac50, 0x7f80_0000];
    let near_edges =
        edges.into_iter().flat_map(|edge| edge - 8..edge + 8).flat_map(|bits| [bits, bits ^ 1 << 31]);
    let arguments = Vec::from_iter(near_edges.chain((0..=u32::MAX).step_by(1021)).map(f32::from_bits));
    for arguments in arguments.chunks_exact(Wide::<Portable>::LANES) {
        let mut results = [0.0; MAX_WIDE_LANES];
        exp(Wide::load(Portable, arguments)).store(&mut results);
        for (&x, actual) in arguments.iter().zip(results) {
            let expected = libm::expf(x);
            assert!(
                actual.to_bits() == expected.to_bits() || actual.is_nan() && expected.is_nan(),
                "exp({x:e})"
            );
        }
    }
}
