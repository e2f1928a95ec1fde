//! A version's codes, vectors and ids, by explicit reads in place of the memory map.
//!
//! Each call reads everything that it is asked for at once, and fails if a read does. Rows of the delta are in memory,
//! and are taken from there. In the cache, vectors have the low priority, and codes, ids and the rows of spilled entries
//! the high one.

mod reader;
mod rows;
mod runs;

pub(crate) use self::reader::Disk;
pub(crate) use self::rows::RowBuffer;
pub(crate) use self::runs::LoadedRuns;
