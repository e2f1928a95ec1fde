//! Explicit reads of index files, many at a time, through a page cache of bounded size. Searches from disk use them in
//! place of the memory map, whose memory only the system controls and whose read errors kill the process.

mod aligned_file;
mod batch_read;
mod budget;
mod direct_file;
mod frames;
mod pages;
mod reads;
mod request;
#[cfg(target_os = "linux")]
mod ring;
#[cfg(test)]
mod tests;

pub(super) use self::batch_read::{Extent, Extents};
pub(crate) use self::budget::Cache;
pub(super) use self::budget::{PageOwner, Reservation};
pub(super) use self::direct_file::DirectFile;
pub(super) use self::frames::PAGE_BYTES;
pub(super) use self::pages::Priority;
pub(crate) use self::reads::IO_VARIABLE;
