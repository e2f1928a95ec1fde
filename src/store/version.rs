//! One unchanging state of an index, which a batch of queries pins: a snapshot, a delta and tombstones.

use std::ops::Range;
use std::sync::Arc;

use super::calibration::Calibration;
use super::delta::{Delta, Piece};
use super::model::Model;
use super::notes::Notes;
use super::paged::Paged;
use super::record::{Change, RecordShape};
use super::selection::{Recent, Selection};
use super::snapshot::{Place, Run, Snapshot};
use crate::error::{Error, Result};
use crate::quantize::{ListId, Space};
use crate::simd::{prefetch, prefetch_item};

/// How much of a list is there to find.
#[derive(Clone, Copy)]
pub(crate) struct ListSize {
    /// Live rows at home in it.
    pub(crate) homes: u64,
    /// Its entries, less a share as large as that of its homes that are dead.
    pub(crate) entries: u64,
    /// The entries that the snapshot has for it.
    pub(crate) settled: u64,
    /// Whether most of its rows are dead.
    pub(crate) emptied: bool,
}

/// What a compaction would fold into the snapshot.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Backlog {
    /// Rows in the delta, dead ones too.
    pub(crate) added: u64,
    pub(crate) dead: u64,
    /// Rows that came to lists which were [crowded](Version::is_crowded) with them.
    pub(crate) crowded: u64,
    /// Rows that were given attributes.
    pub(crate) noted: u64,
    /// The size of the changes.
    pub(crate) bytes: u64,
}

/// Cloning one is cheap, and changing the clone costs in proportion to the change.
#[derive(Clone)]
pub(crate) struct Version {
    pub(crate) snapshot: Arc<Snapshot>,
    pub(super) delta: Delta,
    /// The live rows of the delta.
    pub(super) newer: imbl::HashMap<u64, Place>,
    /// A bit for each row, which stands for all of its entries.
    pub(super) tombstones: Paged<u64>,
    /// Live vectors.
    pub(crate) rows: u64,
    pub(crate) backlog: Backlog,
    pub(super) notes: Notes,
    pub(super) recent: Recent,
    /// If it is [narrowed](Version::narrowed), the only rows that count as live.
    pub(crate) selection: Option<Arc<Selection>>,
}

impl From<Snapshot> for Version {
    fn from(snapshot: Snapshot) -> Self {
        Arc::new(snapshot).into()
    }
}

impl From<Arc<Snapshot>> for Version {
    fn from(snapshot: Arc<Snapshot>) -> Self {
        Self {
            delta: Delta::new(snapshot.segments.len(), snapshot.lists()),
            newer: imbl::HashMap::new(),
            tombstones: Paged::default(),
            rows: snapshot.rows,
            backlog: Backlog::default(),
            notes: Notes::default(),
            recent: Recent::default(),
            selection: None,
            snapshot,
        }
    }
}

/// The whole.
impl Version {
    pub(crate) fn space(&self) -> Space {
        self.snapshot.manifest.space
    }

    pub(crate) fn model(&self) -> &Model {
        &self.snapshot.model
    }

    pub(crate) fn calibration(&self) -> &Calibration {
        &self.snapshot.manifest.calibration
    }

    pub(crate) fn lists(&self) -> usize {
        self.snapshot.lists()
    }

    /// The share of the stored rows that is live.
    pub(crate) fn live_share(&self) -> f64 {
        self.rows.max(1) as f64 / (self.rows + self.backlog.dead).max(1) as f64
    }

    /// About how many entries the live vectors have.
    pub(crate) fn entries(&self) -> u64 {
        ((self.snapshot.entries + self.delta.entries) as f64 * self.live_share()) as u64
    }

    /// Each segment and piece, with its rows.
    pub(crate) fn extents(&self) -> impl Iterator<Item = (u32, Range<u32>)> {
        let segments = self.snapshot.segments.iter().zip(0..).map(|(segment, number)| (number, 0..segment.rows()));
        segments.chain(self.delta.pieces().map(|(number, piece)| (number, 0..u32::from(piece.homes))))
    }

