//! The write-ahead log: the file of frames, the changes that frames hold, and the ids of applied writes.

mod applied_writes;
mod change;
mod frames;

pub(super) use self::applied_writes::{AppliedWrite, AppliedWrites};
pub(super) use self::change::are_valid_records;
pub(crate) use self::change::{Change, DenseRecords, StringIds};
pub(crate) use self::frames::Log;
