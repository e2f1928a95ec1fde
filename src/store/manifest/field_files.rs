//! The files of string ids and of fields. Each belongs to one segment of the main vectors, holds only records of that
//! segment, and goes to a cluster's shard with it.

use std::collections::{BTreeMap, HashSet};

use serde::{Deserialize, Serialize};

use crate::store::file::FileRef;

/// Files by the name of the segment that they belong to.
pub(crate) type BySegment = BTreeMap<String, FileRef>;

/// `M` is the manifest, since each dense field has one of its own.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct FieldFiles<M> {
    /// In an index of string ids, the internal id that the next record gets.
    pub(crate) next_internal_id: u64,
    pub(crate) string_ids: BySegment,
    /// The posting files of each text and sparse field.
    pub(crate) postings: BTreeMap<String, BySegment>,
    pub(crate) dense: BTreeMap<String, DenseFiles<M>>,
}

/// A dense field is stored as an index of its own, whose ids are the internal ids of the records that have the field.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct DenseFiles<M> {
    pub(crate) manifest: M,
    /// For each segment of `manifest`, the name of the main segment that it belongs to.
    pub(crate) owners: Vec<String>,
}

impl<M> Default for FieldFiles<M> {
    fn default() -> Self {
        let (next_internal_id, string_ids, postings, dense) = Default::default();
        Self { next_internal_id, string_ids, postings, dense }
    }
}

impl<M> FieldFiles<M> {
    pub(crate) fn is_empty(&self) -> bool {
        self.next_internal_id == 0 && self.string_ids.is_empty() && self.postings.is_empty() && self.dense.is_empty()
    }

    /// The files of string ids, and then the posting files.
    pub(in crate::store) fn side_files(&self) -> impl Iterator<Item = &FileRef> {
        self.string_ids.values().chain(self.postings.values().flat_map(BTreeMap::values))
    }

    /// Forgets the files of all segments but `kept`. `segments_of` gives the segments of a dense field's manifest.
    pub(super) fn retain(&mut self, kept: &[FileRef], segments_of: fn(&mut M) -> &mut Vec<FileRef>) {
        if self.is_empty() {
            return;
        }
        let kept: HashSet<&str> = kept.iter().map(|file| &*file.name).collect();
        for files in self.postings.values_mut().chain([&mut self.string_ids]) {
            files.retain(|segment, _| kept.contains(&**segment));
        }
        for DenseFiles { manifest, owners } in self.dense.values_mut() {
            let mut is_kept = owners.iter().map(|owner| kept.contains(&**owner));
            segments_of(manifest).retain(|_| is_kept.next().unwrap_or(false));
            owners.retain(|owner| kept.contains(&**owner));
        }
    }
}
