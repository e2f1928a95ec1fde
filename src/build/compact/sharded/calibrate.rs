//! Calibrates the result of a sharded compaction. The driver has the model and the size of each list, but no rows. The
//! shards that will serve the new segments search them, first for each query's exact nearest rows, and then for the codes
//! that rank best in the lists that it probes.

use std::sync::Arc;

use bytemuck::Pod;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::driver::Driver;
use super::parts::{Joined, manifest_of, select};
use super::sample::Queries;
use super::step::{Field, Input, Step, Worker};
use crate::build::calibrate::{
    BestOfParts, ByQuery, Calibrator, CodeScan, MIN_CALIBRATION_QUERIES, Scans, Setup, pack_lists, unpack_lists,
};
use crate::build::compact::recalibrate::calibration_memory;
use crate::error::Result;
use crate::ragged::Ragged;
use crate::store::{Calibration, Manifest, Snapshot};
use crate::vectors::{Dtype, Vectors};

impl Driver<'_> {
    /// Calibrates `snapshot`, which is `field` of `next` without segments: on the user's queries if it has any, and
    /// otherwise on the rows `drawn`.
    pub(super) fn calibrate(
        &self,
        field: &Field,
        snapshot: &Snapshot,
        next: &Joined,
        drawn: &Queries,
    ) -> Result<Calibration> {
        let manifest = &snapshot.manifest;
        let memory = calibration_memory(&manifest.training);
        let mut setup = Setup { held_out: manifest.queries.is_none(), recent: 0, memory, monitor: self.to.monitor };
        let queries = match self.tuning_queries(snapshot)? {
            Some(queries) => queries,
            None => {
                let Queries { held_out, recent } = drawn;
                let mut vectors = held_out.vectors.to_vec();
                // Queries tend to resemble the newest data, which can be harder to search than the average row.
                if recent.ids.len().min(held_out.ids.len()) >= MIN_CALIBRATION_QUERIES {
                    vectors.extend_from_slice(&recent.vectors);
                    setup.recent = recent.ids.len();
                }
                Vectors::from_bytes(vectors, manifest.space.dtype, manifest.space.dim)?
            }
        };
        if queries.len() < MIN_CALIBRATION_QUERIES || snapshot.rows < 2 {
            return Ok(Calibration::default());
        }

        let place = |(segments, nodes): (std::ops::Range<u32>, _)| {
            (select(&next.manifest, segments.map(|at| at as usize)), nodes)
        };
        let slices: Vec<_> = self.shards.place(&next.metadata(&None)?).into_iter().map(place).collect();
        let vectors = queries.bytes().to_vec().into();
        let search = Search { field: field.clone(), vectors, dtype: queries.dtype(), held_out: setup.held_out };
        let nearest = self.best_of(&slices, field, FindNearest(search.clone()), BestOfParts::neighbors())?;
        let calibrator = Calibrator::new(snapshot, &queries, Some(&nearest), setup)?;
        let Some(scan) = calibrator.code_scan() else { return calibrator.finish(None) };
        let step = RankCodes { search, probes: pack_lists(&calibrator.scans().route(scan)?), scan };
        calibrator.finish(Some((scan, self.best_of(&slices, field, step, BestOfParts::entries(scan))?)))
    }

    fn tuning_queries(&self, snapshot: &Snapshot) -> Result<Option<Vectors<'static>>> {
        let Manifest { space, generation, max_entries, ref model, ref queries, .. } = snapshot.manifest;
        let Some(file) = queries else { return Ok(None) };
        self.fetch(file)?;
        let manifest =
            Manifest { queries: queries.clone(), ..Manifest::new(space, generation, max_entries, model.clone()) };
        Ok(Snapshot::open(self.to.directory, manifest, &[snapshot])?.queries()?.map(Vectors::into_owned))
    }

    /// Runs `step` on each of `slices`, which are manifests with their nodes, and merges the lists that they find.
    fn best_of<T: Pod>(
        &self,
        slices: &[(Box<Manifest>, Vec<String>)],
        field: &Field,
        step: impl Step<Answer = ByQuery> + Clone,
        mut best: BestOfParts<T>,
    ) -> Result<Ragged<T>> {
        let input = |(manifest, nodes)| (Input::Files { manifest, nodes, is_reused: true }, step.clone());
        let mut first_segment = 0;
        for (lists, (manifest, _)) in self.run(slices.iter().cloned().map(input))?.into_iter().zip(slices) {
            best.add(first_segment, lists);
            first_segment += manifest_of(manifest, field)?.segments.len() as u32;
        }
        Ok(best.finish())
    }
}

/// The calibration queries, and the vectors that they are for.
#[derive(Clone, Serialize, Deserialize)]
struct Search {
    field: Field,
    vectors: ByteBuf,
    dtype: Dtype,
    /// Whether the queries are rows of the index.
    held_out: bool,
}

impl Search {
    fn run<T: Pod>(&self, worker: &Worker, scan: impl FnOnce(Scans) -> Result<Ragged<T>>) -> Result<ByQuery> {
        let mut snapshot = Snapshot::clone(&worker.vectors(&self.field)?.snapshot);
        if snapshot.rows == 0 {
            return Ok(ByQuery::new());
        }
        // The earlier calibration must not affect the scan.
        snapshot.manifest.calibration = Calibration::default();
        let queries = &Vectors::from_bytes(&self.vectors[..], self.dtype, snapshot.manifest.space.dim)?;
        let memory = calibration_memory(&snapshot.manifest.training);
        let setup = Setup { held_out: self.held_out, recent: 0, memory, monitor: worker.to.monitor };
        Ok(pack_lists(&scan(Scans { version: Arc::new(snapshot.into()), queries, setup })?))
    }
}

/// Finds each query's exact nearest rows.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct FindNearest(Search);

impl Step for FindNearest {
    const NAME: &'static str = "find nearest";
    type Answer = ByQuery;

    fn run(self, worker: &mut Worker) -> Result<ByQuery> {
        self.0.run(worker, |scans| scans.nearest(f32::INFINITY))
    }
}

/// Finds each query's best codes among the lists that it probes.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct RankCodes {
    search: Search,
    probes: ByQuery,
    scan: CodeScan,
}

impl Step for RankCodes {
    const NAME: &'static str = "rank codes";
    type Answer = ByQuery;

    fn run(self, worker: &mut Worker) -> Result<ByQuery> {
        self.search.run(worker, |scans| scans.best_entries(self.scan, &unpack_lists(&self.probes)))
    }
}
