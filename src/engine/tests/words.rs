//! Narrow codes share a word where the processor can multiply them so. That must change no bit.

use proptest::prelude::*;
use rand::Rng;

use super::exact::{ConvOperands, Operand, check_products};
use super::{random, stored, tuned, values};
use crate::engine::*;
use crate::format::Format;
use crate::support::{property_tests, seed};

proptest! {
    #![proptest_config(property_tests(60))]

    #[test]
    fn products_of_int8_equal_a_plain_loop(
        key: u64,
        images in 1..=9usize,
        size in 1..=3usize,
        stride in 1..=2usize,
        pad in 0..=1usize,
        margin in [0..=6usize, 0..=6usize],
        inputs in prop_oneof![1..=5usize, 15..=18usize, 60..=70usize],
        outputs in prop_oneof![1..=5usize, 15..=50usize, 110..=130usize],
        highest in prop_oneof![Just(-128), Just(127i16)],
    ) {
        let rng = &mut seed::rng(key, "int8", 0);
        let input = [images, size + margin[0], size + margin[1], inputs];
        let operands = ConvOperands::new(input, outputs, Window::square(size, stride, pad), |shape| {
            let mut operand = Operand::new((0..shape.iter().product()).map(|_| rng.random_range(-128..=highest)).collect(), shape, -15);
            operand.stored.format = Format::flex(8, 5);
            operand
        });
        check_products(rng, &operands);
    }
}

/// At the last scale, sums are subnormal, which an instruction for pairs would flush to zero.
#[test]
fn products_of_bfloat16_equal_those_of_the_same_values_in_float32() {
    let layers = [
        ([6, 1, 64, 384], 80, Window::POINT),
        ([2, 1, 300, 34], 130, Window::POINT),
        ([4, 16, 16, 16], 18, Window::POINT),
        ([3, 7, 6, 28], 14, Window::square(3, 1, 1)),
        ([3, 7, 7, 64], 33, Window::square(3, 2, 1)),
    ];
    let rng = &mut seed::rng(0, "pairs", 0);
    for (input @ [images, height, width, inputs], outputs, window) in layers {
        let [rows, columns] = window.output([height, width]).unwrap();
        for exponent in [0, -40, -68] {
            let narrow = [input, window.filter_shape(inputs, outputs), [images, rows, columns, outputs]].map(
                |shape| {
                    let spread = random(rng, shape, Format::FLOAT32).to_vec().into_iter();
                    let values =
                        spread.map(|x| libm::ldexpf(x + x.signum(), exponent - rng.random_range(0..12)));
                    stored(values.collect(), shape, Format::BFLOAT16, 0)
                },
            );
            let wide = narrow.each_ref().map(|x| QTensor::from_values(x.to_vec(), x.shape()));
            for engine in tuned() {
                let [of_narrow, of_wide] = [&narrow, &wide].map(|[x, filter, delta]| {
                    [
                        Op::Conv { x, filter, window },
                        Op::ConvInputGradient { delta, filter, window, size: [height, width] },
                        Op::ConvFilterGradient { x, delta, window },
                    ]
                    .map(|op| values(engine.kernel(op, &Epilogue::default())))
                });
                assert!(of_narrow == of_wide, "{input:?} at 2^{exponent} on {}", engine.describe());
            }
        }
    }
}
