//! Forms of operations that the exported fixtures lack, on images small enough to work out by hand.

use super::models::{evaluate, floats, import, integers, model, model_with_input, number};
use super::{error_of, layer_names, parameter_names};
use crate::engine::tests::assert_close;

const ONE_TO_NINE: [f32; 9] = [1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0, 8.0, 9.0];

#[test]
fn pools_pad_round_and_count_as_pytorch_does() {
    let cases: [(&str, &[f32]); 7] = [
        ("MaxPool x kernel_shape=2,2 strides=2,2", &[5.0]),
        ("MaxPool x kernel_shape=2,2 strides=2,2 ceil_mode=1", &[5.0, 6.0, 8.0, 9.0]),
        // Rounding up would give a third window, which starts in the padding.
        ("MaxPool x kernel_shape=2,2 strides=2,2 pads=1,1,1,1 ceil_mode=1", &[1.0, 3.0, 7.0, 9.0]),
        ("MaxPool x kernel_shape=2,2 strides=2,2 auto_pad=SAME_LOWER", &[1.0, 3.0, 7.0, 9.0]),
        ("AveragePool x kernel_shape=2,2 strides=2,2 ceil_mode=1 count_include_pad=1", &[3.0, 4.5, 7.5, 9.0]),
        ("AveragePool x kernel_shape=2,2 strides=2,2 pads=1,1,1,1", &[1.0, 2.5, 5.5, 7.0]),
        (
            "AveragePool x kernel_shape=2,2 strides=2,2 pads=1,1,1,1 count_include_pad=1",
            &[0.25, 1.25, 2.75, 7.0],
        ),
    ];
    for (pool, expected) in cases {
        let file = model(&[&format!("p = {pool}"), "y = Flatten p"], &[]);
        assert_eq!(evaluate(&file, &ONE_TO_NINE), expected, "{pool}");
    }
}

#[test]
fn a_pad_joins_the_window_after_it() {
    let pads = [integers("all", &[0, 0, 1, 1, 0, 0, 1, 1]), integers("after", &[0, 0, 0, 0, 0, 0, 1, 1])];
    let pooled = |lines: [&str; 2]| model(&["r = Relu x", lines[0], lines[1], "y = Flatten q"], &pads);
    let average = "q = AveragePool p kernel_shape=2,2 strides=2,2";
    let max = "q = MaxPool p kernel_shape=2,2 strides=2,2";
    assert_eq!(evaluate(&pooled(["p = Pad x all", average]), &ONE_TO_NINE), [0.25, 1.25, 2.75, 7.0]);
    assert_eq!(evaluate(&pooled(["p = Pad r after", max]), &ONE_TO_NINE), [5.0, 6.0, 8.0, 9.0]);
    assert!(error_of(import(&pooled(["p = Pad x after", max]), 3)).contains("0 after a ReLU"));
    assert!(error_of(import(&pooled(["p = Pad x after", average]), 3)).contains("uneven padding"));
    assert!(error_of(import(&pooled(["p = Pad x all", "q = Relu p"]), 3)).contains("only just before"));
}

#[test]
fn a_convolution_may_pad_beyond_its_window() {
    let file = model(&["c = Conv x w pads=1,0,0,2", "y = Flatten c"], &[floats("w", &[1; 4], &[2.0])]);
    assert_eq!(evaluate(&file, &[3.0]), [0.0, 0.0, 0.0, 6.0, 0.0, 0.0]);
}

#[test]
fn a_mean_takes_one_axis_or_flattened_pixels() {
    let rows = model(&["m = ReduceMean x axes=3, keepdims=0", "y = Flatten m"], &[]);
    assert_close(&evaluate(&rows, &ONE_TO_NINE), &[2.0, 5.0, 8.0], 1e-6, "rows");
    let all = model(
        &["f = Reshape x shape", "y = ReduceMean f axes=-1, keepdims=0"],
        &[integers("shape", &[0, 1, -1])],
    );
    assert_close(&evaluate(&all, &ONE_TO_NINE), &[5.0], 1e-6, "all");
    assert_eq!(layer_names(import(&all, 3).unwrap()), ["avgpool"]);
}

#[test]
fn a_spelt_out_activation_becomes_one_layer() {
    let constants = [number("zero", 0.0), number("three", 3.0), number("six", 6.0)];
    let shifted = ["a = Add x three", "c = Clip a zero six"];
    let cases: [(&[&str], [f32; 4]); 4] = [
        (&["z = Div c six"], [0.0, 0.25, 0.75, 1.0]),
        (&["g = Div c six", "z = Mul g x"], [0.0, -0.375, 1.125, 9.0]),
        (&["m = Mul x c", "z = Div m six"], [0.0, -0.375, 1.125, 9.0]),
        (&["r = Relu x", "z = Min r six"], [0.0, 0.0, 1.5, 6.0]),
    ];
    for (lines, expected) in cases {
        let file = model(&[&shifted, lines, &["y = Flatten z"]].concat(), &constants);
        assert_eq!(layer_names(import(&file, 1).unwrap()), ["activation"], "{lines:?}");
        assert_close(&evaluate(&file, &[-4.0, -1.5, 1.5, 9.0]), &expected, 1e-6, lines[0]);
    }
}

#[test]
fn a_near_miss_of_a_pattern_is_computed_as_it_stands() {
    let constants = [number("zero", 0.0), number("two", 2.0), number("six", 6.0)];
    let file = model(
        &["a = Add x two", "c = Clip a zero six", "m = Mul x c", "d = Div m six", "y = Flatten d"],
        &constants,
    );
    assert_close(&evaluate(&file, &[1.0]), &[0.5], 1e-6, "x · relu6(x + 2) / 6");
}

