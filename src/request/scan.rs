//! The requests that list records and count them by value, and their answers.

use serde::{Deserialize, Serialize};

use super::json;
use crate::attributes::{Filter, Value};
use crate::error::{Result, refuse};
use crate::record::{Id, Ids, Record};

/// The most records in a page, and the most values in a count by value.
pub(crate) const MAX_PAGE_RECORDS: usize = 65_536;
const DEFAULT_PAGE_RECORDS: usize = 1000;

/// A request for one page of records, in order of id or of an attribute.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[must_use]
pub struct Scan {
    #[serde(with = "json::filter")]
    pub(crate) filter: Option<Filter>,
    /// Only the records with these ids, where there are any.
    pub(crate) ids: Option<Ids<'static>>,
    /// The path of an attribute. Records without a value there are left out.
    pub(crate) order_by: Option<String>,
    /// Needs `order_by`. Records with equal values are still in ascending order of id.
    pub(crate) descending: bool,
    /// In order of id, the first id to include.
    pub(crate) start_id: Option<Id>,
    /// Under `order_by`, the first value to include.
    pub(crate) start_value: Option<Value>,
    /// The `next` of the page before.
    pub(crate) after: Option<String>,
    pub(crate) limit: usize,
    pub(crate) with_attributes: bool,
    pub(crate) with_vectors: bool,
}

impl Default for Scan {
    fn default() -> Self {
        Self {
            filter: None,
            ids: None,
            order_by: None,
            descending: false,
            start_id: None,
            start_value: None,
            after: None,
            limit: DEFAULT_PAGE_RECORDS,
            with_attributes: true,
            with_vectors: false,
        }
    }
}

impl Scan {
    /// Lists only the records that match.
    pub fn filter(self, filter: Filter) -> Self {
        Self { filter: Some(filter), ..self }
    }

    /// Lists only the records with these ids. An id that no record has is no error.
    pub fn ids<'a>(self, ids: impl Into<Ids<'a>>) -> Self {
        Self { ids: Some(ids.into().into_owned()), ..self }
    }

    /// Orders by the attribute at `path`, and then by id. Records without a value there are left out.
    pub fn order_by(self, path: impl Into<String>, descending: bool) -> Self {
        Self { order_by: Some(path.into()), descending, ..self }
    }

    /// Continues after the page whose [`Page::next`] is `cursor`.
    pub fn after(self, cursor: impl Into<String>) -> Self {
        Self { after: Some(cursor.into()), ..self }
    }

    /// The most records in the page: 1,000 by default, and at most 65,536. A page of large records may end sooner.
    pub fn limit(self, limit: usize) -> Self {
        Self { limit, ..self }
    }

    /// Whether to return each record's main vector, and its dense and sparse fields.
    pub fn with_vectors(self, with_vectors: bool) -> Self {
        Self { with_vectors, ..self }
    }

    pub(crate) fn check(&self) -> Result<()> {
        check_limit(self.limit)?;
        if self.order_by.is_none() && (self.descending || self.start_value.is_some()) {
            refuse!("descending and start_value need order_by, the attribute to order by");
        } else if self.order_by.is_some() && self.start_id.is_some() {
            refuse!("start_id is for the order of ids; with order_by, give start_value");
        }
        self.ids.iter().try_for_each(|ids| super::check_ids(ids, 0))
    }
}

/// One page of a [`Scan`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Page {
    /// The records, in order.
    pub records: Vec<Record>,
    /// The cursor for [`Scan::after`], or `None` if this is the last page.
    pub next: Option<String>,
}

/// A request for the most frequent values of an attribute.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct FacetRequest {
    /// The attribute's path.
    pub(crate) attribute: String,
    #[serde(default, with = "json::filter")]
    pub(crate) filter: Option<Filter>,
    #[serde(default = "default_facets")]
    pub(crate) limit: usize,
}

fn default_facets() -> usize {
    FacetRequest::DEFAULT_LIMIT
}

impl FacetRequest {
    pub(crate) const DEFAULT_LIMIT: usize = 100;

    pub(crate) fn check(&self) -> Result<()> {
        check_limit(self.limit)
    }
}

/// One value of an attribute, and how many records have it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Facet {
    /// The value. Each element of a list counts as one.
    pub value: Value,
    /// The exact number of records.
    pub count: u64,
}

fn check_limit(limit: usize) -> Result<()> {
    if !(1..=MAX_PAGE_RECORDS).contains(&limit) {
        refuse!("the limit is {limit}; it must be from 1 to {MAX_PAGE_RECORDS}");
    }
    Ok(())
}
