//! The second stage: prunes the probed lists by their codes.

use std::sync::Arc;

use super::ticket::{Stages, Ticket, stage_actor};
use super::verifier::Verify;
use crate::gpu::Gpu;
use crate::ragged::Ragged;
use crate::search::{Batch, Probe, Stage};

/// A batch and each of its queries' probes.
pub(super) struct Filter(pub(super) Ticket, pub(super) Ragged<Probe>);

stage_actor!(
    /// Sends the verifier a bounded number of candidates for each query.
    PqFilter, Filter, filter
);

fn filter(stages: &Arc<Stages>, Filter(ticket, probes): Filter) {
    stages.offer(Stage::Filter, (ticket, probes), Gpu::filter, Batch::filter, |stages, ticket, probes, candidates| {
        stages.verifier.send(Verify::Candidates(ticket, probes, candidates));
    });
}
