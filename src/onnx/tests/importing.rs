//! Names, tied weights, the input, the classes and the options of an import.

use super::models::{floats, import, model, model_with_input, number};
use super::{Runner, UNCHANGED, error_of, fixture, layer_names, parameter_names, values_of};
use crate::nn::Architecture;
use crate::onnx::proto::Entry;
use crate::onnx::{ImageInput, Options, Pixels};

fn layers_of(export: &str) -> Vec<String> {
    layer_names(fixture(export).import(&UNCHANGED).unwrap())
}

#[test]
fn layers_take_their_modules_names() {
    let expected = "conv1 bn1 maxpool layer1.0.conv1 layer1.0.bn1 layer1.0.conv2 layer1.0.bn2 \
        layer2.0.conv1 layer2.0.bn1 layer2.0.conv2 layer2.0.bn2 layer2.0.conv3 layer2.0.bn3 \
        layer2.0.downsample.0 layer2.0.downsample.1 avgpool fc";
    assert_eq!(layers_of("resnet-new-plain").join(" "), expected);
    let without_norms = |name: &&str| !name.contains("bn") && *name != "layer2.0.downsample.1";
    assert_eq!(layers_of("resnet-new"), Vec::from_iter(expected.split(' ').filter(without_norms)));
}

#[test]
fn both_exporters_give_the_same_layers() {
    let pairs = [
        ("resnet-new-plain", "resnet-old-train"),
        ("resnet-new", "resnet-old"),
        ("vgg-new-dynamic", "vgg-old-dynamic"),
        ("mobilenet-new-plain-train", "mobilenet-old-train"),
        ("densenet-new-plain-dynamic", "densenet-old-plain"),
        ("assorted-new-plain-opset18", "assorted-old-plain-dynamic"),
        ("assorted-old-plain-opset13", "assorted-old-plain-dynamic"),
    ];
    for (first, second) in pairs {
        assert_eq!(layers_of(first), layers_of(second), "{first} and {second}");
    }
}

#[test]
fn an_export_in_training_mode_keeps_its_dropout() {
    for (export, dropout) in
        [("vgg-new-plain-train", "classifier.2"), ("squeezenet-old-train", "classifier.0")]
    {
        assert!(layers_of(export).contains(&dropout.into()), "{export}");
    }
}

#[test]
fn batch_norms_that_the_optimizer_merged_stay_apart() {
    let norms = |export| {
        let names = parameter_names(fixture(export).import(&UNCHANGED).unwrap());
        Vec::from_iter(names.into_iter().filter(|name| name.contains("norm1") || name.contains("norm5")))
    };
    assert_eq!(norms("densenet-new").len(), 8);
    assert_eq!(norms("densenet-new"), norms("densenet-old-plain"));
}

#[test]
fn weights_are_tied_by_one_name_and_not_through_identity() {
    let weights = [floats("a.weight", &[1; 4], &[2.0])];
    let parameters = |second: &str| {
        let lines = ["b.weight = Identity a.weight", "p = Conv x a.weight", second, "y = Flatten q"];
        parameter_names(import(&model(&lines, &weights), 1).unwrap())
    };
    assert_eq!(parameters("q = Conv p a.weight"), ["a.weight"]);
    assert_eq!(parameters("q = Conv p b.weight"), ["a.weight", "b.weight"]);
}

#[test]
fn another_number_of_classes_replaces_only_the_last_layer() {
    for (export, last) in [("resnet-old-plain", "fc"), ("squeezenet-new", "classifier.1")] {
        let file = fixture(export);
        let same = file.import(&Options { classes: Some(5), ..UNCHANGED }).unwrap();
        assert_eq!(same.new_last_layer, None);
        let renewed = file.import(&Options { classes: Some(3), ..UNCHANGED }).unwrap();
        assert_eq!(renewed.new_last_layer.as_deref(), Some(last));
        assert_eq!(renewed.outputs_in_file, 5);

        let before = Runner::new().network(same);
        let after = Runner::new().network(renewed);
        assert_eq!(after.architecture.output().values(), 3);
        for (old, new) in before.parameters().zip(after.parameters()) {
            assert_eq!(values_of(old) == values_of(new), new.spec.layer != last, "{}", new.name());
        }
    }
    let headless = model(&["y = GlobalAveragePool x"], &[]);
    assert!(error_of(headless.import(&Options { classes: Some(3), ..UNCHANGED })).contains("with 3 outputs"));
}

