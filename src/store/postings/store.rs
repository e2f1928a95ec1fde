//! [`PostingStore`], the documents of one text or sparse field in one version of an index.

use std::sync::Arc;

use super::deletions::Deletions;
use super::delta::PostingDelta;
use super::document::{Document, analyzer_of};
use super::file::PostingFile;
use super::part::{Addresses, Part};
use super::query::{TermQuery, TermStatistics};
use crate::error::Result;
use crate::record::{FieldSpec, SparseVector};
use crate::store::segment::RowAddress;

/// A field's files, less the documents deleted or replaced since, plus the documents written since. Cloning takes
/// constant time, and clones share what they have not changed.
#[derive(Clone)]
pub(crate) struct PostingStore {
    /// By segment, `None` for one in which no row has the field.
    files: Arc<[Option<Arc<PostingFile>>]>,
    /// By segment.
    deletions: imbl::Vector<Deletions>,
    delta: PostingDelta,
}

impl PostingStore {
    pub(crate) fn new(spec: &FieldSpec, files: Arc<[Option<Arc<PostingFile>>]>) -> Self {
        let deletions = files.iter().map(|_| Deletions::default()).collect();
        Self { files, deletions, delta: PostingDelta::new(analyzer_of(spec)) }
    }

    /// Replaces the document of a row, which may be in a segment or in the delta.
    pub(crate) fn set(&mut self, address: RowAddress, document: Option<Document>) {
        if document.is_some() && self.delta.get(address) == document.as_ref() {
            return;
        }
        self.delete(address);
        if let Some(document) = document {
            self.delta.push(address, document);
        }
    }

    /// Deletes the document of a row, if it has one.
    pub(crate) fn delete(&mut self, address: RowAddress) {
        if !self.delta.remove(address) && self.file_with(address).is_some() {
            self.deletions[address.segment as usize].insert(address.row);
        }
    }

    /// The file of the row's segment, if it holds a live document for the row.
    fn file_with(&self, RowAddress { segment, row }: RowAddress) -> Option<&PostingFile> {
        let file = self.files.get(segment as usize)?.as_deref()?;
        (file.index().length(row).is_some() && !self.deletions[segment as usize].contains(row)).then_some(file)
    }

    pub(crate) fn sparse_vector(&self, address: RowAddress) -> Result<Option<SparseVector>> {
        match (self.file_with(address), self.delta.get(address)) {
            (Some(file), _) => file.sparse_vector(address.row),
            (None, Some(Document::Sparse(vector))) => Ok(Some(vector.clone())),
            (None, _) => Ok(None),
        }
    }

    /// The rows that have a document, in order.
    pub(crate) fn addresses(&self) -> Vec<RowAddress> {
        let stored = self.segment_parts().flat_map(Part::live_addresses);
        sorted(stored.chain(self.delta.addresses()).collect())
    }

    /// The rows that have every term of `query`, in order. If it has no terms, that is all rows with a document.
    pub(crate) fn addresses_with_all(&self, query: &TermQuery) -> Vec<RowAddress> {
        match query.terms().len() {
            0 => self.addresses(),
            _ => sorted(self.parts().flat_map(|part| part.rows_with_all(query)).collect()),
        }
    }

    /// The exact statistics of the live documents. They are empty if `query` needs none.
    pub(crate) fn statistics(&self, query: &TermQuery) -> TermStatistics {
        let mut statistics = TermStatistics::default();
        if query.needs_statistics() {
            statistics.frequencies.resize(query.terms().len(), 0);
            self.parts().for_each(|part| part.add_statistics(query, &mut statistics));
        }
        statistics
    }

    /// The inverted indexes. Each live document is in exactly one.
    pub(crate) fn parts(&self) -> impl Iterator<Item = Part<'_>> {
        self.segment_parts().chain(self.delta.parts())
    }

    /// The part that holds a row's live document: a number that no other part has, the part, and the row within it.
    pub(crate) fn locate(&self, address: RowAddress) -> Option<(usize, Part<'_>, u32)> {
        let segment = address.segment as usize;
        if self.file_with(address).is_some() {
            return Some((segment, self.segment_part(segment)?, address.row));
        }
        let (run, row) = self.delta.locate(address)?;
        Some((self.files.len() + run, self.delta.part(run), row))
    }

    fn segment_part(&self, segment: usize) -> Option<Part<'_>> {
        let index = self.files[segment].as_ref()?.index();
        Some(Part { index, deletions: &self.deletions[segment], addresses: Addresses::Segment(segment as u32) })
    }

    fn segment_parts(&self) -> impl Iterator<Item = Part<'_>> {
        (0..self.files.len()).filter_map(|segment| self.segment_part(segment))
    }
}

/// Uses the stable sort, which is quick on a few sorted sequences.
fn sorted(mut addresses: Vec<RowAddress>) -> Vec<RowAddress> {
    addresses.sort();
    addresses
}
