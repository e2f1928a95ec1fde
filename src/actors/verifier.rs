//! The last stage: exact distances, from the vectors where they lie.

use std::sync::Arc;

use super::ticket::{Stages, Ticket, stage_actor};
use crate::ragged::Ragged;
use crate::search::{Probe, Stage};
use crate::store::Place;

/// A batch, and what to measure for each of its queries.
pub(super) enum Verify {
    /// The probes, and what the PQ filter left of them.
    Candidates(Ticket, Ragged<Probe>, Ragged<Place>),
    /// Every vector of the probed lists, or without probes of all lists.
    Lists(Ticket, Option<Ragged<Probe>>),
}

stage_actor!(
    /// Answers the batch.
    Verifier, Verify, verify
);

fn verify(stages: &Arc<Stages>, message: Verify) {
    let answer = |_: &Stages, ticket: Ticket, hits| ticket.answer(Ok(hits));
    match message {
        Verify::Candidates(ticket, probes, found) => {
            stages.run(Stage::Verify, ticket, move |batch| batch.verify(&probes, &found), answer)
        }
        Verify::Lists(ticket, probes) => {
            stages.run(Stage::Verify, ticket, move |batch| batch.scan(probes.as_ref()), answer)
        }
    }
}
