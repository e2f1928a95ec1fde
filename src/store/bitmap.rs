//! A filter as a bit for each row of a version.

use std::ops::Range;

use super::columns::Columns;
use super::place::Place;
use super::segment::Segment;
use super::version::Version;
use crate::attributes::{Attributes, Filter, Node};
use crate::error::Result;

/// What a filter says of rows, live or dead. It can be brought up to any later version of its snapshot.
#[derive(Clone)]
pub(super) struct Verdicts {
    /// In a segment, whether a row matches. In the delta, whether it differs from a row without attributes.
    bits: Vec<u64>,
    /// The notes that they take in.
    notes: usize,
}

/// The bits of a word that stand for some of `rows`, which must reach it.
#[inline]
pub(super) fn part_of(word: usize, rows: &Range<usize>) -> u64 {
    u64::MAX << rows.start.saturating_sub(64 * word) & u64::MAX >> (64 * word + 64).saturating_sub(rows.end)
}

/// The bits of one segment's rows. Those after its last row mean nothing.
fn judge(node: &Node, segment: &Segment, columns: Option<&Columns>) -> Result<Vec<u64>> {
    let every = matches!(node, Node::All(_) | Node::Within(..));
    let blank = || vec![0; (segment.rows() as usize).div_ceil(64)];
    let merge = |parts: &mut dyn Iterator<Item = Result<Vec<u64>>>| {
        let mut all = parts.next().unwrap_or_else(|| Ok(vec![u64::MAX; blank().len()]))?;
        for part in parts {
            all.iter_mut().zip(part?).for_each(|(word, more)| *word = if every { *word & more } else { *word | more });
        }
        Ok(all)
    };
    let marked = |name, spans: &[_]| {
        let mut bits = blank();
        columns.map_or(Ok(()), |columns| spans.iter().try_for_each(|span| columns.mark(name, span, &mut bits)))?;
        Ok(bits)
    };
    match node {
        Node::All(parts) | Node::Any(parts) => merge(&mut parts.iter().map(|part| judge(part, segment, columns))),
        Node::Not(part) => Ok(judge(part, segment, columns)?.into_iter().map(|word| !word).collect()),
        Node::Among(name, spans) => marked(name, spans),
        Node::Within(name, spans) if columns.is_some_and(|columns| columns.has_lists(name)) => {
            merge(&mut spans.chunks(1).map(|span| marked(name, span)))
        }
        // One value must lie in all of them, so only the rows of their overlap are visited.
        Node::Within(name, spans) => {
            let overlap = spans.iter().cloned().reduce(|a, b| a.start.max(b.start)..a.end.min(b.end));
            marked(name, overlap.as_slice())
        }
        Node::Ids(ranges) => {
            let mut bits = blank();
            let ranks = ranges.iter().flat_map(|ids| segment.rank_of(ids.start)..segment.rank_of(ids.end));
            ranks
                .filter_map(|rank| segment.row_by_rank(rank))
                .for_each(|row| bits[row as usize / 64] |= 1 << (row % 64));
            Ok(bits)
        }
    }
}

impl Verdicts {
    /// From the snapshot's indexes.
    pub(super) fn new(version: &Version, filter: &Filter) -> Result<Self> {
        let mut bits = Vec::with_capacity(version.row_numbers() / 64);
        for (segment, columns) in version.snapshot.segments.iter().zip(&version.snapshot.columns) {
            let mut own = judge(filter.root(), segment, columns.as_deref())?;
            let last = own.len() - 1;
            own[last] &= part_of(last, &(0..segment.rows() as usize));
            bits.extend(own);
        }
        Ok(Self { bits, notes: 0 })
    }

    /// Takes in what `version` has noted since, and gives a bit for each of its live rows that matches.
    pub(super) fn advance(&mut self, version: &Version, filter: &Filter) -> Vec<u64> {
        let (snapshot, root, none, term) = (&version.snapshot, filter.root(), Attributes::default(), &mut Vec::new());
        if version.backlog.added > 0 {
            self.bits.resize(version.row_numbers() / 64, 0);
        }
        let (usual, notes) = (root.holds(0, &none, term), &version.notes.all);
        let bare = |id, term: &mut _| if filter.names_ids() { root.holds(id, &none, term) } else { usual };
        for note in notes.skip(self.notes).iter() {
            let (at, is_new) = (snapshot.number_of(note.place), note.place.segment as usize >= snapshot.segments.len());
            let bit = root.holds(note.id, &note.attributes, term) ^ (is_new && bare(note.id, term));
            self.bits[at / 64] = self.bits[at / 64] & !(1 << (at % 64)) | u64::from(bit) << (at % 64);
        }
        self.notes = notes.len();
        let mut bits = self.bits.clone();
        for (segment, piece) in version.delta.pieces().filter(|_| usual || filter.names_ids()) {
            let word = &mut bits[snapshot.word_of(Place { segment, row: 0 })];
            (0..u32::from(piece.homes)).for_each(|row| *word ^= u64::from(bare(piece.id(row), term)) << row);
        }
        for (at, word) in bits.iter_mut().enumerate().filter(|(_, word)| version.backlog.dead > 0 && **word != 0) {
            *word &= !version.tombstones.get(at).copied().unwrap_or(0);
        }
        bits
    }
}
