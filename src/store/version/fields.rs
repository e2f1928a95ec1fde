//! A version's dense, sparse and text fields: applying writes to them, reading their values, and filtering them.
//!
//! A text or sparse field is a store of postings over the version's own row addresses. A dense field is a version of its
//! own, with its own centroids, codes and addresses, whose ids are the records' internal ids.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::match_set::MatchSet;
use super::row_mask::{Matches, RowMask};
use super::{Version, records_of};
use crate::attributes::{Attributes, Filter, Lookup};
use crate::error::{Error, Result, quoted, refuse};
use crate::record::{FieldSpec, FieldValue};
use crate::store::log::{Change, DenseRecords, are_valid_records};
use crate::store::postings::{Document, PostingStore, TermQuery};
use crate::store::segment::RowAddress;
use crate::store::snapshot::Snapshot;

/// The posting store of each text and sparse field of `snapshot`, without the documents of dead rows.
pub(super) fn posting_stores(snapshot: &Snapshot) -> BTreeMap<String, PostingStore> {
    let open = |(name, files): (&String, &Arc<_>)| {
        let mut store = PostingStore::new(&snapshot.manifest.records.fields[name], Arc::clone(files));
        for segment in 0..snapshot.segments.len() as u32 {
            snapshot
                .dead
                .of_segment(segment)
                .into_iter()
                .flatten()
                .for_each(|row| store.delete(RowAddress { segment, row }));
        }
        (name.clone(), store)
    };
    snapshot.side_files.postings.iter().map(open).collect()
}

fn missing_files(name: &str) -> Error {
    Error::Internal(format!("the field {} is declared, but not stored", quoted(name)))
}

impl Version {
    /// The postings of a text or sparse field.
    pub(crate) fn postings(&self, name: &str) -> Result<&PostingStore> {
        self.postings.get(name).ok_or_else(|| missing_files(name))
    }

    pub(crate) fn decoded_vector(&self, address: RowAddress) -> Vec<f32> {
        self.vectors.gather([address].into_iter()).0.decoded_row(0)
    }

    /// A row's value of a dense or sparse field. It is `None` for a text field.
    pub(crate) fn field_value(&self, name: &str, address: RowAddress) -> Result<Option<FieldValue>> {
        match self.dense.get(name) {
            Some(field) => {
                Ok(field.ids.find(self.vectors.id(address)).map(|at| FieldValue::Dense(field.decoded_vector(at))))
            }
            None => Ok(self.postings(name)?.sparse_vector(address)?.map(FieldValue::Sparse)),
        }
    }

    /// Whether the dense fields of `change` were encoded by this version's models.
    pub(crate) fn has_models_of(&self, change: &Change) -> bool {
        let is_same =
            |field: &Arc<Self>, dense: &DenseRecords| dense.model.as_ref() == Some(&field.snapshot.manifest.model);
        change.dense.iter().all(|(name, dense)| self.dense.get(name).is_none_or(|field| is_same(field, dense)))
    }

    /// Whether a change that was read from a log is well formed, and names only lists that exist.
    pub(crate) fn can_apply(&self, change: &Change) -> bool {
        let fits = |field: &Arc<Self>, dense: &DenseRecords| {
            are_valid_records(&dense.records, field.snapshot.record_shape(), field.lists())
        };
        change.is_valid_for(self.snapshot.record_shape(), self.lists())
            && self.has_models_of(change)
            && change.dense.iter().all(|(name, dense)| self.dense.get(name).is_none_or(|field| fits(field, dense)))
    }

    /// Deletes the values of the record that was at `address`.
    pub(super) fn delete_fields(&mut self, id: u64, address: RowAddress) {
        if !self.postings.is_empty() {
            Arc::make_mut(&mut self.postings).values_mut().for_each(|store| store.delete(address));
        }
        if !self.dense.is_empty() {
            Arc::make_mut(&mut self.dense).values_mut().for_each(|field| _ = Arc::make_mut(field).delete(id));
        }
    }

    /// Replaces the attributes of the record with this id, if it is here, and with them its texts.
    pub(super) fn set_attributes(&mut self, id: u64, attributes: &Attributes) {
        let address = self.ids.find(id);
        if let Some(address) = address.filter(|_| !self.postings.is_empty()) {
            let old = self.attributes.get(address).ok();
            for (name, store) in Arc::make_mut(&mut self.postings) {
                // A text that stays the same is not indexed again.
                if let Some(FieldSpec::Text { .. }) = self.snapshot.manifest.records.fields.get(name)
                    && old.as_ref().is_none_or(|old| old.texts_at(name) != attributes.texts_at(name))
                {
                    store.set(address, Document::text(attributes, name));
                }
            }
        }
        self.attributes.set(id, address, attributes);
    }

    /// Stores the dense and sparse values of the rows that `change` has just added. A field that is not in effect here is
    /// skipped: in a cluster, the replicas of an outgoing generation may see writes to a field that only its successor has.
    pub(super) fn add_fields(&mut self, change: &Change) {
        for (name, vectors) in &change.sparse {
            let Some(store) = Arc::make_mut(&mut self.postings).get_mut(name) else { continue };
            for (address, vector) in vectors.iter().filter_map(|(id, vector)| Some((self.ids.find(*id)?, vector))) {
                store.set(address, Some(Document::Sparse(vector.clone())));
            }
        }
        for (name, dense) in &change.dense {
            let Some(field) = Arc::make_mut(&mut self.dense).get_mut(name) else { continue };
            Arc::make_mut(field).apply(&Change { records: dense.records.clone(), ..Change::default() });
        }
    }

