//! `Grid::round` on whole tensors. candle's own `round` sends ties away from zero and its `max` drops
//! NaN, so neither is used bare.

use anyhow::Result;
use candle_core::{DType, Tensor};

use super::tensors::{full, noise_like};
use crate::engine::QTensor;
use crate::format::{Format, Grid, Rounding, power_of_two};
use crate::quant::{Counts, StoreReport, StoreRequest};

/// The exponents that [`binade`] tries to rise by, in turn. Together they reach any of float32's 254 binades,
/// and each power is itself a float32.
const EXPONENT_LEAPS: [i32; 9] = [64, 64, 64, 32, 16, 8, 4, 2, 1];

/// The number of positions at which `mask` is true.
pub fn count(mask: &Tensor) -> Result<u64> {
    Ok(mask.to_dtype(DType::U32)?.sum_all()?.to_scalar::<u32>()?.into())
}

/// Brings `x` into the range from `low` to `high`. NaN passes through.
pub fn clamp(x: &Tensor, low: f64, high: f64) -> Result<Tensor> {
    let x = x.lt(low)?.where_cond(&full(low, x)?, x)?;
    Ok(x.gt(high)?.where_cond(&full(high, &x)?, &x)?)
}

/// The least and the greatest of `x` and zero. Both are NaN if any value is.
fn extremes(x: &Tensor) -> Result<[f32; 2]> {
    if count(&x.ne(x)?)? > 0 {
        return Ok([f32::NAN; 2]);
    }
    Ok([x.min_all()?.to_scalar::<f32>()?.min(0.0), x.max_all()?.to_scalar::<f32>()?.max(0.0)])
}

/// The power of two at which each magnitude's binade begins, and at least 2^`min_exponent`. Without bit operations,
/// it is found by bisection.
fn binade(magnitude: &Tensor, min_exponent: i32) -> Result<Tensor> {
    let finite = clamp(magnitude, 0.0, f32::MAX.into())?;
    let mut power = full(power_of_two(min_exponent), magnitude)?;
    for leap in EXPONENT_LEAPS {
        let higher = (&power * power_of_two(leap))?;
        power = finite.ge(&higher)?.where_cond(&higher, &power)?;
    }
    Ok(power)
}

/// Rounds `x` to the grid as if its range had no end.
fn round_unbounded(x: &Tensor, grid: &Grid, store: &StoreRequest) -> Result<Tensor> {
    // candle cannot search a list.
    if let Some(levels) = grid.levels {
        let noise = noise_like(store.noise_key_for(x.elem_count()), x)?.flatten_all()?.to_vec1()?;
        let numbers = x.flatten_all()?.to_vec1()?.into_iter().zip(noise);
        let rounded = numbers.map(|(x, noise)| levels.round_unbounded(x, store.rounding, noise));
        return Ok(Tensor::from_iter(rounded, x.device())?.reshape(x.shape())?);
    }
    let magnitude = x.abs()?;
    // The spacing of the grid is never formed. It can be subnormal, as it is for bfloat16 near zero, and a device
    // that flushes subnormals would then divide by zero.
    let (binade, codes_per_binade) = match grid.binades {
        Some((mantissa_bits, min_exponent)) => {
            (binade(&magnitude, min_exponent)?, power_of_two(mantissa_bits))
        }
        None => (full(1.0, x)?, 1.0),
    };
    let steps = ((magnitude / &binade)? * codes_per_binade)?;
    let whole = steps.floor()?;
    let fraction = (steps - &whole)?;
    let rounds_up = match store.rounding {
        Rounding::TowardZero => fraction.zeros_like()?.to_dtype(DType::U8)?,
        Rounding::Stochastic => noise_like(store.noise_key_for(x.elem_count()), x)?.lt(&fraction)?,
        Rounding::Nearest => {
            let is_odd = ((&whole * 0.5)?.floor()? * 2.0)?.ne(&whole)?;
            is_odd.where_cond(&fraction.ge(0.5)?, &fraction.gt(0.5)?)?
        }
    };
    let rounded = (((whole + rounds_up.to_dtype(DType::F32)?)? / codes_per_binade)? * binade)?;
    // The reciprocal tells −0 from 0, and x itself tells −∞ from ∞.
    Ok((x + x.recip()?)?.lt(0.0)?.where_cond(&rounded.neg()?, &rounded)?)
}

/// Rounds `x` as `store` asks, and reports what was seen.
pub fn store(x: &Tensor, store: &StoreRequest) -> Result<(QTensor, StoreReport)> {
    let grid = store.format.grid();
    let unrounded = (x * full(1.0 / store.scale(), x)?)?;
    let rounded = match store.format {
        Format::FLOAT32 => x.clone(),
        _ => round_unbounded(&unrounded, &grid, store)?,
    };
    let is_out_of_range = |x: &Tensor| x.lt(grid.lowest)? + x.gt(grid.highest)?;
    let mut codes = (clamp(&rounded, grid.lowest, grid.highest)? + full(grid.zero.into(), x)?)?;
    if let Some(overflow) = grid.overflow {
        let overflows = match store.rounding {
            Rounding::TowardZero => x.abs()?.eq(f64::INFINITY)?,
            _ => is_out_of_range(&rounded)?,
        };
        codes = overflows.where_cond(&(&codes * full(overflow, x)?)?, &codes)?;
    }
    let counts = store.count.then(|| {
        let nonzero = count(&x.ne(0.0)?)?;
        let [least, greatest] = grid.range().map(f64::from);
        anyhow::Ok(Counts {
            values: x.elem_count() as u64,
            nonzero,
            zeroed: count(&(x.ne(0.0)? * rounded.eq(0.0)?)?)?,
            overflowed: count(&(unrounded.lt(least)? + unrounded.gt(greatest)?)?)?,
            clipped: count(&is_out_of_range(&rounded)?)?,
            in_top_bit: count(&is_out_of_range(&(&rounded * 2.0)?)?)?,
        })
    });
    let report =
        StoreReport::new(store, extremes(x)?, extremes(&rounded)?.map(f64::from), counts.transpose()?);
    let StoreRequest { format, shift, .. } = *store;
    let codes = codes.flatten_all()?.to_vec1()?;
    Ok((QTensor::from_codes(codes, x.dims4()?.into(), format, shift, report.max_mantissa), report))
}
