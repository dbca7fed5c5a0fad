//! Arrow's stream and file formats, whose record batches are the groups of rows.
//!
//! Both are a series of messages, each a length, a header and a body. A stream has its schema in the first
//! message. A file has the schema, and the place of each batch, in a footer. The Arrow crate decodes headers
//! and bodies, but its readers would read every image to find the labels, so the messages are walked here.

use std::collections::HashMap;
use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, downcast_integer_array};
use arrow_buffer::Buffer;
use arrow_ipc::convert::try_fb_to_schema;
use arrow_ipc::reader::read_record_batch;
use arrow_schema::{DataType, Field, SchemaRef};

use super::TableFile;
use super::columns::{self, Column, Holds};
use super::groups::{Group, Rows, check_group_size};

const FILE_MAGIC: &[u8] = b"ARROW1";
/// Stands before each message's length.
const CONTINUATION: [u8; 4] = [0xff; 4];
const MAX_HEADER_BYTES: u64 = 64 << 20;
const DAMAGED: &str = "it is damaged; fetch it again";

pub fn has_magic(start: &[u8]) -> bool {
    // A header's length is a multiple of 8, which tells a stream from a run of white pixels.
    start.starts_with(FILE_MAGIC)
        || matches!(start, [0xff, 0xff, 0xff, 0xff, low, _, _, 0, ..] if low % 8 == 0)
}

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
            // A buffer of labels has 8 bytes a row at most, and a little more if compression failed to shrink it.
            let largest_buffer = 16 * rows + 1024;
            labels.extend(integers(&reader.column(&message, &schema, column, largest_buffer)?)?);
        }
        let stored_bytes = message.body_bytes;
        let schema = Arc::clone(&schema);
        let column = choice.images;
        let read =
            move |path: &Path| images(&Reader::open(path)?.column(&message, &schema, column, u64::MAX)?);
        groups.push(Group { rows: rows as usize, bytes, stored_bytes, read: Box::new(read) });
    }
    let class_names = choice.class_names(&columns, schema.metadata().get("huggingface").map(String::as_str));
    Ok(TableFile { groups, labels: choice.labels.map(|_| labels), class_names, left_out: choice.left_out })
}

pub fn read_texts(path: &Path, take: &mut dyn FnMut(&str) -> Result<()>) -> Result<()> {
    let mut reader = Reader::open(path)?;
    let (schema, batches) = reader.schema()?;
    let column = columns::text(&Vec::from_iter(schema.fields().iter().map(|field| column_of(field))))?;
    for message in reader.batches(batches)? {
        let bytes = reader.unpacked_bytes(&message)?.max(message.body_bytes);
        check_group_size(message.batch()?.length() as u64, bytes)?;
        let texts = reader.column(&message, &schema, column, u64::MAX)?;
        match texts.data_type() {
            DataType::Utf8 => texts.as_string::<i32>().iter().flatten().try_for_each(&mut *take)?,
            DataType::LargeUtf8 => texts.as_string::<i64>().iter().flatten().try_for_each(&mut *take)?,
            _ => texts.as_string_view().iter().flatten().try_for_each(&mut *take)?,
        }
    }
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

fn images(column: &ArrayRef) -> Result<Rows> {
    let bytes = column.as_struct_opt().and_then(|group| group.column_by_name("bytes")).unwrap_or(column);
    let rows: Vec<Option<&[u8]>> = match bytes.data_type() {
        DataType::Binary => bytes.as_binary::<i32>().iter().collect(),
        DataType::LargeBinary => bytes.as_binary::<i64>().iter().collect(),
        _ => bytes.as_binary_view_opt().context(DAMAGED)?.iter().collect(),
    };
    let owned =
        |(row, image): (usize, Option<&[u8]>)| image.filter(|_| column.is_valid(row)).map(<[u8]>::to_vec);
    Ok(rows.into_iter().enumerate().map(owned).collect())
}

struct Message {
    header: Vec<u8>,
    body_at: u64,
    body_bytes: u64,
}

impl Message {
    fn parsed(&self) -> Result<arrow_ipc::Message<'_>> {
        arrow_ipc::root_as_message(&self.header).map_err(|_| anyhow!(DAMAGED))
    }

    fn batch(&self) -> Result<arrow_ipc::RecordBatch<'_>> {
        self.parsed()?.header_as_record_batch().context(DAMAGED)
    }

    /// Each buffer's offset in the body, and its length.
    fn buffers(&self) -> Result<Vec<(u64, u64)>> {
        let buffers = self.batch()?.buffers().into_iter().flatten();
        let buffers: Vec<_> =
            buffers.map(|buffer| (buffer.offset() as u64, buffer.length() as u64)).collect();
        ensure!(
            buffers.iter().all(|&(offset, length)| offset.saturating_add(length) <= self.body_bytes),
            DAMAGED
        );
        // Buffers that overlap would have the same bytes read countless times.
        let total_bytes = buffers.iter().fold(0u64, |total, &(_, length)| total.saturating_add(length));
        ensure!(total_bytes <= self.body_bytes, DAMAGED);
        Ok(buffers)
    }

    fn end(&self) -> u64 {
        self.body_at + self.body_bytes
    }
}

/// Where the record batches are.
enum Batches {
    /// In a file, at each of these places.
    At(Vec<u64>),
    /// In a stream, among the messages from this place on.
    From(u64),
}

struct Reader {
    file: File,
    size: u64,
    /// The memory of the last body, which is used again so that it need not be cleared for each batch.
    body: Buffer,
}

impl Reader {
    fn open(path: &Path) -> Result<Self> {
        let file = File::open(path)?;
        Ok(Self { size: file.metadata()?.len(), file, body: Buffer::default() })
    }

