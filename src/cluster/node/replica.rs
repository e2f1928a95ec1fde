//! A replica: one slice of one generation (a snapshot in the object store), with the later writes of the
//! index's log applied in memory.
//!
//! A segment is a file of rows, grouped by IVF list. A slice is a range of segments, and the unit of sharding. A shard
//! node has a replica of each slice assigned to it. A new row goes to the slice that owns its primary (nearest) list.
//!
//! Writes are numbered from 1 (their sequence number), and each makes a new version. Recent versions are retained, as
//! in MVCC, because a query must read every slice at the same sequence number.

use std::collections::{HashSet, VecDeque};
use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use futures_util::{StreamExt, TryStreamExt};
use tokio::sync::OnceCell;

use super::batch::{LogBatch, decode};
use super::cache::{Cache, FileGuard};
use super::cluster::Cluster;
use crate::build::{Encoder, FieldEncoders};
use crate::cluster::metadata::records::{Entry, Generation};
use crate::cluster::objects::Prefix;
use crate::error::{Code, Error, Result, fail};
use crate::monitor::{Monitor, locked};
use crate::runtime::blocking;
use crate::store::{Change, RecordShape, Snapshot, Version};

/// How long a version is retained after the next write, for queries that are already on their way.
const VERSION_RETENTION: Duration = Duration::from_secs(2);
/// A version this many writes behind the newest is dropped sooner, unless it is held.
const MAX_RECENT_VERSIONS: u64 = 256;
/// How long one call of [`Replica::hold`] retains a version. A slow read repeats the call.
const HOLD_TTL: Duration = Duration::from_secs(5);

/// The replica's version after `sequence` writes.
struct Retained {
    sequence: u64,
    version: Arc<Version>,
    /// When the next write was applied, if one has been.
    superseded_at: Option<Instant>,
    /// When a read last asked for it to be held.
    held_at: Option<Instant>,
}

impl Retained {
    fn new(sequence: u64, version: Arc<Version>) -> Self {
        Self { sequence, version, superseded_at: None, held_at: None }
    }

    fn is_held(&self) -> bool {
        self.held_at.is_some_and(|when| when.elapsed() < HOLD_TTL)
    }
}

pub(crate) struct Replica {
    uid: String,
    /// For each list, whether this replica stores the new rows that have it as their primary list.
    owns_list: Vec<bool>,
    /// Oldest first, and never empty.
    history: Mutex<VecDeque<Retained>>,
    /// Lets one task at a time apply writes.
    catch_up_lock: tokio::sync::Mutex<()>,
    encoder: OnceCell<Arc<Encoder>>,
    field_encoders: FieldEncoders,
    pub(crate) files: FileGuard,
}

impl Replica {
    /// Downloads and opens `segments` of a generation. No later write is applied yet. `first_version` is
    /// [`Version::for_searches`], unless the replica is only to be compacted.
    pub(crate) async fn load(
        cluster: &Cluster,
        cache: &Cache,
        uid: &str,
        generation: &Generation,
        segments: Range<u32>,
        first_version: fn(Snapshot) -> Version,
    ) -> Result<Self> {
        let metadata = cluster.snapshot_metadata(uid, generation).await?;
        let mut manifest = metadata.manifest.clone();
        let own = manifest.segments.get(segments.start as usize..segments.end as usize);
        manifest.segments = own.ok_or_else(|| Error::Internal("a slice lies outside its generation".into()))?.to_vec();
        // Only the compactor needs the tuning queries, so a shard does not download them.
        manifest.queries = None;
        manifest.forget_other_segments();
        let (files, folder) =
            (cache.fetch(cluster, uid, manifest.files().cloned().collect()).await?, cache.folder(uid));
        let load = move || {
            // `&[]`: there is no earlier snapshot whose open files could be shared.
            let snapshot = Snapshot::load(&folder, manifest, &[])?;
            let segment_by_list = Snapshot::from_metadata(&folder, &metadata, Some(&snapshot))?.segment_by_list();
            // An index without rows has no segments. Its one slice is an empty range, and owns every list.
            let is_own = |owner| segments.is_empty() || segments.contains(owner);
            Ok((Arc::new(first_version(snapshot)), segment_by_list.iter().map(is_own).collect()))
        };
        let (version, owns_list) = cluster.compute(load).await?;
        // The generation's files already include the writes up to `merged.sequence`.
        let history = Mutex::new([Retained::new(generation.merged.sequence, version)].into());
        Ok(Self {
            uid: uid.to_owned(),
            owns_list,
            history,
            catch_up_lock: Default::default(),
            encoder: OnceCell::new(),
            field_encoders: FieldEncoders::default(),
            files,
        })
    }

