//! The steps between a kernel's result and its store.

use anyhow::Result;
use candle_core::{DType, Tensor};

use super::tensors::per_channel;
use super::{activation, round};
use crate::engine::{ChannelSums, Epilogue, ExactSums, FloatSums, KernelOutput, QTensor, Reduction};

/// The sum of each channel, in float64.
pub fn channel_sums(x: &Tensor) -> Result<Vec<f64>> {
    Ok(x.to_dtype(DType::F64)?.flatten_to(2)?.sum(0)?.to_vec1()?)
}

fn float_sums(stored: &QTensor, reduction: Reduction) -> Result<FloatSums> {
    let values = stored.values()?.to_dtype(DType::F64)?;
    let factor = reduction.factor().unwrap_or(stored).values()?.to_dtype(DType::F64)?;
    Ok(FloatSums { values: channel_sums(&values)?, products: channel_sums(&(&values * factor)?)? })
}

/// Integer sums of mantissas, on the host.
fn exact_sums(stored: &QTensor, reduction: Reduction) -> Result<ExactSums> {
    let channels = stored.shape()[3];
    let mantissas = stored.codes_to_vec();
    let factors = reduction.factor().unwrap_or(stored).codes_to_vec();
    let mut values = vec![0; channels];
    let mut products = vec![0; channels];
    for ((&mantissa, &factor), channel) in mantissas.iter().zip(&factors).zip((0..channels).cycle()) {
        values[channel] += mantissa as i64;
        products[channel] += mantissa as i64 * factor as i64;
    }
    let value_scale = stored.scale();
    Ok(ExactSums {
        values,
        products,
        value_scale,
        product_scale: value_scale * reduction.other_scale(value_scale),
    })
}

pub fn reduce(stored: &QTensor, reduction: Reduction) -> Result<ChannelSums> {
    if reduction.is_exact(stored.format) {
        exact_sums(stored, reduction).map(ChannelSums::Exact)
    } else {
        float_sums(stored, reduction).map(ChannelSums::Float)
    }
}

/// Takes a kernel's `result` through each step of the epilogue.
pub fn finish(result: Tensor, epilogue: &Epilogue) -> Result<KernelOutput> {
    epilogue.check([1, 1, 1, result.elem_count()])?;
    let mut x = result.to_dtype(DType::F32)?;
    if let Some(bias) = epilogue.bias {
        x = (per_channel(bias, &x)? + x)?;
    }
    if let Some(addend) = epilogue.add {
        x = (x + addend.values()?)?;
    }
    if let Some((function, output)) = epilogue.derivative {
        x = activation::gradient_from_output(&x, &output.values()?, function)?;
    }
    x = activation::apply(&x, epilogue.activation)?;
    let (stored, report) = round::store(&x, &epilogue.store)?;
    let sums = epilogue.reduction.map(|reduction| reduce(&stored, reduction)).transpose()?;
    Ok(KernelOutput { stored: (!epilogue.store.measure_only).then_some(stored), report, sums })
}
