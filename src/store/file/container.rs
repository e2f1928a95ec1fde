//! The layout of every immutable index file: named, checksummed sections that are read in place from a memory map.
//!
//! A file is a preamble (magic and format number), the sections, the section directory (MessagePack), and the
//! directory's length and CRC-32C as two `u32`. The write-ahead log shares only the preamble. `Error::damaged` puts the
//! file's path before its message.

use std::ffi::OsStr;
use std::io::Read;
use std::ops::Range;
use std::path::Path;

use rustix::fs::FileType;
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result, printable, refuse};
use crate::store::folder::Directory;

/// The format number that this release writes. It reads all earlier ones.
pub(in crate::store) const FORMAT: u32 = 3;
/// The magic and the `u32` format number.
pub(in crate::store) const PREAMBLE_BYTES: usize = 12;
const MAGIC: &[u8; 8] = b"INSITU\r\n";
/// Sections start on cache lines.
pub(super) const SECTION_ALIGN: usize = 64;

/// One entry of the section directory. `offset` is in bytes from the start of the file.
#[derive(Serialize, Deserialize)]
pub(super) struct Section {
    pub(super) name: String,
    pub(super) offset: u64,
    pub(super) len: u64,
    pub(super) crc: u32,
}

impl Section {
    pub(super) fn range(&self) -> Range<usize> {
        self.offset as usize..(self.offset + self.len) as usize
    }
}

/// A manifest's reference to a file. The length and checksum detect a different file under the same name.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct FileRef {
    pub(crate) name: String,
    pub(crate) bytes: u64,
    /// The checksum of the section directory, which holds the checksum of every section.
    pub(crate) crc: u32,
}

impl FileRef {
    /// Whether the name has only ASCII letters, digits and hyphens, and so cannot be a path out of the index's folder.
    pub(crate) fn has_safe_name(&self) -> bool {
        !self.name.is_empty() && self.name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
    }
}

pub(in crate::store) fn preamble() -> Vec<u8> {
    [&MAGIC[..], &FORMAT.to_le_bytes()].concat()
}

/// Checks that `bytes` start with a preamble that this release can read, followed by at least `min_body_bytes`.
pub(in crate::store) fn check_preamble(bytes: &[u8], min_body_bytes: usize, path: &Path) -> Result<()> {
    if bytes.len() < PREAMBLE_BYTES + min_body_bytes || !bytes.starts_with(MAGIC) {
        return Err(Error::damaged(path, "it does not start as an insitu file"));
    }
    let format: u32 = bytemuck::pod_read_unaligned(&bytes[MAGIC.len()..PREAMBLE_BYTES]);
    if !(1..=FORMAT).contains(&format) {
        refuse!(
            "{}: it is damaged, or its format, {format}, needs a newer insitu; this one reads up to {FORMAT}",
            printable(path)
        );
    }
    Ok(())
}

/// Whether `name` is a regular file that starts with the magic.
pub(in crate::store) fn is_index_file(directory: &Directory, name: impl AsRef<OsStr>) -> bool {
    let mut start = [0; MAGIC.len()];
    matches!(directory.stamp(&name), Ok(Some(stamp)) if stamp.kind == FileType::RegularFile)
        && directory.open_file(name).and_then(|mut file| file.read_exact(&mut start)).is_ok()
        && start == *MAGIC
}

/// Encodes `value` as MessagePack with field names, so that later releases can add fields.
pub(in crate::store) fn encode(value: &impl Serialize) -> Vec<u8> {
    rmp_serde::to_vec_named(value).expect("plain data always encodes")
}
