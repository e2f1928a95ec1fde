//! Listing one slice's records in order, and counting them by value.

use std::cmp::Ordering;

use serde::{Deserialize, Serialize};

use super::local::{LocalSlice, Read};
use crate::attributes::{Filter, Value};
use crate::error::Result;
use crate::record::{Id, Ids};
use crate::store::RowRef;

/// A record's place in the order of a scan.
#[derive(Clone, Serialize, Deserialize)]
pub(in crate::engine) struct Position {
    /// The sort key of its attribute, or nothing in the order of ids.
    pub(in crate::engine) key: Vec<u8>,
    /// `None` comes before every id.
    pub(in crate::engine) id: Option<Id>,
}

impl Position {
    pub(in crate::engine) fn compare(&self, other: &Self, descending: bool) -> Ordering {
        let by_key = self.key.cmp(&other.key);
        (if descending { by_key.reverse() } else { by_key }).then_with(|| self.id.cmp(&other.id))
    }
}

/// Asks for a slice's first `limit` rows from a position on, which is included.
#[derive(Serialize, Deserialize)]
pub(in crate::engine) struct ListRows {
    pub(in crate::engine) filter: Option<Filter>,
    pub(in crate::engine) ids: Option<Ids<'static>>,
    pub(in crate::engine) order_by: Option<String>,
    pub(in crate::engine) descending: bool,
    pub(in crate::engine) from: Option<Position>,
    pub(in crate::engine) limit: usize,
}

impl Read for ListRows {
    const NAME: &str = "list_rows";
    /// Each row's position, and the approximate bytes of its attributes.
    type Answer = Vec<(Position, RowRef, usize)>;

    fn run(&self, slice: &LocalSlice) -> Result<Self::Answer> {
        let mut version = slice.filtered(self.filter.as_ref())?;
        if let Some(ids) = &self.ids {
            let found = ids.iter().filter_map(|id| slice.version.find_record(&id));
            version =
                slice.version.with_only_rows(found.filter(|&address| version.ids.is_live(address)).collect()).into();
        }
        let from = self.from.as_ref();
        let keyed = match &self.order_by {
            Some(path) => version.rows_by_attribute(path, self.descending, from.map(|from| &*from.key), self.limit)?,
            None => {
                let rows = version.rows_from_id(from.and_then(|from| from.id.as_ref()), self.limit)?;
                rows.into_iter().map(|address| (Vec::new(), address)).collect()
            }
        };
        let mut rows = Vec::with_capacity(keyed.len());
        for (key, address) in keyed {
            let position = Position { key, id: Some(version.record_id(address)?) };
            if from.is_none_or(|from| position.compare(from, self.descending).is_ge()) {
                rows.push((position, address));
            }
        }
        rows.sort_by(|a, b| a.0.compare(&b.0, self.descending));
        let sized =
            |(position, address)| Ok((position, version.row_ref(address), version.attributes.encoded_bytes(address)?));
        rows.into_iter().take(self.limit).map(sized).collect()
    }
}

/// Asks how many of a slice's rows have each value of an attribute.
#[derive(Serialize, Deserialize)]
pub(in crate::engine) struct CountValues {
    pub(in crate::engine) attribute: String,
    pub(in crate::engine) filter: Option<Filter>,
}

impl Read for CountValues {
    const NAME: &str = "count_values";
    type Answer = Vec<(Value, u64)>;

    fn run(&self, slice: &LocalSlice) -> Result<Self::Answer> {
        slice.filtered(self.filter.as_ref())?.facet_counts(&self.attribute)
    }
}
