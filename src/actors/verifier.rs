//! The verifier actor, the last stage of a search: it computes exact distances from the stored vectors, and answers
//! with each query's k nearest.

use super::stage::InFlight;
use crate::ragged::Ragged;
use crate::runtime::Actor;
use crate::search::{Hit, Probe, Stage};
use crate::store::RowAddress;

pub(super) struct Verifier;

/// A batch, and which vectors to measure for each of its queries.
pub(super) enum Verify {
    /// The probes, and the candidates that the PQ filter kept of them.
    Candidates(InFlight<Ragged<Hit>>, Ragged<Probe>, Ragged<RowAddress>),
    /// Flat search: every vector of the probed lists, or of all lists if there are no probes.
    Lists(InFlight<Ragged<Hit>>, Option<Ragged<Probe>>),
}

impl Actor for Verifier {
    type Message = Verify;

    async fn handle(&mut self, message: Verify) {
        let answer = |flight: InFlight<_>, hits| flight.answer(Ok(hits));
        match message {
            Verify::Candidates(flight, probes, candidates) => {
                flight.on_cpu(Stage::Verify, move |batch| batch.verify(&probes, &candidates), answer)
            }
            Verify::Lists(flight, probes) => {
                flight.on_cpu(Stage::Verify, move |batch| batch.scan(probes.as_ref()), answer)
            }
        }
    }
}
