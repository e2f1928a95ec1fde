//! The PQ-filter actor, the second stage of a search: it estimates distances from the product-quantized codes of the
//! probed lists, and sends the verifier a bounded number of candidates for each query.

use std::sync::Arc;

use super::stage::InFlight;
use super::verifier::Verify;
use crate::gpu::Gpu;
use crate::ragged::Ragged;
use crate::runtime::{Actor, ActorHandle};
use crate::search::{Batch, Hit, Probe, Stage};

pub(super) struct PqFilter {
    pub(super) verifier: Arc<ActorHandle<Verify>>,
}

/// A batch, and the probes of each of its queries.
pub(super) struct Prune(pub(super) InFlight<Ragged<Hit>>, pub(super) Ragged<Probe>);

impl Actor for PqFilter {
    type Message = Prune;

    async fn handle(&mut self, Prune(flight, probes): Prune) {
        let verifier = self.verifier.clone();
        let forward = move |flight, (probes, candidates)| verifier.send(Verify::Candidates(flight, probes, candidates));
        flight.on_gpu_or_cpu(Stage::PqFilter, probes, Gpu::pq_filter, Batch::pq_filter, forward);
    }
}
