//! The steps between a kernel's result and its store.

use anyhow::Result;
use candle_core::{DType, Tensor};

use super::{full, per_channel, round};
use crate::engine::{
    Activation, ChannelSums, Epilogue, ExactSums, FloatSums, KernelOutput, QTensor, Reduction,
};

fn activate(x: Tensor, activation: Activation) -> Result<Tensor> {
    Ok(match activation {
        Activation::Identity => x,
        Activation::Relu => x.lt(0.0)?.where_cond(&full(0.0, &x)?, &x)?,
        Activation::LeakyRelu(slope) => x.lt(0.0)?.where_cond(&(&x * f64::from(slope))?, &x)?,
        Activation::Tanh => x.tanh()?,
        Activation::Clip { low, high } => round::clamp(&x, low.into(), high.into())?,
        _ => anyhow::bail!("TODO"),
    })
}

fn derivative(delta: Tensor, activation: Activation, output: &Tensor) -> Result<Tensor> {
    Ok(match activation {
        Activation::Identity => delta,
        Activation::Clip { low, high } => {
            (output.gt(low)? * output.lt(high)?)?.where_cond(&delta, &full(0.0, &delta)?)?
        }
        Activation::Relu => output.gt(0.0)?.where_cond(&delta, &full(0.0, &delta)?)?,
        Activation::LeakyRelu(slope) => output.gt(0.0)?.where_cond(&delta, &(&delta * f64::from(slope))?)?,
        Activation::Tanh => (delta * (1.0 - output.sqr()?)?)?,
        _ => anyhow::bail!("TODO"),
    })
}

/// Float32 sums over each row of each image, then doubles on the host: Metal has none.
fn channel_sums(x: &Tensor) -> Result<Vec<f64>> {
    let rows: Vec<Vec<f32>> = x.sum(2)?.flatten_to(1)?.to_vec2()?;
    Ok((0..x.dim(3)?).map(|channel| rows.iter().map(|row| f64::from(row[channel])).sum()).collect())
}

fn float_sums(stored: &QTensor, reduction: Reduction) -> Result<FloatSums> {
    let values = stored.values()?;
    let other = match reduction {
        Reduction::Squares => values.clone(),
        Reduction::Products { x, centre } => (x.values()? - per_channel(centre, &values)?)?,
    };
    Ok(FloatSums { values: channel_sums(&values)?, products: channel_sums(&(&values * other)?)? })
}

/// Integer sums of mantissas, on the host.
fn exact_sums(stored: &QTensor, reduction: Reduction) -> Result<ExactSums> {
    let channels = stored.shape()?[3];
    let mantissas = stored.codes_to_vec()?;
    let others = match reduction {
        Reduction::Squares => mantissas.clone(),
        Reduction::Products { x, .. } => x.codes_to_vec()?,
    };
    let mut values = vec![0; channels];
    let mut products = vec![0; channels];
    for ((&mantissa, &other), channel) in mantissas.iter().zip(&others).zip((0..channels).cycle()) {
        values[channel] += mantissa as i64;
        products[channel] += mantissa as i64 * other as i64;
    }
    let value_scale = stored.scale();
    Ok(ExactSums {
        values,
        products,
        value_scale,
        product_scale: value_scale * reduction.other_scale(value_scale),
    })
}

pub fn epilogue(result: Tensor, how: &Epilogue) -> Result<KernelOutput> {
    let mut x = result.to_dtype(DType::F32)?;
    if let Some(bias) = how.bias {
        x = (per_channel(bias, &x)? + x)?;
    }
    if let Some(other) = how.add {
        x = (x + other.values()?)?;
    }
    if let Some((activation, output)) = how.derivative {
        x = derivative(x, activation, &output.values()?)?;
    }
    let (stored, seen) = round::store(&activate(x, how.activation)?, &how.store)?;
    let sums = how.reduction.map(|reduction| match reduction.is_exact(stored.format) {
        true => exact_sums(&stored, reduction).map(ChannelSums::Exact),
        false => float_sums(&stored, reduction).map(ChannelSums::Float),
    });
    Ok(KernelOutput { sums: sums.transpose()?, stored: (!how.store.measure_only).then_some(stored), seen })
}