    /// Returns (the sequence number of the last write applied, the version after it).
    pub(crate) fn newest(&self) -> (u64, Arc<Version>) {
        locked(&self.history)
            .back()
            .map(|retained| (retained.sequence, retained.version.clone()))
            .expect("there is always a version")
    }

    /// The version after exactly `sequence` writes. With `or_later`, the oldest retained version that has at least as
    /// many. A coordinator puts this node's address before the error message.
    pub(crate) fn at(&self, sequence: u64, or_later: bool) -> Result<Arc<Version>> {
        match locked(&self.history).iter().find(|retained| retained.sequence >= sequence) {
            Some(retained) if retained.sequence == sequence || or_later => Ok(retained.version.clone()),
            _ => fail!(Code::Unavailable, "it does not have the version of write {sequence}"),
        }
    }

    /// Retains the oldest version that has at least `sequence` writes, for [`HOLD_TTL`] from now.
    pub(crate) fn hold(&self, sequence: u64) {
        if let Some(retained) = locked(&self.history).iter_mut().find(|retained| retained.sequence >= sequence) {
            retained.held_at = Some(Instant::now());
        }
    }

    /// Whether any version was [held](Replica::hold) within the last [`HOLD_TTL`]. Only slow reads hold versions.
    pub(crate) fn is_held(&self) -> bool {
        locked(&self.history).iter().any(Retained::is_held)
    }

    fn push(&self, newest: Retained) {
        {
            let mut history = locked(&self.history);
            history.back_mut().into_iter().for_each(|retained| retained.superseded_at = Some(Instant::now()));
            history.push_back(newest);
        }
        self.prune_history();
    }

    /// Drops the versions that are neither recent nor held.
    pub(crate) fn prune_history(&self) {
        let mut history = locked(&self.history);
        let newest = history.back().map_or(0, |retained| retained.sequence);
        let is_recent = |retained: &Retained| {
            newest - retained.sequence < MAX_RECENT_VERSIONS
                && retained.superseded_at.is_none_or(|when| when.elapsed() < VERSION_RETENTION)
        };
        // Walk from the oldest version to the first recent one, and move those that are not held into `old`. That is
        // dropped after the lock, since freeing a version can be slow.
        let (mut at, mut old) = (0, Vec::new());
        while !is_recent(&history[at]) {
            if history[at].is_held() { at += 1 } else { old.extend(history.remove(at)) }
        }
        drop(history);
    }

