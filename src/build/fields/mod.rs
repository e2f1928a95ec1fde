//! Writes the files of a new snapshot's string ids, and of its dense, sparse and text fields. Each file belongs to one
//! segment of the main vectors, so the segments and their attributes must be written first.
//!
//! A build takes the values from temporary files, and a compaction from the version that it compacts.

mod dense;
mod encoders;
mod side_files;
mod spool;

pub(super) use self::dense::{field_options, place_dense};
pub(crate) use self::encoders::FieldEncoders;
pub(super) use self::side_files::{RowSource, SideFileWriter};
pub(super) use self::spool::FieldSpool;
