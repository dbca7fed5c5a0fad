//! Networks with their channels last, on an image of 2×2 pixels whose values count from 0 in that order.

use candle_core::{Device, Tensor};

use super::models::{floats, import, integers, model_with_input};
use super::{Runner, error_of};

/// The last of `lines` gives `z`, which a linear layer copies to the output in the file's order.
fn outputs(lines: &[&str], count: usize) -> anyhow::Result<Vec<f32>> {
    let identity = Vec::from_iter((0..count * count).map(|at| f32::from(at % (count + 1) == 0)));
    let constants = [
        floats("copy", &[count as i64; 2], &identity),
        floats("gains", &[3], &[1.0, 10.0, 100.0]),
        floats("green", &[1, 3, 1, 1], &[0.0, 1.0, 0.0]),
        integers("pads", &[0, 1, 0, 0, 0, 0, 0, 0]),
    ];
    let lines = [lines, &["f = Flatten z", "y = MatMul f copy"]].concat();
    let runner = Runner::new();
    let network = runner.network(import(&model_with_input(&[0, 2, 2, 3], &lines, &constants), 2)?);
    let image = Tensor::arange(0f32, 12.0, &Device::Cpu)?.reshape((1, 2, 2, 3))?;
    Ok(runner.logits(&network, &image.permute((0, 3, 1, 2))?))
}

#[test]
fn each_operation_sees_the_channels_where_the_file_has_them() {
    let first = "t = Transpose x perm=0,3,1,2";
    let cases: [(&[&str], &[u16]); 8] = [
        (&["z = Relu x"], &[0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11]),
        (&[first, "z = Relu t"], &[0, 3, 6, 9, 1, 4, 7, 10, 2, 5, 8, 11]),
        (&[first, "z = Transpose t perm=0,2,3,1"], &[0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11]),
        (&["z = Mul x gains"], &[0, 10, 200, 3, 40, 500, 6, 70, 800, 9, 100, 1100]),
        (&["z = ReduceMax x axes=1,2 keepdims=0"], &[9, 10, 11]),
        (&["m = ReduceMax x axes=1,2", "z = Add m x"], &[9, 11, 13, 12, 14, 16, 15, 17, 19, 18, 20, 22]),
        (
            &["m = Mul x gains", "j = Concat x m axis=-1", "z = ReduceMax j axes=1,2"],
            &[9, 10, 11, 9, 100, 1100],
        ),
        (&["p = Pad x pads", "t = Transpose p perm=0,3,1,2", "z = Conv t green"], &[0, 0, 1, 4, 7, 10]),
    ];
    for (lines, expected) in cases {
        let expected = Vec::from_iter(expected.iter().map(|&value| f32::from(value)));
        assert_eq!(outputs(lines, expected.len()).unwrap(), expected, "{lines:?}");
    }
}

#[test]
fn an_operation_along_other_axes_is_refused() {
    let lines = [
        "z = GlobalMaxPool x",
        "z = Concat x x axis=1",
        "z = Transpose x perm=0,2,1,3",
        "z = MaxPool x kernel_shape=2,2",
    ];
    for line in lines {
        assert!(error_of(outputs(&[line], 2)).contains("1 of its nodes cannot be used"), "{line}");
    }
}
