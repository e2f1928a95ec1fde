//! A version: the state of an index at one moment, which a batch of queries holds for a consistent view (MVCC).
//!
//! It is a snapshot (immutable segment files), the delta (rows written since, in memory) and tombstones (a bit for each
//! deleted row). A row is live if it has no tombstone. A write clones the version and applies a change to the clone.
//!
//! The id tracker, the attribute store and the vector store each overlay their part of the snapshot with their part of
//! the later writes. None of them knows of [`Version`], which applies each change to all three.

mod attribute_delta;
mod attribute_facets;
mod attribute_order;
mod attribute_source;
mod attribute_store;
mod few_matches;
mod fields;
mod id_tracker;
mod match_bitmap;
mod match_cache;
mod match_set;
mod merged_codes;
mod outlier_set;
mod record_ids;
mod records;
mod row_mask;
mod schema;
mod string_ids;
mod vector_store;

use std::collections::BTreeMap;
use std::sync::Arc;

use self::attribute_store::AttributeStore;
use self::few_matches::FewMatches;
use self::id_tracker::IdTracker;
pub(crate) use self::id_tracker::Tombstones;
use self::match_bitmap::MatchBitmap;
use self::match_cache::{Earlier, MatchCache};
pub(crate) use self::match_set::{GatheredRows, MatchCounts, MatchSet};
use self::outlier_set::OutlierSet;
pub(crate) use self::record_ids::RowRef;
pub(crate) use self::records::records_of;
use self::row_mask::Matches;
use self::string_ids::StringIdStore;
use self::vector_store::VectorStore;
use crate::attributes::{Attributes, Filter};
use crate::error::Result;
use crate::quantize::{ListId, Space};
use crate::record::{Alteration, IdType, RecordSchema};
use crate::store::log::{AppliedWrite, AppliedWrites, Change, StringIds};
use crate::store::manifest::{Calibration, Model};
use crate::store::postings::PostingStore;
use crate::store::segment::{RecordShape, RowAddress};
use crate::store::snapshot::Snapshot;
use crate::vectors::Metric;

/// Counts of the writes since the snapshot, which decide when to compact.
#[derive(Clone, Copy, Debug, Default, serde::Serialize, serde::Deserialize)]
pub(crate) struct Backlog {
    /// Rows added to the delta, including those deleted since.
    pub(crate) added: u64,
    /// Rows deleted or overwritten, in the snapshot or in the delta.
    pub(crate) dead: u64,
    /// Rows whose primary list was [oversized](VectorStore::is_oversized) once they had been added.
    pub(crate) oversized: u64,
    /// Rows added that are far from every centroid.
    pub(crate) outliers: u64,
    /// Times that a row's attributes were set.
    pub(crate) attribute_writes: u64,
    /// The sum of [`Change::bytes`] over the writes.
    pub(crate) bytes: u64,
}

/// Cloning is cheap, and changing a clone takes time proportional to the change.
#[derive(Clone)]
pub(crate) struct Version {
    pub(crate) ids: IdTracker,
    pub(crate) attributes: AttributeStore,
    pub(crate) vectors: VectorStore,
    pub(crate) outliers: OutlierSet,
    /// `None` in an index of integer ids.
    pub(crate) string_ids: Option<Arc<StringIdStore>>,
    /// The text and sparse fields.
    postings: Arc<BTreeMap<String, PostingStore>>,
    /// The dense fields, each with rows and addresses of its own.
    pub(crate) dense: Arc<BTreeMap<String, Arc<Version>>>,
    /// The snapshot's schema, with the metadata that was set since.
    schema: Arc<RecordSchema>,
    /// The other changes of the schema, which the next compaction puts into effect.
    pub(crate) alterations: Vec<Alteration>,
    /// Live rows, whether or not they are in `match_set`.
    pub(crate) rows: u64,
    pub(crate) backlog: Backlog,
    pub(crate) applied_writes: AppliedWrites,
    /// In a [filtered](Version::filtered) version, the rows that match the predicate.
    pub(crate) match_set: Option<Arc<MatchSet>>,
    match_cache: MatchCache,
    /// Declared last so that it is dropped after the other fields, which share its segments. The holder of the last
    /// reference to the snapshot is then the one that unmaps the files.
    pub(crate) snapshot: Arc<Snapshot>,
}

impl From<Snapshot> for Version {
    fn from(snapshot: Snapshot) -> Self {
        Arc::new(snapshot).into()
    }
}