    fn check_range(&self, at: u64, length: u64) -> Result<()> {
        ensure!(at.saturating_add(length) <= self.size, "it is cut off or damaged; fetch it again");
        Ok(())
    }

    fn fill(&mut self, at: u64, bytes: &mut [u8]) -> Result<()> {
        self.check_range(at, bytes.len() as u64)?;
        self.file.seek(SeekFrom::Start(at))?;
        Ok(self.file.read_exact(bytes)?)
    }

    fn bytes_at<const LENGTH: usize>(&mut self, at: u64) -> Result<[u8; LENGTH]> {
        let mut bytes = [0; LENGTH];
        self.fill(at, &mut bytes)?;
        Ok(bytes)
    }

    fn header_at(&mut self, at: u64, length: u64) -> Result<Vec<u8>> {
        self.check_range(at, length)?;
        ensure!(length <= MAX_HEADER_BYTES, DAMAGED);
        let mut header = vec![0; length as usize];
        self.fill(at, &mut header)?;
        Ok(header)
    }

    /// `None` at the end of a stream.
    fn message_at(&mut self, mut at: u64) -> Result<Option<Message>> {
        if at == self.size {
            return Ok(None);
        }
        if self.bytes_at(at)? == CONTINUATION {
            at += 4;
        }
        let length = u64::from(u32::from_le_bytes(self.bytes_at(at)?));
        if length == 0 {
            return Ok(None);
        }
        let mut message =
            Message { header: self.header_at(at + 4, length)?, body_at: at + 4 + length, body_bytes: 0 };
        message.body_bytes = message.parsed()?.bodyLength() as u64;
        self.check_range(message.body_at, message.body_bytes)?;
        Ok(Some(message))
    }

    fn schema(&mut self) -> Result<(SchemaRef, Batches)> {
        let convert = |schema: Option<arrow_ipc::Schema>| {
            anyhow::Ok(Arc::new(try_fb_to_schema(schema.context(DAMAGED)?)?))
        };
        if self.bytes_at::<6>(0)? != FILE_MAGIC {
            let message = self.message_at(0)?.context(DAMAGED)?;
            return Ok((convert(message.parsed()?.header_as_schema())?, Batches::From(message.end())));
        }
        // A file ends with its footer, the footer's length in 4 bytes, and the magic again.
        ensure!(self.bytes_at::<6>(self.size - 6)? == FILE_MAGIC, "it is cut off; fetch it again");
        let length_at = self.size.checked_sub(10).context(DAMAGED)?;
        let length = u64::from(u32::from_le_bytes(self.bytes_at(length_at)?));
        let footer = self.header_at(length_at.checked_sub(length).context(DAMAGED)?, length)?;
        let footer = arrow_ipc::root_as_footer(&footer).map_err(|_| anyhow!(DAMAGED))?;
        let places = footer.recordBatches().into_iter().flatten().map(|block| block.offset() as u64);
        Ok((convert(footer.schema())?, Batches::At(places.collect())))
    }

    fn batches(&mut self, batches: Batches) -> Result<Vec<Message>> {
        let mut at = match batches {
            Batches::At(places) => return self.messages_at(&places),
            Batches::From(at) => at,
        };
        let mut messages = Vec::new();
        while let Some(message) = self.message_at(at)? {
            at = message.end();
            if message.batch().is_ok() {
                messages.push(message);
            }
        }
        Ok(messages)
    }

    /// The messages must fit in the file together, or a footer could list one of them countless times.
    fn messages_at(&mut self, places: &[u64]) -> Result<Vec<Message>> {
        let mut room = self.size;
        let mut messages = Vec::new();
        for &at in places {
            let message = self.message_at(at)?.context(DAMAGED)?;
            room = room.checked_sub(message.end() - at).context(DAMAGED)?;
            messages.push(message);
        }
        Ok(messages)
    }

    /// The size of a batch in memory. A compressed buffer starts with its own, or with -1 if it was left as it is.
    fn unpacked_bytes(&mut self, message: &Message) -> Result<u64> {
        if message.batch()?.compression().is_none() {
            return Ok(message.body_bytes);
        }
        let mut total = 0u64;
        for (offset, length) in message.buffers()?.into_iter().filter(|&(_, length)| length >= 8) {
            let unpacked = i64::from_le_bytes(self.bytes_at(message.body_at + offset)?);
            total = total.saturating_add(u64::try_from(unpacked).unwrap_or(length));
        }
        Ok(total)
    }

    /// Decodes one column of a batch. Buffers of more than `largest_buffer` bytes are not read from the file.
    fn column(
        &mut self,
        message: &Message,
        schema: &SchemaRef,
        column: usize,
        largest_buffer: u64,
    ) -> Result<ArrayRef> {
        let mut body: Vec<u8> = std::mem::take(&mut self.body).into_vec().unwrap_or_default();
        body.resize(body.len().max(message.body_bytes as usize), 0);
        for (offset, length) in message.buffers()?.into_iter().filter(|&(_, length)| length <= largest_buffer)
        {
            self.fill(message.body_at + offset, &mut body[offset as usize..][..length as usize])?;
        }
        self.body = body.into();
        let version = message.parsed()?.version();
        let batch = read_record_batch(
            &self.body,
            message.batch()?,
            Arc::clone(schema),
            &HashMap::new(),
            Some(&[column]),
            &version,
        );
        let batch = batch.map_err(|error| anyhow!("it is damaged ({error}); fetch it again"))?;
        Ok(Arc::clone(batch.column(0)))
    }
}
