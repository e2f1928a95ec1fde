//! The router actor, the first stage of a search: it picks the IVF lists that each query probes.

use super::stage::InFlight;
use crate::ragged::Ragged;
use crate::runtime::Actor;
use crate::search::{Probe, Stage};

/// Answers with each query's probes, or with `None` for an exact search, which scans every list.
pub(super) struct Router;

/// A batch to route.
pub(super) struct Route {
    pub(super) flight: InFlight<Option<Ragged<Probe>>>,
    /// False for a batch that the CPU routes in less time than the GPU takes to start.
    pub(super) may_use_gpu: bool,
}

impl Actor for Router {
    type Message = Route;

    async fn handle(&mut self, Route { flight, may_use_gpu }: Route) {
        flight.on_gpu_or_cpu(
            Stage::Route,
            may_use_gpu,
            |gpu, batch, &may_use_gpu| {
                Ok(if may_use_gpu || gpu.is_required() { gpu.route(batch)?.map(Some) } else { None })
            },
            |batch, _| batch.route(),
            |flight, (_, probes)| flight.answer(Ok(probes)),
        );
    }
}
