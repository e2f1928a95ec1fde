//! The first stage: picks each query's lists.

use std::sync::Arc;

use super::pq_filter::Filter;
use super::ticket::{Stages, Ticket, stage_actor};
use super::verifier::Verify;
use crate::search::Stage;

/// A batch that has just been admitted.
pub(super) struct Route(pub(super) Ticket);

stage_actor!(
    /// Sends probes on to the PQ filter, or for Flat straight to the verifier.
    Router, Route, route
);

fn route(stages: &Arc<Stages>, Route(ticket): Route) {
    stages.offer(
        Stage::Route,
        (ticket, ()),
        |gpu, batch, ()| Ok(gpu.route(batch)?.map(Some)),
        |batch, ()| batch.route(),
        |stages, ticket, (), probes| match probes {
            Some(probes) if ticket.batch.plan.keep.is_some() => stages.pq_filter.send(Filter(ticket, probes)),
            probes => stages.verifier.send(Verify::Lists(ticket, probes)),
        },
    );
}
