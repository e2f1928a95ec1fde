//! A search request. Its JSON form is the body of the HTTP route `search`.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::de::{self, MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};

use super::json::{self, Rows};
use super::options::SearchOptions;
use crate::error::{Code, Error, Result, refuse};
use crate::quantize::Space;
use crate::search::StageTimes;
use crate::vectors::Vectors;

pub(crate) const DEFAULT_K: usize = 10;
/// The most hits (queries times k) in one batch, and in one request to a server.
pub(crate) const MAX_HITS: usize = 1 << 22;

/// A search for the `k` nearest neighbors of each of some vectors.
#[derive(Clone, Serialize)]
#[cfg_attr(feature = "server", derive(utoipa::ToSchema))]
pub(crate) struct Query<'a> {
    /// The vectors to search for
    #[serde(rename = "queries", with = "json::vectors")]
    #[cfg_attr(feature = "server", schema(value_type = Vec<Vec<f32>>))]
    pub(crate) vectors: Vectors<'a>,
    /// Neighbors for each query, at most 16,384
    #[cfg_attr(feature = "server", schema(required = false, default = 10, minimum = 1))]
    pub(crate) k: usize,
    #[serde(flatten)]
    #[cfg_attr(feature = "server", schema(inline))]
    pub(crate) options: SearchOptions,
    #[serde(skip)]
    pub(crate) execution: Execution,
}

/// The threads that run a query.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum RunsOn {
    #[default]
    SearchThreads,
    /// The query is the recall audit's, and skips the queue.
    AuditThread,
    /// The thread that asks, which is an async one and cannot wait for an actor.
    AsyncCaller,
}

/// How a query is run in this process. None of it changes the results, and none of it is sent to a server.
#[derive(Clone, Default)]
pub(crate) struct Execution {
    pub(crate) runs_on: RunsOn,
    /// Collects the time spent in each stage.
    pub(crate) times: Option<Arc<StageTimes>>,
    /// For benchmarks: forces the number of queries in a batch, and the number of batches in flight.
    pub(crate) pipeline: Option<(usize, usize)>,
}

impl<'a> Query<'a> {
    pub(crate) fn new(vectors: Vectors<'a>, k: usize, options: SearchOptions) -> Self {
        Self { vectors, k, options, execution: Execution::default() }
    }

    pub(crate) fn into_owned(self) -> Query<'static> {
        Query { vectors: self.vectors.into_owned(), k: self.k, options: self.options, execution: self.execution }
    }

    /// How many neighbors of each vector the engine must find. Fails if `k` or an option is out of range.
    pub(crate) fn depth(&self) -> Result<usize> {
        self.options.depth(self.k)
    }

    /// Refuses a query that an index of `space` cannot answer.
    pub(crate) fn check(&self, space: Space) -> Result<()> {
        self.depth().and_then(|_| check_queries(space, &self.vectors))
    }

    /// Reads a query from a JSON object that may also have the `other_keys`. `read_other` reads their values.
    pub(crate) fn from_map<'de, A: MapAccess<'de>>(
        map: A,
        other_keys: &[&'static str],
        mut read_other: impl FnMut(&str, &mut A) -> Result<(), A::Error>,
    ) -> Result<Self, A::Error> {
        let (mut rows, mut k) = (None, None);
        let options = json::flattened(map, &[&["queries", "k"], other_keys].concat(), |key, map| match key {
            "queries" => map.next_value().map(|value: Rows| rows = Some(value.0)),
            "k" => map.next_value().map(|value| k = value),
            _ => read_other(key, map),
        })?;
        Ok(Self::new(rows.ok_or_else(|| de::Error::missing_field("queries"))?, k.unwrap_or(DEFAULT_K), options))
    }
}

impl<'de> Deserialize<'de> for Query<'static> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        struct Object;
        impl<'de> Visitor<'de> for Object {
            type Value = Query<'static>;

            fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str("a query")
            }

            fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Self::Value, A::Error> {
                Query::from_map(map, &[], |_, _| Ok(()))
            }
        }
        from.deserialize_map(Object)
    }
}

/// Refuses query vectors whose distances an index of `space` cannot compute.
pub(crate) fn check_queries(space: Space, queries: &Vectors) -> Result<()> {
    if queries.dim() != space.dim {
        refuse!("the queries have dimension {}, but the index has dimension {}", queries.dim(), space.dim);
    }
    if let Some((row, fault)) = queries.first_invalid_row(space.metric) {
        refuse!("query row {row} {fault}");
    }
    Ok(())
}

/// The time at which a caller stops waiting for its answer. The default is never.
#[derive(Clone, Copy, Default)]
pub(crate) struct Deadline(pub(crate) Option<Instant>);

impl Deadline {
    pub(crate) fn after(timeout: Option<Duration>) -> Self {
        Self(timeout.and_then(|timeout| Instant::now().checked_add(timeout)))
    }

    pub(crate) fn has_passed(self) -> bool {
        self.0.is_some_and(|deadline| Instant::now() >= deadline)
    }

    /// The error of a call whose deadline has passed.
    pub(crate) fn error(is_write: bool) -> Error {
        let doubt = if is_write { "; it is unknown whether the write was applied" } else { "" };
        Error::Service { code: Code::DeadlineExceeded, message: format!("the deadline passed{doubt}") }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_query_survives_json_and_a_wrong_key_is_named_with_the_right_ones() {
        let options = SearchOptions::default().recall(0.5).probes(3).filter(r#"{"a": 1}"#.parse().unwrap());
        let text = serde_json::to_string(&Query::new(Vectors::new(&[1u8, 2, 3, 4], 2).unwrap(), 7, options.clone()));
        let query: Query = serde_json::from_str(&text.unwrap()).unwrap();
        assert_eq!((query.vectors.dim(), query.vectors.to_vec::<u8>().unwrap()), (2, vec![1, 2, 3, 4]));
        assert_eq!((query.k, query.options), (7, options));

        let error = |text| serde_json::from_str::<Query>(text).err().unwrap().to_string();
        assert!(["`querys`", "`queries`", "`recall`"].iter().all(|name| error(r#"{"querys": []}"#).contains(name)));
        assert!(error(r#"{"queries": [], "k": 1, "k": 2}"#).contains("duplicate field `k`"));
        assert!(error(r#"{"k": 1}"#).contains("missing field `queries`"));
    }
}
