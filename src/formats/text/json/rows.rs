//! Splits a JSON file into rows: the values of JSON Lines, or the elements of one top-level array.
//!
//! Only the boundaries of each row are found here. Parsing comes later, so that a file of any size is streamed and each
//! row has a line number.

use std::collections::VecDeque;
use std::path::Path;

use crate::error::{Error, Result};
use crate::formats::common::{Location, invalid, reject};
use crate::formats::text::input::{Input, MAX_ROW_BYTES};

/// The most text that [`JsonRows::look_ahead`] holds, with [`ROW_OVERHEAD_BYTES`] for each row.
const LOOK_AHEAD_BYTES: usize = 16 << 20;
const ROW_OVERHEAD_BYTES: usize = 64;

/// The unparsed text of one row.
pub(crate) struct JsonRow {
    pub location: Location,
    pub text: String,
    /// Whether bytes that are not UTF-8 were replaced.
    pub lossy: bool,
}

impl JsonRow {
    /// The error for this row. `reason` completes the sentence "row N ...".
    pub fn error(&self, path: &Path, reason: &str) -> Error {
        let hint = if self.lossy && reason.contains("not valid JSON") { "; save the file as UTF-8" } else { "" };
        invalid(path, format!("{} {reason}{hint}", self.location))
    }
}

/// The position between two rows: in JSON Lines, or in a top-level array before an element (`ArrayStart`), after one
/// (`InArray`), or after the closing bracket.
#[derive(Clone, Copy, PartialEq)]
enum State {
    Lines,
    ArrayStart,
    InArray,
    ArrayEnd,
}

pub(crate) struct JsonRows {
    pub input: Input,
    state: State,
    /// The line of a `[` that `open` consumed to look ahead, and that turned out to start the first row.
    open_bracket_line: Option<u64>,
    next_row: u64,
    /// The rows that were looked at and not yet returned. An error is kept until its row is due.
    ahead: VecDeque<Result<JsonRow>>,
    ahead_bytes: usize,
}

impl JsonRows {
    /// If `rows_are_lists`, a file that starts with an array of scalars is JSON Lines with that array as its first row.
    /// Otherwise the elements of the array are the rows.
    pub fn open(input: Input, rows_are_lists: bool) -> Result<Self> {
        let mut values = Self {
            input,
            state: State::Lines,
            open_bracket_line: None,
            next_row: 0,
            ahead: VecDeque::new(),
            ahead_bytes: 0,
        };
        if values.next_token()? == Some(b'[') {
            let line = values.input.line;
            values.input.advance(1);
            if rows_are_lists && !matches!(values.next_token()?, Some(b'[' | b'{' | b']')) {
                values.open_bracket_line = Some(line);
            } else {
                values.state = State::ArrayStart;
            }
        }
        Ok(values)
    }

    /// Skips white space, and returns the next byte without consuming it.
    fn next_token(&mut self) -> Result<Option<u8>> {
        loop {
            match self.input.peek()?.first().copied() {
                // Also skip the byte-order marks inside concatenated files, and DOS's end-of-file byte 0x1a.
                Some(byte) if byte.is_ascii_whitespace() || b"\xef\xbb\xbf\x1a".contains(&byte) => {
                    self.input.advance(1)
                }
                token => return Ok(token),
            }
        }
    }

    /// Skips the commas and brackets between rows. Returns whether another row follows.
    fn seek_row(&mut self) -> Result<bool> {
        loop {
            let token = self.next_token()?;
            let (path, line) = (&self.input.path, self.input.line);
            self.state = match (self.state, token) {
                (State::Lines | State::ArrayEnd, None) => return Ok(false),
                (State::Lines, _) => return Ok(true),
                (State::ArrayEnd, _) => reject!(path, "line {line} goes on after the array of rows has ended"),
                (_, None) => {
                    reject!(path, "the file is cut short: its array is still open after {} rows", self.next_row)
                }
                (_, Some(b']')) => State::ArrayEnd,
                (State::InArray, Some(b',')) => State::ArrayStart,
                (State::InArray, _) => reject!(path, "line {line} lacks a comma before row {}", self.next_row),
                (State::ArrayStart, _) => {
                    self.state = State::InArray;
                    return Ok(true);
                }
            };
            self.input.advance(1);
        }
    }

