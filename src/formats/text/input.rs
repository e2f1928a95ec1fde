//! A buffered reader of text files that counts lines and decodes UTF-8, UTF-16 and Windows-1252.
//!
//! UTF-16 is converted to UTF-8 as it is read. Any other text is handed out as raw bytes, which the caller passes to
//! [`Input::decode`] once it has a whole line, cell or JSON value.

use std::io::{BufRead, BufReader, Cursor, Read};
use std::path::PathBuf;

use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::charset::Charset;
use crate::error::Result;
use crate::formats::common::{InputFile, Stream, read_error, read_head, reject};

/// The most bytes in one line, table row or JSON value.
pub(super) const MAX_ROW_BYTES: usize = 16 << 20;
/// How much of a table is looked at to find the type of each column.
const PREVIEW_BYTES: usize = 16 << 20;

pub(crate) struct Input {
    pub path: PathBuf,
    /// The line number of the next byte, from 1.
    pub line: u64,
    reader: BufReader<Stream>,
    charset: Charset,
    /// Whether this is a copy made by [`Self::preview`]. It logs no warnings, since its text will be read again.
    is_preview: bool,
    /// Whether the last byte was CR, so that an LF after it does not count as another line.
    after_return: bool,
}

impl Input {
    pub fn open(file: InputFile) -> Result<Self> {
        let path = &file.path.clone();
        let mut file = file.into_stream()?;
        let mut head = read_head(path, &mut file)?;
        // UTF-16 without a byte-order mark is recognized by the zero byte in each ASCII character.
        let mostly_zero = |side| head.iter().skip(side).step_by(2).filter(|&&byte| byte == 0).count() * 4 > head.len();
        let encoding = match (&head[..], mostly_zero(0), mostly_zero(1)) {
            ([0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..], ..) => reject!(path, "this is UTF-32; save it as UTF-8"),
            ([0xff, 0xfe, ..], ..) | (_, false, true) => Some(UTF_16LE),
            ([0xfe, 0xff, ..], ..) | (_, true, false) => Some(UTF_16BE),
            _ if head.contains(&0) => {
                reject!(
                    path,
                    "this has NUL bytes, so it is binary data and not text; give it the extension of its format, such as .fbin"
                )
            }
            _ => None,
        };
        // The byte-order mark of UTF-8.
        let skip = if head.starts_with(b"\xef\xbb\xbf") { 3 } else { 0 };
        let bytes = Cursor::new(head.split_off(skip)).chain(file);
        let mut decoded: Stream = Box::new(bytes);
        if encoding.is_some() {
            decoded = Box::new(DecodeReaderBytesBuilder::new().encoding(encoding).strip_bom(true).build(decoded));
            // The decoder's first read may return a single character, which is too little for `peek` to detect JSON.
            decoded = Box::new(Cursor::new(read_head(path, &mut decoded)?).chain(decoded));
        }
        let charset = if skip > 0 { Charset::Utf8 } else { Charset::Ascii };
        Ok(Self::new(path.clone(), decoded, charset, false))
    }

    fn new(path: PathBuf, bytes: Stream, charset: Charset, is_preview: bool) -> Self {
        let reader = BufReader::with_capacity(1 << 16, bytes);
        Self { path, line: 1, reader, charset, is_preview, after_return: false }
    }

    /// Returns a second reader over the whole lines in the first [`PREVIEW_BYTES`], without consuming them from this
    /// one. They are buffered in memory, so this works on a pipe. Must be called before anything is consumed.
    pub fn preview(&mut self) -> Result<Self> {
        let mut start = Vec::new();
        let read = self.reader.by_ref().take(PREVIEW_BYTES as u64).read_to_end(&mut start);
        let len = match read.map_err(|error| read_error(&self.path, error))? {
            PREVIEW_BYTES => start.iter().rposition(|byte| b"\r\n".contains(byte)).unwrap_or(0),
            len => len,
        };
        let start = bytes::Bytes::from(start);
        let rest = std::mem::replace(&mut self.reader, BufReader::new(Box::new(std::io::empty())));
        *self = Self::new(self.path.clone(), Box::new(Cursor::new(start.clone()).chain(rest)), self.charset, false);
        Ok(Self::new(self.path.clone(), Box::new(Cursor::new(start.slice(..len))), self.charset, true))
    }

    /// Decodes a line, cell or JSON value that was read from this input.
    pub fn decode(&mut self, bytes: Vec<u8>) -> String {
        self.charset.decode(bytes, (!self.is_preview).then_some(&self.path))
    }

    /// Whether any bytes so far could not be decoded, and became U+FFFD.
    pub fn is_lossy(&self) -> bool {
        self.charset == Charset::Unknown
    }

    /// The buffered bytes, without consuming them. Empty only at the end of the file.
    pub fn peek(&mut self) -> Result<&[u8]> {
        self.reader.fill_buf().map_err(|error| read_error(&self.path, error))
    }

    /// Consumes `len` of the bytes that [`Self::peek`] returned, and counts their line breaks.
    pub fn advance(&mut self, len: usize) {
        for &byte in &self.reader.buffer()[..len] {
            self.line += u64::from(byte == b'\r' || (byte == b'\n' && !self.after_return));
            self.after_return = byte == b'\r';
        }
        self.reader.consume(len);
    }

    /// Reads the next line, and returns its number and text. LF, CRLF and CR all end a line.
    pub fn next_line(&mut self) -> Result<Option<(u64, String)>> {
        if self.after_return && self.peek()?.first() == Some(&b'\n') {
            self.advance(1);
        }
        let (number, mut line) = (self.line, Vec::new());
        loop {
            let ahead = self.peek()?;
            let end = ahead.iter().position(|byte| matches!(byte, b'\n' | b'\r'));
            let len = ahead.len();
            line.extend(&ahead[..end.unwrap_or(len)]);
            self.advance(end.map_or(len, |end| end + 1));
            if line.len() > MAX_ROW_BYTES {
                let limit = MAX_ROW_BYTES >> 20;
                reject!(&self.path, "line {number} is longer than {limit} MiB; put one row on each line");
            }
            if end.is_some() || len == 0 {
                return Ok((end.is_some() || !line.is_empty()).then(|| (number, self.decode(line))));
            }
        }
    }
}
