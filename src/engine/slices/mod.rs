//! Reads of one version of an index, whose rows are in this process or are spread over the slices of a cluster.
//!
//! A [`Read`] is a request that each slice answers from its own rows. A local index is a single slice, so the code that
//! merges the answers is the same for both, and a cluster gives the results that one node does.

mod dense;
mod fetch;
mod list;
mod local;
mod terms;

use async_trait::async_trait;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use self::dense::SearchDense;
use self::fetch::Fetch;
pub(crate) use self::fetch::{Locate, Parts, VectorParts};
pub(super) use self::list::{CountValues, ListRows, Position};
pub(crate) use self::local::{LocalSlice, Read};
pub(super) use self::terms::Terms;
use self::terms::{CountTerms, RankTerms};
use crate::attributes::Filter;
use crate::error::{Error, Result, quoted, refuse};
use crate::quantize::Space;
use crate::record::{Id, IdType, Record, RecordSchema};
use crate::request::{Neighbors, Query};
use crate::runtime::offload;
pub(super) use crate::store::RowRef;
use crate::store::TermStatistics;

/// The slices of one version of an index in a cluster.
#[async_trait]
pub(crate) trait RemoteSlices: Send + Sync {
    /// Each slice's encoded answer to the encoded [`Read`] of this `name`.
    async fn read(&self, name: &str, request: Vec<u8>) -> Result<Vec<Vec<u8>>>;
    /// A search of the main vectors, which the coordinator routes.
    async fn search(&self, query: &Query<'_>) -> Result<Neighbors>;
    /// The least share of the index that any call so far could read. It is 1 unless partial answers are allowed.
    fn coverage(&self) -> f64;
}

pub(crate) enum Slices<'a> {
    Local(LocalSlice<'a>),
    Remote { slices: &'a dyn RemoteSlices, space: Space, schema: &'a RecordSchema },
}

fn encode(value: &impl Serialize) -> Vec<u8> {
    rmp_serde::to_vec_named(value).expect("plain data always encodes")
}

fn decode<T: for<'de> Deserialize<'de>>(bytes: &[u8]) -> Result<T> {
    rmp_serde::from_slice(bytes)
        .map_err(|error| Error::Invalid(format!("a message between nodes is malformed: {error}")))
}

/// A shard node's encoded answer to the encoded [`Read`] of this `name`.
pub(crate) fn answer(name: &str, request: &[u8], slice: &LocalSlice) -> Result<Vec<u8>> {
    fn run<R: Read + DeserializeOwned>(request: &[u8], slice: &LocalSlice) -> Result<Vec<u8>> {
        Ok(encode(&decode::<R>(request)?.run(slice)?))
    }
    match name {
        Locate::NAME => run::<Locate>(request, slice),
        Fetch::NAME => run::<Fetch>(request, slice),
        SearchDense::NAME => run::<SearchDense>(request, slice),
        CountTerms::NAME => run::<CountTerms>(request, slice),
        RankTerms::NAME => run::<RankTerms>(request, slice),
        ListRows::NAME => run::<ListRows>(request, slice),
        CountValues::NAME => run::<CountValues>(request, slice),
        _ => refuse!("it does not know the read {}; upgrade it", quoted(name)),
    }
}

impl Slices<'_> {
    pub(crate) fn space(&self) -> Space {
        match self {
            Self::Local(slice) => slice.version.space(),
            Self::Remote { space, .. } => *space,
        }
    }

    pub(crate) fn schema(&self) -> &RecordSchema {
        match self {
            Self::Local(slice) => slice.version.record_schema(),
            Self::Remote { schema, .. } => schema,
        }
    }

    pub(crate) fn coverage(&self) -> f64 {
        if let Self::Remote { slices, .. } = self { slices.coverage() } else { 1.0 }
    }

    /// Each slice's answer.
    pub(crate) async fn read<R: Read>(&self, read: R) -> Result<Vec<R::Answer>> {
        match self {
            Self::Local(slice) => Ok(vec![read.run(slice)?]),
            Self::Remote { slices, .. } => {
                let answers = slices.read(R::NAME, encode(&read)).await?;
                let bytes = answers.iter().map(Vec::len).sum();
                offload(bytes, move || answers.iter().map(|answer| decode(answer)).collect()).await
            }
        }
    }

    /// Runs `work`, which processes about so many `bytes`, on a thread that may compute for long.
    pub(super) async fn compute<T: Send + 'static>(
        &self,
        bytes: usize,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T> {
        if let Self::Local(_) = self { Ok(work()) } else { offload(bytes, || Ok(work())).await }
    }

    /// The hits of a dense `query` with their internal ids, among all records or only those with the internal ids `among`.
    pub(crate) async fn search(&self, query: &Query<'_>, among: Option<&[u64]>) -> Result<Neighbors> {
        let slices = match self {
            Self::Local(slice) => return slice.clone().search(query, among).await,
            Self::Remote { slices, .. } => slices,
        };
        query.check(self.schema().space_of(query.options.field.as_deref(), self.space())?)?;
        if query.options.field.is_none() && among.is_none() {
            return slices.search(query).await;
        }
        let answers = self.read(SearchDense::new(query, among)?).await?;
        Ok(Neighbors { coverage: self.coverage(), ..SearchDense::merge(query, answers)? })
    }

    /// The `k` best rows for `terms` in a text or sparse field, with their scores, by descending score and then by id.
    pub(super) async fn rank_terms(
        &self,
        terms: Terms,
        k: usize,
        filter: Option<Filter>,
        among: Option<Vec<u64>>,
    ) -> Result<Vec<(RowRef, f32)>> {
        let mut statistics = None;
        // A single slice has the whole index's statistics itself.
        if matches!(self, Self::Remote { .. }) && terms.query(self.schema())?.needs_statistics() {
            let sum = statistics.insert(TermStatistics::default());
            self.read(CountTerms(terms.clone())).await?.iter().for_each(|part| sum.add(part));
        }
        let mut best = self.read(RankTerms { terms, statistics, k, filter, among }).await?.concat();
        best.sort_by(|a, b| b.1.total_cmp(&a.1).then(a.0.id.cmp(&b.0.id)));
        best.dedup_by_key(|hit| hit.0.id);
        best.truncate(k);
        Ok(best)
    }

    /// The record of each of `rows`. One is missing only if partial or stale answers are allowed.
    pub(crate) async fn fetch(&self, rows: Vec<RowRef>, parts: Parts) -> Result<Vec<Option<Record>>> {
        let needs_only_ids = !parts.attributes && parts.vectors == VectorParts::None;
        if rows.is_empty() || (needs_only_ids && self.schema().id_type == IdType::Int) {
            return Ok(rows.iter().map(|row| Some(Record::new(Id::Int(row.id)))).collect());
        }
        let mut records = vec![None; rows.len()];
        for (at, record) in self.read(Fetch { rows, parts }).await?.into_iter().flatten() {
            if let Some(slot) = records.get_mut(at) {
                *slot = Some(record);
            }
        }
        Ok(records)
    }
}
