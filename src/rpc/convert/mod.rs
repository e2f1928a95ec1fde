//! Conversions between the engine's types and the gRPC messages.

mod reads;
mod records;

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::ops::Range;

use super::{shard, v1};
use crate::attributes::Attributes;
use crate::error::{Error, Result, refuse};
use crate::record::IdType;
use crate::request::{DEFAULT_K, Neighbors, Query, SearchOptions};
use crate::search::{Explanation, Found, Hit, Mode, Report};
use crate::vectors::{Dtype, Metric, Vectors};

/// Implements `to_wire` and `from_wire` between one of the engine's enums and its protobuf number. In `Ours = A | B`,
/// `Ours` is sent as `A`, and either `A` or `B` is read as `Ours`.
macro_rules! wire_enum {
    ($name:ident, $what:literal, { $($ours:ident = $theirs:ident $(| $also:ident)?,)+ }) => {
        impl $name {
            pub(crate) fn to_wire(self) -> i32 {
                match self { $(Self::$ours => v1::$name::$theirs,)+ }.into()
            }

            pub(crate) fn from_wire(number: i32) -> Result<Self> {
                match v1::$name::try_from(number) {
                    $(Ok(v1::$name::$theirs $(| v1::$name::$also)?) => Ok(Self::$ours),)+
                    Err(_) => refuse!("{number} is not a known {}", $what),
                }
            }
        }
    };
}

wire_enum!(Dtype, "element type", { F32 = F32 | Unspecified, F16 = F16, U8 = U8, I8 = I8, });
wire_enum!(Metric, "metric", { L2 = L2 | Unspecified, Cosine = Cosine, Ip = Ip, });
wire_enum!(IdType, "id type", { Int = Int | Unspecified, Str = Str, });
wire_enum!(Mode, "mode", { Auto = Unspecified, Flat = Flat, Pq = Pq, });

impl Vectors<'_> {
    pub(crate) fn into_wire(self) -> v1::Vectors {
        v1::Vectors { dtype: self.dtype().to_wire(), dim: self.dim() as u32, data: self.into_bytes() }
    }

    pub(crate) fn from_wire(message: Option<v1::Vectors>) -> Result<Vectors<'static>> {
        let Some(message) = message else { refuse!("the message has no vectors") };
        Vectors::from_bytes(message.data, Dtype::from_wire(message.dtype)?, message.dim as usize)
    }
}

impl Neighbors {
    pub(crate) fn into_wire(self) -> v1::SearchResponse {
        let (counts, coverage) = ((0..self.len()).map(|query| self.ids(query).len() as u32).collect(), self.coverage);
        let attributes = Attributes::to_wire(&self.attributes);
        v1::SearchResponse {
            counts,
            // In an index of string ids, the numbers mean nothing outside the engine.
            ids: if self.string_ids.is_empty() { self.ids } else { Vec::new() },
            string_ids: self.string_ids,
            distances: self.distances,
            attributes,
            partial: coverage < 1.0,
            coverage,
            explanations: self.explanations.into_iter().map(Explanation::into_wire).collect(),
        }
    }

    /// Appends the hits in `message`, which must answer exactly `queries` queries. The coverage (the fraction of the
    /// index that could be searched) becomes the lowest of all the responses so far.
    pub(crate) fn extend_from_wire(&mut self, message: v1::SearchResponse, queries: usize) -> Result<()> {
        let ids = message.ids.len() + message.string_ids.len();
        check_lengths(&message.counts, [ids, message.distances.len()], queries)?;
        message.counts.iter().for_each(|&count| self.starts.push(self.starts[self.starts.len() - 1] + count as usize));
        self.ids.extend(&message.ids);
        self.distances.extend(&message.distances);
        // A server keeps its numbers for string ids to itself. A hash stands in, so that equal ids still have equal numbers.
        self.ids
            .extend(message.string_ids.iter().map(|id| BuildHasherDefault::<DefaultHasher>::new().hash_one(id) >> 1));
        self.string_ids.extend(message.string_ids);
        self.attributes.extend(Attributes::from_wire(&message.attributes)?);
        for explanation in &message.explanations {
            self.explanations.push(Explanation::from_wire(explanation)?);
        }
        self.coverage = self.coverage.min(message.coverage);
        Ok(())
    }
}

impl Explanation {
    fn into_wire(self) -> v1::Explanation {
        let Self { lists_probed, entries_scanned, rows_verified, rounds, stop } = self;
        v1::Explanation { lists_probed, entries_scanned, rows_verified, rounds, stop: stop.to_string() }
    }

