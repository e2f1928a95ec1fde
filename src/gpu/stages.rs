//! The two search stages that a GPU can run: routing (choosing each query's IVF lists) and the PQ filter (scanning
//! their codes for candidates). Each uploads what it needs at first use, and has a sample of its results checked on the
//! CPU.

use std::sync::Arc;

use super::check::{NearestLists, candidates_agree};
use super::codes::{SegmentCodes, SnapshotCodes};
use super::driver::{Context, Stream};
use super::handle::Gpu;
use super::pq_filter::{MAX_CANDIDATES, PqFilter, PqFilterJob, fits_kernels};
use super::routing::{CentroidTable, MAX_PROBES, Router};
use crate::error::{Error, Result};
use crate::monitor::locked;
use crate::quantize::{Codec, CodecScratch};
use crate::ragged::Ragged;
use crate::search::{Batch, Candidate, Estimates, Round, Rounds};
use crate::simd::Scored;
use crate::store::Version;
use crate::vectors::Metric;

/// The workspace (a stream and its device buffers) in `slot`, which is made at its first use and then kept.
fn workspace<T>(slot: &mut Option<T>, make: impl FnOnce() -> Result<T>) -> Result<&mut T> {
    Ok(match slot {
        Some(made) => made,
        None => slot.insert(make()?),
    })
}

impl Gpu {
    /// The batch's rounds, of which the first is routed, or `None` if the CPU must route it.
    pub(crate) fn route(self: &Arc<Self>, batch: &Batch) -> Result<Option<Rounds>> {
        let (version, keep) = (&batch.version, batch.plan.lists_to_rank().min(batch.version.lists()));
        if keep > MAX_PROBES {
            return Ok(None);
        }
        let (model, inner_product) = (&version.snapshot.model, version.space().metric == Metric::Ip);
        let nearest = self.try_on_device("routing", |context| {
            let (gpu, own_model) = (self.clone(), model.clone());
            let load = move || {
                let points = own_model.centroids.points();
                workspace(&mut locked(&gpu.router), || Router::new(gpu.context()?))?.load(&points, inner_product)
            };
            let Some(table) = self.tables.get(model, |_| load).transpose()? else { return Ok(None) };
            batch.monitor.check()?;
            self.rank(context, &table, batch, keep).map(Some).inspect_err(|error| self.tables.invalidate(model, error))
        })?;
        nearest.map(|nearest| Rounds::start(batch, Some(&nearest))).transpose()
    }

    /// Each query's `keep` nearest lists, concatenated.
    fn rank(&self, context: &Arc<Context>, table: &CentroidTable, batch: &Batch, keep: usize) -> Result<Vec<Scored>> {
        let (points, centroids) = (batch.version.space().points(&batch.queries), &batch.version.model().centroids);
        let nearest =
            workspace(&mut locked(&self.router), || Router::new(context))?.nearest(table, &points.values, keep)?;
        table.checks.run("routing", points.len(), |query| {
            let check = NearestLists { centroids, table, point: points.row(query) };
            Ok(check.agrees_with_router(&nearest[query * keep..][..keep], batch.plan.groups))
        })?;
        Ok(nearest)
    }

    /// Each query's candidates in the batch's round, lowest bound first, or `None` if the CPU must find them.
    pub(crate) fn pq_filter(self: &Arc<Self>, batch: &Batch) -> Result<Option<Ragged<Candidate>>> {
        let snapshot = &batch.version.snapshot;
        // Uploading the codes would read all of them, which a search from disk must not.
        let fits = |codec: &&Codec| {
            batch.version.vectors.cache().is_none()
                && batch.plan.gpu_shortlist() <= MAX_CANDIDATES
                && fits_kernels(&batch.version, codec.shape())
        };
        let (Some(codec), Some(round)) = (snapshot.model.codec.as_ref().filter(fits), &batch.round) else {
            return Ok(None);
        };
        self.try_on_device("pruning", |context| {
            // Segment files that another snapshot has already uploaded are shared with it.
            let prepare = |others: &[Arc<SnapshotCodes>]| {
                let shared = |segment: &&Arc<SegmentCodes>| snapshot.manifest.segments.contains(&segment.file);
                let known: Vec<_> = others.iter().flat_map(|other| &other.segments).filter(shared).cloned().collect();
                let (context, version) = (context.clone(), Version::from(snapshot.clone()));
                move || {
                    let codec = version.model().codec.as_ref().expect("only codes are loaded");
                    // On a stream of its own, the upload does not hold up searches of other snapshots.
                    SnapshotCodes::load(&mut Stream::new(&context)?, &version, codec, &known)
                }
            };
            let Some(codes) = self.snapshot_codes.get(snapshot, prepare).transpose()? else { return Ok(None) };
            batch.monitor.check()?;
            self.run_pq_filter(context, &codes, batch, codec, round).inspect_err(|error| {
                matches!(error, Error::Device(_)).then(|| self.snapshot_codes.invalidate(snapshot, error));
            })
        })
    }

    /// Runs the PQ filter on uploaded `codes`, and spot-checks it. `None` if a single query exceeds the workspace.
    fn run_pq_filter(
        &self,
        context: &Arc<Context>,
        codes: &SnapshotCodes,
        batch: &Batch,
        codec: &Codec,
        Round { probes, bounds }: &Round,
    ) -> Result<Option<Ragged<Candidate>>> {
        let (version, keep) = (&*batch.version, batch.plan.gpu_shortlist());
        let margin = |query: usize| batch.plan.deviations.unwrap_or(0.0) * bounds[query].error_scale;
        let points = version.space().points(&batch.queries);
        let values = Ragged::par_from_fn(points.len(), |query, values| {
            codec.table_query(points.row(query), values, &mut CodecScratch::default());
            Ok(())
        })?;
        let errors = (0..points.len()).map(|query| codec.error(points.row(query), margin(query))).collect();
        let job = PqFilterJob { version, codec, values, errors, probes, keep };
        let Some(passes) = job.passes() else { return Ok(None) };
        let candidates =
            workspace(&mut locked(&self.pq_filter), || PqFilter::new(context))?.run(codes, &job, &passes)?;
        codes.checks.run("pruning", points.len(), |query| {
            let cpu = Estimates::of(version, codec, points.row(query), probes.row(query), (keep, margin(query)))?;
            Ok(candidates_agree(candidates.row(query), &cpu))
        })?;
        Ok(Some(candidates))
    }
}
