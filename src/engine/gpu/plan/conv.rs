//! The plans of convolutions and their gradients.

use anyhow::{Result, ensure};

use super::planner::{Planner, scale_of};
use super::products::{Factor, Part, Slices};
use super::views::Phase;
use crate::engine::gpu::kernels::chains::Chains;
use crate::engine::gpu::kernels::grouped::{GroupedConv, GroupedFilterGradient};
use crate::engine::gpu::kernels::patches::Patches;
use crate::engine::gpu::kernels::product::Scale;
use crate::engine::gpu::kernels::{Kind, totals};
use crate::engine::{Epilogue, Output, QTensor, Window, order};

/// An exact grouped gradient has no order to keep, so it takes as many slices as give it about so many threads.
const GROUPED_SUMS: usize = 1 << 18;

/// The shapes of a convolution, which its three products share.
#[derive(Clone, Copy)]
pub struct Convolution {
    input: [usize; 4],
    output: [usize; 4],
    window: Window,
}

fn pixels([images, height, width, _]: [usize; 4]) -> usize {
    images * height * width
}

fn size([_, height, width, _]: [usize; 4]) -> [usize; 2] {
    [height, width]
}

fn are_exact(left: &QTensor, right: &QTensor) -> bool {
    left.format.has_exact_sums() && right.format.has_exact_sums()
}

impl Chains {
    pub fn even(count: usize) -> Self {
        Self { count: count as u32, are_even: true, len: 1, period: 1 }
    }

    /// Chains of `len` terms, which start afresh in each of so many periods.
    pub fn periodic(len: usize, period: usize, periods: usize) -> Self {
        Self {
            count: (periods * period.div_ceil(len)) as u32,
            are_even: false,
            len: len as u32,
            period: period as u32,
        }
    }
}

/// A part whose sums are cut as a convolution's and an input gradient's are.
fn sliding<'a>(factors: [Factor<'a>; 2], result: Patches, terms: u32) -> Part<'a> {
    let chains = Chains::even(order::convolution_chain_count(terms as usize).max(1));
    Part { factors, result, matrices: 1, factor: None, chains, splits: 1 }
}

impl Convolution {
    pub fn new(input @ [images, .., inputs]: [usize; 4], outputs: usize, window: Window) -> Result<Self> {
        let groups = window.groups;
        ensure!(
            groups > 0 && inputs.is_multiple_of(groups) && outputs.is_multiple_of(groups),
            "{inputs} input and {outputs} output channels cannot be cut into {groups} groups"
        );
        let [height, width] = window.output(size(input))?;
        Ok(Self { input, output: [images, height, width, outputs], window })
    }

    pub fn filter(self) -> [usize; 4] {
        self.window.filter_shape(self.input[3], self.output[3])
    }

    /// It is an error unless the operands that are given have these shapes.
    pub fn check(self, filter: Option<&QTensor>, delta: Option<&QTensor>) -> Result<Self> {
        ensure!(
            filter.is_none_or(|filter| filter.shape() == self.filter()),
            "a filter is not of shape {:?}",
            self.filter()
        );
        ensure!(
            delta.is_none_or(|delta| delta.shape() == self.output),
            "a delta is not of shape {:?}",
            self.output
        );
        Ok(self)
    }

    fn is_linear(self) -> bool {
        self.window.is_linear(size(self.input), size(self.output))
    }

    /// Whether the input's patches are rows of the input as it lies.
    fn has_plain_patches(self) -> bool {
        let Window { size: taps, stride, pad, .. } = self.window;
        self.is_linear()
            || (taps == [1; 2] && stride == [1; 2] && pad == [0; 2] && size(self.input) == size(self.output))
    }

    fn features(self) -> usize {
        self.window.taps() * self.input[3]
    }

    pub fn windowed_input(self) -> Patches {
        Patches::of_input(self.input, self.window, size(self.output))
    }

    pub fn windowed_delta(self) -> Patches {
        Patches::of_delta(self.output, self.window, size(self.input))
    }

    fn input_patches(self) -> Patches {
        let features = self.features();
        if self.has_plain_patches() {
            Patches::plain(pixels(self.output), features, features)
        } else {
            self.windowed_input()
        }
    }