    fn from_wire(message: &v1::Explanation) -> Result<Self> {
        let v1::Explanation { lists_probed, entries_scanned, rows_verified, rounds, ref stop } = *message;
        Ok(Self { lists_probed, entries_scanned, rows_verified, rounds, stop: stop.parse()? })
    }
}

/// Checks that an answer has one of `counts` for each of `queries` queries, and that they add up to the `lengths` of its
/// ids and distances.
fn check_lengths(counts: &[u32], lengths: [usize; 2], queries: usize) -> Result<()> {
    let hits: usize = counts.iter().map(|&count| count as usize).sum();
    if counts.len() != queries || lengths != [hits; 2] {
        return Err(Error::Internal("the server's answer does not add up".into()));
    }
    Ok(())
}

impl Found {
    /// A shard node's response.
    pub(crate) fn to_wire(&self) -> shard::ScanResponse {
        let (hits, reports) = (|| self.hits.rows().flatten(), || self.reports.iter());
        shard::ScanResponse {
            counts: self.hits.rows().map(|hits| hits.len() as u32).collect(),
            ids: hits().map(|hit| hit.id).collect(),
            distances: hits().map(|hit| hit.distance).collect(),
            list_scores: hits().map(|hit| hit.list_score).collect(),
            entries: reports().map(|report| report.work.entries_scanned).collect(),
            verified: reports().map(|report| report.work.rows_verified).collect(),
            error_scales: reports().map(|report| report.error_scale).collect(),
        }
    }

    /// Decodes a shard node's response, which must answer exactly `queries` queries. A node of an earlier release sends
    /// only ids and distances.
    pub(crate) fn from_wire(message: &shard::ScanResponse, queries: usize) -> Result<Self> {
        check_lengths(&message.counts, [message.ids.len(), message.distances.len()], queries)?;
        let list_scores = message.list_scores.iter().copied().chain(std::iter::repeat(f32::NAN));
        let all = message.ids.iter().zip(&message.distances).zip(list_scores);
        let mut all = all.map(|((&id, &distance), list_score)| Hit { list_score, ..Hit::new(id, distance) });
        let mut found = Self::default();
        for (query, &count) in message.counts.iter().enumerate() {
            found.hits.push(all.by_ref().take(count as usize));
            let [entries_scanned, rows_verified] =
                [&message.entries, &message.verified].map(|all| *all.get(query).unwrap_or(&0));
            let work = Explanation { entries_scanned, rows_verified, ..Explanation::default() };
            found.reports.push(Report { work, error_scale: *message.error_scales.get(query).unwrap_or(&1.0) });
        }
        Ok(found)
    }
}

impl Query<'_> {
    /// The request that searches `index` with the query vectors in the range `rows`.
    pub(super) fn to_wire(&self, index: &str, rows: Range<usize>) -> v1::SearchRequest {
        let SearchOptions {
            recall,
            ref field,
            offset,
            radius,
            ref filter,
            with_attributes,
            explain,
            allow_partial,
            allow_stale,
            mode,
            probes,
            rerank,
        } = self.options;
        v1::SearchRequest {
            index: index.to_owned(),
            queries: Some(self.vectors.slice(rows).into_wire()),
            k: Some(self.k as u64),
            recall,
            field: field.clone(),
            offset: offset as u64,
            radius,
            filter: filter.as_ref().map(ToString::to_string),
            with_attributes,
            explain,
            allow_partial,
            allow_stale,
            mode: mode.unwrap_or_default().to_wire(),
            probes: probes.map(|probes| probes as u64),
            rerank: rerank.map(|rerank| rerank as u64),
        }
    }

    /// Decodes a request into the name of its index and its query.
    pub(crate) fn from_wire(request: v1::SearchRequest) -> Result<(String, Query<'static>)> {
        let options = SearchOptions {
            recall: request.recall,
            field: request.field,
            offset: request.offset as usize,
            radius: request.radius,
            filter: request.filter.as_deref().map(str::parse).transpose()?,
            with_attributes: request.with_attributes,
            explain: request.explain,
            allow_partial: request.allow_partial,
            allow_stale: request.allow_stale,
            mode: Some(Mode::from_wire(request.mode)?),
            probes: request.probes.map(|probes| probes as usize),
            rerank: request.rerank.map(|rerank| rerank as usize),
        };
        let k = request.k.map_or(DEFAULT_K, |k| k as usize);
        Ok((request.index, Query::new(Vectors::from_wire(request.queries)?, k, options)))
    }
}