    /// Applies the log's writes up to `sequence`. `recent` are consecutive entries that the caller has at hand. The log
    /// is read from etcd if they lack the next write.
    pub(crate) async fn catch_up(self: &Arc<Self>, cluster: &Cluster, sequence: u64, recent: &[Entry]) -> Result<()> {
        if self.newest().0 >= sequence {
            return Ok(());
        }
        let _guard = self.catch_up_lock.lock().await;
        while let next = self.newest().0 + 1
            && next <= sequence
        {
            let mut entries: Vec<_> =
                recent.iter().filter(|entry| (next..=sequence).contains(&entry.sequence)).cloned().collect();
            if entries.first().is_none_or(|first| first.sequence != next) {
                // At most 1,000 entries in one request.
                entries = cluster.log_entries(&self.uid, next..sequence.min(next + 999) + 1).await?;
            }
            if entries.is_empty() || !entries.iter().zip(next..).all(|(entry, at)| entry.sequence == at) {
                fail!(Code::Unavailable, "write {next} is no longer in the log, so a newer generation has it");
            }
            // Up to 4 batches are downloaded at once, and they are applied in order.
            let mut changes =
                futures_util::stream::iter(entries).map(|entry| self.load_change(cluster, entry)).buffered(4);
            while let Some(change) = changes.try_next().await? {
                let ((sequence, version), replica) = (self.newest(), self.clone());
                let has_dense_fields = !change.dense.is_empty();
                let apply = move || {
                    let mut change = replica.restrict_to_slice(change, version.snapshot.record_shape());
                    // A dense field's list does not decide a row's slice, so each replica encodes its own rows.
                    replica.field_encoders.encode(&mut change, &version.snapshot, &Monitor::default())?;
                    let mut next = Version::clone(&version);
                    next.apply(&change);
                    Ok(Arc::new(next))
                };
                let next = if has_dense_fields { cluster.compute(apply).await } else { blocking(apply).await };
                self.push(Retained::new(sequence + 1, next?));
            }
        }
        Ok(())
    }

    /// Keeps the rows whose primary list this replica owns. Each other row becomes a delete of its id, since an older
    /// row with that id may be here.
    fn restrict_to_slice(&self, mut change: Change, shape: RecordShape) -> Change {
        let (own, others): (Vec<_>, Vec<_>) =
            change.records.chunks(shape.size()).partition(|record| self.owns_list[shape.primary_list(record).index()]);
        let (records, others): (_, HashSet<u64>) = (own.concat(), others.into_iter().map(RecordShape::id).collect());
        change.retain_fields(|id| !others.contains(&id));
        change.deletes.extend(others);
        Change { records, ..change }
    }

    /// Reads this replica's part of a log entry's batch. One that another generation's model made is encoded again.
    async fn load_change(&self, cluster: &Cluster, entry: Entry) -> Result<Change> {
        let (objects, snapshot) = (&cluster.objects, self.newest().1.snapshot.clone());
        let mut batch =
            LogBatch::read(objects, &self.uid, &entry.batch, &snapshot.manifest.model, &self.owns_list).await?;
        if !batch.change.records.is_empty() && batch.model != snapshot.manifest.model {
            // Nodes with different CPUs could assign a row to different lists, and then two slices or none would keep
            // it. So the first node to encode the batch again stores the result, and all nodes use that.
            let name = format!("{}.{:08x}", entry.batch, snapshot.manifest.model.crc);
            let bytes = match objects.get_optional(&self.uid, Prefix::Batches, &name).await? {
                Some(bytes) => bytes,
                None => {
                    let bytes = self.reencode(cluster, batch, snapshot.clone()).await?;
                    objects.put_if_absent(&self.uid, Prefix::Batches, &name, bytes).await?
                }
            };
            batch = decode(bytes, &name).await?;
        }
        if !batch.change.is_valid_for(snapshot.record_shape(), snapshot.lists()) {
            return Err(Error::damaged(entry.batch.as_ref(), "this write does not fit the index"));
        }
        Ok(batch.change)
    }

    async fn reencode(&self, cluster: &Cluster, batch: LogBatch, snapshot: Arc<Snapshot>) -> Result<bytes::Bytes> {
        let (model, record_bytes) = (snapshot.manifest.model.clone(), snapshot.record_shape().size());
        let build = || cluster.compute(move || Ok(Arc::new(Encoder::from_snapshot(&snapshot))));
        let encoder = self.encoder.get_or_try_init(build).await?.clone();
        let encode = move || {
            let records = encoder.recode(&batch.change.records, batch.record_bytes, &Monitor::default())?;
            Ok(LogBatch::new(model, record_bytes, Change { records, ..batch.change }).encode().bytes)
        };
        cluster.compute(encode).await
    }
}