#[test]
fn from_scratch_is_pytorchs_default_initialisation() {
    let imported = fixture("resnet-old-plain").import(&Options { from_scratch: true, ..UNCHANGED }).unwrap();
    let network = Runner::new().network(imported);
    let values =
        |name: &str| values_of(network.parameters().find(|parameter| parameter.name() == name).unwrap());
    let largest = |name: &str| values(name).iter().fold(0.0, |most, value| value.abs().max(most));
    for (name, fan_in) in [("conv1.weight", 27.0), ("layer2.0.conv2.weight", 18.0), ("fc.weight", 8.0)] {
        assert!((0.9..=1.0).contains(&(largest(name) * f32::sqrt(fan_in))), "{name}");
    }
    assert!((0.1..=1.0).contains(&(largest("fc.bias") * f32::sqrt(8.0))));
    assert_eq!(values("bn1.gamma"), [1.0; 4]);
    assert_eq!(values("bn1.beta"), [0.0; 4]);
    assert_eq!(network.buffers()[0].tensor.peek(), [0.0; 4]);
    assert_eq!(network.buffers()[1].tensor.peek(), [1.0; 4]);
}

#[test]
fn another_side_works_if_the_network_pools_globally() {
    let larger = Options { side: 20, ..UNCHANGED };
    assert_eq!(
        Architecture::new(fixture("resnet-new").import(&larger).unwrap().graph).input.size(),
        [20, 20]
    );
    assert!(error_of(fixture("vgg-old-dynamic").import(&larger)).contains("it was exported for 12"));
}

#[test]
fn the_input_must_be_square_images() {
    let filter = [floats("w", &[2, 1, 1, 1], &[1.0, 2.0])];
    let input =
        |sizes: &[i64], first: &str| model_with_input(sizes, &[first, "y = Conv a w"], &filter).input();
    let found = |sizes: &[i64], first: &str| {
        let ImageInput { channels, side, is_channels_last } = input(sizes, first).unwrap();
        (channels, side, is_channels_last)
    };
    let relu = "a = Relu x";
    assert_eq!(found(&[8, 3, 32, 32], relu), (3, Some(32), false));
    assert_eq!(found(&[1, 32, 32, 3], relu), (3, Some(32), true));
    assert_eq!(found(&[0; 4], relu), (1, None, false));
    assert_eq!(found(&[0; 4], "a = Transpose x perm=0,3,1,2"), (1, None, true));
    assert!(error_of(input(&[1, 3, 32, 48], relu)).contains("32×48"));
    assert!(error_of(input(&[1, 4, 32, 32], relu)).contains("4 channels"));
    assert!(error_of(input(&[1, 784], relu)).contains("2 dimensions"));
}

#[test]
fn the_first_nodes_tell_the_range_of_the_pixels() {
    let constants = [("half", 0.5), ("std", 0.25), ("bytes", 255.0), ("caffe", 117.0)]
        .map(|(name, value)| number(name, value));
    let cases: [(&[&str], Pixels); 7] = [
        (&["z = Relu x"], Pixels::Untold),
        (&["a = Relu x", "z = Div a bytes"], Pixels::Untold),
        (&["a = Sub x half", "z = Div a std"], Pixels::UpTo(1)),
        (&["a = Mul x bytes", "z = Sub a caffe"], Pixels::UpTo(1)),
        (&["a = Div x bytes", "z = Sub a half"], Pixels::UpTo(255)),
        (&["z = Sub x caffe"], Pixels::UpTo(255)),
        (&["z = Mul x half"], Pixels::Unclear),
    ];
    for (lines, pixels) in cases {
        let file = model(&[lines, &["y = Flatten z"]].concat(), &constants);
        assert_eq!(import(&file, 2).unwrap().pixels, pixels, "{lines:?}");
    }
}

#[test]
fn classes_are_listed_as_python_or_json_writes_them() {
    let classes = |key: &str, value: &str| {
        let mut file = model(&["y = Flatten x"], &[]);
        file.model.metadata_props.push(Entry { key: key.into(), value: value.into() });
        file.classes(2)
    };
    for text in [r#"{1: "b's", 0: 'a, 1'}"#, r#"['a, 1', 'b\'s']"#, r#"{"1": "b's", "0": "\u0061, 1"}"#] {
        assert_eq!(classes("names", text), ["a, 1", "b's"], "{text}");
    }
    assert_eq!(classes("labels", "cat, dog"), ["cat", "dog"]);
    for text in [r#"{"0": "LABEL_0", "1": "LABEL_1"}"#, "['a', 'b', 'c']", "{0: 'a', 2: 'b'}", "['a"] {
        assert!(classes("id2label", text).is_empty(), "{text}");
    }
}
