//! Inputs that could make a parser panic, hang or exhaust memory, and valid ones that it could refuse.

use std::collections::HashMap;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Result;
use arrow_array::RecordBatch;
use serde_json::{Value, json};

use crate::data::forms::table::{self, TableForm};
use crate::data::{labels, matlab};
use crate::fuzzing::checkpoint::RUNS;
use crate::fuzzing::{data, fid, parts, tables};
use crate::tensor_files::{StateDict, pickle};
use crate::train::checkpoint::Checkpoint;

#[track_caller]
fn assert_refused(outcome: Result<()>, cause: &str) {
    let message = format!("{:#}", outcome.unwrap_err());
    assert!(message.contains(cause), "{message}");
}

/// Runs work that takes under a second in linear time, and minutes in quadratic time.
#[track_caller]
fn promptly<T>(work: impl FnOnce() -> T) -> T {
    let started = Instant::now();
    let result = work();
    assert!(started.elapsed() < Duration::from_secs(20), "it took {:?}", started.elapsed());
    result
}

/// A pickled dict whose many entries all have one long byte string as their key.
fn pickle_with_a_long_shared_key() -> Vec<u8> {
    let key = "é".repeat(1 << 21);
    let key_len = (key.len() as u32).to_le_bytes();
    [b"}(B", &key_len[..], key.as_bytes(), b"q\0N", &b"h\0N".repeat(50_000), b"u."].concat()
}

#[test]
fn a_long_pickle_key_is_not_decoded_for_each_use() {
    let bytes = pickle_with_a_long_shared_key();
    let dict = pickle::read(&mut &bytes[..]).unwrap();
    assert!(promptly(|| dict.get("data")).is_none());

    let archive = parts::join(&[b"weights/data.pkl", &bytes]);
    assert_refused(promptly(|| fid::parse_zipped_weights(&archive)), "not a plain state dict");
}

#[test]
fn one_tensor_under_countless_names_is_refused() {
    let tensor = b"ctorch._utils\n_rebuild_tensor\n((Nctorch\nFloatStorage\nU\x010NNtQK\0))tRq\0";
    let mut bytes = [&tensor[..], b"}("].concat();
    for number in 0..=100_000 {
        bytes.extend(format!("U\x06{number:06}h\0").bytes());
    }
    bytes.extend(b"u.");
    let archive = parts::join(&[b"weights/data.pkl", &bytes, b"weights/data/0", &[0; 4]]);
    assert_refused(fid::parse_zipped_weights(&archive), "limit of 100000 tensors");
}

#[test]
fn the_strides_of_countless_axes_take_linear_time() {
    let axes = 500_000;
    let shape = "1,".repeat(axes - 2);
    let header = format!(r#"{{"w":{{"dtype":"U8","shape":[{shape}2,3],"data_offsets":[0,6]}}}}"#);
    let file = [&(header.len() as u64).to_le_bytes(), header.as_bytes(), &[0; 6]].concat();
    let tensors = promptly(|| StateDict::parse(&file)).unwrap();
    assert_eq!(tensors.views["w"].strides[axes - 3..], [6, 3, 1]);
}

#[test]
fn an_overlong_numpy_header_is_refused() {
    let array = fid::npy("<f8", &"1, ".repeat(10_000), &[0; 8]);
    let archive = parts::join(&[b"mu.npy", &array, b"sigma.npy", &array]);
    assert_refused(fid::parse_npz(&archive), "`mu` is not a numpy array");
}

fn mat_element(kind: u32, data: &[u8]) -> Vec<u8> {
    let tag = [kind, data.len() as u32].map(u32::to_le_bytes);
    let mut element = [tag.as_flattened(), data].concat();
    element.resize(element.len().next_multiple_of(8), 0);
    element
}

#[test]
fn a_mat_file_expands_to_one_limit_in_all() {
    let file = &data::mat_seeds().unwrap()[1];
    let (header, table) = file.split_at(data::MAT_HEADER_BYTES);
    let half_the_limit = data::compressed_mat_element(&vec![0; matlab::MAX_BYTES as usize / 2]).unwrap();
    let table_after = |count| matlab::synsets(&[header, &half_the_limit.repeat(count), table].concat());
    assert!(table_after(1).is_some());
    assert_eq!(table_after(2), None);
}

#[test]
fn a_mat_struct_with_countless_fields_is_no_table() {
    let header = &data::mat_seeds().unwrap()[0][..data::MAT_HEADER_BYTES];
    let table_with = |fields: usize| {
        let mut names = b"ILSVRC_IDWNID".to_vec();
        names.resize(9 * fields, 0);
        let flags_shape_and_name = mat_element(1, &[]).repeat(3);
        let array = [flags_shape_and_name, mat_element(5, &[9]), mat_element(1, &names)].concat();
        matlab::synsets(&[header, &mat_element(14, &array)].concat())
    };
    assert!(table_with(8).is_some());
    assert_eq!(table_with(100_000), None);
}

#[test]
fn lmdb_nodes_must_fit_their_page() {
    // Each of the page's pointers leads to the same key of 300 bytes.
    let node = [&b"\0\0\0\0\0\0\x2c\x01"[..], &[b'k'; 300]].concat();
    let shared_node = data::lmdb_page(512, 2, 2, &[&node, &[], &[]]);
    assert_refused(data::parse_lmdb(&data::lmdb_file(1, 3, &[shared_node])), "damaged");

    // The value's 100 bytes would come from the next page.
    let long_value = data::lmdb_page(512, 2, 2, &[b"\x64\0\0\0\0\0\x02\0k1v1"]);
    assert_refused(data::parse_lmdb(&data::lmdb_file(1, 1, &[long_value, vec![0; 512]])), "damaged");
}

/// Where `part` first stands in `bytes`.
fn position(bytes: &[u8], part: &[u8]) -> usize {
    bytes.windows(part.len()).position(|window| window == part).unwrap()
}

#[test]
fn an_arrow_footer_cannot_list_more_than_its_file_holds() {
    let long = tables::arrow_batch(1000).unwrap();
    let short = tables::arrow_batch(1).unwrap();
    let mut file = tables::arrow_file(&long, &short).unwrap();
    tables::parse_arrow(&file).unwrap();

    let (before_length, length) = file.strip_suffix(b"ARROW1").unwrap().split_last_chunk().unwrap();
    let footer = &before_length[before_length.len() - u32::from_le_bytes(*length) as usize..];
    let blocks = arrow_ipc::root_as_footer(footer).unwrap().recordBatches().unwrap();
    let long_block = blocks.get(0).0;
    let short_block_at = position(&file, &blocks.get(1).0);
    file[short_block_at..][..long_block.len()].copy_from_slice(&long_block);
    assert_refused(tables::parse_arrow(&file), "it is damaged; fetch it again");
}

#[test]
fn arrow_buffers_must_fit_their_body_together() {
    let rows = 1000;
    let mut stream = tables::arrow_stream(&tables::arrow_batch(rows).unwrap(), None).unwrap();
    // The buffer of image bytes is stretched over the buffers that follow it.
    let image_bytes = (rows * tables::IMAGE.len()) as u64;
    let length_at = position(&stream, &image_bytes.to_le_bytes());
    stream[length_at..][..8].copy_from_slice(&(image_bytes + 8000).to_le_bytes());
    assert_refused(tables::parse_arrow(&stream), "it is damaged; fetch it again");
}

#[test]
fn a_table_made_from_shards_has_its_labels_in_cls() {
    let columns = tables::arrow_batch(2).unwrap().columns().to_vec();
    let batch = RecordBatch::try_from_iter(["jpg", "cls"].into_iter().zip(columns)).unwrap();
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, tables::arrow_stream(&batch, None).unwrap()).unwrap();
    let found = table::open(TableForm::Arrow, &[file.path().into()], &[], false).unwrap();
    assert_eq!(found.train.labels, Some(vec![1, 1]));
}