#[test]
fn a_matmul_takes_the_addend_after_it_as_its_bias() {
    let weights = [floats("fc.weight", &[4, 2], &ONE_TO_NINE[..8]), floats("b", &[2], &[0.5, -0.5])];
    let file = model(&["f = Flatten x", "m = MatMul f fc.weight", "y = Add b m"], &weights);
    assert_eq!(parameter_names(import(&file, 2).unwrap()), ["fc.weight", "fc.bias"]);
    assert_eq!(evaluate(&file, &[1.0, 0.0, 0.0, 10.0]), [71.5, 81.5]);

    let read_twice =
        model(&["f = Flatten x", "m = MatMul f fc.weight", "a = Add m b", "y = Sub a m"], &weights);
    assert_eq!(evaluate(&read_twice, &[1.0, 0.0, 0.0, 10.0]), [0.5, -0.5]);
}

#[test]
fn constants_are_sliced_gathered_and_joined() {
    let constants = [
        floats("table", &[3, 3], &ONE_TO_NINE),
        integers("last", &[-1]),
        integers("lowest", &[i64::MIN]),
        integers("one", &[1]),
        integers("back", &[-2]),
        integers("rows", &[2, 0]),
        integers("flat", &[1, -1]),
    ];
    let lines = [
        "s = Slice table last lowest one back",
        "g = Gather s rows",
        "t = Transpose g",
        "j = Concat g t axis=1",
        "w = Reshape j flat",
        "f = Flatten x",
        "y = MatMul f w",
    ];
    assert_eq!(evaluate(&model(&lines, &constants), &[1.0]), [9.0, 7.0, 9.0, 3.0, 3.0, 1.0, 7.0, 1.0]);
}

#[test]
fn padding_may_be_computed_from_the_images_shape() {
    let constants = [integers("two", &[2]), integers("zeros", &[0; 6])];
    // Pads an odd side to an even one, as timm's ports from TensorFlow do.
    let lines = [
        "size = Shape x start=2",
        "odd = Mod size two",
        "extra = Clip odd max=1",
        "pads = Concat zeros extra axis=0",
        "r = Relu x",
        "p = Pad r pads",
        "q = MaxPool p kernel_shape=2,2 strides=2,2",
        "y = Flatten q",
    ];
    assert_eq!(evaluate(&model(&lines, &constants), &ONE_TO_NINE), [5.0, 6.0, 8.0, 9.0]);
    assert_eq!(evaluate(&model(&lines, &constants), &ONE_TO_NINE[..4]), [4.0]);
}

#[test]
fn nodes_may_come_in_any_order_and_a_sum_takes_any_number() {
    let mut file = model(
        &["r = Relu x", "one = Sum r", "s = Sum x one r", "t = Sum s ten", "y = Flatten t"],
        &[number("ten", 10.0)],
    );
    file.model.graph.as_mut().unwrap().node.reverse();
    assert_eq!(evaluate(&file, &[-1.0, 0.0, 1.0, 2.0]), [9.0, 10.0, 13.0, 16.0]);
}

#[test]
fn a_reshape_must_keep_the_images_apart() {
    let reshaped = |batch: i64, shape: &[i64]| {
        import(&model_with_input(&[batch, 1, 2, 2], &["y = Reshape x s"], &[integers("s", shape)]), 2)
    };
    for (batch, shape) in [(1, [1, -1]), (4, [4, 4]), (4, [-1, 4]), (0, [-1, 4]), (0, [0, -1])] {
        assert_eq!(reshaped(batch, &shape).unwrap().outputs_in_file, 4);
    }
    for (batch, shape) in [(1, [-1, 2]), (4, [1, -1]), (0, [4, -1])] {
        assert!(error_of(reshaped(batch, &shape)).contains("does not keep the batch"));
    }
}

#[test]
fn one_error_names_every_unsupported_node() {
    let lines = [
        "first = Elu x",
        "fine = Relu first",
        "second = Elu fine",
        "turned = Transpose x perm=0,1,3,2",
        "mirrored = Pad turned pads mode=reflect",
        "attention = Softmax mirrored",
        "product = MatMul attention mirrored",
        "unread = Einsum x",
        "lone = Erf x",
        "sum = Sum product lone second",
        "y = Flatten sum",
    ];
    let message = error_of(import(&model(&lines, &[integers("pads", &[0; 8])]), 4));
    let named = Vec::from_iter(message.lines().skip(1).map(|line| line.rsplit_once("): ").unwrap().1));
    assert_eq!(named, ["first, second", "lone", "product", "mirrored", "attention", "turned"]);
    assert!(message.starts_with("cannot import net.onnx: 7 of its nodes"), "{message}");
}

#[test]
fn absurd_sizes_are_refused_before_any_memory_is_taken() {
    let constants = [
        integers("huge", &[1 << 20, 1 << 20]),
        floats("w", &[1; 4], &[1.0]),
        floats("short", &[9, 1, 1, 1], &[1.0]),
    ];
    let cases: [(&[&str], &str); 5] = [
        (&["c = ConstantOfShape huge", "y = Add x c"], "computed constants exceed"),
        (&["y = Conv x w pads=0,0,0,4000000000"], "padding must be from 0"),
        (&["y = Conv x w strides=0,1"], "strides must be"),
        (&["y = Conv x short"], "its shape needs 36"),
        (&["a = Relu y", "y = Relu a"], "a circle of nodes"),
    ];
    for (lines, cause) in cases {
        let message = error_of(import(&model(lines, &constants), 4));
        assert!(message.contains(cause), "{message}");
    }
}
