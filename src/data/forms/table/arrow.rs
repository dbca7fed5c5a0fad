//! Arrow's streams and files, whose record batches are the groups of rows.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, downcast_integer_array};
use arrow_schema::{DataType, Field, SchemaRef};

use super::arrow_messages::{DAMAGED, Message, Reader};
use super::columns::{self, Column, Holds};
use super::groups::{Group, Rows, Span, TableFile, check_group_size, guarded};

const LACKS_END: &str = "is cut off: it lacks the marker that ends a stream; fetch or write it again";

pub fn columns(path: &Path) -> Result<Vec<Column>> {
    let (schema, _) = Reader::open(path)?.schema()?;
    Ok(schema.fields().iter().map(|field| column_of(field)).collect())
}

pub fn index(path: &Path) -> Result<TableFile> {
    let mut reader = Reader::open(path)?;
    let (schema, batches) = reader.schema()?;
    let columns: Vec<_> = schema.fields().iter().map(|field| column_of(field)).collect();
    let choice = columns::choose(&columns)?;
    let mut groups = Vec::new();
    let mut labels = Vec::new();
    for message in reader.batches(batches)? {
        let rows = message.batch()?.length() as u64;
        let bytes = reader.unpacked_bytes(&message)?;
        check_group_size(rows, bytes.max(message.body_bytes))?;
        // Every row has at least its image's offset in the body.
        ensure!(rows <= bytes, DAMAGED);
        if rows == 0 {
            continue;
        }
        if let Ok(column) = choice.labels {
            labels.extend(integers(&reader.column(&message, &schema, column, small_buffer(rows))?)?);
        }
        let stored_bytes = message.body_bytes;
        let column = Arc::new(ImageColumn { message, schema: Arc::clone(&schema), place: choice.images });
        let same_column = Arc::clone(&column);
        let read = Box::new(move |path: &Path| column.read(path));
        let locate = Box::new(move |path: &Path| guarded(|| same_column.locate(path)).ok().flatten());
        groups.push(Group { rows: rows as usize, bytes, stored_bytes, read, locate });
    }
    let class_names = choice.class_names(&columns, schema.metadata().get("huggingface").map(String::as_str));
    let fault = choice.fault.or(reader.lacks_end.then(|| LACKS_END.into()));
    Ok(TableFile {
        groups,
        labels: choice.labels.map(|_| labels),
        class_names,
        label_prefix: String::new(),
        fault,
    })
}

/// A buffer of labels or offsets has 8 bytes a row at most, and a little more if compression failed to shrink it.
fn small_buffer(rows: u64) -> u64 {
    16 * rows + 1024
}

pub fn read_texts(path: &Path, take: &mut dyn FnMut(Option<&str>) -> Result<()>) -> Result<()> {
    let mut reader = Reader::open(path)?;
    let (schema, batches) = reader.schema()?;
    let column = columns::text(&Vec::from_iter(schema.fields().iter().map(|field| column_of(field))))?;
    for message in reader.batches(batches)? {
        let bytes = reader.unpacked_bytes(&message)?.max(message.body_bytes);
        check_group_size(message.batch()?.length() as u64, bytes)?;
        let texts = reader.column(&message, &schema, column, u64::MAX)?;
        match texts.data_type() {
            DataType::Utf8 => texts.as_string::<i32>().iter().try_for_each(&mut *take)?,
            DataType::LargeUtf8 => texts.as_string::<i64>().iter().try_for_each(&mut *take)?,
            _ => texts.as_string_view().iter().try_for_each(&mut *take)?,
        }
    }
    ensure!(!reader.lacks_end, "it {LACKS_END}");
    Ok(())
}

fn column_of(field: &Field) -> Column {
    let is_binary =
        |kind: &DataType| matches!(kind, DataType::Binary | DataType::LargeBinary | DataType::BinaryView);
    let name = field.name().clone();
    match field.data_type() {
        DataType::Struct(fields)
            if fields.find("bytes").is_some_and(|(_, bytes)| is_binary(bytes.data_type())) =>
        {
            Column { name: name + ".bytes", holds: Holds::Bytes }
        }
        kind if is_binary(kind) => Column { name, holds: Holds::Bytes },
        DataType::Utf8 | DataType::LargeUtf8 | DataType::Utf8View => Column { name, holds: Holds::Text },
        kind if kind.is_integer() => Column { name, holds: Holds::Integers },
        _ => Column { name, holds: Holds::Other },
    }
}

fn integers(column: &ArrayRef) -> Result<Vec<Option<i64>>> {
    let widen = |label: i128| i64::try_from(label).unwrap_or(i64::MAX);
    downcast_integer_array!(
        column => Ok(column.iter().map(|label| Some(widen(label?.into()))).collect()),
        _ => bail!(DAMAGED)
    )
}

/// The images of one record batch.
struct ImageColumn {
    message: Message,
    schema: SchemaRef,
    place: usize,
}

impl ImageColumn {
    fn read(&self, path: &Path) -> Result<Rows> {
        let column = Reader::open(path)?.column(&self.message, &self.schema, self.place, u64::MAX)?;
        Ok(images(&column)?.into_iter().map(|image| image.map(<[u8]>::to_vec)).collect())
    }

    /// The crate's slices point into the body, so their addresses give the images' places without reading those.
    fn locate(&self, path: &Path) -> Result<Option<Vec<Span>>> {
        let batch = self.message.batch()?;
        if batch.compression().is_some() {
            return Ok(None);
        }
        let mut reader = Reader::open(path)?;
        let column =
            reader.column(&self.message, &self.schema, self.place, small_buffer(batch.length() as u64))?;
        let span = |image: Option<&[u8]>| {
            let offset = image?.as_ptr().addr().checked_sub(reader.body.as_ptr().addr())?;
            let span = Span { at: self.message.body_at + offset as u64, bytes: image?.len() as u64 };
            (offset < reader.body.len()).then_some(span)
        };
        Ok(images(&column)?.into_iter().map(span).collect())
    }
}

fn images(column: &ArrayRef) -> Result<Vec<Option<&[u8]>>> {
    let bytes = column.as_struct_opt().and_then(|group| group.column_by_name("bytes")).unwrap_or(column);
    let rows: Vec<Option<&[u8]>> = match bytes.data_type() {
        DataType::Binary => bytes.as_binary::<i32>().iter().collect(),
        DataType::LargeBinary => bytes.as_binary::<i64>().iter().collect(),
        _ => bytes.as_binary_view_opt().context(DAMAGED)?.iter().collect(),
    };
    Ok(rows.into_iter().enumerate().map(|(row, image)| image.filter(|_| column.is_valid(row))).collect())
}
