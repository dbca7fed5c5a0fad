//! The plans of attention, layer norm, embeddings and the loss.

use anyhow::{Result, ensure};

use super::planner::Planner;
use super::products::{Factor, Part, Slices};
use crate::engine::gpu::kernels::chains::Chains;
use crate::engine::gpu::kernels::patches::Patches;
use crate::engine::gpu::kernels::product::Scale;
use crate::engine::gpu::kernels::ptx::{THREADS, WARP_THREADS};
use crate::engine::gpu::kernels::rows::{self, NormGradients, ROW_THREADS, Rows};
use crate::engine::gpu::kernels::tokens::{self, Indices, Links, Lookup};
use crate::engine::gpu::kernels::{Kind, totals};
use crate::engine::gpu::results::IndexCheck;
use crate::engine::gpu::schedule::Work;
use crate::engine::gpu::variables::Scales;
use crate::engine::{Attention, Epilogue, Heads, LayerNorm, Output, QTensor, WeightedSum, order};

fn patches_of(heads: Heads) -> Patches {
    Patches::of_heads(heads.tensor.shape(), heads.first_channel, heads.count, heads.width)
}

fn weighted_sum<'a>(sum: &WeightedSum<'a>, shape @ [windows, _, tokens, _]: [usize; 4]) -> Part<'a> {
    let WeightedSum { weights, is_transposed, values, factor, first_output_channel } = *sum;
    let by_token = if is_transposed { Factor::ByFeature } else { Factor::ByPixel };
    Part {
        factors: [
            by_token(weights, Patches::of_scores(tokens)),
            Factor::ByFeature(values.tensor, patches_of(values)),
        ],
        result: Patches::of_heads(shape, first_output_channel, values.count, values.width),
        matrices: windows * values.count,
        factor: Some(factor),
        chains: Chains::periodic(order::attention_chain_tokens(tokens), tokens, 1),
        splits: 1,
    }
}

/// The parts of weighted sums. The channels that none fills are sums of no terms.
fn weighted_sums<'a>(
    sums: &[WeightedSum<'a>],
    shape @ [windows, _, tokens, channels]: [usize; 4],
) -> Vec<Part<'a>> {
    let mut parts = Vec::from_iter(sums.iter().map(|sum| weighted_sum(sum, shape)));
    let mut filled = Vec::from_iter(sums.iter().map(WeightedSum::output_channels));
    filled.sort_by_key(|channels| channels.start);
    let starts = [0].into_iter().chain(filled.iter().map(|channels| channels.end));
    let ends = filled.iter().map(|channels| channels.start).chain([channels]);
    for (start, end) in starts.zip(ends).filter(|(start, end)| start < end) {
        let nothing = Factor::ByPixel(sums[0].weights, Patches::plain(0, 0, 0));
        let result =
            Patches { start: start as u32, ..Patches::plain(windows * tokens, end - start, channels) };
        parts.push(Part {
            factors: [nothing; 2],
            result,
            matrices: 1,
            factor: Some(1.0),
            chains: Chains::even(1),
            splits: 1,
        });
    }
    parts
}

/// A job with a thread for each of so many items.
fn one_each(kind: Kind, items: usize) -> Work {
    Work { kind, blocks: items.div_ceil(THREADS as usize), shared_bytes: 0 }
}

impl Planner {
    pub(super) fn attention(&mut self, kernel: Attention, epilogue: &Epilogue) -> Result<Output> {
        let shape @ [windows, heads, tokens, _] = kernel.shape()?;
        let causal = Rows { is_causal: tokens > 1, ..Rows::default() };
        match kernel {
            Attention::Scores { queries, keys, factor } => {
                let part = Part {
                    factors: [queries, keys].map(|heads| Factor::ByPixel(heads.tensor, patches_of(heads))),
                    result: Patches::of_scores(tokens),
                    matrices: windows * heads,
                    factor: Some(factor),
                    chains: Chains::even(1),
                    splits: 1,
                };
                self.multiply(&[part], shape, epilogue)
            }
            Attention::WeightedSums { sums, .. } => {
                self.multiply(&weighted_sums(sums, shape), shape, epilogue)
            }
            Attention::Softmax { scores } => {
                self.rows(Rows { formula: rows::SOFTMAX, ..causal }, scores, shape, epilogue)
            }
            Attention::SoftmaxBackward { probabilities, delta } => {
                let job = Rows { formula: rows::SOFTMAX_BACKWARD, delta: self.source(delta)?, ..causal };
                self.rows(job, probabilities, shape, epilogue)
            }
        }
    }

    fn rows(&mut self, job: Rows, x: &QTensor, shape: [usize; 4], epilogue: &Epilogue) -> Result<Output> {
        let [.., width] = x.shape();
        let count = x.len() / width;
        let job = Rows { x: self.source(x)?, rows: count as u32, width: width as u32, ..job };
        self.store_by(shape, epilogue, one_each(Kind::Rows, count * ROW_THREADS as usize), |store| Rows {
            store,
            ..job
        })
    }

    pub(super) fn log_softmax(&mut self, logits: &QTensor, epilogue: &Epilogue) -> Result<Output> {
        self.rows(Rows { formula: rows::LOG_SOFTMAX, ..Rows::default() }, logits, logits.shape(), epilogue)
    }

    /// With a `delta`, it is the input's gradient.
    pub(super) fn layer_norm(
        &mut self,
        norm: LayerNorm,
        delta: Option<&QTensor>,
        epilogue: &Epilogue,
    ) -> Result<Output> {
        let job = Rows {
            formula: if delta.is_some() { rows::LAYER_NORM_BACKWARD } else { rows::LAYER_NORM },
            delta: self.optional(delta)?,
            gain: self.source(norm.gain)?,
            offset: self.optional(norm.offset)?,
            epsilon: norm.epsilon,
            ..Rows::default()
        };
        self.rows(job, norm.x, norm.shape()?, epilogue)
    }

