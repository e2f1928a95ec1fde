//! A query tree: dense, sparse and text searches, and their fusion, re-ranking, grouping and diversification.

mod parse;
mod print;

use serde::{Deserialize, Serialize};

use super::options::SearchOptions;
use crate::attributes::{Filter, Value};
use crate::error::{Result, refuse};
use crate::named::named_enum;
use crate::record::{Record, SparseVector};
use crate::vectors::MAX_K;

const MAX_TREE_DEPTH: usize = 16;
pub(crate) const MAX_TREE_NODES: usize = 256;
const MAX_QUERY_TEXT_BYTES: usize = 1 << 16;
/// The most hits among which diversity chooses. It compares each with every hit that it has chosen.
const MAX_DIVERSITY_CANDIDATES: usize = 4096;
/// The constant of reciprocal rank fusion, from Cormack, Clarke and Büttcher (2009).
const DEFAULT_RRF_K: f64 = 60.0;

/// A query, parsed from JSON such as `{"text": "boundary layer", "field": "body", "k": 5}`. `docs/records.md` lists the
/// keys.
#[derive(Clone, Debug, PartialEq)]
pub struct QueryTree {
    pub(crate) scorer: Scorer,
    /// The hits to return, or with `grouping` the groups.
    pub(crate) k: usize,
    /// The hits or groups to skip before those.
    pub(crate) offset: usize,
    /// Holds for this node and for everything beneath it.
    pub(crate) filter: Option<Filter>,
    /// The queries whose hits this one fuses or ranks again. If there are none, it searches the whole index.
    pub(crate) from: Vec<QueryTree>,
    /// Hits with a lower score are dropped.
    pub(crate) min_score: Option<f64>,
    pub(crate) grouping: Option<Grouping>,
    pub(crate) diversity: Option<Diversity>,
    /// Only the root's is read.
    pub(crate) output: Output,
}

/// How a node scores records.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Scorer {
    Nearest(Nearest),
    Sparse { field: String, vector: SparseVector },
    Text { field: String, text: String },
    Fuse(Fusion),
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Nearest {
    pub(crate) vector: Vec<f32>,
    /// A dense field, or `None` for the main vector.
    pub(crate) field: Option<String>,
    pub(crate) recall: Option<f64>,
    /// Whether the score is the cosine, the inner product or the negated Euclidean distance, as Qdrant's API defines it.
    /// Otherwise it is the negated distance. JSON has no key for this.
    pub(crate) scores_similarity: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Fusion {
    pub(crate) method: FusionMethod,
    /// Under `rrf`, a hit at a rank (from 1) adds `1 / (rrf_k + rank / weight)`.
    pub(crate) rrf_k: f64,
    /// One for each of `from`, or none if all are 1. Under `dbsf`, a weight multiplies the normalized scores.
    pub(crate) weights: Vec<f64>,
    /// The positions in `from` whose scores `dbsf` negates first. Only Qdrant's API, which fuses Euclidean distances as
    /// they are, has any.
    pub(crate) negated: Vec<usize>,
}

named_enum!(
    /// How the rankings of several queries are combined.
    FusionMethod, "fusion", {
        /// Reciprocal rank fusion.
        Rrf = "rrf",
        /// Distribution-based score fusion: the sum of the scores, after each ranking's mean minus and plus three
        /// standard deviations are mapped to 0 and 1.
        Dbsf = "dbsf",
    }
);

impl From<FusionMethod> for Fusion {
    fn from(method: FusionMethod) -> Self {
        Self { method, rrf_k: DEFAULT_RRF_K, weights: Vec::new(), negated: Vec::new() }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Grouping {
    /// The path of the attribute. A record is in the group of each of its values there.
    pub(crate) by: String,
    /// The most hits in a group.
    pub(crate) size: usize,
}

/// Maximal marginal relevance (MMR).
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Diversity {
    /// From 0, which ranks by relevance alone, to 1, which ranks by distance from the earlier hits alone.
    pub(crate) weight: f64,
    /// How many of the nearest records to choose among, if not the default.
    pub(crate) candidates: Option<usize>,
}

/// What a query's answer includes, and may lack.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Output {
    pub(crate) with_attributes: bool,
    pub(crate) with_vectors: bool,
    pub(crate) allow_partial: bool,
    pub(crate) allow_stale: bool,
}

/// One result of a [`QueryTree`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Hit {
    /// The record, with what the query asked for.
    #[serde(flatten)]
    pub record: Record,
    /// A higher score is better.
    pub score: f64,
    /// Under `nearest`, the exact distance.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub distance: Option<f64>,
    /// Under `group_by`, the value that its group shares. The hits of one group are consecutive.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub group: Option<Value>,
}

/// The answer to a [`QueryTree`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Ranking {
    /// The hits, best first.
    pub hits: Vec<Hit>,
    /// Whether a part of a cluster's index could not be searched. That needs `allow_partial`.
    pub partial: bool,
}

