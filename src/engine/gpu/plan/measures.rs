//! The plans of measurements.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};

use super::conv::Convolution;
use super::planner::Planner;
use crate::engine::gpu::kernels::Kind;
use crate::engine::gpu::kernels::measures::{
    CountEqual, ExactSquares, FloatSquares, HISTOGRAM_BYTES, Histogram, SAMPLED_TENSORS, SQUARES_BYTES,
    Samples,
};
use crate::engine::gpu::kernels::source::Source;
use crate::engine::gpu::memory::Region;
use crate::engine::gpu::results::{Meaning, Measurement, Squares};
use crate::engine::gpu::schedule::Work;
use crate::engine::order;
use crate::engine::{Measure, Output, QTensor};
use crate::quant::log2::BIASED_EXPONENTS;

/// A block's report costs more than a value does, so each thread takes at least so many.
const LEAST_VALUES_EACH: usize = 4;

/// A sum of squares for each image: of a tensor, or of its errors as another.
#[derive(Clone, Copy)]
struct Squared<'a> {
    x: &'a QTensor,
    stored: Option<&'a QTensor>,
}

impl Planner {
    fn add_squares(
        &mut self,
        squared: Squared,
        images: usize,
        layout: Squares,
        region: &Region,
    ) -> Result<()> {
        let image_len = squared.x.len() / images;
        let output = region.address() + layout.offset as u64;
        let x = self.source(squared.x)?;
        let Some(splits) = layout.splits else {
            let blocks_each =
                self.flat(Kind::ExactSquares, squared.x.len() / LEAST_VALUES_EACH).blocks.div_ceil(images);
            let job =
                ExactSquares { x, output, image_len: image_len as u32, blocks_per_image: blocks_each as u32 };
            self.add(
                Work { kind: Kind::ExactSquares, blocks: images * blocks_each, shared_bytes: 0 },
                &job,
                &[],
            );
            return Ok(());
        };
        let job = FloatSquares {
            x: Source { scale: -x.scale, ..x },
            addend: self.optional(squared.stored)?,
            output,
            image_len: image_len as u32,
            split_len: order::squares_split_len(image_len) as u32,
            splits_per_image: splits as u32,
        };
        self.add(
            Work { kind: Kind::FloatSquares, blocks: images * splits, shared_bytes: SQUARES_BYTES },
            &job,
            &[],
        );
        Ok(())
    }

    fn squares(&mut self, all_squared: &[Squared], images: usize) -> Result<(Region, Meaning)> {
        let mut layouts = Vec::new();
        let mut offset = 0;
        for &Squared { x, stored } in all_squared {
            let image_len = x.len() / images;
            let is_exact = x.format.is_flex() && stored.is_none();
            let splits = (!is_exact).then(|| image_len.div_ceil(order::squares_split_len(image_len)));
            let layout = Squares { offset, splits, scale: if stored.is_some() { 1.0 } else { x.scale() } };
            offset += images * layout.bytes_per_image();
            layouts.push(layout);
        }
        let region = self.allocate_answer(offset)?;
        for (&squared, &layout) in all_squared.iter().zip(&layouts) {
            self.add_squares(squared, images, layout, &region)?;
        }
        Ok((region, Meaning::Squares(images, layouts)))
    }

    fn samples(&mut self, tensors: &[&QTensor], most: usize) -> Result<Region> {
        let len = tensors.first().map_or(1, |x| x.len());
        ensure!(tensors.iter().all(|x| x.len() == len), "sampled tensors differ in their length");
        let stride = len.div_ceil(most);
        let count = len / stride;
        let region = self.allocate_answer(tensors.len() * count * size_of::<f32>())?;
        for (index, tensors) in tensors.chunks(SAMPLED_TENSORS).enumerate() {
            let mut source = |index: usize| self.optional(tensors.get(index).copied());
            let job = Samples {
                first: source(0)?,
                second: source(1)?,
                third: source(2)?,
                fourth: source(3)?,
                output: region.address() + (index * SAMPLED_TENSORS * count * size_of::<f32>()) as u64,
                count: count as u32,
                stride: stride as u32,
            };
            self.add(self.flat(Kind::Samples, count), &job, &[]);
        }
        Ok(region)
    }

    pub(super) fn measure(&mut self, wanted: Measure) -> Result<Output> {
        let (region, meaning) = match wanted {
            Measure::FilterGradientSums { x, delta, window } => {
                let conv = Convolution::new(x.shape(), delta.shape()[3], window)?.check(None, Some(delta))?;
                let slices = self.filter_gradient_sums(conv, x, delta)?;
                let region = Arc::into_inner(slices.region).context("partial sums are shared")?;
                (region, Meaning::Integers(slices.count))
            }
            Measure::SumOfSquares(x) => self.squares(&[Squared { x, stored: None }], 1)?,
            Measure::Noise { unrounded: x, stored } => {
                ensure!(x.shape() == stored.shape(), "a stored tensor is not of shape {:?}", x.shape());
                self.squares(&[None, Some(stored)].map(|stored| Squared { x, stored }), x.shape()[0])?
            }
            Measure::CountEqual(a, b) => {
                ensure!(a.len() == b.len(), "compared tensors differ in their length");
                let report = self.allocate_report()?;
                let job = CountEqual {
                    first: self.source(a)?,
                    second: self.source(b)?,
                    report: report.address(),
                    len: a.len() as u32,
                };
                self.add(self.flat(Kind::CountEqual, a.len() / LEAST_VALUES_EACH), &job, &[]);
                (report, Meaning::CountEqual)
            }
            Measure::Histogram { x, len } => {
                let len = len.min(x.len());
                let bins = self.allocate_answer(BIASED_EXPONENTS * size_of::<u64>())?;
                let job = Histogram { x: self.source(x)?, output: bins.address(), len: len as u32 };
                let work = Work {
                    shared_bytes: HISTOGRAM_BYTES,
                    ..self.flat(Kind::Histogram, len / (4 * LEAST_VALUES_EACH))
                };
                self.add(work, &job, &[]);
                (bins, Meaning::Integers(1))
            }
            Measure::Samples { tensors, count } => (self.samples(tensors, count)?, Meaning::Samples),
        };
        Ok(Output { measured: Measurement::pending(region, meaning), ..Output::default() })
    }
}