    /// Makes a change, and says how many of its deletes found a row.
    pub(crate) fn apply(&mut self, change: &Change) -> u64 {
        let delete =
            |&&id: &&u64| change.condition.as_ref().is_none_or(|filter| self.is_selected(id, filter)) && self.bury(id);
        let deleted = change.deletes.iter().filter(delete).count();
        let shape = self.snapshot.record_shape();
        let mut records: Vec<&[u8]> = change.records.chunks(shape.size()).collect();
        records.sort_by_cached_key(|record| shape.home(record));
        for (record, place) in records.iter().zip(self.delta.add(shape, &records)) {
            self.bury(RecordShape::id(record));
            self.newer.insert(RecordShape::id(record), place);
            self.rows += 1;
            self.backlog.crowded += u64::from(self.is_crowded(shape.home(record)));
        }
        change.attributes.iter().for_each(|(id, attributes)| self.note(*id, attributes));
        self.backlog.added = self.delta.rows;
        self.backlog.bytes += change.bytes();
        deleted as u64
    }

    fn bury(&mut self, id: u64) -> bool {
        let Some(place) = self.find(id) else { return false };
        let home = match self.piece(place.segment) {
            Some(piece) => piece.list,
            None => self.snapshot.segments[place.segment as usize].home_of(place.row),
        };
        if place.segment as usize >= self.snapshot.segments.len() {
            self.newer.remove(&id);
        }
        *self.tombstones.get_mut(self.snapshot.word_of(place)) |= 1 << (place.row % 64);
        self.delta.count_dead(home);
        self.rows -= 1;
        self.backlog.dead += 1;
        true
    }

    #[inline]
    fn piece(&self, segment: u32) -> Option<&Piece> {
        (segment as usize >= self.snapshot.segments.len()).then(|| self.delta.piece(segment))
    }
}

/// Lists.
impl Version {
    /// The list's runs in the snapshot, then in the delta.
    #[inline]
    pub(crate) fn runs(&self, list: ListId) -> impl Iterator<Item = Run> + Clone {
        self.snapshot.runs(list).iter().copied().chain(self.new_runs(list))
    }

    /// The same, each with its code blocks. A piece's first line is asked for now, as it lies on a page of its own.
    #[inline]
    pub(crate) fn coded_runs(&self, list: ListId) -> impl Iterator<Item = (Run, &[u8])> {
        let pieces = self.delta.chain(list).map(|piece| (run_of(piece), piece.1.blocks()));
        self.snapshot
            .runs(list)
            .iter()
            .map(|run| (*run, self.blocks(run)))
            .chain(pieces.inspect(|piece| prefetch_item(piece.1.as_ptr())))
    }

    #[inline]
    pub(crate) fn new_runs(&self, list: ListId) -> impl Iterator<Item = Run> + Clone {
        self.delta.chain(list).map(run_of)
    }

    /// Starts loading what [`Version::runs`] and [`Version::list_size`] will read.
    #[inline]
    pub(crate) fn prefetch_runs(&self, lists: impl Iterator<Item = ListId>) {
        for list in lists {
            prefetch_item(self.snapshot.runs(list).as_ptr());
            self.delta.prefetch(list);
        }
    }

    #[inline]
    pub(crate) fn list_size(&self, list: ListId) -> ListSize {
        let add = |sum: (u64, u64), run: &Run| (sum.0 + u64::from(run.homes), sum.1 + u64::from(run.entries));
        let ((homes, settled), growth) = (self.snapshot.runs(list).iter().fold((0, 0), add), self.delta.growth(list));
        let (homes, entries, dead) =
            (homes + u64::from(growth.homes), settled + u64::from(growth.entries), u64::from(growth.dead));
        let lost = if dead == 0 { 0 } else { (entries as f32 * dead as f32 / homes as f32) as u64 };
        ListSize { homes: homes - dead, entries: entries.saturating_sub(lost), settled, emptied: 2 * dead > homes }
    }

    /// Whether so many rows have come to the list that they must be unlike those it was trained for.
    #[inline]
    pub(crate) fn is_crowded(&self, list: ListId) -> bool {
        // A shard's snapshot has only some of the rows.
        let rows = self.snapshot.rows.max(self.snapshot.manifest.training.rows);
        u64::from(self.delta.growth(list).homes.saturating_sub(32)) * self.lists() as u64 > 2 * rows
    }

