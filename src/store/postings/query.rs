//! A text or sparse query as weighted terms, and the statistics of the index that its weights depend on.

use serde::{Deserialize, Serialize};

use super::bm25::{Bm25, K1, idf, mean_length};
use super::document::term_of;
use crate::error::{Result, refuse};
use crate::ragged::Ragged;
use crate::record::SparseVector;
use crate::text::{Analyzer, Language};

#[derive(Clone, Copy, PartialEq)]
enum Scoring {
    DotProduct,
    DotProductWithIdf,
    Bm25,
}

/// The distinct terms of a query, in order.
#[derive(Clone)]
pub(crate) struct TermQuery {
    terms: Ragged<u8>,
    /// For each term, how often the text has it, or the vector's element.
    values: Vec<f32>,
    scoring: Scoring,
}

/// What ranking needs to know about the live documents of a field. Those of several shards add up.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct TermStatistics {
    pub(crate) documents: u64,
    /// The sum of the documents' lengths, in terms.
    pub(crate) total_length: u64,
    /// For each term of the query, the number of documents that have it.
    pub(crate) frequencies: Vec<u64>,
}

impl TermStatistics {
    /// Adds the statistics of other documents for the same query.
    pub(crate) fn add(&mut self, other: &Self) {
        self.documents = self.documents.saturating_add(other.documents);
        self.total_length = self.total_length.saturating_add(other.total_length);
        self.frequencies.resize(self.frequencies.len().max(other.frequencies.len()), 0);
        self.frequencies.iter_mut().zip(&other.frequencies).for_each(|(sum, more)| *sum = sum.saturating_add(*more));
    }
}

/// A query that is ready to score documents. A score is the sum of weight x impact over the terms that a document has.
pub(crate) struct WeightedQuery<'a> {
    /// The terms and their weights, by descending magnitude of weight. Scores are always summed in this order, which does
    /// not depend on how the rows are stored, and so they always have the same bits.
    pub(crate) terms: Vec<(&'a [u8], f32)>,
    /// For a text field. A sparse field's impacts are its values.
    pub(crate) bm25: Option<Bm25>,
}

impl TermQuery {
    pub(crate) fn text(text: &str, language: Language) -> Self {
        let mut occurrences = Ragged::default();
        Analyzer::new(language).query_terms(text, |term| occurrences.push(term.bytes()));
        let mut sorted: Vec<_> = occurrences.rows().collect();
        sorted.sort_unstable();
        let mut query = Self { terms: Ragged::default(), values: Vec::new(), scoring: Scoring::Bm25 };
        for equal in sorted.chunk_by(PartialEq::eq) {
            query.terms.push(equal[0].iter().copied());
            query.values.push(equal.len() as f32);
        }
        query
    }

    pub(crate) fn sparse(vector: &SparseVector, idf: bool) -> Self {
        let mut terms = Ragged::default();
        vector.indices.iter().for_each(|&index| terms.push(term_of(index)));
        let scoring = if idf { Scoring::DotProductWithIdf } else { Scoring::DotProduct };
        Self { terms, values: vector.values.clone(), scoring }
    }

    pub(super) fn terms(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        self.terms.rows()
    }

    /// Whether [`Self::weigh`] reads its statistics.
    pub(crate) fn needs_statistics(&self) -> bool {
        self.scoring != Scoring::DotProduct
    }

    /// Gives the terms their weights, from the statistics of the whole index for this query.
    pub(crate) fn weigh(&self, statistics: &TermStatistics) -> Result<WeightedQuery<'_>> {
        let TermStatistics { documents, total_length, ref frequencies } = *statistics;
        if self.needs_statistics() && frequencies.len() != self.values.len() {
            refuse!("the statistics are for {} terms, but the query has {}", frequencies.len(), self.values.len());
        }
        let factor = |number: usize| match self.scoring {
            Scoring::DotProduct => 1.0,
            Scoring::DotProductWithIdf => idf(frequencies[number], documents),
            Scoring::Bm25 => idf(frequencies[number], documents) * f64::from(K1 + 1.0),
        };
        let weights = self.values.iter().enumerate().map(|(number, &value)| (f64::from(value) * factor(number)) as f32);
        let mut terms: Vec<_> = self.terms().zip(weights).collect();
        terms.sort_by(|a, b| b.1.abs().total_cmp(&a.1.abs()));
        let bm25 = (self.scoring == Scoring::Bm25).then(|| Bm25::new(mean_length(total_length, documents)));
        Ok(WeightedQuery { terms, bm25 })
    }
}
