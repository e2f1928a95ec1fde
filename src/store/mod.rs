//! An index's files, and the version of them that a query pins. `docs/format.md` describes the bytes.
//!
//! Each module uses only those in earlier rows:
//!
//! | Module | Holds |
//! |---|---|
//! | `cache` | Explicit reads of files, through a page cache of bounded size |
//! | `folder` | Access to a directory, and the write lock |
//! | `file` | The container format, and packed arrays |
//! | `manifest` | The manifest, the trained centroids and codebooks (the model), and recall calibration |
//! | `segment` | Files of vectors, ids and codes, their attribute indexes, and their writers |
//! | `log` | The write-ahead log |
//! | `delta` | The rows written since the snapshot |
//! | `postings` | The inverted index of a text or sparse field |
//! | `snapshot` | The files of one manifest, opened |
//! | `version` | A snapshot with its later writes: id tracker, attribute store and vector store |
//! | `disk` | The codes, vectors and ids of a version, read through the cache |
//! | `lifecycle` | Creating, following, writing, backing up, verifying and removing an index |

pub(crate) mod cache;
mod delta;
pub(crate) mod disk;
mod file;
mod folder;
mod lifecycle;
mod log;
mod manifest;
mod postings;
mod segment;
mod snapshot;
mod version;

pub(crate) use delta::DeltaCheckpoint;
pub(crate) use file::{FileRef, check_file};
pub(crate) use folder::{Directory, FolderLock, absolute};
pub(crate) use lifecycle::{
    Fence, Follower, LogWriter, Staging, StoredCorrection, backup, find_duplicate_id, is_index, remove_index,
    try_collect_garbage, verify, verify_segments,
};
pub(crate) use log::{Change, DenseRecords, Log, StringIds};
pub(crate) use manifest::{
    AdaptiveProbing, AssignmentParams, BuildParams, CALIBRATED_KS, Calibration, Curve, DenseFiles, FileName, Manifest,
    Model, RECALL_TARGETS, SearchSetting, Training, write_queries,
};
#[cfg(test)]
pub(crate) use postings::PostingFile;
pub(crate) use postings::{
    Bm25, Document, Part, PostingList, PostingStore, TermQuery, TermStatistics, WINDOW_ROWS, WeightedQuery, Window,
    write_postings,
};
pub(crate) use segment::{
    OutlierRule, PostingSorter, RecordShape, RowAddress, Run, write_attribute_index, write_segment, write_string_ids,
};
pub(crate) use snapshot::{Snapshot, SnapshotMetadata, write_tombstones};
pub(crate) use version::{Backlog, GatheredRows, MatchCounts, MatchSet, RowRef, Tombstones, Version, records_of};
