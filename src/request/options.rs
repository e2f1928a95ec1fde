//! The options of a search. Each is declared once, here.
//!
//! A field of [`SearchOptions`] is at the same time a key of the HTTP body, a property in the OpenAPI document, a flag
//! of `insitu search`, and a key that the Python module passes. Its doc comment is the help text of all of them.

use serde::{Deserialize, Deserializer, Serialize};

use super::json;
use crate::attributes::Filter;
use crate::error::{Result, refuse};
#[cfg(feature = "cli")]
use crate::named::one_of;
use crate::search::{Mode, SearchParams};
use crate::vectors::MAX_K;

#[cfg(feature = "cli")]
const OVERRIDES: &str = "Overriding the recall target";

/// How to search. Most callers set only [`SearchOptions::recall`], if anything.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[cfg_attr(feature = "server", derive(utoipa::ToSchema))]
#[cfg_attr(feature = "cli", derive(clap::Args), command(about = None, long_about = None))]
#[must_use]
pub struct SearchOptions {
    /// The share of the true neighbors to find; 1 is exact search [default: 0.95]
    #[cfg_attr(feature = "cli", arg(long, value_name = "R", value_parser = Self::parse_recall))]
    pub(crate) recall: Option<f64>,
    /// Search this dense field instead of the main vector
    #[cfg_attr(feature = "cli", arg(long, value_name = "NAME"))]
    pub(crate) field: Option<String>,
    /// Skip this many of each query's nearest hits, and return the k after them
    #[cfg_attr(feature = "cli", arg(long, value_name = "N", default_value_t = 0))]
    pub(crate) offset: usize,
    /// Return only hits at this distance or less (squared, under l2)
    #[cfg_attr(feature = "cli", arg(long, value_name = "D", allow_negative_numbers = true))]
    pub(crate) radius: Option<f32>,
    /// Search only among the vectors that match this
    #[serde(with = "json::filter")]
    #[cfg_attr(feature = "server", schema(value_type = Option<Object>))]
    // The command has its own flag for this, which can also name a file.
    #[cfg_attr(feature = "cli", arg(skip))]
    pub(crate) filter: Option<Filter>,
    /// Return each hit's attributes too
    #[cfg_attr(feature = "cli", arg(long))]
    pub(crate) with_attributes: bool,
    /// Report each query's lists probed, entries scanned and rows verified, and why it stopped
    #[cfg_attr(feature = "cli", arg(long))]
    pub(crate) explain: bool,
    /// In a cluster, answer even if some lists have no live replica
    #[cfg_attr(feature = "cli", arg(long))]
    pub(crate) allow_partial: bool,
    /// In a cluster, answer from the last known version, as while etcd is down
    #[cfg_attr(feature = "cli", arg(long))]
    pub(crate) allow_stale: bool,
    /// How probed lists are scanned [default: auto]
    #[serde(deserialize_with = "deserialize_mode")]
    #[cfg_attr(feature = "cli", arg(long, value_parser = one_of::<Mode>(Mode::NAMES), help_heading = OVERRIDES))]
    pub(crate) mode: Option<Mode>,
    /// Lists to probe; more than there are means all
    #[cfg_attr(feature = "cli", arg(long, value_name = "P", value_parser = positive(), help_heading = OVERRIDES))]
    pub(crate) probes: Option<usize>,
    /// Candidates that the PQ filter passes on for exact ranking
    #[cfg_attr(feature = "cli", arg(long, value_name = "N", value_parser = positive(), help_heading = OVERRIDES))]
    pub(crate) rerank: Option<usize>,
}

impl SearchOptions {
    /// The share of the true neighbors to find, on average over queries. The default is 0.95, and 1
    /// is exact search. Each query probes and verifies until it is predicted to have found that share.
    pub fn recall(self, recall: f64) -> Self {
        Self { recall: Some(recall), ..self }
    }

    /// Skips each query's nearest `hits`, and returns the k after them, as for the next page of results. It searches for
    /// `hits` + k neighbors, which must be within the limit on k. Pages of an approximate search can overlap.
    pub fn offset(self, hits: usize) -> Self {
        Self { offset: hits, ..self }
    }

    /// Searches the dense field `name` instead of the main vector. Records that lack the field are never hits.
    pub fn field(self, name: impl Into<String>) -> Self {
        Self { field: Some(name.into()), ..self }
    }

