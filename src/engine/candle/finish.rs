//! The steps between a kernel's result and its store.

use anyhow::Result;
use candle_core::Tensor;

use super::{full, per_channel, round};
use crate::engine::{Activation, ChannelSums, Finish, Gather, Written};

fn activate(x: Tensor, activation: Activation) -> Result<Tensor> {
    Ok(match activation {
        Activation::Identity => x,
        Activation::Relu => x.lt(0.0)?.where_cond(&full(0.0, &x)?, &x)?,
        Activation::LeakyRelu(slope) => x.lt(0.0)?.where_cond(&(&x * f64::from(slope))?, &x)?,
        Activation::Tanh => x.tanh()?,
        Activation::Clip(limit) => round::clamp(&x, (-limit).into(), limit.into())?,
    })
}

fn gate(delta: Tensor, activation: Activation, output: &Tensor) -> Result<Tensor> {
    Ok(match activation {
        Activation::Identity | Activation::Clip(_) => delta,
        Activation::Relu => output.gt(0.0)?.where_cond(&delta, &full(0.0, &delta)?)?,
        Activation::LeakyRelu(slope) => output.gt(0.0)?.where_cond(&delta, &(&delta * f64::from(slope))?)?,
        Activation::Tanh => (delta * (1.0 - output.sqr()?)?)?,
    })
}

/// Float32 sums over each row of each image, then doubles on the host: Metal has none.
fn channel_sums(x: &Tensor) -> Result<Vec<f64>> {
    let rows: Vec<Vec<f32>> = x.sum(2)?.flatten_to(1)?.to_vec2()?;
    Ok((0..x.dim(3)?).map(|channel| rows.iter().map(|row| f64::from(row[channel])).sum()).collect())
}

pub fn finish(mut x: Tensor, how: &Finish) -> Result<Written> {
    if let Some(bias) = how.bias {
        x = (per_channel(bias, &x)? + x)?;
    }
    if let Some((activation, output)) = how.gate {
        x = gate(x, activation, &output.values()?)?;
    }
    if let Some(other) = how.add {
        x = (x + other.values()?)?;
    }
    let (stored, seen) = round::store(&activate(x, how.activation)?, &how.store)?;
    let sums = how.gather.map(|gather| {
        let values = stored.values()?;
        let other = match gather {
            Gather::Squares => values.clone(),
            Gather::Products { x, centre } => (x.values()? - per_channel(centre, &values)?)?,
        };
        anyhow::Ok(ChannelSums {
            values: channel_sums(&values)?,
            products: channel_sums(&(&values * other)?)?,
        })
    });
    Ok(Written { sums: sums.transpose()?, stored: (!how.store.measure_only).then_some(stored), seen })
}
