//! The plans of casts to block formats, and of the Hadamard transform.

use anyhow::Result;

use super::planner::{Codes, Planner, stored_in};
use crate::engine::CastForm;
use crate::engine::gpu::kernels::Kind;
use crate::engine::gpu::kernels::block_formats::{
    BlockMaxima, Cast, Cuts, Hadamard, LARGEST_INPUT, Raises, Tiling,
};
use crate::engine::gpu::kernels::round::Rounder;
use crate::engine::gpu::kernels::scaler::{self, Scaler};
use crate::engine::gpu::kernels::source::{F32, Source};
use crate::engine::gpu::memory::Region;
use crate::engine::gpu::results::{Meaning, Measurement};
use crate::engine::{BlockCast, Epilogue, Output, QTensor, SummedAxis};
use crate::format::block::ScaleCodes;
use crate::format::{BlockFormat, Format, Rounding, ScaleKind, ScaleRule};

/// How blocks of this height and width cut a tensor that is seen as `axis` says.
fn tiling(axis: SummedAxis, [height, width]: [usize; 2]) -> Tiling {
    let cuts = |period: usize, size: usize| Cuts {
        period: period as u32,
        size: size as u32,
        per_period: period.div_ceil(size) as u32,
    };
    let across = cuts(axis.segment, width);
    let blocks_across = (axis.columns / axis.segment) as u32 * across.per_period;
    Tiling { down: cuts(axis.rows, height), across, columns: axis.columns as u32, blocks_across }
}

fn scaler(format: BlockFormat, tensor_maximum: u64) -> Scaler {
    let kind = match (format.scale, format.scale_rule) {
        (ScaleKind::E8m0, ScaleRule::Rceil) => scaler::E8M0_RCEIL,
        (ScaleKind::E8m0, _) => scaler::E8M0_FLOOR,
        (ScaleKind::Float32, _) => scaler::FLOAT32_SCALE,
        (ScaleKind::Tensor, _) => scaler::TENSOR_SCALE,
        (ScaleKind::TwoLevel { .. }, ScaleRule::FourOverSix) => scaler::FOUR_OVER_SIX,
        (ScaleKind::TwoLevel { .. }, _) => scaler::TWO_LEVELS,
    };
    let ScaleCodes { highest, smallest_normal, shifter, target } = format.scale_codes();
    let largest_element = format.element.grid().largest() as f32;
    Scaler { tensor_maximum, kind, largest_element, highest_code: highest, smallest_normal, shifter, target }
}

fn block_count(axis: SummedAxis, tiling: Tiling) -> usize {
    axis.planes * (tiling.down.per_period * tiling.blocks_across) as usize
}

impl Planner {
    /// The address of each block's largest magnitude. The largest of all goes into the report.
    fn block_maxima(
        &mut self,
        x: Source,
        axis: SummedAxis,
        size @ [height, width]: [usize; 2],
        report: &Region,
    ) -> Result<u64> {
        // One thread would take too long over a tile, so its columns' maxima are found first.
        if height > 1 && width > 1 {
            let address = self.block_maxima(x, axis, [height, 1], report)?;
            let of_columns =
                Source { address, scale: 1.0, is_present: true, carrier: F32, ..Source::default() };
            return self.block_maxima(
                of_columns,
                SummedAxis { rows: axis.rows.div_ceil(height), ..axis },
                [1, width],
                report,
            );
        }
        let tiling = tiling(axis, size);
        let blocks = block_count(axis, tiling);
        let maxima = self.allocate_floats(blocks)?;
        let job = BlockMaxima {
            x,
            tiling,
            output: maxima.address(),
            report: report.address(),
            blocks: blocks as u32,
        };
        self.add(self.flat(Kind::BlockMaxima, blocks), &job, &[&maxima]);
        Ok(self.input(&maxima))
    }

    pub(super) fn cast(&mut self, cast: BlockCast) -> Result<Output> {
        let BlockCast { x, axis, format, rounding, noise_key, form, whole_maximum } = cast;
        let keeps_blocks = form == CastForm::WithBlocks;
        axis.check(x)?;
        let source = self.source(x)?;
        let size = axis.block_size(format.length, format.breadth);
        let report = self.allocate_report()?;
        let tensor_maximum = match whole_maximum {
            Some(maximum) => self.source(&QTensor::vector(vec![maximum]))?.address,
            None => report.address() + (LARGEST_INPUT * size_of::<u32>()) as u64,
        };
        // The values, and then any elements and scales.
        let results = (0..if keeps_blocks { 3 } else { 1 }).map(|_| self.allocate_floats(x.len()));
        let results = results.collect::<Result<Vec<_>>>()?;
        let [values, elements, scales] =
            [0, 1, 2].map(|index| results.get(index).map_or(0, |result| result.address()));
        let (tiling, scaler) = (tiling(axis, size), scaler(format, tensor_maximum));
        let mut maxima = self.block_maxima(source, axis, size, &report)?;
        if format.is_four_over_six() {
            let blocks = block_count(axis, tiling);
            let signed = self.allocate_floats(blocks)?;
            let rounder = self.rounder(Codes::Elements(format.element), Rounding::Nearest)?;
            let job = Raises {
                x: source,
                tiling,
                maxima,
                scaler,
                rounder,
                output: signed.address(),
                blocks: blocks as u32,
            };
            self.add(self.flat(Kind::Raises, blocks), &job, &[&signed]);
            maxima = self.input(&signed);
        }
        let job = Cast {
            x: source,
            tiling,
            maxima,
            scaler,
            rounder: Rounder { noise_key, ..self.rounder(Codes::Elements(format.element), rounding)? },
            values,
            elements,
            scales,
            report: report.address(),
            len: x.len() as u32,
            keeps_blocks,
        };
        self.add(
            self.flat(Kind::Cast, x.len()),
            &job,
            &Vec::from_iter(results.iter().map(|result| &**result)),
        );
        let tensors =
            results.into_iter().map(|region| stored_in(region, x.shape(), Format::FLOAT32, 0)).collect();
        Ok(Output { tensors, measured: Measurement::pending(report, Meaning::Cast(x.len())), sums: None })
    }

    pub(super) fn hadamard(&mut self, x: &QTensor, axis: SummedAxis, epilogue: &Epilogue) -> Result<Output> {
        axis.check(x)?;
        let job = Hadamard {
            x: self.source(x)?,
            len: x.len() as u32,
            axis_len: axis.length() as u32,
            stride: axis.stride() as u32,
            ..Hadamard::default()
        };
        self.store_by(x.shape(), epilogue, self.flat(Kind::Hadamard, x.len()), |store| Hadamard {
            store,
            ..job
        })
    }
}
