//! A snapshot: the immutable files that one manifest names, opened and memory-mapped.
//!
//! Rows are stored in segments. A row's vector is in its primary (nearest) IVF list. It has an entry, which is a PQ
//! code, in that list, and may have spilled entries in others. A run is the part of one list in one segment.
//!
//! A segment may have dead rows, so an id may be in several segments. It is live in at most one.

mod dead_rows;
mod list_runs;
mod metadata;
mod numbering;
mod owned_rows;
mod side_files;

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::path::Path;
use std::sync::Arc;

use rayon::prelude::*;
use roaring::RoaringBitmap;

use self::dead_rows::DeadRows;
pub(crate) use self::dead_rows::write_tombstones;
pub(super) use self::list_runs::ListRuns;
pub(crate) use self::metadata::SnapshotMetadata;
pub(super) use self::numbering::RowNumbering;
use self::owned_rows::OwnedRows;
pub(super) use self::side_files::PerSegment;
use self::side_files::SideFiles;
use crate::attributes::Schema;
use crate::error::Result;
use crate::quantize::{Codes, ListId, Random, sample_indices};
use crate::ragged::Ragged;
use crate::store::file::{FileRef, MappedFile};
use crate::store::folder::Directory;
use crate::store::manifest::{Manifest, Model, read_queries};
use crate::store::segment::{
    AttributeIndex, OutlierRule, RecordShape, RowAddress, Run, Segment, StoredRun, rows_by_id, runs_in,
};
use crate::vectors::Vectors;

/// Clones share the mapped files.
#[derive(Clone)]
pub(crate) struct Snapshot {
    pub(crate) manifest: Manifest,
    /// The centroids and PQ codebooks.
    pub(crate) model: Arc<Model>,
    pub(crate) segments: Arc<[Arc<Segment>]>,
    /// By segment, `None` for one without attributes.
    pub(super) attribute_indexes: Arc<[Option<Arc<AttributeIndex>>]>,
    /// Kept mapped, like all the files, so that a backup can copy it even after a compaction has unlinked it.
    model_file: Arc<MappedFile>,
    queries_file: Option<Arc<MappedFile>>,
    pub(super) runs: Arc<ListRuns>,
    pub(crate) numbering: RowNumbering,
    pub(crate) dead: Arc<DeadRows>,
    pub(super) side_files: Arc<SideFiles>,
    /// The snapshot of each dense field.
    pub(crate) dense: BTreeMap<String, Arc<Snapshot>>,
    /// In the snapshot of a dense field, the link from each segment to the main segment that it belongs to.
    pub(super) owned_rows: Arc<[OwnedRows]>,
    /// Live rows.
    pub(crate) rows: u64,
    /// Primary and spilled entries, including those of dead rows.
    pub(crate) entries: u64,
}

impl Snapshot {
    /// [`Snapshot::open`] by path. Use it only for a folder that no other process can replace.
    pub(crate) fn load(folder: &Path, manifest: Manifest, earlier: &[&Self]) -> Result<Self> {
        Self::open(&Directory::open(folder)?, manifest, earlier)
    }

    /// Opens the files that `manifest` names. Files that a snapshot in `earlier` has open are shared, not opened again.
    pub(crate) fn open(directory: &Directory, mut manifest: Manifest, earlier: &[&Self]) -> Result<Self> {
        manifest.forget_other_segments();
        let mut snapshot = Self::open_model(directory, manifest, earlier)?;
        let Self { manifest, model, .. } = &snapshot;
        let open = |name: &FileRef| {
            let mut known = earlier.iter().flat_map(|earlier| earlier.manifest.segments.iter().zip(&*earlier.segments));
            match known.find(|(other, _)| *other == name) {
                Some((_, segment)) => Ok(segment.clone()),
                None => Segment::open(directory, name, manifest.space, model.centroids.len(), model.code_shape())
                    .map(Arc::new),
            }
        };
        let segments: Vec<_> = manifest.segments.par_iter().map(open).collect::<Result<_>>()?;
        let open = |(name, segment): (&FileRef, &Arc<Segment>)| {
            let Some(file) = manifest.attributes.get(&name.name) else { return Ok(None) };
            let mut known = earlier.iter().flat_map(|earlier| earlier.attribute_indexes.iter().flatten());
            match known.find(|index| index.name == *file) {
                Some(index) => Ok(Some(index.clone())),
                None => {
                    AttributeIndex::open(directory, file, segment.rows() as usize).map(|index| Some(Arc::new(index)))
                }
            }
        };
        let attribute_indexes = manifest.segments.iter().zip(&segments).map(open).collect::<Result<_>>()?;
        if let Some(name) = &manifest.queries {
            let known = earlier
                .iter()
                .filter(|earlier| earlier.manifest.queries == manifest.queries)
                .find_map(|earlier| earlier.queries_file.clone());
            snapshot.queries_file =
                Some(known.map_or_else(|| MappedFile::open_named(directory, name).map(Arc::new), Ok)?);
        }
        let manifest = &snapshot.manifest;
        if let Some(name) = &manifest.tombstones {
            let known = || earlier.iter().filter(|earlier| earlier.manifest.tombstones == manifest.tombstones);
            snapshot.dead = match known().find(|earlier| earlier.manifest.segments == manifest.segments) {
                Some(earlier) => earlier.dead.clone(),
                None => {
                    let file = known().find_map(|earlier| earlier.dead.file.clone());
                    let file = file.map_or_else(|| MappedFile::open_named(directory, name).map(Arc::new), Ok)?;
                    Arc::new(DeadRows::read(file, manifest, &segments)?)
                }
            };
        }
        snapshot.numbering = RowNumbering::new(&segments);
        snapshot.set_runs(&segments.iter().map(|segment| segment.runs()).collect::<Vec<_>>());
        (snapshot.segments, snapshot.attribute_indexes) = (segments.into(), attribute_indexes);
        snapshot.open_fields(directory, earlier)?;
        if !snapshot.manifest.has_log {
            snapshot.infer_training();
        }
        Ok(snapshot)
    }

