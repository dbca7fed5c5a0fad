//! The plans of channel sums, and of what follows from them: batch norm and per-channel vectors.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};

use super::maps::lanes_for;
use super::planner::{Planner, scale_of, scales_of_sums, variable_of};
use super::store::Channels;
use crate::engine::gpu::kernels::block::Sweep;
use crate::engine::gpu::kernels::float_sums::{self, FloatSums, OWN_CHAINS, OWN_NODES};
use crate::engine::gpu::kernels::normalize::{self, Normalize};
use crate::engine::gpu::kernels::ptx::{THREADS, WARP_THREADS};
use crate::engine::gpu::kernels::source::{OCTET, Source};
use crate::engine::gpu::kernels::{Kind, channels as records};
use crate::engine::gpu::memory::Region;
use crate::engine::gpu::results::{DeviceSums, contents};
use crate::engine::gpu::schedule::Work;
use crate::engine::gpu::variables::Scales;
use crate::engine::order::CHAIN_PIXELS;
use crate::engine::{
    Affine, BatchNorm, ChannelSums, ChannelVector, Epilogue, Moments, Output, QTensor, Reduction, Sums,
};
use crate::quant::StoreRequest;

/// The upper levels of a tree of float sums have few nodes, so their blocks are narrow and deep.
const THREADS_ACROSS_NODES: usize = 4;

fn batch_count(moments: &Moments) -> Result<usize> {
    let Moments::OfBatch { count, .. } = moments else { bail!("training needs the batch's own statistics") };
    Ok(*count)
}

impl Planner {
    pub(super) fn channel_sums(&mut self, x: &QTensor, reduction: Reduction) -> Result<Sums> {
        if reduction.is_exact(x.format) {
            // Storing `x` as it is already stored gives its mantissas back.
            let store = StoreRequest {
                measure_only: true,
                variable: variable_of(x),
                ..StoreRequest::nearest(x.format, x.shift)
            };
            return self
                .copy(x, &Epilogue { reduction: Some(reduction), ..Epilogue::only(store) })?
                .into_sums();
        }
        ensure!(
            reduction.factor().is_none_or(|factor| factor.len() == x.len()),
            "a factor is not of shape {:?}",
            x.shape()
        );
        let [.., channels] = x.shape();
        let scales = scales_of_sums(scale_of(x), reduction);
        let pixels = x.len() / channels;
        let job = FloatSums {
            x: self.source(x)?,
            factor: self.optional(reduction.factor())?,
            len: pixels as u32,
            ..Default::default()
        };
        let (mut region, mut nodes) = self.add_tree(job, pixels.div_ceil(CHAIN_PIXELS), channels, scales)?;
        while nodes > 1 {
            let job = FloatSums { nodes: self.input(&region), len: nodes as u32, ..Default::default() };
            (region, nodes) = self.add_tree(job, nodes, channels, scales)?;
        }
        Ok(Sums::on_device(Arc::new(DeviceSums { region, exact_scales: None }), channels))
    }

    /// Queues a job that adds up so many nodes as far as its blocks can. Returns the nodes that it makes, and their count.
    fn add_tree(
        &mut self,
        job: FloatSums,
        nodes: usize,
        channels: usize,
        scales: [Scales; 2],
    ) -> Result<(Arc<Region>, usize)> {
        let (own_nodes, most_across) = if job.x.is_present {
            (OWN_CHAINS, WARP_THREADS as usize)
        } else {
            (OWN_NODES, THREADS_ACROSS_NODES)
        };
        let threads_across = channels.next_power_of_two().min(most_across);
        let blocks_across = channels.div_ceil(threads_across);
        let results = nodes.div_ceil(own_nodes * THREADS as usize / threads_across);
        let output = self.allocate(results * channels * size_of::<[f64; 2]>())?;
        let sweep = Sweep {
            rows: nodes.div_ceil(own_nodes) as u32,
            width: channels as u32,
            threads_across: threads_across as u32,
            blocks_across: blocks_across as u32,
        };
        let [of_values, of_products] = if results == 1 { scales } else { [Scales::ONE; 2] };
        let work = Work {
            kind: Kind::FloatSums(own_nodes),
            blocks: results * blocks_across,
            shared_bytes: float_sums::SHARED_BYTES,
        };
        self.add(
            work,
            &FloatSums {
                output: output.address(),
                value_scale: of_values.value,
                value_follows: of_values.follows(),
                product_scale: of_products.value,
                product_follows: of_products.follows(),
                sweep,
                ..job
            },
            &[&output],
        );
        Ok((output, results))
    }

