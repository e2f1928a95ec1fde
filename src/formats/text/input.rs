//! The bytes of a text file as UTF-8, whatever it was saved as, with its lines counted.

use std::fs::File;
use std::io::{BufRead, BufReader, Cursor, Read};
use std::path::{Path, PathBuf};

use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

use crate::error::{At, Result};
use crate::formats::message::reject;

/// The most bytes in one line, table row or JSON value.
pub(super) const MAX_RECORD: usize = 16 << 20;

pub(super) struct Input {
    pub path: PathBuf,
    /// The line of the next byte.
    pub line: u64,
    reader: BufReader<Box<dyn Read + Send>>,
    after_return: bool,
}

impl Input {
    pub fn open(path: &Path) -> Result<Self> {
        let file = File::open(path).at(path)?;
        let mut head = Vec::new();
        (&file).take(256).read_to_end(&mut head).at(path)?;
        // Without a byte-order mark, UTF-16 shows in the zero half of each ASCII character.
        let mostly_zero = |side| head.iter().skip(side).step_by(2).filter(|&&byte| byte == 0).count() * 4 > head.len();
        let encoding = match (&head[..], mostly_zero(0), mostly_zero(1)) {
            ([0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..], ..) => reject!(path, "this is UTF-32; save it as UTF-8"),
            ([0xff, 0xfe, ..], ..) | (_, false, true) => Some(UTF_16LE),
            ([0xfe, 0xff, ..], ..) | (_, true, false) => Some(UTF_16BE),
            _ if head.contains(&0) => {
                reject!(path, "this is binary data and not text; give it the extension of its format, such as .fbin")
            }
            _ => None,
        };
        let skip = if head.starts_with(b"\xef\xbb\xbf") { 3 } else { 0 };
        let bytes = Cursor::new(head.split_off(skip)).chain(file);
        // Other code pages pass as they are: numbers are ASCII in all of them.
        let mut decoded: Box<dyn Read + Send> = match encoding {
            Some(_) => Box::new(DecodeReaderBytesBuilder::new().encoding(encoding).strip_bom(true).build(bytes)),
            None => Box::new(bytes),
        };
        if encoding.is_some() {
            // The decoder's first read may be a single character, too little to tell JSON by.
            let mut start = Vec::new();
            decoded.by_ref().take(256).read_to_end(&mut start).at(path)?;
            decoded = Box::new(Cursor::new(start).chain(decoded));
        }
        Ok(Self {
            path: path.to_owned(),
            line: 1,
            reader: BufReader::with_capacity(1 << 16, decoded),
            after_return: false,
        })
    }

    /// Some of the bytes ahead; none at the end of the file.
    pub fn peek(&mut self) -> Result<&[u8]> {
        self.reader.fill_buf().at(&self.path)
    }

    /// Passes over `len` of the bytes that [`Self::peek`] gave.
    pub fn advance(&mut self, len: usize) {
        for &byte in &self.reader.buffer()[..len] {
            self.line += u64::from(byte == b'\r' || (byte == b'\n' && !self.after_return));
            self.after_return = byte == b'\r';
        }
        self.reader.consume(len);
    }

    /// The next line and its number. LF, CRLF and CR all end one.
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
            if line.len() > MAX_RECORD {
                reject!(&self.path, "line {number} is longer than {} MiB; put one row on each line", MAX_RECORD >> 20);
            }
            if end.is_some() || len == 0 {
                return Ok((end.is_some() || !line.is_empty()).then(|| (number, lossy(line))));
            }
        }
    }
}

pub(super) fn lossy(bytes: Vec<u8>) -> String {
    String::from_utf8(bytes).unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into_owned())
}
