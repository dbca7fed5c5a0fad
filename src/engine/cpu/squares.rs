//! The sum of a tensor's squares.

use std::ops::Range;

use super::halves::add_by_halves;
use super::rows::within_row;
use super::simd::{MAX_WIDE_LANES, Simd, Wide};
use super::source::Codes;
use crate::engine::QTensor;
use crate::engine::order::{self, PARTIAL_SUMS};
use crate::format::Format;
use crate::support::parallel;

/// Mantissas are summed as integers, and rounded once. Floats are squared and summed in float64.
pub fn sum_of_squares<S: Simd>(simd: S, x: &QTensor) -> f64 {
    let codes = x.source().codes;
    let len = x.len();
    let split_len = order::squares_split_len(len);
    let splits = len.div_ceil(split_len);
    let positions = |split| parallel::block(split, split_len, len);
    let sum = match (x.format, codes) {
        (_, Codes::I16(mantissas)) => {
            let sum_split = |split| sum_int16_squares(simd, &mantissas[positions(split)]);
            add_by_halves(splits, &sum_split, |left, right| left + right) as f64
        }
        (Format::Flex(_), Codes::F32(mantissas)) => {
            let square = |&mantissa: &f32| (mantissa as i64).pow(2) as u128;
            let sum_split = |split| mantissas[positions(split)].iter().map(square).sum::<u128>();
            add_by_halves(splits, &sum_split, |left, right| left + right) as f64
        }
        _ => {
            let sum_split = |split| sum_float_squares(simd, codes, positions(split));
            add_by_halves(splits, &sum_split, |left, right| left + right)
        }
    };
    sum * x.scale() * x.scale()
}

fn sum_int16_squares<S: Simd>(simd: S, mantissas: &[i16]) -> u128 {
    simd.vectorize(
        #[inline(always)]
        || {
            let mut sum = 0;
            for &mantissa in mantissas {
                let mantissa = i32::from(mantissa);
                sum += u64::from((mantissa * mantissa) as u32);
            }
            u128::from(sum)
        },
    )
}

/// Position p goes into partial sum p mod [`PARTIAL_SUMS`], whatever the width of the vectors.
fn sum_float_squares<S: Simd>(simd: S, codes: Codes, positions: Range<usize>) -> f64 {
    simd.vectorize(
        #[inline(always)]
        || {
            let mut sums = [0.0; PARTIAL_SUMS];
            let mut lanes = [0.0; MAX_WIDE_LANES];
            for at in positions.clone().step_by(Wide::<S>::LANES) {
                within_row(codes.wide(simd, at), positions.end - at).store(&mut lanes);
                for group in lanes[..Wide::<S>::LANES].chunks_exact(PARTIAL_SUMS) {
                    for (sum, &code) in sums.iter_mut().zip(group) {
                        *sum += f64::from(code) * f64::from(code);
                    }
                }
            }
            sums.iter().sum()
        },
    )
}