    /// The row that is `at` rows ahead, without consuming any. `None` at the end, at an error, or past
    /// [`LOOK_AHEAD_BYTES`] from the start of the file.
    pub fn look_ahead(&mut self, at: usize) -> Option<&JsonRow> {
        while self.ahead.len() <= at
            && self.ahead_bytes < LOOK_AHEAD_BYTES
            && !matches!(self.ahead.back(), Some(Err(_)))
        {
            let row = self.read().transpose()?;
            self.ahead_bytes += ROW_OVERHEAD_BYTES + row.as_ref().map_or(0, |row| row.text.len());
            self.ahead.push_back(row);
        }
        self.ahead.get(at)?.as_ref().ok()
    }

    /// Makes `row`, which was read last, the next again.
    pub fn put_back(&mut self, row: JsonRow) {
        self.ahead.push_front(Ok(row));
    }

    pub fn next(&mut self) -> Result<Option<JsonRow>> {
        self.ahead.pop_front().map_or_else(|| self.read(), |row| row.map(Some))
    }

    fn read(&mut self) -> Result<Option<JsonRow>> {
        let open_bracket_line = self.open_bracket_line.take();
        if open_bracket_line.is_none() && !self.seek_row()? {
            return Ok(None);
        }
        let location = Location { row: self.next_row, line: Some(open_bracket_line.unwrap_or(self.input.line)) };
        let mut text = open_bracket_line.map_or_else(Vec::new, |_| vec![b'[']);
        let mut scan = Scan { depth: text.len(), ..Scan::default() };
        loop {
            let ahead = self.input.peek()?;
            let end = scan.end_in(ahead);
            let (len, at_end) = (end.unwrap_or(ahead.len()), ahead.is_empty());
            text.extend(&ahead[..len]);
            self.input.advance(len);
            let path = &self.input.path;
            if text.len() > MAX_ROW_BYTES {
                reject!(path, "{location} is never closed, or is longer than {} MiB", MAX_ROW_BYTES >> 20);
            }
            if at_end && (scan.depth > 0 || scan.in_string) {
                reject!(path, "{location} is cut short: a bracket or a quote is never closed");
            }
            if text.is_empty() {
                reject!(path, "{location} starts with a stray comma or bracket; JSON Lines has one bare value a line");
            }
            if end.is_some() || at_end {
                self.next_row += 1;
                let text = nan_members_as_null(self.input.decode(text));
                return Ok(Some(JsonRow { location, lossy: self.input.is_lossy(), text }));
            }
        }
    }
}

/// Replaces `"key": NaN` with `"key": null`. Python's `json.dumps` writes a missing cell of a data frame that way,
/// although JSON does not allow it. A `NaN` inside a list is left to be rejected.
fn nan_members_as_null(text: String) -> String {
    if !text.contains("NaN") {
        return text;
    }
    // The scan only tracks strings here. From depth 2 it never finds the value's end, so it never stops early.
    let (mut output, mut scan) = (String::new(), Scan { depth: 2, ..Scan::default() });
    for part in text.split_inclusive("NaN") {
        scan.end_in(part.as_bytes());
        match part.strip_suffix("NaN").filter(|before| !scan.in_string && before.trim_end().ends_with(':')) {
            Some(before) => output.extend([before, "null"]),
            None => output.push_str(part),
        }
    }
    output
}

/// The state of a scan for the end of a JSON value, carried from one buffer to the next.
#[derive(Default)]
struct Scan {
    depth: usize,
    in_string: bool,
    escaped: bool,
}

impl Scan {
    /// Scans `bytes`. If the value ends within them, returns how many of them belong to it.
    fn end_in(&mut self, bytes: &[u8]) -> Option<usize> {
        for (at, &byte) in bytes.iter().enumerate() {
            match byte {
                _ if self.escaped => self.escaped = false,
                b'\\' if self.in_string => self.escaped = true,
                b'"' => self.in_string = !self.in_string,
                _ if self.in_string => {}
                b'[' | b'{' => self.depth += 1,
                b']' | b'}' | b',' | b' ' | b'\t' | b'\r' | b'\n' if self.depth == 0 => return Some(at),
                b']' | b'}' if self.depth == 1 => return Some(at + 1),
                b']' | b'}' => self.depth -= 1,
                _ => {}
            }
        }
        None
    }
}
