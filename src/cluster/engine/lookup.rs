//! A coordinator's reads other than vector scans: counts, statistics, and the match counts and attributes that a search
//! needs. Each asks every slice (a range of the index's segments on a shard node), and combines the answers.
//!
//! `State` is the index's record in etcd, which names one version. With `stale`, a slice may answer from a later one.

use std::collections::HashMap;
use std::sync::Arc;

use super::index::{ClusterEngine, lookup_request};
use super::routing_table::{MatchCounts, RoutingTable};
use crate::attributes::{Attributes, Filter, describe_schema};
use crate::cluster::metadata::records::State;
use crate::engine::Info;
use crate::error::{Code, Error, Result};
use crate::monitor::locked;
use crate::record::Ids;
use crate::rpc::shard;
use crate::store::Version;

/// How many filters' match counts a routing table caches. Any write invalidates them.
const MAX_CACHED_FILTERS: usize = 32;

impl ClusterEngine {
    /// Asks every slice how many rows of each IVF list match `filter`. Returns a [`Version`] that has the index's
    /// centroids and those counts, but no rows. That is enough to plan and route a filtered search.
    pub(super) async fn with_match_counts(
        &self,
        state: &State,
        table: &RoutingTable,
        filter: &Filter,
        stale: bool,
    ) -> Result<Arc<Version>> {
        let sequence = state.head.sequence;
        if let Some(cached) =
            locked(&table.match_counts).iter().find(|cached| cached.sequence == sequence && cached.filter == *filter)
        {
            return Ok(cached.version.clone());
        }
        // `with_census` is the protocol's name for the match counts.
        let request = shard::LookupRequest { filter: filter.to_string(), with_census: true, ..Default::default() };
        let mut by_list = vec![0; table.version.lists()];
        for answer in self.lookup_at(state, request, stale).await {
            let answer = answer?;
            for (&list, matches) in answer.lists.iter().zip(answer.matches) {
                by_list.get_mut(list as usize).into_iter().for_each(|sum| *sum += matches);
            }
        }
        let (version, mut cache) = (Arc::new(table.version.filtered_by_counts(by_list)), locked(&table.match_counts));
        cache.retain(|cached| cached.sequence >= sequence);
        cache.insert(0, MatchCounts { sequence, filter: filter.clone(), version: version.clone() });
        let capacity = Filter::count_cacheable(cache.iter().map(|cached| &cached.filter), MAX_CACHED_FILTERS);
        cache.truncate(capacity);
        Ok(version)
    }

    /// The attributes of hits that were found at `state`. A slice's failure is ignored if the other slices have all of
    /// `ids`.
    pub(super) async fn attributes_of(&self, state: &State, ids: &[u64], stale: bool) -> Result<Vec<Attributes>> {
        let request = shard::LookupRequest { with_attributes: true, ..lookup_request(ids) };
        let (answers, errors): (Vec<_>, Vec<_>) =
            self.lookup_at(state, request, stale).await.into_iter().partition(Result::is_ok);
        attributes_in(&answers.into_iter().flatten().collect::<Vec<_>>(), &ids.into()).map_err(|error| {
            let moved = || Error::Service { code: Code::Unavailable, message: format!("a hit has moved: {error}") };
            errors.into_iter().find_map(Result::err).unwrap_or_else(moved)
        })
    }

    pub(super) async fn count_matches(&self, filter: Option<&Filter>) -> Result<u64> {
        let request =
            shard::LookupRequest { filter: filter.map(Filter::to_string).unwrap_or_default(), ..Default::default() };
        Ok(self.lookup(request).await?.1.iter().map(|answer| answer.rows).sum())
    }

    pub(super) async fn describe(&self) -> Result<Info> {
        let (state, answers) = self.lookup(lookup_request(&[])).await?;
        let table = self.routing_table(&state.current.generation).await?;
        let sum = |field: fn(&shard::LookupResponse) -> u64| answers.iter().map(field).sum();
        let schema = answers.first().and_then(|answer| serde_json::from_str(&answer.schema).ok());
        let info = Info::of(&table.version, &self.cluster.workers, (&self.observations, state.recall_correction()));
        // The snapshot, and the log bytes that have not been merged into it.
        let bytes = info.bytes + state.head.bytes - state.current.generation.merged.bytes;
        Ok(Info {
            count: sum(|answer| answer.rows),
            delta: sum(|answer| answer.delta),
            tombstones: sum(|answer| answer.tombstones),
            bytes,
            attributes: schema.map(|schema| describe_schema(&schema)).unwrap_or_default(),
            ..info
        })
    }
}

/// The attributes of `ids`, from the answers to a lookup of them.
pub(super) fn attributes_in(answers: &[shard::LookupResponse], ids: &Ids) -> Result<Vec<Attributes>> {
    let found: HashMap<_, _> = answers.iter().flat_map(|answer| answer.found.iter().zip(&answer.attributes)).collect();
    let of_row = |at: usize| {
        let text = found.get(&(at as u32)).ok_or_else(|| ids.get(at).absent())?;
        Attributes::from_payload(text).map_err(|fault| Error::Internal(format!("a shard returned a row that {fault}")))
    };
    (0..ids.len()).map(of_row).collect()
}
