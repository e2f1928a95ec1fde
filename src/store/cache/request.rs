//! One read request, and its execution by `pread`.

use std::io::ErrorKind;
use std::os::unix::fs::FileExt;

use super::aligned_file::AlignedFile;
use crate::error::{At, Error, Result};

/// `offset` and `buffer` are aligned as the file requires, so the request may reach past the end of the file.
pub(super) struct Request<'a> {
    pub(super) file: &'a AlignedFile,
    pub(super) offset: usize,
    pub(super) buffer: &'a mut [u8],
    pub(super) is_done: bool,
}

impl Request<'_> {
    /// The bytes that the read gives if the file is whole.
    pub(super) fn expected_bytes(&self) -> usize {
        self.buffer.len().min(self.file.len.saturating_sub(self.offset))
    }

    pub(super) fn pread(&mut self) -> Result<()> {
        let (file, mut done) = (self.file, 0);
        while done < self.expected_bytes() {
            let count = match file.file.read_at(&mut self.buffer[done..], (self.offset + done) as u64) {
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                count => count.at(&file.path)?,
            };
            done += count;
            if count == 0 || (done < self.expected_bytes() && !done.is_multiple_of(file.alignment)) {
                let reason = format!("it ends before byte {}, but had {} bytes", self.offset + done + 1, file.len);
                return Err(Error::damaged(&file.path, reason));
            }
        }
        Ok(())
    }
}
