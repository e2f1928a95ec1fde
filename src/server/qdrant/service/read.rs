//! The requests that read points without scoring them: retrieve, scroll, count and facet.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::context::Context;
use crate::attributes::Value;
use crate::error::Result;
use crate::request::{self, Facet, MAX_PAGE_RECORDS};
use crate::server::qdrant::errors::{out_of_range, wrong_input};
use crate::server::qdrant::model::{CountRequest, FacetRequest, FoundPoint, PointId, RetrieveRequest, ScrollRequest};

const DEFAULT_LIMIT: usize = 10;

/// A request's `limit`, or the default.
pub(super) fn limit_or_default(limit: Option<usize>) -> Result<usize> {
    if limit == Some(0) {
        Err(out_of_range("limit is 0; it must be 1 or larger"))
    } else {
        Ok(limit.unwrap_or(DEFAULT_LIMIT))
    }
}

/// The counts of the UUIDs among `facets`, each in its usual form and summed over its spellings.
fn by_uuid(facets: Vec<Facet>) -> Vec<Facet> {
    let mut counts = BTreeMap::<PointId, u64>::new();
    for Facet { value, count } in facets {
        if let Value::Text(text) = value
            && let Ok(uuid) = text.parse()
        {
            *counts.entry(uuid).or_default() += count;
        }
    }
    let mut facets =
        Vec::from_iter(counts.into_iter().map(|(uuid, count)| Facet { value: uuid.to_string().into(), count }));
    facets.sort_by_key(|facet| Reverse(facet.count));
    facets
}

impl Context {
    /// The points that exist, in the order of their ids in the request.
    pub(crate) async fn retrieve(&self, name: &str, request: RetrieveRequest) -> Result<Vec<FoundPoint>> {
        let collection = self.collection(name).await?;
        let selection = collection.selection((request.with_payload, request.with_vector), true)?;
        let mut records = self.records_by_id(&collection, request.ids.clone(), &selection).await?;
        request
            .ids
            .iter()
            .filter_map(|id| records.remove(id))
            .map(|record| collection.found(record, &selection))
            .collect()
    }

    /// One page of points, and the id with which the next page starts. Under `order_by` there is no such id.
    pub(crate) async fn scroll(
        &self,
        name: &str,
        request: ScrollRequest,
    ) -> Result<(Vec<FoundPoint>, Option<PointId>)> {
        let (limit, collection) = (limit_or_default(request.limit)?, self.collection(name).await?);
        let selection = collection.selection((request.with_payload, request.with_vector), true)?;
        let clauses = collection.clauses(request.filter.as_ref())?;
        match (&request.order_by, request.offset) {
            (Some(_), Some(_)) => Err(wrong_input("order_by takes start_from, and cannot be used with an offset")),
            (Some(order), None) => {
                Ok((self.list_by_value(&collection, &clauses, (order, limit), &selection).await?, None))
            }
            (None, start) => {
                let mut points =
                    self.list_by_id(&collection, &clauses, (start, limit.saturating_add(1)), &selection).await?;
                let next = points.get(limit).map(|point| point.id);
                points.truncate(limit);
                Ok((points, next))
            }
        }
    }

    pub(crate) async fn count(&self, name: &str, request: CountRequest) -> Result<u64> {
        let collection = self.collection(name).await?;
        self.api().count(&collection.name, collection.clauses(request.filter.as_ref())?.parse()?).await
    }

    /// The most frequent strings, integers and booleans at a key.
    pub(crate) async fn facets(&self, name: &str, request: FacetRequest) -> Result<Vec<Facet>> {
        let (wanted, collection) = (limit_or_default(request.limit)?, self.collection(name).await?);
        let filter = collection.clauses(request.filter.as_ref())?.parse()?;
        let has_uuids = collection.has_uuid_index(&request.key);
        let mut limit = if has_uuids { MAX_PAGE_RECORDS } else { wanted.min(MAX_PAGE_RECORDS) };
        loop {
            let asked = request::FacetRequest { attribute: request.key.path(), filter: filter.clone(), limit };
            let mut facets = self.api().facets(&collection.name, asked, self.deadline, &self.charge).await?;
            let has_all = facets.len() < limit;
            facets.retain(|facet| matches!(facet.value, Value::Text(_) | Value::Int(_) | Value::Bool(_)));
            if has_uuids {
                facets = by_uuid(facets);
            }
            if has_all || facets.len() >= wanted {
                facets.truncate(wanted);
                return Ok(facets);
            } else if limit == MAX_PAGE_RECORDS {
                return Err(wrong_input(format_args!(
                    "a facet can count at most {MAX_PAGE_RECORDS} values; lower the limit"
                )));
            }
            // Floats have taken some of the places.
            limit = MAX_PAGE_RECORDS;
        }
    }
}
