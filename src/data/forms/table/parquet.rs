//! Parquet files, whose row groups are the groups of rows.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, anyhow, ensure};
use parquet::basic::{Compression, ConvertedType, Type};
use parquet::column::reader::ColumnReaderImpl;
use parquet::data_type::{ByteArray, ByteArrayType, DataType, Int32Type, Int64Type};
use parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaData, ParquetMetaDataReader};
use parquet::file::serialized_reader::SerializedPageReader;

use super::columns::{self, Column, Holds};
use super::groups::{Group, TableFile, check_group_size};

pub fn columns(path: &Path) -> Result<Vec<Column>> {
    Ok(columns_in(&read_metadata(&File::open(path)?)?))
}

pub fn index(path: &Path) -> Result<TableFile> {
    let file = Arc::new(File::open(path)?);
    let metadata = read_metadata(&file)?;
    let columns = columns_in(&metadata);
    let choice = columns::choose(&columns)?;
    let mut groups = Vec::new();
    let mut labels = Vec::new();
    for row_group in metadata.row_groups().iter().filter(|group| group.num_rows() > 0) {
        let images = row_group.column(choice.images).clone();
        let bytes = images.uncompressed_size() as u64;
        check_group_size(row_group.num_rows() as u64, bytes)?;
        ensure!(
            images.compression() != Compression::LZO,
            "it is compressed with LZO, which flextrain does not read; write it again with Snappy or Zstandard"
        );
        let rows = row_group.num_rows() as usize;
        if let Ok(column) = choice.labels {
            labels.extend(read_labels(&file, row_group.column(column), rows)?);
        }
        let stored_bytes = images.compressed_size() as u64;
        let read = move |path: &Path| {
            let images = read_column::<ByteArrayType>(&Arc::new(File::open(path)?), &images, rows)?;
            Ok(images.into_iter().map(|image| Some(image?.data().to_vec())).collect())
        };
        groups.push(Group { rows, bytes, stored_bytes, read: Box::new(read), locate: Box::new(|_| None) });
    }
    let mut entries = metadata.file_metadata().key_value_metadata().into_iter().flatten();
    let features = entries.find(|entry| entry.key == "huggingface").and_then(|entry| entry.value.as_deref());
    let class_names = choice.class_names(&columns, features);
    Ok(TableFile {
        groups,
        labels: choice.labels.map(|_| labels),
        class_names,
        label_prefix: String::new(),
        fault: choice.fault,
    })
}

pub fn read_texts(path: &Path, take: &mut dyn FnMut(Option<&str>) -> Result<()>) -> Result<()> {
    let file = Arc::new(File::open(path)?);
    let metadata = read_metadata(&file)?;
    let column = columns::text(&columns_in(&metadata))?;
    for row_group in metadata.row_groups().iter().filter(|group| group.num_rows() > 0) {
        let texts = row_group.column(column);
        check_group_size(row_group.num_rows() as u64, texts.uncompressed_size() as u64)?;
        let rows = read_column::<ByteArrayType>(&file, texts, row_group.num_rows() as usize)?;
        rows.iter().try_for_each(|text| take(text.as_ref().map(ByteArray::as_utf8).transpose()?))?;
    }
    Ok(())
}

fn read_metadata(file: &File) -> Result<ParquetMetaData> {
    let metadata = ParquetMetaDataReader::new().parse_and_finish(file);
    metadata.map_err(|error| anyhow!("it is cut off or damaged ({error}); fetch it again"))
}

fn columns_in(metadata: &ParquetMetaData) -> Vec<Column> {
    let columns = metadata.file_metadata().schema_descr().columns().iter().map(|column| {
        let is_list = column.max_rep_level() > 0;
        let is_text = column.converted_type() == ConvertedType::UTF8;
        let holds = match column.physical_type() {
            _ if is_list => Holds::Other,
            Type::BYTE_ARRAY if is_text => Holds::Text,
            Type::BYTE_ARRAY => Holds::Bytes,
            Type::INT32 | Type::INT64 => Holds::Integers,
            _ => Holds::Other,
        };
        Column { name: column.path().string(), holds }
    });
    columns.collect()
}

fn read_labels(file: &Arc<File>, column: &ColumnChunkMetaData, rows: usize) -> Result<Vec<Option<i64>>> {
    if column.column_type() == Type::INT64 {
        return read_column::<Int64Type>(file, column, rows);
    }
    let labels = read_column::<Int32Type>(file, column, rows)?;
    Ok(labels.into_iter().map(|label| label.map(i64::from)).collect())
}

/// One value or null for each row of a group.
fn read_column<T: DataType>(
    file: &Arc<File>,
    column: &ColumnChunkMetaData,
    rows: usize,
) -> Result<Vec<Option<T::T>>> {
    let pages = SerializedPageReader::new(Arc::clone(file), column, rows, None)?;
    let mut reader = ColumnReaderImpl::<T>::new(column.column_descr_ptr(), Box::new(pages));
    let mut levels = Vec::new();
    let mut values = Vec::new();
    let (read, ..) = reader.read_records(rows, Some(&mut levels), None, &mut values)?;
    ensure!(read == rows, "a row group has {read} of its {rows} rows; fetch it again");
    // A column that cannot be null has no levels.
    let present = column.column_descr().max_def_level();
    levels.resize(rows, present);
    let mut values = values.into_iter();
    Ok(levels.into_iter().map(|level| if level == present { values.next() } else { None }).collect())
}
