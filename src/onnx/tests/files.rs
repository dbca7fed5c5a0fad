//! Reading files, with their weights in each form and place.

use std::fs;
use std::path::Path;

use anyhow::Result;
use half::{bf16, f16};

use super::models::{FLOAT32, evaluate, model};
use super::{error_of, fixture};
use crate::onnx::OnnxFile;
use crate::onnx::proto::{Entry, TensorProto};

const WEIGHTS: [f32; 2] = [1.5, -0.25];

/// Writes and reads a model that multiplies one pixel by the two values of `weights`.
fn read_with(folder: &Path, weights: TensorProto) -> Result<OnnxFile> {
    let weights = TensorProto { name: "w".into(), dims: vec![1, 2], ..weights };
    let path = folder.join("net.onnx");
    fs::write(&path, model(&["f = Flatten x", "y = MatMul f w"], &[weights]).to_bytes())?;
    OnnxFile::read(&path)
}

fn external(location: &str, offset: &str, length: &str) -> TensorProto {
    let entries = [("location", location), ("offset", offset), ("length", length)];
    let external_data = entries.map(|(key, value)| Entry { key: key.into(), value: value.into() }).into();
    TensorProto { data_type: FLOAT32, data_location: 1, external_data, ..Default::default() }
}

#[test]
fn weights_are_read_in_every_float_type_and_form() {
    let raw =
        |data_type, bytes: Vec<u8>| TensorProto { data_type, raw_data: bytes.into(), ..Default::default() };
    let half_bits = WEIGHTS.map(|value| f16::from_f32(value).to_bits());
    let forms = [
        raw(10, half_bits.map(u16::to_le_bytes).concat()),
        raw(11, WEIGHTS.map(|value| f64::from(value).to_le_bytes()).concat()),
        raw(16, WEIGHTS.map(|value| bf16::from_f32(value).to_le_bytes()).concat()),
        TensorProto { float_data: WEIGHTS.into(), ..raw(FLOAT32, Vec::new()) },
        TensorProto { int32_data: half_bits.map(i32::from).into(), ..raw(10, Vec::new()) },
        TensorProto { double_data: WEIGHTS.map(f64::from).into(), ..raw(11, Vec::new()) },
    ];
    let folder = tempfile::tempdir().unwrap();
    for weights in forms {
        assert_eq!(evaluate(&read_with(folder.path(), weights).unwrap(), &[1.0]), WEIGHTS);
    }
}

#[test]
fn a_copy_stands_alone_and_has_the_same_digest() {
    let mut file = fixture("resnet-new");
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("copy.onnx");
    fs::write(&path, file.to_bytes()).unwrap();
    let copy = OnnxFile::read(&path).unwrap();
    assert!(copy.model == file.model);
    assert_eq!(copy.digest(), file.digest());

    let weights = &mut file.model.graph.as_mut().unwrap().initializer[0].raw_data;
    *weights = weights.iter().rev().copied().collect();
    assert_ne!(copy.digest(), file.digest());
    file.model = copy.model.clone();
    file.model.graph.as_mut().unwrap().node[0].op_type.push('s');
    assert_ne!(copy.digest(), file.digest());
}

#[test]
fn a_weights_file_must_be_whole_and_in_the_models_folder() {
    let outer = tempfile::tempdir().unwrap();
    let folder = outer.path().join("model");
    fs::create_dir(&folder).unwrap();
    let outside = outer.path().join("outside.data");
    let bytes = [0.0, WEIGHTS[0], WEIGHTS[1]].map(f32::to_le_bytes).concat();
    fs::write(&outside, &bytes).unwrap();
    fs::write(folder.join("net.data"), &bytes).unwrap();
    assert_eq!(evaluate(&read_with(&folder, external("net.data", "4", "8")).unwrap(), &[1.0]), WEIGHTS);

    let mut cases = vec![
        (external("../outside.data", "4", "8"), "outside the model's folder"),
        (external(outside.to_str().unwrap(), "4", "8"), "outside the model's folder"),
        (external("lost.data", "4", "8"), "copy it there"),
        (external(".", "4", "8"), "it is a folder"),
        (external("net.data", "5", "8"), "cut off"),
        (external("net.data", "18446744073709551615", "8"), "cut off"),
        (external("net.data", "-4", "8"), "offset is no number"),
        (external("net.data", "0", "12"), "its shape needs 8"),
    ];
    #[cfg(unix)]
    {
        std::os::unix::fs::symlink(&outside, folder.join("link.data")).unwrap();
        std::os::unix::fs::symlink(outer.path(), folder.join("up")).unwrap();
        cases.push((external("link.data", "4", "8"), "behind a symbolic link"));
        cases.push((external("up/outside.data", "4", "8"), "behind a symbolic link"));
    }
    for (weights, cause) in cases {
        let message = error_of(read_with(&folder, weights));
        assert!(message.contains(cause) && message.contains("net.onnx"), "{message}");
    }
}

#[cfg(unix)]
#[test]
fn the_links_of_the_hubs_cache_are_followed() {
    let hub = tempfile::tempdir().unwrap();
    let snapshot = hub.path().join("models--a--b/snapshots/commit/onnx");
    fs::create_dir_all(&snapshot).unwrap();
    for (store, is_allowed) in
        [("models--a--b/blobs", true), ("blobs/ab", true), ("models--a--b/refs", false)]
    {
        let blob = hub.path().join(store).join("hash");
        fs::create_dir_all(hub.path().join(store)).unwrap();
        fs::write(&blob, WEIGHTS.map(f32::to_le_bytes).concat()).unwrap();
        let link = store.replace('/', "-");
        std::os::unix::fs::symlink(&blob, snapshot.join(&link)).unwrap();
        let values = read_with(&snapshot, external(&link, "0", "8")).map(|file| evaluate(&file, &[1.0]));
        assert_eq!(values.ok(), is_allowed.then(|| WEIGHTS.into()), "{store}");
    }
}

#[test]
fn what_is_no_model_is_refused_with_its_remedy() {
    let whole = fixture("vgg-old-dynamic").to_bytes();
    // A graph of 2^22 bytes, all of which are empty nodes.
    let empty_nodes = [&b"\x3a\x80\x80\x80\x02"[..], &b"\x0a\0".repeat(1 << 21)].concat();
    let cases: [(&[u8], &str); 5] = [
        (b"", "it holds no graph"),
        (&whole[..whole.len() / 2], "cut off"),
        (b"PK\x03\x04archive/data.pkl", "torch.onnx.export"),
        (b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        (&empty_nodes, "more than 1048576 fields"),
    ];
    let file = tempfile::NamedTempFile::new().unwrap();
    for (bytes, cause) in cases {
        fs::write(&file, bytes).unwrap();
        let message = error_of(OnnxFile::read(file.path()));
        assert!(message.contains(cause), "{message}");
    }
}