impl QueryTree {
    /// A query for the `k` best records, with every other key at its default.
    pub(crate) fn new(scorer: Scorer, k: usize) -> Self {
        let output = Output { with_attributes: true, with_vectors: false, allow_partial: false, allow_stale: false };
        let (offset, filter, from, min_score, grouping, diversity) = Default::default();
        Self { scorer, k, offset, filter, from, min_score, grouping, diversity, output }
    }

    /// How many hits this node must find before `offset` is applied.
    pub(crate) fn depth(&self) -> usize {
        let hits = self.k.saturating_add(self.offset);
        match (&self.grouping, self.diversity) {
            (Some(grouping), _) => hits.saturating_mul(grouping.size),
            (_, Some(Diversity { candidates: Some(candidates), .. })) => candidates,
            (_, Some(_)) => hits.saturating_mul(4).clamp(100, MAX_DIVERSITY_CANDIDATES).max(hits),
            _ => hits,
        }
    }

    /// The hits of all nodes together, which bounds the memory that the query takes.
    pub(crate) fn total_hits(&self) -> usize {
        self.from.iter().map(Self::total_hits).fold(self.depth(), usize::saturating_add)
    }

    pub(crate) fn has_dense_search(&self) -> bool {
        matches!(self.scorer, Scorer::Nearest(_)) || self.from.iter().any(Self::has_dense_search)
    }

    /// Refuses a tree that no index could answer. An error names the place in the tree.
    pub(crate) fn check(&self) -> Result<()> {
        self.check_node("query", 1, &mut 0)
    }

    fn check_node(&self, path: &str, level: usize, nodes: &mut usize) -> Result<()> {
        count_node(path, level, nodes)?;
        if self.k == 0 || self.k.saturating_add(self.offset) > MAX_K {
            refuse!("{path}.k is {}; it must be at least 1, and with the offset at most {MAX_K}", self.k);
        } else if self.min_score.is_some_and(f64::is_nan) {
            refuse!("{path}.min_score is NaN");
        }
        match &self.scorer {
            Scorer::Nearest(Nearest { recall, .. }) => {
                SearchOptions { recall: *recall, ..SearchOptions::default() }.depth(self.k)?;
            }
            Scorer::Text { text, .. } if text.len() > MAX_QUERY_TEXT_BYTES => {
                refuse!("{path}.text has {} bytes, past the limit of {MAX_QUERY_TEXT_BYTES}", text.len())
            }
            Scorer::Fuse(_) if self.from.is_empty() => refuse!("{path}.fuse needs `from`, a list of queries to fuse"),
            Scorer::Fuse(Fusion { rrf_k, weights, .. }) => {
                if !weights.is_empty() && weights.len() != self.from.len() {
                    refuse!("{path}.weights has {} numbers for {} queries", weights.len(), self.from.len());
                } else if !weights.iter().chain([rrf_k]).all(|number| (0.0..=1e9).contains(number)) {
                    refuse!("{path}.rrf_k and {path}.weights must be from 0 to 1e9");
                }
            }
            Scorer::Text { .. } | Scorer::Sparse { .. } => {}
        }
        match (&self.grouping, self.diversity) {
            (Some(_), Some(_)) => {
                refuse!("{path} has both group_by and diversity; put one query in the other's `from`")
            }
            (Some(grouping), _) if grouping.size == 0 || self.depth() > MAX_K => {
                refuse!("{path}.group_size is {}; it must be at least 1, and times k at most {MAX_K}", grouping.size)
            }
            (_, Some(_)) if !matches!(self.scorer, Scorer::Nearest(_) | Scorer::Sparse { .. }) => {
                refuse!("{path}.diversity needs `nearest` or `sparse`; put this query in the `from` of one that has it")
            }
            (_, Some(Diversity { weight, .. })) if !(0.0..=1.0).contains(&weight) => {
                refuse!("{path}.diversity is {weight}; it must be from 0 to 1")
            }
            (_, Some(_)) if !(1..=MAX_DIVERSITY_CANDIDATES).contains(&self.depth()) => {
                refuse!("{path} has {} candidates for diversity; the limit is {MAX_DIVERSITY_CANDIDATES}", self.depth())
            }
            _ => {}
        }
        let mut children = self.from.iter().enumerate();
        children.try_for_each(|(at, child)| child.check_node(&format!("{path}.from[{at}]"), level + 1, nodes))
    }
}

/// Counts one more node, at `level` from 1, and refuses a tree that is too deep or too large.
fn count_node(path: &str, level: usize, nodes: &mut usize) -> Result<()> {
    *nodes += 1;
    if level > MAX_TREE_DEPTH {
        refuse!("{path} is past the limit of {MAX_TREE_DEPTH} levels of queries");
    } else if *nodes > MAX_TREE_NODES {
        refuse!("{path} is past the limit of {MAX_TREE_NODES} queries in one tree");
    }
    Ok(())
}
