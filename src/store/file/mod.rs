//! The format that index files share: a container of checksummed sections, its reader and writer, and packed integer
//! arrays.

mod access;
mod container;
mod map;
mod packed;
mod reader;
mod source;
mod writer;

pub(super) use self::access::{Access, DirectFiles};
pub(crate) use self::container::FileRef;
pub(super) use self::container::{FORMAT, PREAMBLE_BYTES, check_preamble, encode, is_index_file, preamble};
pub(super) use self::packed::{PADDING, Packed, pack, width_for};
pub(crate) use self::reader::check_file;
pub(super) use self::reader::{MappedFile, check_not_truncated};
pub(super) use self::source::Source;
pub(super) use self::writer::FileWriter;
