//! The format that index files share: a container of checksummed sections, its reader and writer, and packed integer
//! arrays.

mod container;
mod packed;
mod reader;
mod writer;

pub(crate) use self::container::FileRef;
pub(super) use self::container::{FORMAT, PREAMBLE_BYTES, check_preamble, encode, is_index_file, preamble};
pub(super) use self::packed::{PADDING, Packed, pack, width_for};
pub(super) use self::reader::MappedFile;
pub(crate) use self::reader::check_file;
pub(super) use self::writer::FileWriter;
