//! The softmax over each query's visible keys, and its gradient. Both have the shape
//! `[windows, heads, tokens, tokens]`.

use anyhow::Result;

use crate::engine::cpu::activation::exp_of_negative;
use crate::engine::cpu::rows::{self, RowSum, within_row};
use crate::engine::cpu::simd::{Simd, Wide};
use crate::engine::cpu::source::Source;
use crate::engine::{Epilogue, KernelOutput, QTensor};

pub fn forward<S: Simd>(
    simd: S,
    scores: &QTensor,
    shape: [usize; 4],
    epilogue: &Epilogue,
) -> Result<KernelOutput> {
    let [.., queries, tokens] = shape;
    let scores = scores.source();
    rows::run(simd, shape, epilogue, &|index, row| {
        let visible = tokens - queries + index % queries + 1;
        simd.vectorize(
            #[inline(always)]
            || softmax(simd, scores, index * tokens, visible, row),
        );
        row[visible..tokens].fill(0.0);
    })
}

/// Puts the softmax of the `visible` scores from `start` on into `row`.
#[inline(always)]
fn softmax<S: Simd>(simd: S, scores: Source, start: usize, visible: usize, row: &mut [f32]) {
    let lanes = Wide::<S>::LANES;
    // A NaN reaches the whole row through the sum.
    let largest = Wide::splat(simd, rows::load_and_find_largest(simd, scores, start, visible, row));
    let mut sum = RowSum::new(simd);
    for at in (0..visible).step_by(lanes) {
        let power = exp_of_negative(Wide::load(simd, &row[at..]) - largest);
        power.store(&mut row[at..]);
        sum.add(power);
    }
    let inverse_sum = Wide::splat(simd, 1.0 / sum.total());
    for at in (0..visible).step_by(lanes) {
        (Wide::load(simd, &row[at..]) * inverse_sum).store(&mut row[at..]);
    }
}

pub fn backward<S: Simd>(
    simd: S,
    probabilities: &QTensor,
    delta: &QTensor,
    shape: [usize; 4],
    epilogue: &Epilogue,
) -> Result<KernelOutput> {
    let [.., tokens] = shape;
    let probabilities = probabilities.source();
    let delta = delta.source();
    rows::run(simd, shape, epilogue, &|index, row| {
        let start = index * tokens;
        let visible = index % tokens + 1;
        simd.vectorize(
            #[inline(always)]
            || {
                let mut sum = RowSum::new(simd);
                for at in (0..visible).step_by(Wide::<S>::LANES) {
                    let product = probabilities.wide(simd, start + at) * delta.wide(simd, start + at);
                    sum.add(within_row(product, visible - at));
                }
                let mean_delta = Wide::splat(simd, sum.total());
                for at in (0..visible).step_by(Wide::<S>::LANES) {
                    let centred = delta.wide(simd, start + at) - mean_delta;
                    (probabilities.wide(simd, start + at) * centred).store(&mut row[at..]);
                }
            },
        );
        row[visible..tokens].fill(0.0);
    })
}
