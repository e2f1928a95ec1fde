//! A shard node's `Lookup` and `Scan` requests, each on one version of one slice (a range of an index's segments). A
//! lookup is executed here. A scan is validated and decoded into a batch for the search pipeline.

use std::sync::Arc;

use crate::actors::matching_ids;
use crate::error::{Result, refuse};
use crate::quantize::ListId;
use crate::ragged::Ragged;
use crate::request::{MAX_HITS, check_ids, check_queries};
use crate::rpc::shard;
use crate::search::{Batch, Bounds, Plan, Probe, Round, SearchParams};
use crate::store::Version;
use crate::{Attributes, Vectors};

/// Restricts `version` to the rows that match `filter`, a predicate in JSON. An empty string means all rows.
fn with_predicate(version: Arc<Version>, filter: &str) -> Result<Arc<Version>> {
    if filter.is_empty() { Ok(version) } else { version.filtered(&filter.parse()?).map(Arc::new) }
}

/// Finds the requested ids in `version`, and adds the counts and other fields that `request` asks for.
pub(super) fn look_up(version: Arc<Version>, request: &shard::LookupRequest) -> Result<shard::LookupResponse> {
    check_ids(&(&request.ids).into(), if request.with_vectors { version.space().row_bytes() } else { 0 })?;
    let version = with_predicate(version, &request.filter)?;
    let (found, addresses): (_, Vec<_>) =
        request.ids.iter().zip(0u32..).filter_map(|(&id, at)| Some((at, version.ids.find(id)?))).unzip();
    let addresses_if = |wanted: bool| addresses.iter().copied().filter(move |_| wanted);
    // `with_census` asks for the number of matching rows in each IVF list.
    let by_list = version
        .match_set
        .iter()
        .filter(|_| request.with_census)
        .flat_map(|match_set| &match_set.counts(&version.vectors).by_list);
    let (lists, matches) = (0u32..).zip(by_list.copied()).filter(|list| list.1 > 0).unzip();
    // A request with neither ids nor a predicate asks for the schema.
    let schema = (request.ids.is_empty() && request.filter.is_empty())
        .then(|| serde_json::to_string(version.attributes.schema()));
    Ok(shard::LookupResponse {
        found,
        vectors: version.vectors.gather(addresses_if(request.with_vectors)).0.into_bytes(),
        attributes: Attributes::to_wire(&version.attributes.gather(addresses_if(request.with_attributes))?),
        rows: version.matching_rows(),
        delta: version.backlog.added,
        tombstones: version.backlog.dead,
        lists,
        matches,
        matching_ids: if request.with_matching_ids { matching_ids(&version)? } else { Vec::new() },
        schema: schema.and_then(Result::ok).unwrap_or_default(),
    })
}

/// Validates a scan request, and makes the batch that runs it. The coordinator has already planned and routed the
/// queries, so the batch is one round, or has none for an exact search.
pub(crate) fn decode_batch(version: Arc<Version>, request: shard::ScanRequest) -> Result<Batch> {
    let version = with_predicate(version, &request.filter)?;
    let (queries, k, exact) = (Vectors::from_wire(request.queries)?, request.k as usize, request.probes.is_empty());
    SearchParams::default().check(k).and_then(|()| check_queries(version.space(), &queries))?;
    let count: usize = request.probes.iter().map(|&count| count as usize).sum();
    let bounds: Vec<Bounds> = match request.bounds.as_chunks::<4>() {
        // A coordinator of an earlier release sends none.
        ([], []) => vec![Bounds::default(); queries.len()],
        (whole, _) => bytemuck::cast_slice(whole).to_vec(),
    };
    let is_valid = (request.lists.len(), request.scores.len()) == (count, count)
        && if exact { request.keep.is_none() } else { request.probes.len() == queries.len() }
        && request.lists.iter().all(|&list| (list as usize) < version.lists())
        && queries.len() * k <= MAX_HITS
        && request.rerank > 0
        && bounds.len() == queries.len()
        && bounds.iter().all(Bounds::is_valid)
        && request.deviations.is_none_or(|deviations| (0.0..100.0).contains(&deviations));
    if !is_valid {
        refuse!("the probes do not fit the queries or the index");
    }
    let (mut all, mut probes) = (
        request.lists.iter().zip(&request.scores).map(|(&list, &score)| Probe { list: ListId(list), score }),
        Ragged::default(),
    );
    request.probes.iter().for_each(|&count| probes.push(all.by_ref().take(count as usize)));
    // A shard does no routing, so `min_share`, `groups`, `budget_factor` and `stopping` are placeholders.
    let plan = Plan {
        k,
        probes: if exact { version.lists() } else { count / queries.len() },
        entry_budget: if exact { u64::MAX } else { 0 },
        min_share: 1.0,
        groups: 1,
        keep: request.keep.map(|keep| (keep as usize).max(1)),
        rerank: request.rerank as usize,
        cost: request.cost,
        budget_factor: None,
        stopping: None,
        deviations: request.deviations,
    };
    Ok(Batch { round: (!exact).then_some(Round { probes, bounds }), ..Batch::new(version, queries, plan) })
}
