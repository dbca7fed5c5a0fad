//! From a stored tensor to an operand, by way of the operand's site.

use anyhow::Result;

use super::{Factor, Multiplier};
use crate::engine::{BlockCast, CastOutput, Epilogue, Operand, QTensor, SummedAxis};
use crate::format::{Format, ScaleKind, noise_key_from};
use crate::nn::pass::Pass;
use crate::quant::{OperandId, ProductPlan, Role, StoreRequest};

/// The largest magnitude in all ranks' shares of `x`. It is NaN if any value is.
fn whole_maximum(pass: &Pass, x: &QTensor) -> Result<f32> {
    let measured = pass.engine.copy(x, &Epilogue::only(StoreRequest::MEASURE))?;
    Ok(pass.join(measured)?.report.max_mantissa as f32)
}

impl Multiplier<'_> {
    /// Transforms and casts `factor` as the plan says. `axis` is the one that the product sums over.
    pub(super) fn operand(
        &self,
        plan: &ProductPlan,
        factor: Factor,
        axis: SummedAxis,
        keeps_blocks: bool,
    ) -> Result<Operand> {
        let pass = if factor.filter_rank.is_some() { self.pass.undivided() } else { *self.pass };
        let engine = pass.engine;
        let x = match plan.hadamard {
            true => engine
                .hadamard(factor.tensor, axis, &Epilogue::only(StoreRequest::nearest(Format::BFLOAT16, 0)))?
                .tensor()?,
            false => factor.tensor.clone(),
        };
        let Some(choice) = plan.cast(factor.kind) else { return Ok(x.into()) };

        let id = OperandId { layer_kind: self.layer_kind, product: plan.product, operand: factor.kind };
        let tensor_name = id.tensor_name();
        let name = pass.site(self.layer, &tensor_name, Role::Operand);
        let site = pass.quantizer.operand_site(name, id);
        let operand = match choice.block {
            None => {
                let undumped = Pass { dump: None, ..pass };
                undumped.store(name, Epilogue::default(), |epilogue| engine.copy(&x, epilogue))?.tensor.into()
            }
            Some(format) => {
                let feeds_histogram = site.with(|site| site.feeds_histogram());
                let samples_noise = site.with(|site| site.samples_noise());
                let request @ StoreRequest { rounding, noise_key, .. } =
                    site.with(|site| site.next_request());
                let noise_key = noise_key_from(noise_key, pass.ranks.index() * x.len());
                let has_tensor_scale = format.scale == ScaleKind::E4m3 && !pass.ranks.is_alone();
                let whole_maximum = has_tensor_scale.then(|| whole_maximum(&pass, &x)).transpose()?;
                let CastOutput { operand, report } = engine.cast(BlockCast {
                    x: &x,
                    axis,
                    format,
                    rounding,
                    noise_key,
                    keeps_blocks,
                    whole_maximum,
                })?;
                let report = pass.join_cast(report)?;
                pass.quantizer.check_write(&site, &request, &report.as_store());
                site.with(|site| site.record_cast(&request, &report))?;
                if samples_noise {
                    pass.measure_noise(name, &x, &operand.values)?;
                }
                if feeds_histogram {
                    pass.add_to_histogram(name, &operand.values)?;
                }
                operand
            }
        };
        if let Some(dump) = pass.dump {
            dump.keep_operand(
                name,
                QTensor::exact(pass.whole(&operand.values)?.values()?)?,
                factor.filter_rank,
            );
        }
        Ok(operand)
    }
}
