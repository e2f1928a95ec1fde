//! What a coordinator asks the slices about filters and attributes.

use std::collections::HashMap;
use std::sync::Arc;

use super::generation::Chart;
use super::records::State;
use super::remote::Remote;
use crate::attributes::{Attributes, Filter};
use crate::error::{Code, Error, Result};
use crate::monitor::locked;
use crate::rpc::shard;
use crate::store::Version;

/// The filters whose spread over the lists a coordinator remembers, for as long as there is no write.
const MOST_KEPT: usize = 32;

/// A chart's version, narrowed by a filter as of so many writes.
pub(super) struct Narrowed(u64, Filter, Arc<Version>);

impl Remote {
    /// The version to plan and route a filtered search on. Every slice says how many matches each list has.
    pub(super) async fn narrowed(
        &self,
        state: &State,
        chart: &Chart,
        filter: &Filter,
        stale: bool,
    ) -> Result<Arc<Version>> {
        let sequence = state.head.sequence;
        if let Some(known) = locked(&chart.narrowed).iter().find(|known| known.0 == sequence && known.1 == *filter) {
            return Ok(known.2.clone());
        }
        let request = shard::LookupRequest { filter: filter.to_string(), with_census: true, ..Default::default() };
        let mut by_list = vec![0; chart.version.lists()];
        for answer in self.ask_all(state, request, stale).await {
            let answer = answer?;
            for (&list, matches) in answer.lists.iter().zip(answer.matches) {
                by_list.get_mut(list as usize).into_iter().for_each(|sum| *sum += matches);
            }
        }
        let (version, mut kept) = (Arc::new(chart.version.narrowed_to(by_list)), locked(&chart.narrowed));
        kept.retain(|known| known.0 >= sequence);
        kept.insert(0, Narrowed(sequence, filter.clone(), version.clone()));
        let room = Filter::fitting(kept.iter().map(|known| &known.1), MOST_KEPT);
        kept.truncate(room);
        Ok(version)
    }

    /// The attributes of hits that were found at `state`. Slices that have none of them need not answer.
    pub(super) async fn attributes_of(&self, state: &State, ids: &[u64], stale: bool) -> Result<Vec<Attributes>> {
        let request = shard::LookupRequest { ids: ids.to_vec(), with_attributes: true, ..Default::default() };
        let (answers, errors): (Vec<_>, Vec<_>) =
            self.ask_all(state, request, stale).await.into_iter().partition(Result::is_ok);
        attributes_in(&answers.into_iter().flatten().collect::<Vec<_>>(), ids).map_err(|error| {
            let moved = || Error::Service { code: Code::Unavailable, message: format!("a hit has moved: {error}") };
            errors.into_iter().find_map(Result::err).unwrap_or_else(moved)
        })
    }

    pub(crate) async fn count(&self, filter: &Filter) -> Result<u64> {
        let request = shard::LookupRequest { filter: filter.to_string(), ..Default::default() };
        Ok(self.lookup(request).await?.1.iter().map(|answer| answer.rows).sum())
    }
}

/// The attributes of `ids`, from the answers to a lookup of them.
pub(super) fn attributes_in(answers: &[shard::LookupResponse], ids: &[u64]) -> Result<Vec<Attributes>> {
    let found: HashMap<_, _> = answers.iter().flat_map(|answer| answer.found.iter().zip(&answer.attributes)).collect();
    ids.iter().zip(0..).map(|(&id, at)| found.get(&at).ok_or(Error::Absent(id))?.parse()).collect()
}