    pub(super) fn given_sums(&mut self, sums: &ChannelSums) -> Result<Sums> {
        let (halves, exact_scales): ([&[u8]; 2], _) = match sums {
            ChannelSums::Exact(sums) => (
                [bytemuck::cast_slice(&sums.values), bytemuck::cast_slice(&sums.products)],
                Some([sums.value_scale, sums.product_scale].map(Scales::constant)),
            ),
            ChannelSums::Float(sums) => {
                ([bytemuck::cast_slice(&sums.values), bytemuck::cast_slice(&sums.products)], None)
            }
        };
        let region = Arc::new(self.queue.upload(&halves.concat())?);
        Ok(Sums::on_device(Arc::new(DeviceSums { region, exact_scales }), sums.channels()))
    }

    fn sums(&mut self, sums: &Sums, channels: usize) -> Result<records::Sums> {
        ensure!(sums.channels() == channels, "sums are not one for each of {channels} channels");
        let Some(handle) = sums.handle() else {
            let uploaded = self.given_sums(sums.on_host())?;
            return self.sums(&uploaded, channels);
        };
        let DeviceSums { region, exact_scales } = contents(handle)?;
        let [of_values, of_products] = exact_scales.unwrap_or([Scales::ONE; 2]);
        let is_exact = exact_scales.is_some();
        Ok(records::Sums {
            address: self.result(handle, region)?,
            value_scale: of_values.value,
            value_follows: of_values.follows(),
            product_scale: of_products.value,
            product_follows: of_products.follows(),
            is_exact,
            channels: channels as u32,
        })
    }

    pub(super) fn vector(&mut self, vector: &QTensor, channels: usize) -> Result<Source> {
        ensure!(vector.len() == channels, "a vector does not have one value for each of {channels} channels");
        self.source(vector)
    }

    pub(super) fn moments(
        &mut self,
        moments: &Moments,
        epsilon: f32,
        channels: usize,
    ) -> Result<records::Moments> {
        let record = records::Moments { epsilon, ..Default::default() };
        Ok(match moments {
            Moments::OfBatch { sums, count } => {
                records::Moments { sums: self.sums(sums, channels)?, count: *count as u32, ..record }
            }
            Moments::Given { mean, variance } => records::Moments {
                mean: self.vector(mean, channels)?,
                variance: self.vector(variance, channels)?,
                ..record
            },
        })
    }

    /// The records of a delta's sums and of the moments of its batch norm's input.
    fn gradient_sums(
        &mut self,
        sums: &Sums,
        moments: &Moments,
        epsilon: f32,
    ) -> Result<(records::Sums, records::Moments)> {
        batch_count(moments)?;
        let moments = self.moments(moments, epsilon, sums.channels())?;
        let sums = self.sums(sums, sums.channels())?;
        ensure!(moments.sums.is_exact || !sums.is_exact, "the forward pass kept no exact sums");
        Ok((sums, moments))
    }

    pub(super) fn given_affine(&mut self, x: &QTensor, affine: &Affine) -> Result<Normalize> {
        let [.., channels] = x.shape();
        Ok(Normalize {
            x: self.source(x)?,
            centre: self.vector(&affine.centre, channels)?,
            gain: self.vector(&affine.gain, channels)?,
            offset: self.vector(&affine.offset, channels)?,
            ..Default::default()
        })
    }

