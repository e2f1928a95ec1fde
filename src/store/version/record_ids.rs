//! Finding and listing a version's records by the ids that users know, which are integers or strings.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Version;
use super::match_set::MatchSet;
use super::row_mask::Matches;
use crate::error::Result;
use crate::record::{Id, Ids};
use crate::store::log::{Change, StringIds};
use crate::store::segment::{RecordShape, RowAddress, rows_by_id};

/// A record's internal id, which is its id in an index of integer ids. Within one process it may come with its address.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct RowRef {
    pub(crate) id: u64,
    #[serde(skip)]
    pub(crate) address: Option<RowAddress>,
}

impl Version {
    pub(crate) fn row_ref(&self, address: RowAddress) -> RowRef {
        RowRef { id: self.vectors.id(address), address: Some(address) }
    }

    pub(crate) fn record_id(&self, address: RowAddress) -> Result<Id> {
        match &self.string_ids {
            Some(string_ids) => string_ids.get(address).map(Id::Str),
            None => Ok(Id::Int(self.vectors.id(address))),
        }
    }

    /// The live row with this string id.
    pub(crate) fn find_string(&self, id: &str) -> Option<RowAddress> {
        self.string_ids.as_ref()?.find(id).find(|&address| self.ids.is_live(address))
    }

    /// The live row with this id, which must be of the index's type.
    pub(crate) fn find_record(&self, id: &Id) -> Option<RowAddress> {
        match id {
            Id::Int(id) => self.ids.find(*id),
            Id::Str(id) => self.find_string(id),
        }
    }

    /// The live rows with these ids, or the error for the first that has none.
    pub(crate) fn find_all(&self, ids: &Ids) -> Result<Vec<RowAddress>> {
        ids.iter().map(|id| self.find_record(&id).ok_or_else(|| id.absent())).collect()
    }

    /// This version with only the records that have these internal ids.
    pub(crate) fn with_only(&self, ids: &[u64]) -> Self {
        self.with_only_rows(ids.iter().filter_map(|&id| self.ids.find(id)).collect())
    }

    /// This version with only these live rows.
    pub(crate) fn with_only_rows(&self, mut rows: Vec<RowAddress>) -> Self {
        rows.sort_unstable();
        rows.dedup();
        self.restricted_to(MatchSet::new(&self.vectors, self.rows, Matches::Listed(rows.into())).into())
    }

    /// Live rows that include the `limit` first in order of id, from `start` on. They are in no particular order.
    pub(crate) fn rows_from_id(&self, start: Option<&Id>, limit: usize) -> Result<Vec<RowAddress>> {
        if let Some(rows) = self.match_set.as_ref().and_then(|matches| matches.listed()) {
            return Ok(rows.to_vec());
        }
        let is_live = |address| self.ids.is_live(address);
        if let Some(string_ids) = &self.string_ids {
            let start = if let Some(Id::Str(start)) = start { start.as_bytes() } else { &[] };
            return string_ids.in_order(start, is_live).take(limit).map(|row| Ok(row?.1)).collect();
        }
        let start = if let Some(&Id::Int(start)) = start { start } else { 0 };
        let stored = rows_by_id(&self.snapshot.segments, |_| true, start..u64::MAX).filter(|row| is_live(row.1));
        let mut rows: Vec<_> = stored.take(limit).collect();
        let recent = self.live_rows(|segment| self.snapshot.is_delta(segment));
        rows.extend(recent.map(|address| (self.vectors.id(address), address)).filter(|row| row.0 >= start));
        if rows.len() > limit {
            rows.select_nth_unstable(limit);
        }
        Ok(rows.into_iter().take(limit).map(|row| row.1).collect())
    }

    /// `change`, whose ids are positions in `ids`, with internal ids in their place. If the ids `are_new`, this deletes the
    /// records that have them now.
    pub(super) fn with_internal_ids(&mut self, change: &Change, ids: &[String], are_new: bool) -> Change {
        let existing: Vec<_> =
            ids.iter().map(|id| self.find_string(id).map(|address| self.vectors.id(address))).collect();
        let first = self.string_ids.as_ref().map_or(0, |string_ids| string_ids.next_internal_id);
        let mut change = Change { string_ids: None, ..change.clone() };
        if !are_new {
            // No record has the largest `u64` as its id.
            let internal = |position| existing.get(position as usize).copied().flatten().unwrap_or(u64::MAX);
            change.map_ids(self.snapshot.record_shape(), internal);
            return change;
        }
        existing.into_iter().flatten().for_each(|id| _ = self.delete(id));
        let records = change.records.chunks(self.snapshot.record_shape().size()).map(RecordShape::id);
        let assigned = records.filter_map(|position| Some((first + position, ids.get(position as usize)?.clone())));
        change.string_ids = Some(StringIds::Assigned { ids: assigned.collect(), next: first + ids.len() as u64 });
        change.map_ids(self.snapshot.record_shape(), |position| first + position);
        change
    }

    /// Records the string ids of the rows that `change` has just added.
    pub(super) fn add_string_ids(&mut self, change: &Change) {
        let (Some(string_ids), Some(StringIds::Assigned { ids, next })) = (&mut self.string_ids, &change.string_ids)
        else {
            return;
        };
        let string_ids = Arc::make_mut(string_ids);
        string_ids.next_internal_id = *next;
        for (internal, id) in ids {
            self.ids.find(*internal).into_iter().for_each(|address| string_ids.insert(id, address));
        }
    }

    /// The string ids of the live rows of the delta, if the index has string ids.
    pub(super) fn recent_string_ids(&self) -> Result<Option<StringIds>> {
        let Some(string_ids) = self.string_ids.as_ref().filter(|_| self.backlog.bytes > 0) else { return Ok(None) };
        let rows = self.live_rows(|segment| self.snapshot.is_delta(segment));
        let ids =
            rows.map(|address| Ok((self.vectors.id(address), string_ids.get(address)?))).collect::<Result<_>>()?;
        Ok(Some(StringIds::Assigned { ids, next: string_ids.next_internal_id }))
    }
}