impl From<Arc<Snapshot>> for Version {
    fn from(snapshot: Arc<Snapshot>) -> Self {
        let mut vectors = VectorStore::new(&snapshot);
        snapshot.dead.by_list.iter().for_each(|&(list, rows)| vectors.delta.count_dead_rows(ListId(list), rows));
        Self {
            ids: IdTracker::new(&snapshot),
            attributes: AttributeStore::new(&snapshot),
            vectors,
            outliers: OutlierSet::new(snapshot.segments.clone()),
            string_ids: (snapshot.manifest.records.id_type == IdType::Str)
                .then(|| StringIdStore::new(&snapshot).into()),
            postings: fields::posting_stores(&snapshot).into(),
            dense: Arc::new(
                snapshot.dense.iter().map(|(name, field)| (name.clone(), Arc::new(field.clone().into()))).collect(),
            ),
            schema: Arc::new(snapshot.manifest.records.clone()),
            alterations: Vec::new(),
            rows: snapshot.rows,
            backlog: Backlog::default(),
            applied_writes: AppliedWrites::default(),
            match_set: None,
            match_cache: MatchCache::default(),
            snapshot,
        }
    }
}

impl Version {
    /// The first version of a snapshot that users will search. Unlike one from [`Version::from`], which a build's own
    /// searches use within its memory limit, it merges lists that span many segments. `earlier` is what it replaces.
    pub(crate) fn for_searches(snapshot: Snapshot, earlier: Option<&Self>) -> Self {
        let mut version = Self::from(snapshot);
        version.vectors.prepare_for_searches(&version.snapshot, earlier.map(|earlier| &earlier.vectors));
        for (name, field) in Arc::make_mut(&mut version.dense) {
            let (field, earlier) = (Arc::make_mut(field), earlier.and_then(|earlier| earlier.dense.get(name)));
            field.vectors.prepare_for_searches(&field.snapshot, earlier.map(|earlier| &earlier.vectors));
        }
        version
    }

    pub(crate) fn space(&self) -> Space {
        self.snapshot.manifest.space
    }

    pub(crate) fn model(&self) -> &Model {
        &self.snapshot.model
    }

    pub(crate) fn calibration(&self) -> &Calibration {
        &self.snapshot.manifest.calibration
    }

    /// The size of the snapshot's files and of the writes since.
    pub(crate) fn stored_bytes(&self) -> u64 {
        self.snapshot.manifest.files().map(|file| file.bytes).sum::<u64>() + self.backlog.bytes
    }

    pub(crate) fn lists(&self) -> usize {
        self.snapshot.lists()
    }

    /// Whether there is any write since the snapshot, an earlier release built the snapshot, or a retraining is due.
    pub(crate) fn has_anything_to_compact(&self) -> bool {
        self.backlog.bytes > 0
            || self.snapshot.needs_upgrade()
            || self.snapshot.manifest.retraining.is_some()
            || self.dense.values().any(|field| field.has_anything_to_compact())
    }

    /// Whether any stored row has a tombstone.
    #[inline]
    pub(crate) fn has_dead_rows(&self) -> bool {
        self.backlog.dead + self.snapshot.dead.count > 0
    }

    /// The fraction of the stored rows that is live.
    pub(crate) fn live_share(&self) -> f64 {
        self.rows.max(1) as f64 / (self.rows + self.backlog.dead + self.snapshot.dead.count).max(1) as f64
    }

    /// An estimate of the live rows' entries, with one entry for each list that a row is in.
    pub(crate) fn entries(&self) -> u64 {
        ((self.snapshot.entries + self.vectors.delta.entries) as f64 * self.live_share()) as u64
    }

    /// The live rows of the segments and delta chunks whose segment numbers satisfy `wanted`.
    pub(crate) fn live_rows(&self, wanted: impl Fn(u32) -> bool) -> impl Iterator<Item = RowAddress> {
        let extents = self.vectors.extents().filter(move |extent| wanted(extent.0));
        let all = extents.flat_map(|(segment, rows)| rows.map(move |row| RowAddress { segment, row }));
        all.filter(|&address| self.ids.is_live(address))
    }

    /// The live rows of a segment, each with its primary list. The number after the last segment's stands for the delta.
    pub(crate) fn listed_rows(&self, source: u32) -> impl Iterator<Item = (ListId, RowAddress)> {
        let rows = records::runs_of(&self.vectors, source)
            .flat_map(|(list, run)| run.rows().map(move |row| (list, RowAddress { segment: run.segment, row })));
        rows.filter(|&(_, address)| self.ids.is_live(address))
    }