    /// Opens the files of the string ids and the fields, once the segments are open.
    fn open_fields(&mut self, directory: &Directory, earlier: &[&Self]) -> Result<()> {
        let known: Vec<_> = earlier.iter().map(|earlier| &*earlier.side_files).collect();
        self.side_files = Arc::new(SideFiles::open(directory, &self.manifest, &self.segments, &known)?);
        for (name, files) in &self.manifest.field_files.dense {
            let known: Vec<_> = earlier.iter().filter_map(|earlier| earlier.dense.get(name).map(Arc::as_ref)).collect();
            let mut field = Self::open(directory, files.manifest.clone(), &known)?;
            let number = |owner: &String| self.manifest.segments.iter().position(|segment| segment.name == *owner);
            field.owned_rows =
                files.owners.iter().filter_map(number).map(|owner| OwnedRows::new(owner as u32)).collect();
            self.dense.insert(name.clone(), Arc::new(field));
        }
        Ok(())
    }

    /// A snapshot that has the model and the list sizes but no segments. It can plan and route, but not read rows.
    pub(crate) fn from_metadata(folder: &Path, metadata: &SnapshotMetadata, earlier: Option<&Self>) -> Result<Self> {
        let mut snapshot = Self::open_model(&Directory::open(folder)?, metadata.manifest.clone(), earlier.as_slice())?;
        let runs = metadata.runs();
        let lists = snapshot.model.centroids.len();
        let mut named =
            runs.iter().flatten().map(|run| run.list).chain(metadata.dead_by_list.iter().map(|dead| dead.0));
        snapshot.model_file.require(named.all(|list| (list as usize) < lists), "it has too few lists")?;
        snapshot.dead = Arc::new(DeadRows::from_counts(metadata.dead_by_list.clone()));
        snapshot.set_runs(&runs.iter().map(Vec::as_slice).collect::<Vec<_>>());
        Ok(snapshot)
    }

    /// A snapshot with only its model loaded, and no rows.
    fn open_model(directory: &Directory, manifest: Manifest, earlier: &[&Self]) -> Result<Self> {
        let (model_file, model) = match earlier
            .iter()
            .find(|earlier| (&earlier.manifest.model, earlier.manifest.space) == (&manifest.model, manifest.space))
        {
            Some(earlier) => (earlier.model_file.clone(), earlier.model.clone()),
            None => {
                let file = MappedFile::open_named(directory, &manifest.model)?;
                let model = Model::read(&file, manifest.space)?;
                (Arc::new(file), Arc::new(model))
            }
        };
        let (segments, attribute_indexes, queries_file, runs) = Default::default();
        Ok(Self {
            manifest,
            model,
            segments,
            attribute_indexes,
            model_file,
            queries_file,
            runs,
            numbering: RowNumbering::new(&[]),
            dead: Arc::default(),
            side_files: Arc::default(),
            dense: BTreeMap::new(),
            owned_rows: Arc::default(),
            rows: 0,
            entries: 0,
        })
    }