    /// Adds the dense and sparse values of the delta's live rows to `change`.
    pub(super) fn copy_recent_fields(&self, change: &mut Change) -> Result<()> {
        for (name, store) in self.postings.iter() {
            for address in self.live_rows(|segment| self.snapshot.is_delta(segment)) {
                if let Some(vector) = store.sparse_vector(address)? {
                    change.sparse.entry(name.clone()).or_default().push((self.vectors.id(address), vector));
                }
            }
        }
        for (name, field) in self.dense.iter() {
            let (model, record_bytes) =
                (Some(field.snapshot.manifest.model.clone()), field.snapshot.record_shape().size());
            let recent: Vec<_> = field.listed_rows(field.snapshot.segments.len() as u32).collect();
            let records = records_of(&field.vectors, &recent)?;
            change.dense.insert(name.clone(), DenseRecords { model, record_bytes, records });
        }
        Ok(())
    }

    /// The version of a dense field, in which only the vectors of the records that match `filter` are live.
    pub(crate) fn dense_field(&self, name: &str, filter: Option<&Filter>) -> Result<Arc<Self>> {
        let field = self.dense.get(name).ok_or_else(|| missing_files(name))?;
        let Some(filter) = filter else { return Ok(field.clone()) };
        // The result depends on the attributes, so it is cached by this version's number and not by the field's.
        let match_set = field.match_cache.get(filter, self.backlog.bytes, field.rows, |_| {
            Ok((None, MatchSet::new(&field.vectors, field.rows, self.filtered(filter)?.matches_in(field))))
        })?;
        Ok(Arc::new(field.restricted_to(match_set)))
    }

    /// The live rows of a dense `field` whose records are live in this version, which is filtered.
    fn matches_in(&self, field: &Self) -> Matches {
        if let Some(rows) = self.match_set.as_ref().and_then(|matches| matches.listed()) {
            let mut rows: Vec<_> =
                rows.iter().filter_map(|&address| field.ids.find(self.vectors.id(address))).collect();
            rows.sort_unstable();
            return Matches::Listed(rows.into());
        }
        let owned = field.snapshot.segments.iter().zip(field.snapshot.owned_rows.iter());
        let owners: Vec<_> = owned
            .map(|(segment, link)| (link.owner, link.rows(segment, &self.snapshot.segments[link.owner as usize])))
            .collect();
        let record_of = |address: RowAddress| match owners.get(address.segment as usize) {
            Some(&(segment, rows)) => Some(RowAddress { segment, row: rows[address.row as usize] }),
            None => self.ids.find(field.vectors.id(address)),
        };
        let matching =
            field.live_rows(|_| true).filter(|&at| record_of(at).is_some_and(|record| self.ids.is_live(record)));
        let numbers = matching.map(|address| field.snapshot.numbering.number_of(address));
        Matches::Masked(RowMask::new(field.vectors.mask_words(), |words| {
            numbers.for_each(|at| words[at / 64] |= 1 << (at % 64));
        }))
    }

    /// `filter` with its conditions on string ids, on the words of text fields and on the presence of fields replaced by
    /// the internal ids that meet them in this version. `None` if it has no such condition.
    pub(super) fn resolve(&self, filter: &Filter) -> Result<Option<Filter>> {
        let has_string_ids = self.string_ids.is_some();
        let mut look_up = |lookup: Lookup| self.look_up(lookup);
        filter.needs_resolving(has_string_ids).then(|| filter.resolve(has_string_ids, &mut look_up)).transpose()
    }

    fn look_up(&self, lookup: Lookup) -> Result<Option<Vec<u64>>> {
        let ids = |rows: Vec<RowAddress>| Some(rows.into_iter().map(|address| self.vectors.id(address)).collect());
        match lookup {
            Lookup::StringIds(ranges) => {
                let Some(string_ids) = &self.string_ids else { refuse!("the index has integer ids") };
                let mut rows = Vec::new();
                for range in ranges {
                    // A range from an id to the next possible one is the usual case, and needs no merge.
                    if let (Ok(id), Some([0])) = (str::from_utf8(&range.start), range.end.strip_prefix(&*range.start)) {
                        rows.extend(self.find_string(id));
                        continue;
                    }
                    for row in string_ids.in_order(&range.start, |address| self.ids.is_live(address)) {
                        let (id, address) = row?;
                        if *id.as_bytes() >= *range.end {
                            break;
                        }
                        rows.push(address);
                    }
                }
                Ok(ids(rows))
            }
            Lookup::Text { field, text } => match self.record_schema().fields.get(field) {
                Some(&FieldSpec::Text { language }) => {
                    Ok(ids(self.postings(field)?.addresses_with_all(&TermQuery::text(text, language))))
                }
                _ => Ok(None),
            },
            Lookup::HasField(name) => match (self.record_schema().field(name)?, self.dense.get(name)) {
                (_, Some(field)) => {
                    Ok(Some(field.live_rows(|_| true).map(|address| field.vectors.id(address)).collect()))
                }
                _ => Ok(ids(self.postings(name)?.addresses())),
            },
        }
    }
}
