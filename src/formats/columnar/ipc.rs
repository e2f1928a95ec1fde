//! Decodes an Arrow IPC file (Feather) or stream.
//!
//! The messages are framed here and not by `arrow-ipc`'s readers, so that every length is checked against the size of
//! the file before memory is allocated for it.

use std::collections::HashMap;
use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch};
use arrow_buffer::Buffer;
use arrow_ipc::convert::try_fb_to_schema;
use arrow_ipc::reader::{read_dictionary, read_record_batch};
use arrow_ipc::{Message, root_as_footer, root_as_message};
use arrow_schema::{Schema, SchemaRef};

use super::table_file::{Batches, TableFile};
use crate::error::{Error, Result};
use crate::formats::common::{BinaryFile, check_compression_ratio, guarded, invalid};

const MAGIC: &[u8] = b"ARROW1";
/// Precedes the length of a message since Arrow 0.15.
const CONTINUATION: u32 = u32::MAX;

pub(super) fn open(mut file: BinaryFile) -> Result<TableFile> {
    let (schema, offsets) = if file.read(0, MAGIC.len())? == MAGIC { footer(&mut file)? } else { stream(&mut file)? };
    let mut rows = 0u64;
    for &offset in &offsets {
        let header = Header::read(&mut file, offset)?.ok_or_else(|| damaged(&file))?;
        let length = header.message(&file)?.header_as_record_batch().map_or(0, |batch| batch.length());
        rows = u64::try_from(length).ok().and_then(|length| rows.checked_add(length)).ok_or_else(|| damaged(&file))?;
    }
    let (fields, metadata) = (schema.fields().to_vec(), schema.metadata().clone().into());
    let decode = move |columns| -> Result<Batches> {
        let mut decoder = Decoder { file, schema: Arc::new(schema), columns, dictionaries: HashMap::new() };
        Ok(Box::new(offsets.into_iter().filter_map(move |offset| decoder.read(offset).transpose())))
    };
    Ok(TableFile { fields, metadata, rows, decode: Box::new(decode) })
}

fn damaged(file: &BinaryFile) -> Error {
    invalid(&file.path, "cannot be read as Arrow; it may be damaged or cut short, so copy or export it again")
}

fn schema_of(file: &BinaryFile, schema: Option<arrow_ipc::Schema>) -> Result<Schema> {
    let schema = schema.filter(|schema| schema.endianness() == arrow_ipc::Endianness::Little);
    let schema = schema.ok_or_else(|| damaged(file))?;
    guarded(&file.path, "Arrow", || try_fb_to_schema(schema))
}

/// Reads the footer of the IPC file format. Returns the schema, and the byte offsets of the dictionaries and record
/// batches in reading order.
fn footer(file: &mut BinaryFile) -> Result<(Schema, Vec<u64>)> {
    // The file ends with the footer, the footer's `u32` length, and the magic.
    let end = file.len.saturating_sub(4 + MAGIC.len() as u64);
    let len = file.read_u32(end)?;
    if file.read(end + 4, MAGIC.len())? != MAGIC || u64::from(len) > end {
        return Err(damaged(file));
    }
    let bytes = file.read(end - u64::from(len), len as usize)?;
    let footer = guarded(&file.path, "Arrow", || root_as_footer(&bytes))?;
    let blocks = footer.dictionaries().into_iter().chain(footer.recordBatches()).flatten();
    Ok((schema_of(file, footer.schema())?, blocks.map(|block| block.offset() as u64).collect()))
}

/// Walks the IPC stream format, which starts with its schema and has no footer. Returns the schema, and the byte
/// offsets of the messages after it.
fn stream(file: &mut BinaryFile) -> Result<(Schema, Vec<u64>)> {
    let first = Header::read(file, 0)?.ok_or_else(|| damaged(file))?;
    let schema = schema_of(file, first.message(file)?.header_as_schema())?;
    let (mut offsets, mut offset) = (Vec::new(), first.body.end);
    while offset < file.len
        && let Some(header) = Header::read(file, offset)?
    {
        offsets.push(offset);
        offset = header.body.end;
    }
    // Only the 8-byte end marker may remain. Anything more, such as a second stream, would be silently lost.
    if file.len - offset > 8 { Err(damaged(file)) } else { Ok((schema, offsets)) }
}

/// The FlatBuffers metadata of a message, and the byte range of its body in the file.
struct Header {
    bytes: Vec<u8>,
    body: std::ops::Range<u64>,
}

impl Header {
    /// Reads the message header at `offset`. Returns `None` for the end-of-stream marker.
    fn read(file: &mut BinaryFile, offset: u64) -> Result<Option<Self>> {
        let (len, start) = match file.read_u32(offset)? {
            CONTINUATION => (file.read_u32(offset + 4)?, offset + 8),
            len => (len, offset + 4),
        };
        if len == 0 {
            return Ok(None);
        }
        let mut header = Self { bytes: file.read(start, len as usize)?, body: 0..0 };
        let (start, body) = (start + u64::from(len), header.message(file)?.bodyLength() as u64);
        header.body = start..start.checked_add(body).filter(|&end| end <= file.len).ok_or_else(|| damaged(file))?;
        Ok(Some(header))
    }

    fn message(&self, file: &BinaryFile) -> Result<Message<'_>> {
        guarded(&file.path, "Arrow", || root_as_message(&self.bytes))
    }
}

struct Decoder {
    file: BinaryFile,
    schema: SchemaRef,
    columns: Vec<usize>,
    dictionaries: HashMap<i64, ArrayRef>,
}

impl Decoder {
    /// Decodes the message at `offset`. A dictionary is stored for later batches, and gives `None`.
    fn read(&mut self, offset: u64) -> Result<Option<RecordBatch>> {
        let header = Header::read(&mut self.file, offset)?.ok_or_else(|| damaged(&self.file))?;
        let body = Buffer::from_vec(self.file.read(header.body.start, (header.body.end - header.body.start) as usize)?);
        let (message, path) = (header.message(&self.file)?, &self.file.path);
        let (dictionary, version) = (message.header_as_dictionary_batch(), message.version());
        let batch = dictionary.map_or(message.header_as_record_batch(), |dictionary| dictionary.data());
        let batch = batch.ok_or_else(|| damaged(&self.file))?;
        if batch.compression().is_some() {
            check_compression_ratio(path, body.len() as u64, decompressed_size(batch, &body))?;
        }
        guarded(path, "Arrow", || match dictionary {
            Some(dict) => read_dictionary(&body, dict, &self.schema, &mut self.dictionaries, &version).map(|()| None),
            None => {
                let (schema, columns) = (self.schema.clone(), Some(&self.columns[..]));
                read_record_batch(&body, batch, schema, &self.dictionaries, columns, &version).map(Some)
            }
        })
    }
}

/// The total decompressed bytes of a compressed batch. Each buffer starts with its decompressed size, or with -1 if it
/// is stored uncompressed.
fn decompressed_size(batch: arrow_ipc::RecordBatch, body: &[u8]) -> u64 {
    let buffers = batch.buffers().into_iter().flatten().filter(|buffer| buffer.length() > 0);
    let sizes = buffers.filter_map(|buffer| body.get(buffer.offset() as usize..)?.first_chunk().copied());
    sizes.map(|size| i64::from_le_bytes(size).max(0) as u64).fold(0, u64::saturating_add)
}
