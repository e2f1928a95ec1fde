//! Segments, the immutable files that hold rows: their vectors, ids and codes, and their attribute indexes.

mod address;
mod attribute_index;
mod attribute_matches;
mod attribute_writer;
mod id_order;
mod lookup;
mod outliers;
mod posting_sorter;
mod prepared_rows;
mod reader;
mod record;
mod row_set;
mod string_ids;
mod writer;

pub(super) use self::address::runs_in;
pub(crate) use self::address::{RowAddress, Run};
pub(super) use self::attribute_index::{AttributeIndex, Coverage, Field};
pub(crate) use self::attribute_writer::write_attribute_index;
pub(super) use self::id_order::rows_by_id;
pub(super) use self::lookup::matching_rows;
pub(crate) use self::outliers::OutlierRule;
pub(crate) use self::posting_sorter::PostingSorter;
pub(super) use self::reader::{Segment, StoredRun};
pub(crate) use self::record::RecordShape;
pub(super) use self::row_set::{RowSet, rows_of_word};
pub(super) use self::string_ids::StringIdFile;
pub(crate) use self::string_ids::write_string_ids;
pub(crate) use self::writer::write_segment;