    /// Prefetches whether `rows` are live, and the ends of their vectors.
    #[inline(always)]
    pub(crate) fn prefetch_rows(&self, rows: impl Iterator<Item = RowAddress> + Clone) {
        if self.backlog.added > 0 || self.has_dead_rows() {
            // A row in the delta is found through its chunk's header, so all of those are fetched first.
            rows.clone().for_each(|address| self.vectors.prefetch_chunk(address));
            rows.clone().for_each(|address| self.ids.prefetch(address));
        }
        rows.for_each(|address| self.vectors.prefetch_row_ends(address));
    }

    /// Applies a change, and returns how many rows its `deletes` removed.
    pub(crate) fn apply(&mut self, change: &Change) -> u64 {
        self.backlog.bytes += change.bytes();
        match &change.string_ids {
            Some(StringIds::Positions { ids, are_new }) => {
                let change = self.with_internal_ids(change, ids, *are_new);
                self.apply_by_internal_ids(&change)
            }
            _ => self.apply_by_internal_ids(change),
        }
    }

    fn apply_by_internal_ids(&mut self, change: &Change) -> u64 {
        let deleted = match change.condition.as_ref().map(|filter| (filter, self.resolve(filter))) {
            None => change.deletes.iter().filter(|&&id| self.delete(id)).count(),
            Some((filter, Ok(resolved))) => {
                let filter = resolved.as_ref().unwrap_or(filter);
                change.deletes.iter().filter(|&&id| self.row_matches(id, filter) && self.delete(id)).count()
            }
            // A condition that cannot be evaluated matches no row.
            Some((_, Err(_))) => 0,
        };
        let shape = self.snapshot.record_shape();
        let mut records: Vec<&[u8]> = change.records.chunks(shape.size()).collect();
        records.sort_by_cached_key(|record| shape.primary_list(record));
        let addresses = self.vectors.delta.add(shape, &records);
        self.add_outliers(&records, &addresses);
        for (record, address) in records.iter().zip(addresses) {
            self.delete(RecordShape::id(record));
            self.ids.insert(RecordShape::id(record), address);
            self.rows += 1;
            self.backlog.oversized += u64::from(self.vectors.is_oversized(shape.primary_list(record)));
        }
        self.add_string_ids(change);
        self.add_fields(change);
        change.attributes.iter().for_each(|(id, attributes)| self.set_attributes(*id, attributes));
        for (id, patch) in &change.patches {
            // A patch of a row that is not here still extends the schema. One of attributes that cannot be read is left out.
            if let Ok(old) = self.ids.find(*id).map_or(Ok(Attributes::default()), |at| self.attributes.get(at)) {
                self.set_attributes(*id, &old.patched(patch));
            }
        }
        change.alterations.iter().for_each(|alteration| self.alter(alteration));
        self.backlog.attribute_writes = self.attributes.delta.len() as u64;
        self.backlog.added = self.vectors.delta.rows;
        change.earlier_writes.iter().chain(&change.applied_write).for_each(|write| self.applied_writes.push(write));
        deleted as u64
    }

    /// Lists the outliers among `records`, which are in order of primary list and were just added at `addresses`.
    fn add_outliers(&mut self, records: &[&[u8]], addresses: &[RowAddress]) {
        let (rule, shape, mut addresses) =
            (self.snapshot.outlier_rule(), self.snapshot.record_shape(), addresses.iter());
        let by_list = records.chunk_by(|a, b| shape.primary_list(a) == shape.primary_list(b));
        for records in by_list.take_while(|_| rule.limit.is_finite()) {
            let list = shape.primary_list(records[0]);
            // Inner products rank a list by its centroid alone, so a crowd of new rows there must have a new direction.
            let is_crowded = rule.space.metric == Metric::Ip && self.vectors.is_oversized(list);
            let measured = rule.measure(list, records.iter().map(|record| shape.vector(record)));
            for ((_, key), &address) in
                measured.zip(&mut addresses).filter(|((squared, _), _)| is_crowded || *squared > rule.limit)
            {
                self.outliers.add(key, address);
                self.backlog.outliers += 1;
            }
        }
    }

    /// Applies a change that has not been logged yet. If there is a `write_id`, this records it with the result, both
    /// here and in `change`, so that they are logged together.
    pub(crate) fn apply_new(&mut self, change: &mut Change, write_id: Option<&str>) -> u64 {
        let deleted = self.apply(change);
        change.applied_write = write_id.map(|id| AppliedWrite(id.to_owned(), deleted));
        if let Some(applied_write) = &change.applied_write {
            self.applied_writes.push(applied_write);
            self.backlog.bytes += applied_write.bytes();
        }
        deleted
    }