    /// With a delta and its sums, it is the gradient.
    pub(super) fn batch_norm(
        &mut self,
        norm: BatchNorm,
        delta: Option<(&QTensor, &Sums)>,
        epilogue: &Epilogue,
    ) -> Result<Output> {
        let shape @ [.., channels] = norm.x.shape();
        let mut job = Normalize {
            x: self.source(norm.x)?,
            gain: self.vector(norm.gamma, channels)?,
            is_batch_norm: true,
            ..Default::default()
        };
        if let Some((delta, sums)) = delta {
            ensure!(
                delta.shape() == shape && sums.channels() == channels,
                "a batch norm's delta is not of shape {shape:?}"
            );
            job.delta = self.source(delta)?;
            (job.delta_sums, job.moments) = self.gradient_sums(sums, norm.moments, norm.epsilon)?;
        } else {
            job.offset = self.vector(norm.beta, channels)?;
            job.moments = self.moments(norm.moments, norm.epsilon, channels)?;
        }
        self.normalize(job, shape, epilogue)
    }

    pub(super) fn normalize(
        &mut self,
        job: Normalize,
        shape @ [.., channels]: [usize; 4],
        epilogue: &Epilogue,
    ) -> Result<Output> {
        let storing = self.begin_store(shape, epilogue, Channels::Kept)?;
        let len: usize = shape.iter().product();
        // Eight pixels make a row of whole octets, whatever their channels.
        let joins_pixels =
            lanes_for(&[channels]) == 1 && len.is_multiple_of(OCTET * channels) && storing.allows_octets();
        let width = if joins_pixels { OCTET * channels } else { channels };
        let lanes = lanes_for(&[width]);
        let (sweep, blocks) = self.sweep(len / width, width, lanes);
        let work = Work { kind: Kind::Normalize(lanes), blocks, shared_bytes: normalize::SHARED_BYTES };
        self.add_storing(work, &Normalize { sweep, store: storing.record, ..job }, &storing);
        self.end_store(storing)
    }

    fn running(
        &mut self,
        kind: u32,
        running: &QTensor,
        batch: &Moments,
        momentum: f32,
        factor: f64,
    ) -> Result<records::ChannelVector> {
        let momentum = f64::from(momentum);
        Ok(records::ChannelVector {
            kind,
            given: self.source(running)?,
            moments: self.moments(batch, 0.0, running.len())?,
            running_share: 1.0 - momentum,
            batch_share: momentum * factor,
            ..Default::default()
        })
    }

    fn channel_vector(&mut self, vector: &ChannelVector) -> Result<records::ChannelVector> {
        let record = records::ChannelVector::default();
        Ok(match vector {
            ChannelVector::Given(x) => {
                records::ChannelVector { kind: records::GIVEN, given: self.source(x)?, ..record }
            }
            ChannelVector::Values(sums) => records::ChannelVector {
                kind: records::VALUES,
                sums: self.sums(sums, sums.channels())?,
                ..record
            },
            ChannelVector::Products(sums) => records::ChannelVector {
                kind: records::PRODUCTS,
                sums: self.sums(sums, sums.channels())?,
                ..record
            },
            ChannelVector::NormalizedProducts { sums, moments, epsilon } => {
                let (sums, moments) = self.gradient_sums(sums, moments, *epsilon)?;
                records::ChannelVector { kind: records::NORMALIZED_PRODUCTS, sums, moments, ..record }
            }
            ChannelVector::RunningMean { running, batch, momentum } => {
                self.running(records::RUNNING_MEAN, running, batch, *momentum, 1.0)?
            }
            ChannelVector::RunningVariance { running, batch, momentum } => {
                let unbiasing = Moments::unbiasing(batch_count(batch)?);
                self.running(records::RUNNING_VARIANCE, running, batch, *momentum, unbiasing)?
            }
        })
    }

    pub(super) fn add_vectors(&mut self, vectors: &[ChannelVector], epilogue: &Epilogue) -> Result<Output> {
        let (last, others) = vectors.split_last().context("there are no vectors to add")?;
        let channels = last.channels();
        let mut job = self.channel_vector(last)?;
        if !others.is_empty() {
            let earlier = self.add_vectors(others, &Epilogue::default())?.tensor()?;
            job.earlier = self.vector(&earlier, channels)?;
        }
        let work = self.flat(Kind::ChannelVector, channels);
        self.store_by([1, 1, 1, channels], epilogue, work, |store| records::ChannelVector { store, ..job })
    }
}
