//! Joining and slicing along channels.

use rand::Rng;
use rand::seq::IndexedRandom;

use super::kernels::{FORMATS, compare_finished};
use super::{all_engines, random, values};
use crate::engine::{Epilogue, Op, QTensor};
use crate::format::Format;
use crate::support::seed;

/// Each pixel's channels.
fn pixels(x: &QTensor) -> Vec<Vec<f32>> {
    x.to_vec().chunks(x.shape()[3]).map(<[f32]>::to_vec).collect()
}

#[test]
fn concat_and_slice_move_each_value_to_its_place() {
    for case in 0..12 {
        let rng = &mut seed::rng(7, "concat", case);
        // The first case is large enough for several tasks, and the second has very long pixels.
        let (side, most_channels) = match case {
            0 => (14, 200),
            1 => (1, 9000),
            _ => (rng.random_range(1..=5), 70),
        };
        let shape = |channels| [2, side, side + 1, channels];
        let parts = Vec::from_iter((0..=(case + 2) % 4).map(|_| {
            let channels = rng.random_range(1..=most_channels);
            let format = *FORMATS.choose(rng).unwrap();
            random(rng, shape(channels), format)
        }));
        let parts = Vec::from_iter(&parts);
        let mut joined = pixels(parts[0]);
        for part in &parts[1..] {
            joined.iter_mut().zip(pixels(part)).for_each(|(pixel, more)| pixel.extend(more));
        }
        let x = parts[0];
        let end = rng.random_range(1..=x.shape()[3]);
        let channels = rng.random_range(0..end)..end;
        let sliced = Vec::from_iter(pixels(x).iter().flat_map(|pixel| pixel[channels.clone()].to_vec()));

        for engine in all_engines() {
            assert_eq!(values(engine.kernel(Op::Concat(&parts), &Epilogue::default())), joined.concat());
            assert_eq!(
                values(engine.kernel(
                    Op::Slice { x, first: channels.start, count: channels.len() },
                    &Epilogue::default()
                )),
                sliced
            );
        }
        compare_finished(rng, "concat", shape(joined[0].len()), |engine, epilogue| {
            engine.kernel(Op::Concat(&parts), epilogue)
        });
        compare_finished(rng, "slice", shape(channels.len()), |engine, epilogue| {
            engine.kernel(Op::Slice { x, first: channels.start, count: channels.len() }, epilogue)
        });
    }
}

#[test]
fn shapes_that_do_not_fit_are_refused() {
    let rng = &mut seed::rng(7, "refused", 0);
    let wide = random(rng, [1, 2, 3, 4], Format::FLEX16);
    let tall = random(rng, [1, 3, 2, 4], Format::FLEX16);
    let plain = Epilogue::default();
    for engine in all_engines() {
        assert!(engine.kernel(Op::Concat(&[]), &plain).is_err());
        assert!(engine.kernel(Op::Concat(&[&wide, &tall]), &plain).is_err());
        assert!(engine.kernel(Op::Slice { x: &wide, first: 2, count: 3 }, &plain).is_err());
        assert!(engine.kernel(Op::Slice { x: &wide, first: 2, count: 0 }, &plain).is_err());
    }
}
