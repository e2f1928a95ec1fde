//! The search of a text or sparse field on one slice, and the statistics that its scores depend on.

use serde::{Deserialize, Serialize};

use super::local::{LocalSlice, Read};
use crate::attributes::Filter;
use crate::error::{Result, quoted, refuse};
use crate::record::{FieldSpec, RecordSchema, SparseVector};
use crate::search::sparse::{score_rows, top_k};
use crate::store::{RowRef, TermQuery, TermStatistics};

/// What to search a field for.
#[derive(Clone, Serialize, Deserialize)]
pub(in crate::engine) enum Terms {
    Text { field: String, text: String },
    Sparse { field: String, vector: SparseVector },
}

impl Terms {
    fn field(&self) -> &str {
        let (Self::Text { field, .. } | Self::Sparse { field, .. }) = self;
        field
    }

    /// Fails unless the field is of the right kind.
    pub(in crate::engine) fn query(&self, schema: &RecordSchema) -> Result<TermQuery> {
        match (self, schema.field(self.field())?) {
            (Self::Text { text, .. }, FieldSpec::Text { language }) => Ok(TermQuery::text(text, language)),
            (Self::Sparse { vector, .. }, FieldSpec::Sparse { idf }) => Ok(TermQuery::sparse(vector, idf)),
            (_, spec) => {
                let key = if spec.space().is_some() { "nearest" } else { spec.kind() };
                refuse!("{} is a {} field; search it with `{key}`", quoted(self.field()), spec.kind())
            }
        }
    }
}

/// Asks for the statistics of a slice's live documents.
#[derive(Serialize, Deserialize)]
pub(super) struct CountTerms(pub(super) Terms);

impl Read for CountTerms {
    const NAME: &str = "count_terms";
    type Answer = TermStatistics;

    fn run(&self, slice: &LocalSlice) -> Result<TermStatistics> {
        let query = self.0.query(slice.version.record_schema())?;
        Ok(slice.version.postings(self.0.field())?.statistics(&query))
    }
}

/// Asks for a slice's `k` best rows, or for the scores of all its rows that have the internal ids `among`.
#[derive(Serialize, Deserialize)]
pub(super) struct RankTerms {
    pub(super) terms: Terms,
    /// Those of the whole index, unless the slice is the whole index.
    pub(super) statistics: Option<TermStatistics>,
    pub(super) k: usize,
    pub(super) filter: Option<Filter>,
    pub(super) among: Option<Vec<u64>>,
}

impl Read for RankTerms {
    const NAME: &str = "rank_terms";
    type Answer = Vec<(RowRef, f32)>;

    fn run(&self, slice: &LocalSlice) -> Result<Self::Answer> {
        let (query, store) =
            (self.terms.query(slice.version.record_schema())?, slice.version.postings(self.terms.field())?);
        let query = query.weigh(&self.statistics.clone().unwrap_or_else(|| store.statistics(&query)))?;
        let version = match &self.among {
            Some(ids) => slice.version.with_only(ids).into(),
            None => slice.filtered(self.filter.as_ref())?,
        };
        let Some(rows) = version.match_set.as_ref().and_then(|matches| matches.listed()) else {
            // The store holds no deleted documents, so only a filter needs a test.
            let is_live = |address| self.filter.is_none() || version.ids.is_live(address);
            let best = top_k(store, &query, self.k, &is_live, &|address| version.vectors.id(address));
            return Ok(best.iter().map(|row| (RowRef { id: row.id, address: Some(row.address) }, row.score)).collect());
        };
        let scored = rows.iter().zip(score_rows(store, &query, rows));
        Ok(scored.filter_map(|(&address, score)| Some((version.row_ref(address), score?))).collect())
    }
}
