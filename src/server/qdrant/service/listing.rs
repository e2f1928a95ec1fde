//! Lists points by id, in order of id, or in order of a payload value.

use std::cmp::Ordering;
use std::collections::HashMap;

use chrono::{DateTime, TimeDelta};
use serde_json::{Number, Value as Json, json};

use super::context::Context;
use crate::attributes::{Value, parse_date};
use crate::error::Result;
use crate::record::{Id, Record};
use crate::request::Scan;
use crate::server::qdrant::errors::wrong_input;
use crate::server::qdrant::mapping::{Clauses, Collection, Selection};
use crate::server::qdrant::model::{Direction, FoundPoint, OrderBy, PointId, Step};

/// What a point is ordered by: a number, or a time in microseconds since 1970.
fn order_value(value: &Value) -> Option<Number> {
    match value {
        Value::Int(int) => Some((*int).into()),
        Value::UInt(int) => Some((*int).into()),
        Value::Float(float) => Number::from_f64(*float),
        Value::Text(text) => parse_date(text).map(Number::from),
        _ => None,
    }
}

fn compare(a: &Number, b: &Number) -> Ordering {
    match (a.as_i128(), b.as_i128()) {
        (Some(a), Some(b)) => a.cmp(&b),
        _ => a.as_f64().partial_cmp(&b.as_f64()).unwrap_or(Ordering::Equal),
    }
}

fn scan_for(selection: &Selection, limit: usize) -> Scan {
    Scan { limit, with_attributes: selection.has_payload(), with_vectors: selection.has_vectors(), ..Scan::default() }
}

/// The first time, or if `descending` the last, whose order value is not before `start`. `None` if it is outside the years
/// that a date can have.
fn time_bound(start: &Number, descending: bool) -> Option<String> {
    let round = if descending { f64::floor } else { f64::ceil };
    let time = DateTime::from_timestamp_micros(start.as_i64().or_else(|| Some(round(start.as_f64()?) as i64))?)?;
    let time = time.checked_add_signed(TimeDelta::nanoseconds(if descending { 999 } else { 0 }))?;
    Some(time.to_rfc3339()).filter(|text| parse_date(text).is_some())
}

/// Scans that together find the points with the first `limit` values from `start` on. The engine orders single numbers, and
/// single times. A point with a list is listed once for each value, so all of those are read.
fn ordering_scans(clauses: &Clauses, order: &OrderBy, start: Option<&Number>, limit: usize) -> Result<Vec<Scan>> {
    let (path, descending) = (order.key.path(), order.direction == Direction::Desc);
    let with = |operators: Json| clauses.and([json!({&path: operators})]).parse();
    let all = |operators| with(operators).map(|filter| Scan { filter, ..Scan::default().limit(usize::MAX) });
    if order.key.0.contains(&Step::Each) {
        return Ok(vec![all(json!({"$exists": true}))?]);
    }
    let first = |kind: &str, bound: Option<Json>| {
        let mut operators = json!({"$type": kind});
        if let Some(bound) = bound {
            operators[if descending { "$lte" } else { "$gte" }] = bound;
        }
        with(operators).map(|filter| Scan { filter, ..Scan::default().order_by(&path, descending).limit(limit) })
    };
    let time = start.and_then(|start| time_bound(start, descending)).map(|time| json!({"$date": time}));
    Ok(vec![first("number", start.cloned().map(Json::from))?, first("date", time)?, all(json!({"$type": "list"}))?])
}

impl Context {
    /// The records of those `ids` that exist.
    pub(super) async fn records_by_id(
        &self,
        collection: &Collection,
        ids: Vec<PointId>,
        selection: &Selection,
    ) -> Result<HashMap<PointId, Record>> {
        let records = self.records(collection, scan_for(selection, usize::MAX).ids(collection.record_ids(ids))).await?;
        records.into_iter().map(|record| Ok((collection.point_id(&record.id)?, record))).collect()
    }

    /// The first `limit` points that match, from the id `start` on.
    pub(super) async fn list_by_id(
        &self,
        collection: &Collection,
        clauses: &Clauses,
        (start, limit): (Option<PointId>, usize),
        selection: &Selection,
    ) -> Result<Vec<FoundPoint>> {
        let start_id = start.and_then(|id| collection.record_id(id));
        // An id that the index cannot hold is above all of its own.
        let limit = if start.is_some() && start_id.is_none() { 0 } else { limit };
        let scan = Scan { filter: clauses.parse()?, start_id, ..scan_for(selection, limit) };
        self.records(collection, scan).await?.into_iter().map(|record| collection.found(record, selection)).collect()
    }

    /// The first `limit` points that match, in `order`. A point with several values is listed once for each.
    pub(super) async fn list_by_value(
        &self,
        collection: &Collection,
        clauses: &Clauses,
        (order, limit): (&OrderBy, usize),
        selection: &Selection,
    ) -> Result<Vec<FoundPoint>> {
        let start = order.start_from.as_ref().map(|start| {
            let number = start.as_number().cloned().or_else(|| parse_date(start.as_str()?).map(Number::from));
            number.ok_or_else(|| wrong_input("start_from must be a number or a time"))
        });
        let places = self.first_values(collection, clauses, order, start.transpose()?, limit).await?;
        let records = self.records_by_id(collection, places.iter().map(|place| place.1).collect(), selection).await?;
        let found = places.into_iter().filter_map(|(value, id)| {
            // A point that was deleted meanwhile is left out.
            let record = records.get(&id)?;
            let point =
                self.reserve_answer(record.memory_bytes()).and_then(|()| collection.found(record.clone(), selection));
            Some(point.map(|point| FoundPoint { order_value: Some(value), ..point }))
        });
        found.collect()
    }

    /// The first `limit` values from `start` on, each with its point.
    async fn first_values(
        &self,
        collection: &Collection,
        clauses: &Clauses,
        order: &OrderBy,
        start: Option<Number>,
        limit: usize,
    ) -> Result<Vec<(Number, PointId)>> {
        let (path, descending) = (order.key.path(), order.direction == Direction::Desc);
        let rank = |a: &Number, b: &Number| if descending { compare(b, a) } else { compare(a, b) };
        let mut places = Vec::<(Number, Id)>::new();
        for scan in ordering_scans(clauses, order, start.as_ref(), limit)? {
            let mut pages = self.pages(collection, scan);
            while let Some(records) = pages.next().await? {
                let kept = places.len();
                for Record { id, attributes, .. } in records {
                    let values = attributes.values_at(&path).filter_map(|value| order_value(&value));
                    let reached = values.filter(|value| start.as_ref().is_none_or(|start| rank(value, start).is_ge()));
                    places.extend(reached.map(|value| (value, id.clone())));
                }
                // The sort is stable, so it merges the new places into those that are in order already.
                places.sort_by(|a, b| rank(&a.0, &b.0).then_with(|| a.1.cmp(&b.1)));
                places.dedup_by(|a, b| a.1 == b.1 && compare(&a.0, &b.0).is_eq());
                places.truncate(limit);
                self.reserve_answer(places.len().saturating_sub(kept) * 2 * size_of::<(Number, Id)>())?;
            }
        }
        places.into_iter().map(|(value, id)| Ok((value, collection.point_id(&id)?))).collect()
    }
}