    /// Groups the runs of all segments by list, and totals their rows and entries.
    fn set_runs(&mut self, segments: &[&[StoredRun]]) {
        let runs = segments.iter().zip(0..).flat_map(|(runs, number)| runs_in(runs, number));
        self.rows =
            runs.clone().map(|(_, run)| u64::from(run.primary_rows)).sum::<u64>().saturating_sub(self.dead.count);
        self.entries = runs.clone().map(|(_, run)| u64::from(run.entries)).sum();
        self.runs = Arc::new(ListRuns::new(self.model.centroids.len(), runs));
    }

    /// Infers the build parameters of a format 1 index, which did not store them, from its model and entry counts.
    fn infer_training(&mut self) {
        let (codes, mean_entries) = (self.codes(), self.entries as f64 / self.rows.max(1) as f64);
        let (trained, training) = (self.manifest.calibration.queries > 0, &mut self.manifest.training);
        (training.rows, training.build_params.codes) = (self.rows, codes);
        if let Some(shape) = self.model.code_shape().filter(|_| trained) {
            training.build_params.code_bytes = Some(shape.bytes);
            // A mean within 0.02 of a whole number is taken to have been requested.
            training.build_params.lists_per_vector =
                ((mean_entries - mean_entries.round()).abs() < 0.02).then_some(mean_entries.round() as usize);
        }
    }

    pub(crate) fn codes(&self) -> Codes {
        self.model.code_shape().map_or(Codes::None, |shape| if shape.nibbles { Codes::Pq4 } else { Codes::Pq8 })
    }

    pub(crate) fn record_shape(&self) -> RecordShape {
        let Manifest { space, max_entries, .. } = self.manifest;
        RecordShape { row_bytes: space.row_bytes(), codes: self.model.code_shape(), entries: max_entries }
    }

