//! A dense search that every slice routes and runs by itself: one of a dense field, whose centroids a cluster's
//! coordinator does not hold, or one among given records.

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::local::{LocalSlice, Read};
use crate::error::{Error, Result, refuse};
use crate::ragged::Ragged;
use crate::request::{MAX_HITS, Neighbors, Query, SearchOptions};
use crate::runtime::block_on;
use crate::search::{Explanation, Hit, keep_best_distinct};
use crate::vectors::{Dtype, Vectors};

#[derive(Serialize, Deserialize)]
pub(super) struct SearchDense {
    vectors: ByteBuf,
    dtype: Dtype,
    dim: usize,
    k: usize,
    /// [`SearchOptions`] as JSON.
    options: String,
    among: Option<Vec<u64>>,
}

/// One query's ids and distances, and the work that was done if that was asked for.
type QueryHits = (Vec<u64>, Vec<f32>, Option<Explanation>);

impl SearchDense {
    pub(super) fn new(query: &Query, among: Option<&[u64]>) -> Result<Self> {
        // The offset applies to the merged hits.
        let options = SearchOptions { offset: 0, ..query.options.clone() };
        Ok(Self {
            vectors: query.vectors.bytes().to_vec().into(),
            dtype: query.vectors.dtype(),
            dim: query.vectors.dim(),
            k: query.depth()?,
            options: serde_json::to_string(&options).expect("plain data always encodes"),
            among: among.map(<[u64]>::to_vec),
        })
    }

    /// The best hits of all slices, for each vector of `query`.
    pub(super) fn merge(query: &Query, answers: Vec<Vec<QueryHits>>) -> Result<Neighbors> {
        let (mut merged, mut explanations, depth) = (Ragged::default(), Vec::new(), query.depth()?);
        for at in 0..query.vectors.len() {
            let parts = || answers.iter().filter_map(|answer| answer.get(at));
            let hits = parts().flat_map(|(ids, distances, _)| ids.iter().zip(distances));
            let mut hits: Vec<_> = hits.map(|(&id, &distance)| Hit::new(id, distance)).collect();
            keep_best_distinct(&mut hits, depth, query.options.allow_stale);
            merged.push(hits.into_iter().skip(query.options.offset));
            if query.options.explain {
                explanations.push(parts().filter_map(|part| part.2).reduce(Explanation::after).unwrap_or_default());
            }
        }
        Ok(Neighbors { explanations, ..Neighbors::from_hits(merged) })
    }
}

impl Read for SearchDense {
    const NAME: &str = "search_dense";
    type Answer = Vec<QueryHits>;

    fn run(&self, slice: &LocalSlice) -> Result<Self::Answer> {
        let options = serde_json::from_str(&self.options).map_err(|error| Error::Invalid(error.to_string()))?;
        let query = Query::new(Vectors::from_bytes(&self.vectors[..], self.dtype, self.dim)?, self.k, options);
        if query.vectors.len() * query.depth()? > MAX_HITS {
            refuse!("the search is past the limit of {MAX_HITS} hits");
        }
        let found = block_on(slice.clone().search(&query, self.among.as_deref()), slice.interrupt)?;
        let hits = |at| (found.ids(at).to_vec(), found.distances(at).to_vec(), found.explanations.get(at).copied());
        Ok((0..found.len()).map(hits).collect())
    }
}
