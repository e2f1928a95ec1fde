//! The string ids of one version: those in the segments' files, and those of the rows written since.
//!
//! Each upsert of a string id makes a row with a new internal id, from a counter. So no write needs a lookup before it is
//! logged, and every replica that applies the same log gives the same internal ids.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;

use crate::error::{Error, Result};
use crate::monitor::Monitor;
use crate::store::segment::{RowAddress, StringIdFile};
use crate::store::snapshot::{PerSegment, Snapshot};

/// It includes deleted rows, which the caller leaves out.
#[derive(Clone)]
pub(crate) struct StringIdStore {
    files: PerSegment<StringIdFile>,
    /// The newest row of each id in the delta.
    delta_rows: imbl::OrdMap<Arc<str>, RowAddress>,
    delta_ids: imbl::HashMap<RowAddress, Arc<str>>,
    pub(crate) next_internal_id: u64,
}

impl StringIdStore {
    pub(super) fn new(snapshot: &Snapshot) -> Self {
        Self {
            files: snapshot.side_files.string_ids.clone(),
            delta_rows: imbl::OrdMap::new(),
            delta_ids: imbl::HashMap::new(),
            next_internal_id: snapshot.manifest.field_files.next_internal_id,
        }
    }

    /// Records the id of a new row of the delta.
    pub(super) fn insert(&mut self, id: &str, address: RowAddress) {
        let id = Arc::<str>::from(id);
        self.delta_rows.insert(id.clone(), address);
        self.delta_ids.insert(address, id);
    }

    pub(crate) fn get(&self, address: RowAddress) -> Result<String> {
        let id = match self.files.get(address.segment as usize) {
            Some(file) => file.as_ref().map(|file| file.get(address.row)),
            None => self.delta_ids.get(&address).map(|id| Ok(id.to_string())),
        };
        id.unwrap_or_else(|| Err(Error::Internal("a row has no string id".into())))
    }

    /// Appends the ids of `addresses` to `ids`.
    pub(crate) fn gather(
        &self,
        addresses: impl Iterator<Item = RowAddress> + Clone,
        ids: &mut Vec<String>,
    ) -> Result<()> {
        for address in addresses.clone() {
            if let Some(Some(file)) = self.files.get(address.segment as usize) {
                file.prefetch(address.row);
            }
        }
        addresses.into_iter().try_for_each(|address| self.get(address).map(|id| ids.push(id)))
    }

    /// The lowest id that two rows have, live or not.
    pub(crate) fn find_duplicate(&self, monitor: &Monitor) -> Result<Option<String>> {
        let mut last = String::new();
        for row in self.in_order(&[], |_| true) {
            let (id, _) = monitor.check().and(row)?;
            if id == last {
                return Ok(Some(id));
            }
            last = id;
        }
        Ok(None)
    }

    fn stored(&self) -> impl Iterator<Item = (u32, &StringIdFile)> {
        self.files.iter().zip(0..).filter_map(|(file, segment)| Some((segment, file.as_deref()?)))
    }

    /// The rows that have this id. At most one is live.
    pub(super) fn find(&self, id: &str) -> impl Iterator<Item = RowAddress> {
        let stored = self.stored().filter_map(|(segment, file)| Some(RowAddress { segment, row: file.find(id)? }));
        self.delta_rows.get(id).copied().into_iter().chain(stored)
    }

    /// The rows that pass `is_live` and whose ids are `start` or above, in order of id, by a k-way merge.
    pub(crate) fn in_order<'a>(
        &'a self,
        start: &'a [u8],
        is_live: impl Fn(RowAddress) -> bool + Copy + 'a,
    ) -> impl Iterator<Item = Result<(String, RowAddress)>> + 'a {
        // `start` need not be UTF-8, so the delta is read from the longest prefix that is.
        let prefix = start.utf8_chunks().next().map_or("", |chunk| chunk.valid());
        let recent = self.delta_rows.range(Arc::from(prefix)..).skip_while(move |(id, _)| id.as_bytes() < start);
        let mut sources: Vec<Box<dyn Iterator<Item = RowAddress>>> =
            vec![Box::new(recent.map(|(_, &address)| address))];
        for (segment, file) in self.stored() {
            sources.push(Box::new(file.rows_from(start).map(move |row| RowAddress { segment, row })));
        }
        // `unread` are the sources that have no row in the heap.
        let (mut heads, mut unread) = (BinaryHeap::new(), Vec::from_iter(0..sources.len()));
        std::iter::from_fn(move || {
            while let Some(source) = unread.pop() {
                let Some(address) = sources[source].find(|&address| is_live(address)) else { continue };
                match self.get(address) {
                    Ok(id) => heads.push(Reverse((id, address, source))),
                    Err(error) => return Some(Err(error)),
                }
            }
            let Reverse((id, address, source)) = heads.pop()?;
            unread.push(source);
            Some(Ok((id, address)))
        })
    }
}
