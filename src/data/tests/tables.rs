//! The order in which tables and shards are read when they exceed the window of memory.

use std::collections::BTreeSet;
use std::fs;
use std::io::Read;
use std::sync::Arc;

use arrow_array::{ArrayRef, BinaryArray, Int64Array, RecordBatch};
use arrow_ipc::writer::StreamWriter;

use super::*;
use crate::data::forms::table::{self, TableForm};

/// With a window this small, each group of rows is a window of its own.
fn in_small_windows(form: TableForm, files: &[PathBuf]) -> Split {
    Split::new("training", table::split(form, files, true, 1).unwrap().stored.into(), View::Plain, None)
}

fn first_batches(split: &Split, size: usize, first: u64, count: usize) -> Vec<Batch> {
    split.training_batches(0, size, first).take(count).map(Result::unwrap).collect()
}

#[test]
fn a_mixed_table_is_shuffled_by_row_group_and_resumes() {
    let train = in_small_windows(TableForm::Parquet, &[fixture("parquet/train-00000-of-00001.parquet")]);
    let batches = first_batches(&train, 2, 0, 15);
    assert!(batches.iter().all(|batch| batch.labels[0] ^ batch.labels[1] == 1));
    let labels_in = |epoch: &[Batch]| Vec::from_iter(epoch.iter().flat_map(|batch| batch.labels.clone()));
    let epochs: BTreeSet<_> = batches.chunks(5).map(labels_in).collect();
    assert!(epochs.len() == 3 && epochs.iter().all(|labels| BTreeSet::from_iter(labels).len() == 10));
    assert!(first_batches(&train, 2, 7, 8) == batches[7..]);
}

/// Each file has two of eight classes by turns, so no class comes in long runs. Its rows are a label and one pixel.
fn rows_of(file: u8) -> Vec<(u8, Vec<u8>)> {
    (0..10).map(|row| (2 * file + row % 2, [&b"P5 1 1 255 "[..], &[10 * file + row]].concat())).collect()
}

fn shard(file: u8) -> Vec<u8> {
    let mut tar = tar::Builder::new(Vec::new());
    for (key, (label, image)) in rows_of(file).into_iter().enumerate() {
        for (field, contents) in [("cls", label.to_string().into_bytes()), ("pgm", image)] {
            let mut header = tar::Header::new_ustar();
            header.set_size(contents.len() as u64);
            tar.append_data(&mut header, format!("{key}.{field}"), &contents[..]).unwrap();
        }
    }
    tar.into_inner().unwrap()
}

fn compressed(file: u8) -> Vec<u8> {
    let mut bytes = Vec::new();
    flate2::read::GzEncoder::new(&shard(file)[..], Default::default()).read_to_end(&mut bytes).unwrap();
    bytes
}

fn arrow(file: u8) -> Vec<u8> {
    let rows = rows_of(file);
    let images: ArrayRef = Arc::new(BinaryArray::from_iter_values(rows.iter().map(|(_, image)| image)));
    let labels: ArrayRef =
        Arc::new(Int64Array::from_iter_values(rows.iter().map(|&(label, _)| label.into())));
    let batch = RecordBatch::try_from_iter([("label", labels), ("image", images)]).unwrap();
    let mut writer = StreamWriter::try_new(Vec::new(), &batch.schema()).unwrap();
    writer.write(&batch).unwrap();
    writer.into_inner().unwrap()
}

#[test]
fn files_that_go_by_class_give_the_batches_of_a_whole_shuffle() {
    let forms: [(_, &dyn Fn(u8) -> Vec<u8>); 3] =
        [(TableForm::Shards, &shard), (TableForm::Shards, &compressed), (TableForm::Arrow, &arrow)];
    for (form, contents) in forms {
        let root = TempDir::new().unwrap();
        let files = [0, 1, 2, 3].map(|file| {
            let path = root.path().join(format!("train-{file}"));
            fs::write(&path, contents(file)).unwrap();
            path
        });
        let in_memory = table::split(form, &files, true, u64::MAX).unwrap().stored;
        let expected = first_batches(&Split::new("training", in_memory.into(), View::Plain, None), 8, 0, 10);
        assert!(expected.iter().all(|batch| BTreeSet::from_iter(&batch.labels).len() > 2));
        assert!(first_batches(&in_small_windows(form, &files), 8, 0, 10) == expected);
        assert!(first_batches(&in_small_windows(form, &files), 8, 7, 3) == expected[7..]);
    }
}
