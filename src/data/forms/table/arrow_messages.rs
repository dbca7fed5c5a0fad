//! The messages of Arrow's stream and file formats.
//!
//! Both are a series of messages, each a length, a header and a body. A stream has its schema in the first
//! message. A file has the schema, and the place of each batch, in a footer. The Arrow crate decodes headers
//! and bodies, but its readers would read every image to find the labels, so the messages are walked here.

use std::collections::HashMap;
use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use arrow_array::ArrayRef;
use arrow_buffer::Buffer;
use arrow_ipc::convert::try_fb_to_schema;
use arrow_ipc::reader::read_record_batch;
use arrow_schema::SchemaRef;

const FILE_MAGIC: &[u8] = b"ARROW1";
/// Stands before each message's length.
const CONTINUATION: [u8; 4] = [0xff; 4];
const MAX_HEADER_BYTES: u64 = 64 << 20;
pub const DAMAGED: &str = "it is damaged; fetch it again";

pub fn has_magic(start: &[u8]) -> bool {
    // A header's length is a multiple of 8, which tells a stream from a run of white pixels.
    start.starts_with(FILE_MAGIC)
        || matches!(start, [0xff, 0xff, 0xff, 0xff, low, _, _, 0, ..] if low % 8 == 0)
}

pub struct Message {
    header: Vec<u8>,
    pub body_at: u64,
    pub body_bytes: u64,
}

impl Message {
    fn parsed(&self) -> Result<arrow_ipc::Message<'_>> {
        arrow_ipc::root_as_message(&self.header).map_err(|_| anyhow!(DAMAGED))
    }

    pub fn batch(&self) -> Result<arrow_ipc::RecordBatch<'_>> {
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
pub enum Batches {
    /// In a file, at each of these places.
    At(Vec<u64>),
    /// In a stream, among the messages from this place on.
    From(u64),
}

pub struct Reader {
    file: File,
    size: u64,
    /// The memory of the last body, which is used again so that it need not be cleared for each batch.
    pub body: Buffer,
    /// Whether a stream has ended between two messages, as one does whose writer was killed.
    pub lacks_end: bool,
}

impl Reader {
    pub fn open(path: &Path) -> Result<Self> {
        let file = File::open(path)?;
        Ok(Self { size: file.metadata()?.len(), file, body: Buffer::default(), lacks_end: false })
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
            self.lacks_end = true;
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

    pub fn schema(&mut self) -> Result<(SchemaRef, Batches)> {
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

    pub fn batches(&mut self, batches: Batches) -> Result<Vec<Message>> {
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
    pub fn unpacked_bytes(&mut self, message: &Message) -> Result<u64> {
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
    pub fn column(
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