    pub(crate) fn outlier_rule(&self) -> OutlierRule<'_> {
        let limit = self.manifest.training.outlier_limit.unwrap_or(f32::INFINITY);
        OutlierRule { space: self.manifest.space, centroids: &self.model.centroids, limit }
    }

    /// Whether an earlier release built the index, and no compaction has added error levels and outliers since.
    pub(crate) fn needs_upgrade(&self) -> bool {
        self.manifest.training.outlier_limit.is_none()
    }

    /// Whether a row address with this segment number lies in the delta (rows written since), not in a segment.
    pub(crate) fn is_delta(&self, segment: u32) -> bool {
        segment as usize >= self.segments.len()
    }

    pub(crate) fn lists(&self) -> usize {
        self.runs.lists()
    }

    #[inline]
    pub(crate) fn runs(&self, list: ListId) -> &[Run] {
        self.runs.of(list)
    }

    /// The queries that the index was tuned on, if it keeps them.
    pub(crate) fn queries(&self) -> Result<Option<Vectors<'_>>> {
        self.queries_file.as_ref().map(|file| read_queries(file, self.manifest.space.dim)).transpose()
    }

    /// The mapped files, in the order of [`Manifest::files`].
    pub(super) fn files(&self) -> impl Iterator<Item = &MappedFile> {
        let side = self.manifest.field_files.side_files().filter_map(|file| self.side_files.get(&file.name));
        self.own_files().chain(side).chain(self.dense.values().flat_map(|field| field.own_files()))
    }

    fn own_files(&self) -> impl Iterator<Item = &MappedFile> {
        let others = [Some(&*self.model_file), self.queries_file.as_deref(), self.dead.file.as_deref()];
        let attributes = self.attribute_indexes.iter().flatten().map(|index| &index.file);
        self.segments.iter().map(|segment| &segment.file).chain(others.into_iter().flatten()).chain(attributes)
    }

    /// The attribute names and kinds that occur in this snapshot's own segments.
    pub(crate) fn stored_schema(&self) -> Schema {
        let mut schema = Schema::new();
        for (name, kinds) in self.attribute_indexes.iter().flatten().flat_map(|index| index.kinds()) {
            kinds.add_to(&mut schema, name);
        }
        schema
    }

    /// Verifies the checksums of a segment's attribute index, if it has one.
    pub(crate) fn verify_attributes(&self, segment: usize) -> Result<()> {
        self.attribute_indexes[segment].iter().try_for_each(|index| index.file.verify())
    }

    /// Verifies the checksums of a segment's string ids and postings.
    pub(crate) fn verify_side_files(&self, segment: usize) -> Result<()> {
        self.side_files.verify(segment)
    }

    /// Each file's manifest reference and bytes.
    pub(crate) fn contents(&self) -> impl Iterator<Item = (&FileRef, &[u8])> {
        self.manifest.files().zip(self.files().map(MappedFile::bytes))
    }

    /// The target number of rows per segment, given three quarters of the build's memory budget.
    pub(crate) fn planned_rows(&self) -> usize {
        self.record_shape().planned_rows(self.manifest.training.build_params.memory as usize / 4 * 3)
    }

    /// By segment, whether it has yet to be merged into the base level.
    pub(crate) fn upper_levels(&self) -> Vec<bool> {
        self.manifest.segments.iter().map(|file| self.manifest.upper_segments.contains(&file.name)).collect()
    }

    /// By list, the segment that its new rows are merged into in the end: the one of the base level with the most primary
    /// rows of that list. A list without any goes with the list before it. With no base level, it is 0.
    pub(crate) fn segment_by_list(&self) -> Vec<u32> {
        let is_upper = self.upper_levels();
        // Release 0.1.0 takes the last segment that has any. Its nodes may serve formats 1 and 2 beside this one, and all
        // nodes of a cluster must agree.
        let weight = |run: &&Run| if self.manifest.format() >= 3 { run.primary_rows } else { 0 };
        let owner = |last: &mut u32, runs: &[Run]| {
            let is_base = |run: &&Run| run.primary_rows > 0 && is_upper.get(run.segment as usize) == Some(&false);
            *last = runs.iter().filter(is_base).max_by_key(weight).map_or(*last, |run| run.segment);
            Some(*last)
        };
        let first = is_upper.iter().position(|&is_upper| !is_upper).unwrap_or(0) as u32;
        (0..self.lists() as u32).map(|list| self.runs(ListId(list))).scan(first, owner).collect()
    }

    /// The first and the last of the lists that have primary rows in a segment.
    pub(crate) fn list_range(&self, segment: u32) -> RangeInclusive<u32> {
        let runs = self.segments[segment as usize].runs();
        let mut lists = runs.iter().filter(|run| run.primary_rows > 0).map(|run| run.list);
        let first = lists.next().unwrap_or(0);
        first..=lists.next_back().unwrap_or(first)
    }

    /// One segment's runs, in storage order.
    pub(crate) fn runs_of(&self, segment: u32) -> impl Iterator<Item = Run> {
        runs_in(self.segments[segment as usize].runs(), segment).map(|(_, run)| run)
    }

    /// The id and address of each live row in the segments whose numbers satisfy `wanted`, in order of id.
    pub(crate) fn rows_by_id(&self, wanted: impl Fn(u32) -> bool) -> impl Iterator<Item = (u64, RowAddress)> {
        rows_by_id(&self.segments, wanted, 0..u64::MAX).filter(|row| !self.dead.contains(row.1))
    }

    /// Up to `count` distinct live rows, chosen uniformly at random, in address order.
    pub(crate) fn sample(&self, count: usize, random: &mut Random) -> Vec<RowAddress> {
        let (mut segment, mut first) = (0, 0);
        let address = |row: u64| {
            while let end = first + u64::from(self.segments[segment].rows()) - self.dead.count_in(segment as u32)
                && row >= end
            {
                (segment, first) = (segment + 1, end);
            }
            RowAddress { segment: segment as u32, row: self.dead.live_row(segment as u32, (row - first) as u32) }
        };
        sample_indices(random, self.rows, count.min(self.rows as usize)).into_iter().map(address).collect()
    }

    /// For each of `addresses`, which must be sorted, the lists in which the row has an entry, primary list first. This
    /// scans all spilled entries of the snapshot.
    pub(crate) fn lists_of(&self, addresses: &[RowAddress]) -> Ragged<ListId> {
        let search = |number: usize| {
            let segment = &self.segments[number];
            let at = |row| addresses.partition_point(|address| *address < RowAddress { segment: number as u32, row });
            let wanted: RoaringBitmap = addresses[at(0)..at(u32::MAX)].iter().map(|address| address.row).collect();
            let (mut primary, mut spilled) = (Vec::new(), Vec::new());
            for (list, run) in runs_in(segment.runs(), number as u32) {
                primary.extend((at(run.rows().start)..at(run.rows().end)).map(|at| (at, list)));
                let rows = (0..run.entries - run.primary_rows)
                    .filter_map(|spilled| segment.spilled_row(run.first_spilled + spilled));
                spilled.extend(rows.filter(|&row| wanted.contains(row)).map(|row| (at(row), list)));
            }
            [primary, spilled].concat()
        };
        let found: Vec<_> = (0..self.segments.len()).into_par_iter().flat_map_iter(search).collect();
        Ragged::group_by_row(addresses.len(), found.into_iter())
    }

    pub(crate) fn metadata(&self) -> SnapshotMetadata {
        let runs = self.segments.iter().map(|segment| segment.runs());
        SnapshotMetadata::new(self.manifest.clone(), self.planned_rows(), runs, self.dead.by_list.clone())
    }
}