    pub fn output_matrix(self) -> Patches {
        Patches::plain(pixels(self.output), self.output[3], self.output[3])
    }

    pub fn filter_matrix(self) -> Patches {
        Patches::plain(pixels(self.filter()), self.output[3], self.output[3])
    }

    fn gradient_chains(self) -> Chains {
        let [images, height, width, _] = self.output;
        match order::filter_gradient_chain([height, width]) {
            order::GradientChain { images: 1, rows } => {
                Chains::periodic(rows * width, height * width, images)
            }
            chain => Chains::periodic(chain.images * height * width, pixels(self.output), 1),
        }
    }

    fn gradient_part<'a>(self, x: &'a QTensor, delta: &'a QTensor) -> Part<'a> {
        let chains = self.gradient_chains();
        Part {
            factors: [
                Factor::ByFeature(x, self.input_patches()),
                Factor::ByFeature(delta, self.output_matrix()),
            ],
            result: self.filter_matrix(),
            matrices: 1,
            factor: None,
            chains,
            splits: order::filter_gradient_split_count(self.filter().iter().product(), chains.count as usize),
        }
    }

    /// The input and the output channels of a group.
    fn group(self) -> [usize; 2] {
        [self.input[3], self.output[3]].map(|channels| channels / self.window.groups)
    }

    fn is_depthwise(self) -> bool {
        self.group() == [1, 1]
    }

    /// How many groups are summed as one. Exact sums have no use for the zeros between them.
    fn bundle_groups(self, is_exact: bool) -> usize {
        let [inputs, outputs] = self.group();
        if is_exact || self.is_depthwise() { 1 } else { order::bundle_groups(inputs, outputs) }
    }
}

impl Planner {
    pub(super) fn conv(
        &mut self,
        conv: Convolution,
        x: &QTensor,
        filter: &QTensor,
        epilogue: &Epilogue,
    ) -> Result<Output> {
        if conv.window.groups > 1 {
            return self.grouped(conv, x, filter, false, epilogue);
        }
        let input = conv.input_patches();
        let factors = [Factor::ByPixel(x, input), Factor::ByFeature(filter, conv.filter_matrix())];
        self.multiply(&[sliding(factors, conv.output_matrix(), input.features)], conv.output, epilogue)
    }

    /// Under a stride, each phase is a convolution of the delta with some of the filter's taps.
    pub(super) fn input_gradient(
        &mut self,
        conv: Convolution,
        delta: &QTensor,
        filter: &QTensor,
        epilogue: &Epilogue,
    ) -> Result<Output> {
        let Convolution { input, output, window } = conv;
        if window.groups > 1 {
            return self.grouped(conv, delta, filter, true, epilogue);
        }
        if conv.has_plain_patches() {
            let factors =
                [Factor::ByPixel(delta, conv.output_matrix()), Factor::ByPixel(filter, conv.filter_matrix())];
            return self.multiply(
                &[sliding(factors, conv.input_patches(), output[3] as u32)],
                input,
                epilogue,
            );
        }
        let part = |phases: [Phase; 2]| {
            let of_delta = Patches::of_phase_delta(output, window, phases);
            let of_filter = Patches::of_phase_filter(conv.filter(), phases);
            let result = match window.stride {
                [1, 1] => Patches::plain(pixels(input), input[3], input[3]),
                _ => Patches::of_phase_result(input, window, phases),
            };
            sliding(
                [Factor::ByPixel(delta, of_delta), Factor::ByPixel(filter, of_filter)],
                result,
                of_delta.features,
            )
        };
        let across = Phase::all(window, 1, input[2]);
        let parts =
            Phase::all(window, 0, input[1]).flat_map(|down| across.clone().map(move |across| [down, across]));
        self.multiply(&Vec::from_iter(parts.map(part)), input, epilogue)
    }