    pub(super) fn layer_norm_parameter_gradients(
        &mut self,
        norm: LayerNorm,
        delta: &QTensor,
    ) -> Result<Output> {
        let [.., channels] = norm.shape_with(delta)?;
        let tokens = delta.len() / channels;
        let split_tokens = order::layer_norm_split_tokens(tokens, channels);
        let splits = tokens.div_ceil(split_tokens);
        let of_rows = Rows { formula: rows::NORMALIZERS, epsilon: norm.epsilon, ..Rows::default() };
        let normalizers = self.rows(of_rows, norm.x, [1, 1, tokens, 2], &Epilogue::default())?.tensor()?;

        let partial_sums =
            [self.allocate_floats(splits * channels)?, self.allocate_floats(splits * channels)?];
        let job = NormGradients {
            x: self.source(norm.x)?,
            delta: self.source(delta)?,
            normalizers: self.source(&normalizers)?.address,
            gain_sums: partial_sums[0].address(),
            offset_sums: partial_sums[1].address(),
            tokens: tokens as u32,
            channels: channels as u32,
            splits: splits as u32,
            split_tokens: split_tokens as u32,
        };
        self.add(
            one_each(Kind::NormGradients, splits * channels),
            &job,
            &[&partial_sums[0], &partial_sums[1]],
        );

        let mut gradients = Output::default();
        for region in partial_sums {
            let slices = Slices {
                region,
                count: splits,
                order: totals::BY_HALVES,
                groups: splits,
                is_accumulator: false,
            };
            let total = self.add_up(
                &slices,
                Scale::new(Scales::ONE, None),
                [1, 1, 1, channels],
                &Epilogue::default(),
            )?;
            gradients.tensors.push(total.tensor()?);
        }
        Ok(gradients)
    }

    fn indices(&mut self, x: &QTensor, limit: usize) -> Result<Indices> {
        let fault = self.allocate_answer(size_of::<u32>())?;
        let indices = Indices { source: self.source(x)?, fault: fault.address(), limit: limit as u32 };
        self.index_checks.push(IndexCheck { fault, limit });
        Ok(indices)
    }

    fn look_up(&mut self, job: Lookup, shape: [usize; 4], epilogue: &Epilogue) -> Result<Output> {
        let len = shape.iter().product();
        self.store_by(shape, epilogue, self.flat(Kind::Lookup, len), |store| Lookup {
            store,
            len: len as u32,
            ..job
        })
    }

    pub(super) fn embedding(
        &mut self,
        ids: &QTensor,
        [table, positions]: [&QTensor; 2],
        epilogue: &Epilogue,
    ) -> Result<Output> {
        let [windows, _, length, _] = ids.shape();
        let [.., channels, known_tokens] = table.shape();
        let [.., position_channels, known_positions] = positions.shape();
        ensure!(
            position_channels == channels && length <= known_positions,
            "a table does not fit its windows"
        );
        let job = Lookup {
            formula: tokens::EMBEDDING,
            indices: self.indices(ids, known_tokens)?,
            x: self.source(table)?,
            positions: self.source(positions)?,
            window: length as u32,
            known_positions: known_positions as u32,
            ..Lookup::default()
        };
        self.look_up(job, [windows, 1, length, channels], epilogue)
    }

    /// The address of the [`Links`] of these tokens.
    fn links(&mut self, ids: &QTensor, entries: usize) -> Result<u64> {
        let count = entries + ids.len();
        let links = self.allocate(count * size_of::<u32>())?;
        let job =
            Links { indices: self.indices(ids, entries)?, output: links.address(), tokens: ids.len() as u32 };
        self.add(self.flat(Kind::Links, count * WARP_THREADS as usize), &job, &[&links]);
        Ok(self.input(&links))
    }

    pub(super) fn embedding_gradient(
        &mut self,
        ids: Option<&QTensor>,
        delta: &QTensor,
        entries: usize,
        epilogue: &Epilogue,
    ) -> Result<Output> {
        let [windows, _, length, channels] = delta.shape();
        ensure!(
            ids.map_or(length <= entries, |ids| ids.len() == windows * length),
            "a table does not fit its windows"
        );
        let job = Lookup {
            formula: if ids.is_some() { tokens::TOKEN_GRADIENT } else { tokens::POSITION_GRADIENT },
            links: ids.map_or(Ok(0), |ids| self.links(ids, entries))?,
            x: self.source(delta)?,
            tokens: (windows * length) as u32,
            window: length as u32,
            channels: channels as u32,
            ..Lookup::default()
        };
        self.look_up(job, [1, 1, channels, entries], epilogue)
    }

    /// With a `scale`, it is the gradient.
    pub(super) fn cross_entropy(
        &mut self,
        log_probabilities: &QTensor,
        labels: &QTensor,
        scale: Option<f32>,
        epilogue: &Epilogue,
    ) -> Result<Output> {
        let shape @ [.., classes] = log_probabilities.shape();
        ensure!(
            labels.len() * classes == log_probabilities.len(),
            "the labels are not one for each row of {shape:?}"
        );
        let job = Lookup {
            formula: if scale.is_some() { tokens::LOSS_GRADIENT } else { tokens::LOSS },
            indices: self.indices(labels, classes)?,
            x: self.source(log_probabilities)?,
            loss_scale: scale.unwrap_or(1.0),
            channels: classes as u32,
            ..Lookup::default()
        };
        self.look_up(job, if scale.is_some() { shape } else { labels.shape() }, epilogue)
    }
}
