//! `flextrain fid`, as a user runs it.

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use candle_core::{DType, Device, Tensor};
use image::{Rgb, RgbImage};
use serde_json::{Value, json};
use tempfile::TempDir;

/// A folder with two image sets, `a` and `b`, and `weights` that reach 64 features.
fn workspace() -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    for (set, step) in [("a", 3), ("b", 40)] {
        fs::create_dir(folder.path().join(set)).unwrap();
        for n in 1..=3 {
            let image =
                RgbImage::from_fn(10 + n, 12, |x, y| Rgb([x * step, y * step * n, 50 * n].map(|v| v as u8)));
            image.save(folder.path().join(format!("{set}/{n}.png"))).unwrap();
        }
    }
    let mut tensors = HashMap::new();
    for (layer, inputs, outputs) in [("1a", 3, 32), ("2a", 32, 32), ("2b", 32, 64)] {
        let mut add = |part: &str, shape: &[usize], centre: f32| {
            let values = (0..shape.iter().product()).map(|at: usize| centre + 0.1 * ((at * at) as f32).sin());
            let tensor = Tensor::from_vec(values.collect(), shape, &Device::Cpu).unwrap();
            tensors.insert(format!("Conv2d_{layer}_3x3.{part}"), tensor);
        };
        add("conv.weight", &[outputs, inputs, 3, 3], 0.0);
        for (part, centre) in [("weight", 1.0), ("bias", 0.0), ("running_mean", 0.0), ("running_var", 1.0)] {
            add(&format!("bn.{part}"), &[outputs], centre);
        }
    }
    candle_core::safetensors::save(&tensors, folder.path().join("weights")).unwrap();
    folder
}

/// The exit status, the JSON printed and the messages.
fn fid(folder: &Path, args: &str) -> (i32, Value, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_flextrain"));
    command.current_dir(folder).env("FLEXTRAIN_OFFLINE", "1").env("FLEXTRAIN_CACHE", folder.join("cache"));
    let output = command.args(["fid", "--json"]).args(args.split(' ')).output().unwrap();
    let printed = serde_json::from_slice(&output.stdout).unwrap_or_default();
    (output.status.code().unwrap(), printed, String::from_utf8(output.stderr).unwrap())
}

#[test]
fn images_and_their_saved_statistics_give_one_value() {
    let folder = workspace();
    let fid = |args| fid(folder.path(), args);
    let (status, direct, messages) = fid("a b --inception weights --other-weights --save a.npz --threads 1");
    assert_eq!((status, &direct["dims"], &direct["samples"]), (0, &json!(64), &json!([3, 3])), "{messages}");
    assert!(direct["fid"].as_f64().unwrap() > 1e-4);
    assert_eq!(direct["weights"].as_str().unwrap().len(), 16);
    assert!(messages.contains("3 samples are fewer than the 64 features"));

    assert_eq!(fid("a.npz b --inception weights --dims 64 --threads 2").1, direct);
    assert_eq!(fid("b --inception weights --dims 64 --save b.npz").0, 0);
    assert_eq!(fid("a.npz b.npz").1, direct, "statistics alone need no weights");
    assert!((0.0..1e-9).contains(&fid("a.npz a --inception weights --dims 64").1["fid"].as_f64().unwrap()));
    assert_eq!(fid("a.npz b --inception weights --dims 64 --limit 2").1["samples"], json!([3, 2]));
    assert!(fid("a.npz b.npz --dims 192").2.contains("a.npz: they are of 64 features, not 192"));
    assert!(fid("a.npz b.npz --limit 2").2.contains("no effect"));
    assert_eq!(fid("b --inception weights --dims 64 --save a.npz").0, 0, "its own statistics are replaced");
}

/// Writes statistics of 64 features as another tool does.
fn write_foreign_statistics(path: &Path) {
    let mean = Tensor::zeros(64, DType::F64, &Device::Cpu).unwrap();
    let covariance = Tensor::eye(64, DType::F64, &Device::Cpu).unwrap();
    Tensor::write_npz(&[("mu", &mean), ("sigma", &covariance)], path).unwrap();
}