    pub(super) fn filter_gradient(
        &mut self,
        conv: Convolution,
        x: &QTensor,
        delta: &QTensor,
        epilogue: &Epilogue,
    ) -> Result<Output> {
        if conv.window.groups == 1 {
            return self.multiply(&[conv.gradient_part(x, delta)], conv.filter(), epilogue);
        }
        let slices = self.grouped_slices(conv, x, delta)?;
        self.add_up(&slices, Scale::new(scale_of(x).times(scale_of(delta)), None), conv.filter(), epilogue)
    }

    pub(super) fn filter_gradient_sums(
        &mut self,
        conv: Convolution,
        x: &QTensor,
        delta: &QTensor,
    ) -> Result<Slices> {
        ensure!(are_exact(x, delta), "only mantissas of up to 16 bits have exact sums");
        match conv.window.groups {
            1 => self.exact_slices(conv.gradient_part(x, delta), conv.filter().iter().product()),
            _ => self.grouped_slices(conv, x, delta),
        }
    }

    /// `source` is the input, or going backward the delta.
    fn grouped(
        &mut self,
        conv: Convolution,
        source: &QTensor,
        filter: &QTensor,
        is_backward: bool,
        epilogue: &Epilogue,
    ) -> Result<Output> {
        let is_exact = are_exact(source, filter);
        let (patches, shape) = if is_backward {
            (conv.windowed_delta(), conv.input)
        } else {
            (conv.windowed_input(), conv.output)
        };
        let job = GroupedConv {
            source: self.source(source)?,
            patches,
            filter: self.source(filter)?,
            scale: Scale::new(scale_of(source).times(scale_of(filter)), None),
            is_backward,
            is_exact,
            is_depthwise: conv.is_depthwise(),
            skips_padding: is_backward && conv.is_linear() && !conv.is_depthwise(),
            taps: conv.window.taps() as u32,
            groups: conv.window.groups as u32,
            bundle_groups: conv.bundle_groups(is_exact) as u32,
            ..GroupedConv::default()
        };
        let work = self.flat(Kind::GroupedConv, shape.iter().product());
        self.store_by(shape, epilogue, work, |store| GroupedConv { store, ..job })
    }

    fn grouped_slices(&mut self, conv: Convolution, x: &QTensor, delta: &QTensor) -> Result<Slices> {
        let is_exact = are_exact(x, delta);
        let [images, height, width, outputs] = conv.output;
        let [group_inputs, group_outputs] = conv.group();
        let weights: usize = conv.filter().iter().product();
        let is_by_row = is_exact || conv.is_depthwise();
        let chains =
            if is_by_row { Chains::periodic(width, width, images * height) } else { conv.gradient_chains() };
        let slices_of_bundle = |groups: usize| match is_exact {
            true => GROUPED_SUMS.div_ceil(weights).min(images * height),
            false if conv.is_depthwise() => order::depthwise_gradient_splits(images * height, width).len(),
            false => {
                let weights = conv.window.taps() * groups * group_inputs * groups * group_outputs;
                order::filter_gradient_split_count(weights, chains.count as usize)
            }
        };
        let bundle_groups = conv.bundle_groups(is_exact);
        let last_groups = (conv.window.groups - 1) % bundle_groups + 1;
        let count = slices_of_bundle(last_groups);
        let region =
            self.allocate(count * weights * if is_exact { size_of::<i64>() } else { size_of::<f32>() })?;
        let job = GroupedFilterGradient {
            x: self.source(x)?,
            patches: conv.windowed_input(),
            delta: self.source(delta)?,
            chains,
            partial_sums: region.address(),
            is_exact,
            is_depthwise: conv.is_depthwise(),
            weights: weights as u32,
            groups: conv.window.groups as u32,
            outputs: outputs as u32,
            slices: count as u32,
            last_bundle: (outputs - last_groups * group_outputs) as u32,
            whole_bundle_slices: slices_of_bundle(bundle_groups) as u32,
        };
        self.add(self.flat(Kind::GroupedFilterGradient, count * weights), &job, &[&region]);
        let order = match is_exact {
            true => totals::EXACT,
            false if conv.is_depthwise() => totals::BY_HALVES,
            false => totals::IN_ORDER,
        };
        Ok(Slices { region, count, order, groups: count, is_accumulator: false })
    }
}