    /// A run's code blocks.
    #[inline]
    pub(crate) fn blocks(&self, run: &Run) -> &[u8] {
        match self.snapshot.segments.get(run.segment as usize) {
            Some(segment) => segment.blocks(run.first_block, run.blocks()),
            None => self.delta.piece(run.segment).blocks(),
        }
    }

    /// The vector that a run's entry stands for, live or dead.
    #[inline]
    pub(crate) fn place(&self, run: &Run, entry: u32) -> Result<Place> {
        let Some(segment) = self.snapshot.segments.get(run.segment as usize) else {
            let places = self.delta.piece(run.segment).places();
            return Ok(bytemuck::pod_read_unaligned(&places[8 * entry as usize..][..8]));
        };
        let row = match entry.checked_sub(run.homes) {
            None => Some(run.first_row + entry),
            Some(guest) if entry < run.entries => segment.guest_row(run.first_guest + guest),
            Some(_) => None,
        };
        let damage = || Error::damaged(segment.file.path(), "a code points at no vector");
        row.map(|row| Place { segment: run.segment, row }).ok_or_else(damage)
    }

    /// Starts loading what [`Version::place`] will read.
    #[inline]
    pub(crate) fn prefetch_place(&self, run: &Run, entry: u32) {
        match self.snapshot.segments.get(run.segment as usize) {
            Some(segment) => segment.prefetch_guest(run.first_guest + entry.saturating_sub(run.homes)),
            None => prefetch_item(self.delta.piece(run.segment).places().as_ptr().wrapping_add(8 * entry as usize)),
        }
    }
}

/// Rows.
impl Version {
    /// The live row with this id.
    pub(crate) fn find(&self, id: u64) -> Option<Place> {
        self.newer.get(&id).copied().or_else(|| {
            let mut segments = self.snapshot.segments.iter().zip(0..);
            let found = segments.find_map(|(segment, number)| Some(Place { segment: number, row: segment.find(id)? }));
            found.filter(|&place| self.is_live(place))
        })
    }

    #[inline]
    pub(crate) fn is_live(&self, place: Place) -> bool {
        if let Some(selection) = &self.selection {
            return selection.has(self.snapshot.number_of(place));
        }
        self.tombstones.get(self.snapshot.word_of(place)).is_none_or(|word| word >> (place.row % 64) & 1 == 0)
    }

    /// Starts loading what [`Version::is_live`] will read.
    #[inline]
    pub(crate) fn prefetch_tombstone(&self, place: Place) {
        self.tombstones.get(self.snapshot.word_of(place)).inspect(|&word| prefetch_item(word));
    }

    /// Whether any row of a segment is dead.
    pub(crate) fn has_dead(&self, segment: u32) -> bool {
        let [first, end] = [segment, segment + 1].map(|segment| self.snapshot.word_of(Place { segment, row: 0 }));
        (first..end).any(|word| self.tombstones.get(word).is_some_and(|&word| word != 0))
    }

    /// The vectors from `place` to the end of its segment or piece, with slack after the last.
    #[inline]
    pub(crate) fn vectors_from(&self, place: Place) -> &[u8] {
        match self.snapshot.segments.get(place.segment as usize) {
            Some(segment) => segment.vectors_from(place.row),
            None => &self.delta.piece(place.segment).vectors()[place.row as usize * self.space().row_bytes()..],
        }
    }

    #[inline]
    pub(crate) fn vector(&self, place: Place) -> &[u8] {
        &self.vectors_from(place)[..self.space().row_bytes()]
    }

    #[inline]
    pub(crate) fn id(&self, place: Place) -> u64 {
        match self.snapshot.segments.get(place.segment as usize) {
            Some(segment) => segment.id(place.row),
            None => self.delta.piece(place.segment).id(place.row),
        }
    }

    /// Starts loading a row's vector and id.
    #[inline]
    pub(crate) fn prefetch_row(&self, place: Place) {
        prefetch(self.vector(place));
        match self.snapshot.segments.get(place.segment as usize) {
            Some(segment) => segment.prefetch_id(place.row),
            None => self.delta.piece(place.segment).prefetch_id(place.row),
        }
    }
}

#[inline]
pub(super) fn run_of((segment, piece): (u32, &Piece)) -> Run {
    Run { segment, homes: piece.homes.into(), entries: piece.entries.into(), ..Run::default() }
}
