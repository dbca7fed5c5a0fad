//! The plans of ops that treat each position alone, that copy channels, or that pool.

use anyhow::{Result, ensure};

use super::planner::{Planner, checked_len, stored_in, variable_of};
use super::store::{Channels, Storing, function};
use crate::engine::gpu::kernels::Kind;
use crate::engine::gpu::kernels::map::{self, Map};
use crate::engine::gpu::kernels::moves::Move;
use crate::engine::gpu::kernels::normalize::Normalize;
use crate::engine::gpu::kernels::pool::{Axis, Pool};
use crate::engine::gpu::kernels::source::{OCTET, Source};
use crate::engine::gpu::schedule::Work;
use crate::engine::gpu::variables::Follows;
use crate::engine::{Elementwise, Epilogue, Output, Pooling, QTensor, Window};
use crate::format::Carrier;

/// The operands of one job.
const MOST_TERMS: usize = 3;

/// The lanes of a job whose rows begin at multiples of all these.
pub fn lanes_for(sizes: &[usize]) -> usize {
    if sizes.iter().all(|size| size.is_multiple_of(OCTET)) { OCTET } else { 1 }
}

/// Some channels of every pixel of a tensor, and where they go in a result's.
struct ChannelRun<'a> {
    x: &'a QTensor,
    first: usize,
    count: usize,
    first_output: usize,
}

impl Planner {
    /// The tensor with every value multiplied by `factor`.
    fn times(&mut self, factor: f32, tensor: &QTensor) -> Result<Source> {
        let source = self.source(tensor)?;
        Ok(Source {
            scale: source.scale * factor,
            scale_follows: Follows::Scale(variable_of(tensor), factor),
            ..source
        })
    }

    fn formula(&mut self, op: Elementwise) -> Result<Map> {
        let mut job = Map::default();
        match op {
            Elementwise::Sum(terms) => {
                job.formula = map::SUM;
                for (source, &(factor, term)) in
                    [&mut job.first, &mut job.second, &mut job.third].into_iter().zip(terms)
                {
                    *source = self.times(factor, term)?;
                }
            }
            Elementwise::MeanSquare { state, decay, gradient, factor } => {
                let second = state.map_or(Ok(Source::default()), |state| self.times(decay, state))?;
                job = Map {
                    formula: map::MEAN_SQUARE,
                    first: self.times(factor, gradient)?,
                    second,
                    parameter: decay,
                    ..job
                };
            }
            Elementwise::RootMeanSquare { state, decay, gradient, factor } => {
                let [first, second] = [self.times(factor, gradient)?, self.optional(state)?];
                job = Map { formula: map::ROOT_MEAN_SQUARE, first, second, parameter: decay, ..job };
            }
            Elementwise::RmsStep { weight, gradient, factor, state, epsilon } => {
                let [first, second, third] =
                    [self.source(weight)?, self.times(factor, gradient)?, self.source(state)?];
                job = Map { formula: map::RMS_STEP, first, second, third, epsilon, ..job };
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
                job = Map {
                    formula: if is_root { map::ADAM_STEP_BY_ROOT } else { map::ADAM_STEP },
                    first: self.times(weight_factor, weight)?,
                    second: self.times(factor, first_moment)?,
                    third: self.source(second_moment)?,
                    parameter: root_factor,
                    epsilon,
                    ..job
                };
            }
            Elementwise::Dropout { x, keep, gain, key } => {
                job = Map {
                    formula: map::DROPOUT,
                    first: self.times(gain, x)?,
                    parameter: keep,
                    noise_key: key,
                    ..job
                };
            }
            Elementwise::Product { a, b } => {
                job = Map { formula: map::PRODUCT, first: self.source(a)?, second: self.source(b)?, ..job };
            }
            Elementwise::Activate { x, function: activation } => {
                job = Map {
                    formula: map::ACTIVATE,
                    first: self.source(x)?,
                    function: function(activation),
                    ..job
                };
            }
            Elementwise::ActivateBackward { delta, x, function: activation } => {
                let [first, second] = [self.source(delta)?, self.source(x)?];
                job = Map {
                    formula: map::ACTIVATE_BACKWARD,
                    first,
                    second,
                    function: function(activation),
                    ..job
                };
            }
            Elementwise::Normalize { .. } | Elementwise::NormalizeBackward { .. } => {
                anyhow::bail!("it has its own kernel")
            }
        }
        Ok(job)
    }

    pub(super) fn elementwise(&mut self, op: Elementwise, epilogue: &Epilogue) -> Result<Output> {
        let shape @ [.., channels] = op.shape()?;
        match op {
            Elementwise::Normalize { x, affine } => {
                let job = self.given_affine(x, affine)?;
                return self.normalize(job, shape, epilogue);
            }
            Elementwise::NormalizeBackward { delta, gain, x, affine } => {
                let job = Normalize {
                    delta: self.source(delta)?,
                    delta_gain: self.source(gain)?,
                    ..self.given_affine(x, affine)?
                };
                return self.normalize(job, shape, epilogue);
            }
            Elementwise::Sum(terms) if terms.len() > MOST_TERMS => {
                let first = self
                    .elementwise(Elementwise::Sum(&terms[..MOST_TERMS]), &Epilogue::default())?
                    .tensor()?;
                return self.elementwise(
                    Elementwise::Sum(&[&[(1.0, &first)], &terms[MOST_TERMS..]].concat()),
                    epilogue,
                );
            }
            _ => {}
        }
        let formula = self.formula(op)?;
        let storing = self.begin_store(shape, epilogue, Channels::Kept)?;
        let len: usize = shape.iter().product();
        // Unless it needs its channels, a tensor is one column.
        let width =
            if storing.record.has_sums || !storing.allows_octets() { channels } else { lanes_for(&[len]) };
        let job = Map { input_pitch: width as u32, output_pitch: width as u32, ..formula };
        self.add_map(job, [len / width, width], lanes_for(&[width]), &storing);
        self.end_store(storing)
    }

