//! The inverted index of a text or sparse field. `docs/text.md` describes the scoring and the bytes.
//!
//! A *term* is a word of a text or an index of a sparse vector. A *posting* is a row that has the term, with a value:
//! the number of times that the word occurs, or the vector's element. Each segment has a file of posting lists for the
//! field, and the documents written since the snapshot have lists of the same layout in memory.

mod bm25;
mod deletions;
mod delta;
mod document;
mod file;
mod index;
mod inverter;
mod list;
mod part;
mod query;
mod sorted_runs;
mod store;
mod writer;

pub(crate) use self::bm25::Bm25;
pub(crate) use self::document::Document;
pub(crate) use self::file::PostingFile;
pub(crate) use self::list::{PostingList, WINDOW_ROWS, Window};
pub(crate) use self::part::Part;
pub(crate) use self::query::{TermQuery, TermStatistics, WeightedQuery};
pub(crate) use self::store::PostingStore;
pub(crate) use self::writer::write_postings;
