//! Small models that tests put together node by node. Their input is `x`, and their last node gives the output.

use super::{Runner, grey_image};
use crate::onnx::proto::*;
use crate::onnx::{Imported, OnnxFile, Options};

pub const FLOAT32: i32 = 1;
const INT64: i32 = 7;

pub fn floats(name: &str, dims: &[i64], values: &[f32]) -> TensorProto {
    let raw_data = values.iter().flat_map(|value| value.to_le_bytes()).collect();
    TensorProto { name: name.into(), dims: dims.into(), data_type: FLOAT32, raw_data, ..Default::default() }
}

pub fn integers(name: &str, values: &[i64]) -> TensorProto {
    let raw_data = values.iter().flat_map(|value| value.to_le_bytes()).collect();
    let dims = vec![values.len() as i64];
    TensorProto { name: name.into(), dims, data_type: INT64, raw_data, ..Default::default() }
}

/// From a line such as `y = MaxPool x kernel_shape=2,2 ceil_mode=1 auto_pad=VALID`. An attribute with a comma is
/// a list. The node is named after its output.
fn node(line: &str) -> NodeProto {
    let (output, call) = line.split_once(" = ").unwrap();
    let mut words = call.split(' ');
    let op_type = words.next().unwrap().into();
    let mut node =
        NodeProto { name: output.into(), output: vec![output.into()], op_type, ..Default::default() };
    for word in words {
        match word.split_once('=') {
            None => node.input.push(word.into()),
            Some((name, value)) => node.attribute.push(AttributeProto {
                name: name.into(),
                f: value.parse().ok(),
                i: value.parse().ok(),
                s: Some(value.to_owned().into()),
                ints: value.split(',').filter_map(|number| number.parse().ok()).collect(),
                ..Default::default()
            }),
        }
    }
    node
}

/// A size of 0 is left open.
pub fn model_with_input(sizes: &[i64], lines: &[&str], initializer: &[TensorProto]) -> OnnxFile {
    let dim = sizes.iter().map(|&size| Dimension { dim_value: Some(size), dim_param: None }).collect();
    let tensor_type = TensorTypeProto { elem_type: FLOAT32, shape: Some(TensorShapeProto { dim }) };
    let input =
        ValueInfoProto { name: "x".into(), r#type: Some(TypeProto { tensor_type: Some(tensor_type) }) };
    let node = Vec::from_iter(lines.iter().map(|line| node(line)));
    let output = ValueInfoProto { name: node.last().unwrap().name.clone(), r#type: None };
    let graph = GraphProto {
        node,
        initializer: initializer.into(),
        input: vec![input],
        output: vec![output],
        ..Default::default()
    };
    OnnxFile { path: "net.onnx".into(), model: ModelProto { graph: Some(graph), ..Default::default() } }
}

pub fn number(name: &str, value: f32) -> TensorProto {
    floats(name, &[], &[value])
}

/// For grey images of any number and size.
pub fn model(lines: &[&str], initializer: &[TensorProto]) -> OnnxFile {
    model_with_input(&[0, 1, 0, 0], lines, initializer)
}

pub fn import(file: &OnnxFile, side: usize) -> anyhow::Result<Imported> {
    file.import(&Options { side, ..Options::default() })
}

/// The output for one square grey image.
pub fn evaluate(file: &OnnxFile, pixels: &[f32]) -> Vec<f32> {
    let runner = Runner::new();
    let network = runner.network(import(file, pixels.len().isqrt()).unwrap());
    runner.logits(&network, &grey_image(pixels))
}