#[test]
fn other_weights_and_mismatched_statistics_are_refused_unless_asked_for() {
    let folder = workspace();
    let path = |name: &str| folder.path().join(name);
    let mut tensors = candle_core::safetensors::load(path("weights"), &Device::Cpu).unwrap();
    let ones = Tensor::ones(32, DType::F32, &Device::Cpu).unwrap();
    tensors.insert("Conv2d_1a_3x3.bn.bias".into(), ones.clone());
    tensors.insert("AuxLogits.fc.weight".into(), ones);
    candle_core::safetensors::save(&tensors, path("torchvision")).unwrap();
    write_foreign_statistics(&path("foreign.npz"));
    for (args, expected, cause) in [
        ("a b --inception weights", 1, "not the standard file"),
        ("a b --inception torchvision --dims 64", 1, "--other-weights"),
        ("a --inception weights --other-weights --save a.npz", 0, "other weights"),
        ("b --inception torchvision --other-weights --save b.npz", 0, "other weights"),
        ("a.npz b.npz --other-weights", 1, "different Inception weights"),
        ("a.npz b --inception torchvision --other-weights", 1, "different Inception weights"),
        ("foreign.npz b --inception weights --dims 64", 1, "do not name their weights"),
        ("a.npz foreign.npz", 1, "do not name their weights"),
        ("foreign.npz b --inception weights --other-weights", 0, ""),
        ("foreign.npz foreign.npz", 0, ""),
    ] {
        let (status, _, messages) = fid(folder.path(), args);
        assert!(status == expected && messages.contains(cause), "{args}: {status}, {messages}");
    }
}

#[test]
fn mistakes_are_named() {
    let folder = workspace();
    let weights = fs::read(folder.path().join("weights")).unwrap();
    fs::write(folder.path().join("cut"), &weights[..weights.len() / 2]).unwrap();
    fs::write(folder.path().join("page.npz"), "<html>Not found</html>").unwrap();
    write_foreign_statistics(&folder.path().join("foreign.npz"));
    for (args, expected, cause) in [
        ("a b", 1, "--inception FILE"),
        ("a b --inception weights --dims 768", 1, "64 features at most, not 768"),
        ("a b --inception cut", 1, "cut as Inception-v3's weights: it is cut off"),
        ("a b --inception page.npz", 1, "neither a safetensors file"),
        ("a b --inception a", 1, "it is a folder"),
        ("a page.npz --inception weights", 1, "page.npz: it is not an .npz file"),
        ("a absent --inception weights", 1, "absent does not exist"),
        ("a --inception weights --save absent/a.npz", 1, "cannot write absent"),
        ("a --inception weights --save weights", 2, "flextrain did not write"),
        ("a --inception weights --save page.npz", 2, "flextrain did not write"),
        ("a --inception weights --save foreign.npz", 2, "flextrain did not write"),
        ("weights b", 1, "`mu` and `sigma`"),
        ("a b --dims 100", 2, "64, 192, 768 or 2048"),
        ("a b --limit 1", 2, "at least 2"),
    ] {
        let (status, _, messages) = fid(folder.path(), args);
        assert!(status == expected && messages.contains(cause), "{args}: {status}, {messages}");
    }
}

/// `FLEXTRAIN_TEST_INCEPTION` names trained weights, and `FLEXTRAIN_TEST_CIFAR` the folder of CIFAR-10's
/// binary batches.
#[test]
#[ignore = "needs trained weights and CIFAR-10"]
fn trained_weights_give_the_values_of_pytorch_fid() {
    let place = |name| PathBuf::from(std::env::var_os(name).expect(name));
    let folder = tempfile::tempdir().unwrap();
    fs::copy(place("FLEXTRAIN_TEST_INCEPTION"), folder.path().join("weights")).unwrap();
    for (set, batch) in [("a", "test_batch.bin"), ("b", "data_batch_1.bin")] {
        fs::create_dir(folder.path().join(set)).unwrap();
        let records = fs::read(place("FLEXTRAIN_TEST_CIFAR").join(batch)).unwrap();
        // A record is a label, and then a plane for each colour.
        for (number, record) in records.chunks(1 + 3 * 1024).take(100).enumerate() {
            let pixel = |x, y| Rgb([0, 1, 2].map(|plane| record[1 + plane * 1024 + (y * 32 + x) as usize]));
            RgbImage::from_fn(32, 32, pixel).save(folder.path().join(format!("{set}/{number}.png"))).unwrap();
        }
    }
    for (dims, expected) in [(64, 0.270291), (192, 1.415961), (768, 0.810338)] {
        let (_, printed, messages) = fid(folder.path(), &format!("a b --inception weights --dims {dims}"));
        let actual = printed["fid"].as_f64().expect(&messages);
        println!("{dims} features: {actual}");
        assert!((actual / expected - 1.0).abs() < 1e-3, "{actual} is not {expected}");
    }
}
