//! Kernels that treat each position alone.

use anyhow::Result;
use candle_core::Tensor;

use super::activation;
use super::tensors::{full, noise_like, per_channel};
use crate::engine::{Affine, Elementwise, QTensor};

fn times(factor: f32, x: &QTensor) -> Result<Tensor> {
    let x = x.values()?;
    Ok((full(factor.into(), &x)? * x)?)
}

fn apply_affine(x: &QTensor, affine: &Affine) -> Result<Tensor> {
    let x = x.values()?;
    let centred = (&x - per_channel(&affine.centre, &x)?)?;
    let scaled = (centred * per_channel(&affine.gain, &x)?)?;
    Ok((scaled + per_channel(&affine.offset, &x)?)?)
}

/// The operands and the result have one shape.
pub fn map(map: Elementwise) -> Result<Tensor> {
    map.shape()?;
    Ok(match map {
        Elementwise::Sum(terms) => {
            let (first_factor, first) = terms[0];
            let mut sum = times(first_factor, first)?;
            for &(factor, term) in &terms[1..] {
                sum = (sum + times(factor, term)?)?;
            }
            sum
        }
        Elementwise::Normalize { x, affine } => apply_affine(x, affine)?,
        Elementwise::NormalizeBackward { delta, gain, x, affine } => {
            let delta = delta.values()?;
            ((per_channel(gain, &delta)? * delta)? + apply_affine(x, affine)?)?
        }
        Elementwise::MeanSquare { state, decay, gradient, factor } => {
            let fresh = (times(factor, gradient)?.sqr()? * f64::from(1.0 - decay))?;
            match state {
                Some(state) => (times(decay, state)? + fresh)?,
                None => fresh,
            }
        }
        Elementwise::RmsStep { weight, gradient, factor, state, epsilon } => {
            let root = ((state.values()? + f64::from(epsilon))?.sqrt()? + f64::from(epsilon))?;
            (weight.values()? + (times(factor, gradient)? / root)?)?
        }
        Elementwise::RootMeanSquare { state, decay, gradient, factor } => {
            let fresh = (times(factor, gradient)?.sqr()? * f64::from(1.0 - decay))?;
            match state {
                Some(state) => ((state.values()?.sqr()? * f64::from(decay))? + fresh)?.sqrt()?,
                None => fresh.sqrt()?,
            }
        }
        Elementwise::AdamStep {
            weight,
            weight_factor,
            first_moment,
            factor,
            second_moment,
            is_root,
            root_factor,
            epsilon,
        } => {
            let root = if is_root { second_moment.values()? } else { second_moment.values()?.sqrt()? };
            let divisor = root.affine(root_factor.into(), epsilon.into())?;
            (times(weight_factor, weight)? + (times(factor, first_moment)? / divisor)?)?
        }
        Elementwise::Dropout { x, keep, gain, key } => {
            let x = times(gain, x)?;
            noise_like(key, &x)?.lt(keep)?.where_cond(&x, &full(0.0, &x)?)?
        }
        Elementwise::Product { a, b } => (a.values()? * b.values()?)?,
        Elementwise::Activate { x, function } => activation::apply(&x.values()?, function)?,
        Elementwise::ActivateBackward { delta, x, function } => {
            activation::gradient(&delta.values()?, &x.values()?, function)?
        }
    })
}
