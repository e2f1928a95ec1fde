//! The fast path for queries that differ only in their dense vectors. They run as one batch of the engine's `search`,
//! whose answer is in flat arrays.

use super::context::Context;
use super::plan::is_zero_under_cosine;
use super::read::limit_or_default;
use crate::error::Result;
use crate::quantize::Space;
use crate::record::{FieldValue, IdType};
use crate::request::{self, SearchOptions};
use crate::server::qdrant::mapping::Collection;
use crate::server::qdrant::model::{Example, FoundPoint, PointId, Query, QueryRequest, UNNAMED, WithVector};
use crate::vectors::{Dtype, MAX_K, Metric, Vectors};

fn dense_vector(request: &QueryRequest) -> Option<&[f32]> {
    match &request.query {
        Some(Query::Nearest(Example::Vector(FieldValue::Dense(vector)), None)) if request.prefetch.is_empty() => {
            Some(vector)
        }
        _ => None,
    }
}

fn have_same_options(a: &QueryRequest, b: &QueryRequest) -> bool {
    (&a.using, &a.filter, &a.params, a.limit, a.offset, &a.with_payload)
        == (&b.using, &b.filter, &b.params, b.limit, b.offset, &b.with_payload)
}

/// The searched space and all query vectors, if the requests can take this path.
fn batch_vectors(collection: &Collection, requests: &[QueryRequest]) -> Option<(Space, Vec<u8>)> {
    let first = requests.first()?;
    let using = first.using.as_deref().unwrap_or(UNNAMED);
    let spec = collection.vector(using).ok()?;
    let space = spec.space().filter(|_| collection.has_zeros(using).is_none() && !first.params.has_idf_corpus)?;
    let is_plain = |request: &QueryRequest| {
        dense_vector(request).is_some_and(|vector| vector.len() == space.dim && !is_zero_under_cosine(spec, vector))
            && have_same_options(request, first)
            && matches!(request.with_vector, None | Some(WithVector::All(false)))
    };
    let depth = limit_or_default(first.limit).ok()?.saturating_add(first.offset.unwrap_or(0));
    (depth <= MAX_K && requests.iter().all(is_plain)).then(|| {
        let rows: Vec<&[u8]> = requests.iter().filter_map(dense_vector).map(bytemuck::cast_slice).collect();
        (space, rows.concat())
    })
}

impl Context {
    /// The points of each request, or `None` if the requests cannot take this path.
    pub(super) async fn dense_batch(
        &self,
        collection: &Collection,
        requests: &[QueryRequest],
    ) -> Result<Option<Vec<Vec<FoundPoint>>>> {
        let Some((space, bytes)) = batch_vectors(collection, requests) else { return Ok(None) };
        let (first, using) = (&requests[0], requests[0].using.as_deref().unwrap_or(UNNAMED));
        let selection = collection.selection((first.with_payload.clone(), None), false)?;
        let options = SearchOptions {
            recall: first.params.exact.then_some(1.0),
            field: collection.field(using).map(str::to_owned),
            offset: first.offset.unwrap_or(0),
            filter: collection.clauses(first.filter.as_deref())?.and(collection.without_placeholders(using)).parse()?,
            with_attributes: selection.has_payload(),
            ..SearchOptions::default()
        };
        let query = request::Query::new(
            Vectors::from_bytes(bytes, Dtype::F32, space.dim)?,
            limit_or_default(first.limit)?,
            options,
        );
        let found = self.api().search(&collection.name, query, self.deadline, &self.charge).await?;
        self.reserve_answer(found.distances.len() * size_of::<FoundPoint>())?;
        let points_of = |(query, request): (usize, &QueryRequest)| {
            let mut points = Vec::with_capacity(found.distances(query).len());
            for (rank, &distance) in found.distances(query).iter().enumerate() {
                let score = match space.metric {
                    Metric::L2 => distance.sqrt(),
                    Metric::Cosine => 1.0 - distance,
                    Metric::Ip => 0.0 - distance,
                };
                let is_beyond =
                    |threshold| if space.metric == Metric::L2 { score >= threshold } else { score <= threshold };
                if request.score_threshold.is_some_and(is_beyond) {
                    break;
                }
                let id = match collection.schema.id_type {
                    IdType::Int => PointId::Number(found.ids(query)[rank]),
                    IdType::Str => {
                        collection.parse_record_id(found.string_ids(query).get(rank).map_or("", String::as_str))?
                    }
                };
                let payload = found.attributes(query).get(rank).and_then(|whole| selection.payload(whole.clone()));
                points.push(FoundPoint { id, score: Some(score), payload, vector: None, order_value: None });
            }
            Ok(points)
        };
        requests.iter().enumerate().map(points_of).collect::<Result<_>>().map(Some)
    }
}
