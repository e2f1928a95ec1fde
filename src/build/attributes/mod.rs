//! Writes the attribute indexes of a new snapshot (an index's immutable files): one for each segment (file of vectors).
//!
//! An attribute index follows its segment's row order, so the segments must be written first. A build takes the
//! attributes from a temporary file, and a compaction from the version (snapshot plus later writes) that it compacts.
//! Either source is matched with the new rows by a merge join on id, so the time is linear in the rows.

mod copy;
mod origins;
mod row_spool;
mod spool;

pub(super) use self::copy::copy_attributes;
pub(super) use self::origins::{Origin, Origins, memory_share};
pub(super) use self::row_spool::{RowSpool, SpooledRows};
pub(super) use self::spool::AttributeSpool;