#[test]
fn a_label_with_an_exponent_is_read_if_it_is_whole() {
    let root = tempfile::tempdir().unwrap();
    let folder = root.path().join("val");
    let classes: Vec<String> = (0..20).map(|class| format!("class{class:02}")).collect();
    let read = |label: &str| {
        std::fs::write(root.path().join("val.txt"), format!("a.jpg {label}\n")).unwrap();
        labels::for_flat_folder(&folder, &["a.jpg"], &classes).map(|listed| listed.labels)
    };
    assert_eq!(read("1.200000000000000000e+01").unwrap(), [12]);
    assert_eq!(read("0.00E+00").unwrap(), [0]);
    for label in ["1.25e+01", "-1e+00", "1e+999", "1.000"] {
        assert_refused(read(label).map(drop), "line 1 has no class name");
    }
}

/// A run's metadata, with `value` at `pointer` in the JSON under `key`.
fn edited(run: usize, key: &str, pointer: &str, value: Value) -> HashMap<String, String> {
    let mut metadata = RUNS[run].metadata.clone();
    let mut json: Value = serde_json::from_str(&metadata[key]).unwrap();
    *json.pointer_mut(pointer).unwrap() = value;
    metadata.insert(key.into(), json.to_string());
    metadata
}

#[test]
fn checkpoint_numbers_that_no_run_reaches_are_refused() {
    let outside_the_folder = json!({ "../train.csv": { "bytes": 0, "crc32": 0 } });
    let cases = [
        (0, "state", "/counters/batches", json!(u64::MAX), "`batches` is 18446744073709551615"),
        (0, "state", "/sites/0/state/tally/writes", json!(u64::MAX), "`writes` is 18446744073709551615"),
        (0, "state", "/sites/0/state/shift", json!(i32::MIN), "`shift` is -2147483648"),
        (1, "state", "/sites/0/state/shift", json!(1024), "`shift` is 1024"),
        (2, "state", "/counters/loss_scaler/doublings", json!(i32::MAX), "`doublings` is 2147483647"),
        (0, "state", "/logs", outside_the_folder, "../train.csv is not in the run's folder"),
        (0, "tensors", "/fc1.weight/shift", json!(i32::MAX), "`shift` is 2147483647"),
        (0, "tensors", "/fc1.weight/format", json!("float32"), "not stored as float32"),
        (0, "tensors", "/fc1.weight/max_mantissa", json!(1), "`max_mantissa` is 1"),
        (0, "tensors", "/fc1.weight/max_mantissa", json!(65536), "`max_mantissa` is 65536"),
    ];
    for (run, key, pointer, value, cause) in cases {
        let error = RUNS[run].resume_with(edited(run, key, pointer, value)).unwrap_err().to_string();
        assert!(error.contains("checkpoint.safetensors is damaged") && error.contains(cause), "{error}");
    }
}

#[test]
fn a_released_checkpoint_passes_the_checks() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/run-v1");
    assert_eq!(Checkpoint::load(&folder).unwrap().state.counters.step, 5);
}