    /// Overrides the mode.
    pub fn mode(self, mode: Mode) -> Self {
        Self { mode: Some(mode), ..self }
    }

    /// Overrides the number of lists probed. More are probed if these hold fewer than k vectors.
    pub fn probes(self, probes: usize) -> Self {
        Self { probes: Some(probes), ..self }
    }

    /// Overrides the number of candidates that the PQ filter passes on for exact ranking. It is at least k.
    pub fn rerank(self, candidates: usize) -> Self {
        Self { rerank: Some(candidates), ..self }
    }

    /// Returns only hits at this distance or less, at most k of them. A large k costs little here:
    /// the search widens only for queries that have many hits.
    pub fn radius(self, distance: f32) -> Self {
        Self { radius: Some(distance), ..self }
    }

    /// Searches only among the vectors that match. The recall target and the number of hits hold among those.
    ///
    /// ```
    /// use insitu::{Attributes, BuildOptions, Index, SearchOptions, Source, Vectors};
    ///
    /// # let folder = tempfile::tempdir()?;
    /// let years = [2019, 2021, 2024].map(|year| Attributes::default().with("year", year));
    /// let source = Source::from(Vectors::new(&[1u8, 5, 9], 1)?).attributes(&years);
    /// let index = Index::build(folder.path().join("docs"), source, &BuildOptions::default())?;
    ///
    /// let recent = SearchOptions::default().filter(r#"{"year": {"$gte": 2020}}"#.parse()?);
    /// assert_eq!(index.search(&Vectors::new(&[0u8], 1)?, 10, &recent)?.ids(0), [1, 2]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn filter(self, filter: Filter) -> Self {
        Self { filter: Some(filter), ..self }
    }

    /// Whether to return each hit's [attributes](crate::Neighbors::attributes).
    pub fn with_attributes(self, with_attributes: bool) -> Self {
        Self { with_attributes, ..self }
    }

    /// Whether to [report](crate::Neighbors::explanations) the work done for each query, and why its search ended.
    pub fn explain(self, explain: bool) -> Self {
        Self { explain, ..self }
    }

    /// In a cluster, answers even if some lists have no live replica. [`Neighbors::coverage`](crate::Neighbors::coverage) then says so.
    pub fn allow_partial(self, allow_partial: bool) -> Self {
        Self { allow_partial, ..self }
    }

    /// In a cluster, answers from the last version that the coordinator knows, without asking etcd for the latest.
    pub fn allow_stale(self, allow_stale: bool) -> Self {
        Self { allow_stale, ..self }
    }

    /// The options that the planner reads, with their defaults filled in.
    pub(crate) fn params(&self) -> SearchParams {
        let (probes, rerank, default) = (self.probes, self.rerank, SearchParams::default());
        SearchParams {
            recall: self.recall.unwrap_or(default.recall),
            mode: self.mode.unwrap_or(default.mode),
            probes,
            rerank,
            ..default
        }
    }

    /// How many neighbors of each query the engine must find in order to return `k`. Fails if an option is out of range.
    pub(crate) fn depth(&self, k: usize) -> Result<usize> {
        self.params().check(k)?;
        if self.radius.is_some_and(f32::is_nan) {
            refuse!("the radius is NaN; it must be a distance");
        }
        // With a radius, the largest k stands for "as many as there are", so it gives way to the offset.
        let k = if self.radius.is_some() && k == MAX_K { MAX_K.saturating_sub(self.offset).max(1) } else { k };
        if self.offset > MAX_K - k {
            refuse!("k is {k} and offset is {}; together they must be at most the limit of {MAX_K}", self.offset);
        }
        Ok(k + self.offset)
    }

    /// Parses a recall target on the command line.
    #[cfg(feature = "cli")]
    pub(crate) fn parse_recall(text: &str) -> Result<f64, &'static str> {
        text.parse().ok().filter(|&recall| recall > 0.0 && recall <= 1.0).ok_or("use a number above 0 and at most 1")
    }
}

/// Goes through `FromStr`, so that a wrong name gets the same message in every front end.
fn deserialize_mode<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Mode>, D::Error> {
    Option::<String>::deserialize(from)?.map(|name| name.parse().map_err(serde::de::Error::custom)).transpose()
}

#[cfg(feature = "cli")]
fn positive() -> clap::builder::RangedU64ValueParser<usize> {
    clap::builder::RangedU64ValueParser::new().range(1..)
}