    fn add_map(&mut self, job: Map, [rows, width]: [usize; 2], lanes: usize, storing: &Storing) {
        let (sweep, blocks) = self.sweep(rows, width, lanes);
        let work = Work { kind: Kind::Map(lanes), blocks, shared_bytes: 0 };
        self.add_storing(work, &Map { sweep, store: storing.record, ..job }, storing);
    }

    pub(super) fn copy(&mut self, x: &QTensor, epilogue: &Epilogue) -> Result<Output> {
        self.elementwise(Elementwise::Sum(&[(1.0, x)]), epilogue)
    }

    fn copy_runs(
        &mut self,
        runs: &[ChannelRun],
        shape @ [.., channels]: [usize; 4],
        epilogue: &Epilogue,
    ) -> Result<Output> {
        let storing = self.begin_store(shape, epilogue, Channels::Kept)?;
        for &ChannelRun { x, first, count, first_output } in runs {
            let [.., input_pitch] = x.shape();
            let job = Map {
                formula: map::SUM,
                first: self.source(x)?,
                input_start: first as u32,
                input_pitch: input_pitch as u32,
                output_start: first_output as u32,
                output_pitch: channels as u32,
                ..Map::default()
            };
            let lanes = lanes_for(&[first, count, first_output, input_pitch, channels]);
            self.add_map(job, [x.len() / input_pitch, count], lanes, &storing);
        }
        self.end_store(storing)
    }

    pub(super) fn concat(
        &mut self,
        parts: &[&QTensor],
        shape: [usize; 4],
        epilogue: &Epilogue,
    ) -> Result<Output> {
        let mut runs: Vec<ChannelRun> = Vec::new();
        for &x in parts {
            let first_output = runs.last().map_or(0, |last| last.first_output + last.count);
            runs.push(ChannelRun { x, first: 0, count: x.shape()[3], first_output });
        }
        self.copy_runs(&runs, shape, epilogue)
    }

    pub(super) fn slice(
        &mut self,
        x: &QTensor,
        first: usize,
        shape: [usize; 4],
        epilogue: &Epilogue,
    ) -> Result<Output> {
        self.copy_runs(&[ChannelRun { x, first, count: shape[3], first_output: 0 }], shape, epilogue)
    }

    /// With a `delta`, it is the gradient.
    pub(super) fn pool(
        &mut self,
        x: &QTensor,
        delta: Option<&QTensor>,
        pooling: Pooling,
        window: Window,
        epilogue: &Epilogue,
    ) -> Result<Output> {
        let [images, height, width, channels] = x.shape();
        let [rows, columns] = window.output([height, width])?;
        let pooled = [images, rows, columns, channels];
        ensure!(
            delta.is_none_or(|delta| delta.shape() == pooled),
            "a pool's delta is not of shape {pooled:?}"
        );
        let axis = |axis: usize, len: usize, windows: usize| Axis {
            len: len as u32,
            windows: windows as u32,
            taps: window.size[axis] as u32,
            stride: window.stride[axis] as u32,
            dilation: window.dilation[axis] as u32,
            pad: window.pad[axis] as u32,
        };
        let shape = if delta.is_some() { x.shape() } else { pooled };
        let storing = self.begin_store(shape, epilogue, Channels::Kept)?;
        let lanes = lanes_for(&[channels]);
        let (sweep, blocks) = self.sweep(shape[..3].iter().product(), channels, lanes);
        let job = Pool {
            x: self.source(x)?,
            delta: self.optional(delta)?,
            down: axis(0, height, rows),
            across: axis(1, width, columns),
            sweep,
            store: storing.record,
            is_max: pooling == Pooling::Max,
            counts_padding: pooling == Pooling::AverageWithPadding,
        };
        self.add_storing(Work { kind: Kind::Pool(lanes), blocks, shared_bytes: 0 }, &job, &storing);
        self.end_store(storing)
    }

    /// A tensor of `shape`, in which a step along each axis is so many positions of `x`.
    pub(super) fn strided(&mut self, x: &QTensor, shape: [usize; 4], steps: [usize; 4]) -> Result<Output> {
        let len = checked_len(shape)?;
        let codes = self.allocate(len * x.format.carrier().bytes())?;
        let [_, height, width, channels] = shape.map(|size| size as u32);
        let [image_step, row_step, column_step, channel_step] = steps.map(|step| step as u32);
        let job = Move {
            input: self.source(x)?.address,
            output: codes.address(),
            has_wide_codes: x.format.carrier() == Carrier::F32,
            len: len as u32,
            height,
            width,
            channels,
            image_step,
            row_step,
            column_step,
            channel_step,
        };
        self.add(self.flat(Kind::Move, len), &job, &[&codes]);
        codes.set_variable(variable_of(x));
        Ok(stored_in(codes, shape, x.format, x.shift).into())
    }
}
