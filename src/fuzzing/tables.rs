//! Targets for the tables whose framing flextrain walks itself: Arrow files and WebDataset's shards.

use std::collections::HashMap;
use std::fs;
use std::hint::black_box;
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use arrow_array::{ArrayRef, BinaryArray, Int64Array, RecordBatch, StringArray, StructArray};
use arrow_ipc::CompressionType;
use arrow_ipc::writer::{FileWriter, IpcWriteOptions, StreamWriter};
use sha2::{Digest, Sha256};

use super::{must_name, tars};
use crate::data::forms::archive;
use crate::data::forms::table::{self, TableForm};

/// One grey pixel as a PGM, so that few mutations are spent inside images.
pub const IMAGE: &[u8] = b"P5 1 1 255 x";
/// Each row costs a call of the image decoder, which is not what these targets test.
const MAX_LOADED_ROWS: usize = 16;

/// Indexes a table, and loads its first rows.
fn read_table(form: TableForm, path: &Path) -> Result<()> {
    let train = must_name(path, table::open(form, &[path.into()], &[], false))?.train;
    let rows = train.images.len();
    if let Some(labels) = train.labels {
        assert_eq!(labels.len(), rows, "the labels and the images differ in number");
    }
    black_box(train.images.name(rows - 1));
    train.images.identify(&mut Sha256::new());
    // A run goes on past an image that cannot be read, so every row is tried before any error is returned.
    let loaded: Vec<_> = (0..rows.min(MAX_LOADED_ROWS)).map(|row| train.images.load(row)).collect();
    loaded.into_iter().try_for_each(|image| image.map(drop))
}

pub fn shard_seeds() -> Result<Vec<Vec<u8>>> {
    let long_name = format!("{}.jpg", "k".repeat(100));
    Ok(vec![
        tars::pack(&[("a.cls", b"0"), ("a.jpg", IMAGE), ("b.cls", b"1\n"), ("b.jpg", IMAGE)])?,
        tars::pack(&[("./x/a.png", IMAGE), ("./x/a.json", br#"{"label": 3}"#), ("./x/._a.png", b"")])?,
        tars::pack(&[(&long_name, IMAGE), ("b.txt", b"a caption")])?,
    ])
}

/// Reads the shard as it is, and compressed.
pub fn parse_shard(input: &[u8]) -> Result<()> {
    let shard = tars::with_checksums(input);
    let read = |contents: &[u8]| {
        let file = tempfile::NamedTempFile::new()?;
        fs::write(&file, contents)?;
        black_box(must_name(file.path(), archive::identify(file.path())).is_ok());
        read_table(TableForm::Shards, file.path())
    };
    let compressed = read(&tars::gzip(&shard)?);
    read(&shard).and(compressed)
}

/// Rows with the columns and the class names that Hugging Face writes.
pub fn arrow_batch(rows: usize) -> Result<RecordBatch> {
    let bytes: ArrayRef = Arc::new(BinaryArray::from_vec(vec![IMAGE; rows]));
    let paths: ArrayRef = Arc::new(StringArray::new_null(rows));
    let images: ArrayRef = Arc::new(StructArray::try_from(vec![("bytes", bytes), ("path", paths)])?);
    let labels: ArrayRef = Arc::new(Int64Array::from(vec![1; rows]));
    let batch = RecordBatch::try_from_iter([("image", images), ("label", labels)])?;
    let features = r#"{"info": {"features": {"label": {"names": ["cat", "dog"]}}}}"#;
    let metadata = HashMap::from([("huggingface".to_owned(), features.to_owned())]);
    let schema = batch.schema().as_ref().clone().with_metadata(metadata);
    Ok(batch.with_schema(Arc::new(schema))?)
}

/// An Arrow stream of one batch.
pub fn arrow_stream(batch: &RecordBatch, compression: Option<CompressionType>) -> Result<Vec<u8>> {
    let options = IpcWriteOptions::default().try_with_compression(compression)?;
    let mut writer = StreamWriter::try_new_with_options(Vec::new(), &batch.schema(), options)?;
    writer.write(batch)?;
    Ok(writer.into_inner()?)
}

/// An Arrow file of two batches.
pub fn arrow_file(first: &RecordBatch, second: &RecordBatch) -> Result<Vec<u8>> {
    let mut writer = FileWriter::try_new(Vec::new(), &first.schema())?;
    writer.write(first)?;
    writer.write(second)?;
    Ok(writer.into_inner()?)
}

pub fn arrow_seeds() -> Result<Vec<Vec<u8>>> {
    let short = arrow_batch(2)?;
    // The writer compresses only those buffers that shrink.
    let compressible = arrow_batch(12)?;
    Ok(vec![
        arrow_stream(&short, None)?,
        arrow_file(&short, &short)?,
        arrow_stream(&compressible, Some(CompressionType::LZ4_FRAME))?,
        arrow_stream(&compressible, Some(CompressionType::ZSTD))?,
    ])
}

pub fn parse_arrow(input: &[u8]) -> Result<()> {
    let file = tempfile::NamedTempFile::new()?;
    fs::write(&file, input)?;
    black_box(TableForm::Arrow.lacks_images(file.path()));
    read_table(TableForm::Arrow, file.path())
}
