//! The files that would not train as the networks that they came from.

use super::models::{floats, import, model, number};
use super::{Runner, UNCHANGED, fixture, grey_image};
use crate::onnx::Options;
use crate::onnx::proto::Entry;

/// The obstacles of a network that goes on from a convolution `c` with two channels, whose exporter lists these
/// `parameters` beside that one's weight.
fn obstacles(lines: &[&str], parameters: Option<&[&str]>) -> Vec<String> {
    let constants = [
        floats("first.weight", &[2, 1, 1, 1], &[1.0, 2.0]),
        floats("w", &[2, 2, 1, 1], &[1.0, 2.0, 3.0, 4.0]),
        floats("g", &[2, 1, 1], &[1.0, 2.0]),
        number("s", 2.0),
    ];
    let vectors = ["a", "b", "mean", "var"].map(|name| floats(name, &[2], &[1.0, 2.0]));
    let lines = [&["c = Conv x first.weight"], lines, &["y = Flatten z"]].concat();
    let mut file = model(&lines, &[constants, vectors].concat());
    if let Some(parameters) = parameters {
        let names = parameters.iter().chain(&["first.weight"]);
        let value = names.map(|name| format!("p: PARAMETER target='{name}'\n")).collect();
        let key = "pkg.torch.export.ExportedProgram.graph_signature".into();
        file.model.graph.as_mut().unwrap().metadata_props.push(Entry { key, value });
    }
    import(&file, 1).unwrap().obstacles
}

#[test]
fn a_parameter_must_be_trained_whole_and_nothing_else_may_be() {
    let norm = "z = BatchNormalization c a b mean var";
    let cases: [(&[&str], &[&str], Option<&str>); 14] = [
        (&["z = Mul c g"], &["g"], None),
        (&["k = Add g s", "z = Mul c k"], &[], None),
        (&["k = Add s g", "z = Mul c k"], &["g"], Some("from the parameter g")),
        (&["z = Mul c s"], &["s"], Some("parameter s would keep its value")),
        (&["z = Div c g"], &["g"], Some("parameter g would keep its value")),
        (&["m = Mul c g", "z = Add m g"], &["g"], Some("g is used twice")),
        (&["d = Conv c w", "z = Conv d w"], &["w"], None),
        (&["k = Mul w s", "z = Conv c k"], &["w"], Some("from the parameter w")),
        (&["z = Conv c w"], &[], Some("is no parameter")),
        (&[norm], &["a", "b"], None),
        (
            &["n = BatchNormalization c a b mean var", &norm.replace(" c ", " n ")],
            &["a", "b"],
            Some("used twice"),
        ),
        (&[&format!("{norm} momentum=1")], &["a", "b"], Some("could never move")),
        (&["z = Sigmoid c"], &[], Some("onnx.drop_sigmoid")),
        (&["z = Tanh c"], &[], Some("ends with an activation")),
    ];
    for (lines, parameters, cause) in cases {
        let found = obstacles(lines, Some(parameters));
        assert_eq!(found.is_empty(), cause.is_none(), "{lines:?}: {found:?}");
        assert!(found.iter().all(|obstacle| obstacle.contains(cause.unwrap())), "{lines:?}: {found:?}");
    }
    assert!(obstacles(&["z = Mul c g"], None)[0].contains("does not say whether g is a parameter"));
    assert!(obstacles(&["d = Add c g", "z = Mul d s"], None).is_empty());
}

#[test]
fn of_pytorchs_exports_only_those_that_have_lost_something_are_refused() {
    for entry in std::fs::read_dir(super::fixture_path("")).unwrap() {
        let name = entry.unwrap().file_name().into_string().unwrap();
        let Some(export) = name.strip_suffix(".onnx") else { continue };
        let found = fixture(export).import(&UNCHANGED).unwrap().obstacles.join("\n");
        match export {
            "resnet-new" | "resnet-old" | "densenet-new" => {
                assert!(found.contains("folded batch norm"), "{found}")
            }
            _ if export.starts_with("assorted-old") => assert!(found.contains("whether gain is"), "{found}"),
            _ => assert_eq!(found, "", "{export}"),
        }
    }
}

#[test]
fn one_probability_becomes_the_logits_of_two_classes() {
    let file = model(&["f = Flatten x", "m = MatMul f w", "y = Sigmoid m"], &[floats("w", &[1, 1], &[-2.0])]);
    let imported = file.import(&Options { side: 1, drops_sigmoid: true, ..UNCHANGED }).unwrap();
    assert!(imported.obstacles.is_empty());
    let runner = Runner::new();
    assert_eq!(runner.logits(&runner.network(imported), &grey_image(&[1.5])), [0.0, -3.0]);
}