    /// All writes since the snapshot as one change. Applying it to the snapshot reproduces this version's contents.
    pub(crate) fn to_change(&self) -> Result<Change> {
        let changed = self.attributes.changed(&self.ids);
        let attributes = changed.map(|(address, attributes)| (self.vectors.id(address), attributes.clone())).collect();
        let new: Vec<_> = self.listed_rows(self.snapshot.segments.len() as u32).collect();
        let (deletes, records) = (self.ids.deleted_ids(), records_of(&self.vectors, &new)?);
        let mut change = Change {
            deletes,
            records,
            attributes,
            string_ids: self.recent_string_ids()?,
            alterations: self.alterations_since_snapshot(),
            earlier_writes: self.applied_writes.to_vec(),
            ..Change::default()
        };
        self.copy_recent_fields(&mut change).map(|()| change)
    }

    /// Deletes the row with this id, and returns whether there was one.
    fn delete(&mut self, id: u64) -> bool {
        let Some(address) = self.ids.delete(id) else { return false };
        self.vectors.count_deleted(address);
        self.delete_fields(id, address);
        self.rows -= 1;
        self.backlog.dead += 1;
        true
    }

    /// Whether there is a row with this id that matches `filter`. A row whose attributes cannot be read does not.
    fn row_matches(&self, id: u64, filter: &Filter) -> bool {
        self.ids
            .find(id)
            .is_some_and(|address| self.attributes.get(address).is_ok_and(|found| filter.matches(id, &found)))
    }

    /// This version as a search under `filter` sees it: the rows that do not match count as deleted.
    pub(crate) fn filtered(&self, filter: &Filter) -> Result<Self> {
        filter.check(self.attributes.schema())?;
        // Every write increases `backlog.bytes`, so it serves as a version number.
        let match_set = self.match_cache.get(filter, self.backlog.bytes, self.rows, |earlier| {
            let (bitmap, matches) = match self.resolve(filter)? {
                None => self.evaluate(filter, earlier)?,
                // The ids that it was resolved to hold only in this version, so no later one can start from its bitmap.
                Some(resolved) => (None, self.evaluate(&resolved, Earlier::Listed)?.1),
            };
            Ok((bitmap, MatchSet::new(&self.vectors, self.rows, matches)))
        })?;
        Ok(self.restricted_to(match_set))
    }

    /// The live rows that match `filter`, and unless they are few, a bitmap from which later versions can start.
    fn evaluate(&self, filter: &Filter, earlier: Earlier) -> Result<(Option<MatchBitmap>, Matches)> {
        let mut bitmap = match earlier {
            Earlier::Bitmap(bitmap) => bitmap.clone(),
            Earlier::Unknown | Earlier::Listed => {
                // For a predicate that comes again, testing every write once is worth it.
                let writes = if let Earlier::Unknown = earlier { self.attributes.delta.len() } else { 0 };
                let (bitmap, limit) =
                    (MatchBitmap::new(&self.snapshot, filter)?, few_matches::limit(self.rows, writes));
                let few = FewMatches { ids: &self.ids, attributes: &self.attributes, vectors: &self.vectors };
                if let Some(rows) = bitmap.stored_rows(limit).and_then(|stored| few.list(filter, stored, limit)) {
                    return Ok((None, Matches::Listed(rows.into())));
                }
                bitmap
            }
        };
        bitmap.catch_up(&self.attributes, filter);
        let mask = bitmap.live_mask(&self.vectors, &self.ids.tombstones, filter);
        Ok((Some(bitmap), Matches::Masked(mask)))
    }

    /// A filtered version made from only the number of matches in each list. It is for a cluster's coordinator, which
    /// holds no rows and only plans and routes.
    pub(crate) fn filtered_by_counts(&self, by_list: Vec<u32>) -> Self {
        self.restricted_to(Arc::new(MatchSet::from_counts(&self.vectors, self.rows, by_list)))
    }

    fn restricted_to(&self, match_set: Arc<MatchSet>) -> Self {
        Self {
            ids: self.ids.restricted_to(match_set.matches.clone()),
            attributes: self.attributes.clone(),
            vectors: self.vectors.clone(),
            outliers: self.outliers.clone(),
            string_ids: self.string_ids.clone(),
            postings: self.postings.clone(),
            dense: self.dense.clone(),
            schema: self.schema.clone(),
            alterations: Vec::new(),
            applied_writes: self.applied_writes.clone(),
            match_set: Some(match_set),
            match_cache: MatchCache::default(),
            snapshot: self.snapshot.clone(),
            ..*self
        }
    }

    /// The number of live rows that match the predicate, or of all live rows if there is none.
    pub(crate) fn matching_rows(&self) -> u64 {
        self.match_set.as_ref().map_or(self.rows, |match_set| match_set.count)
    }
}
