//! Moves rows to a model (centroids and codebooks) that was made elsewhere. In a cluster, a model is trained once on a
//! sample of all slices, and each shard then applies it to the rows of its own.

use serde::{Deserialize, Serialize};

use super::{policy, split};
use crate::build::destination::Destination;
use crate::build::encoder::Encoder;
use crate::build::input::Input;
use crate::build::record_buckets::RecordBuckets;
use crate::error::Result;
use crate::quantize::ListId;
use crate::store::{
    AssignmentParams, FileName, FileRef, Manifest, RowAddress, Snapshot, Version, verify_segments, write_segment,
};

/// Bytes of records that are encoded at a time, which bounds the temporary memory. Heuristic.
const CHUNK_BYTES: usize = 2 << 20;

/// A new model for the main vectors or for a dense field. Its file must be in the destination's directory.
#[derive(Clone, Serialize, Deserialize)]
pub(super) enum ModelChange {
    Split(Split),
    Retrained(Retrained),
}

impl ModelChange {
    pub(super) fn file(&self) -> &FileRef {
        match self {
            Self::Split(split) => &split.model,
            Self::Retrained(retrained) => &retrained.manifest.model,
        }
    }
}

/// The rows that get new centroids: those of some lists, and perhaps the new outliers.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct RowsToSplit {
    pub(super) lists: Vec<u32>,
    pub(super) outliers: bool,
}

impl RowsToSplit {
    pub(super) fn find(&self, version: &Version) -> Vec<RowAddress> {
        let outliers = if self.outliers { policy::new_outliers(version) } else { Vec::new() };
        split::rows_to_split(version, &self.lists.iter().copied().map(ListId).collect::<Vec<_>>(), outliers)
    }
}

/// The old model with further lists.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Split {
    pub(super) rows: RowsToSplit,
    pub(super) model: FileRef,
    pub(super) encoding: AssignmentParams,
}

impl Split {
    /// `version` with the further lists, as [`split::split`] returns it.
    pub(super) fn apply(&self, version: &Version, to: Destination) -> Result<Version> {
        let mut manifest = version.snapshot.manifest.clone();
        (manifest.model, manifest.training.encoding) = (self.model.clone(), Some(self.encoding));
        let next = Snapshot::open(to.directory, manifest, &[&version.snapshot])?;
        let encoder = Encoder::from_snapshot(&next);
        split::reassign(version, self.rows.find(version), (next, &encoder), to)
    }
}

/// A model that was trained from scratch.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Retrained {
    /// The manifest of an index that has the model and no rows.
    pub(super) manifest: Box<Manifest>,
    /// The lists are divided into ranges, called *buckets*. This is the first list of each bucket but the first.
    pub(super) cuts: Vec<u32>,
}

impl Retrained {
    /// Encodes the live rows of `version` again, and writes them as segments that each lie within one bucket. Returns
    /// their snapshot, and the bucket of each segment.
    pub(super) fn apply(&self, version: &Version, to: Destination) -> Result<(Snapshot, Vec<usize>)> {
        // Verify what is about to be copied, or corrupt data would get a valid new checksum.
        verify_segments(&version.snapshot, |_| true, to.monitor)?;
        let mut manifest = self.manifest.at_generation(to.generation);
        let empty = Snapshot::open(to.directory, manifest.clone(), &[])?;
        let (encoder, shape) = (Encoder::from_snapshot(&empty), empty.record_shape());
        let memory = manifest.training.build_params.memory as usize;
        let (mut buckets, mut records) = (RecordBuckets::new(self.cuts.len() + 1, memory / 8, to), Vec::new());
        let (input, chunk_rows) = (Input::from_version(version, &[]), CHUNK_BYTES.div_ceil(shape.size()));
        input.for_each_chunk("assigning vectors", chunk_rows, to.monitor, |_, vectors, ids| {
            encoder.encode(vectors, ids, &mut records, to.monitor)?;
            let bucket = |record: &[u8]| self.cuts.partition_point(|&cut| cut <= shape.primary_list(record).0);
            records.chunks(shape.size()).try_for_each(|record| buckets.push(bucket(record), record))
        })?;

        let same_numbers: Vec<_> = (0..empty.lists() as u32).map(|list| Some(ListId(list))).collect();
        let mut bucket_of = Vec::new();
        for bucket in 0..=self.cuts.len() {
            buckets.drain(bucket, empty.planned_rows() * shape.size(), |records| {
                to.monitor.check()?;
                let name = FileName::Segment(bucket_of.len()).of(to.generation);
                let file = write_segment(to.directory, &name, shape, records, &same_numbers, empty.outlier_rule())?;
                manifest.segments.push(file);
                bucket_of.push(bucket);
                Ok(())
            })?;
        }
        Ok((Snapshot::open(to.directory, manifest, &[&empty])?, bucket_of))
    }
}
