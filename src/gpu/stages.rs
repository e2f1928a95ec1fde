//! A batch's first two stages on the device.

use std::collections::HashSet;
use std::sync::Arc;

use rand::SeedableRng;

use super::Gpu;
use super::codes::{Resident, SegmentCodes};
use super::driver::{Context, Stream};
use super::pruning::{MOST_KEPT, Pruner, Work, fits_kernels};
use super::routing::{MOST_PROBES, Router, Table};
use crate::error::{Error, Result};
use crate::monitor::locked;
use crate::quantize::{Codec, CodecScratch, Random};
use crate::ragged::Ragged;
use crate::search::{Batch, Mode, Plan, Probe, Wish};
use crate::store::{Place, Version};
use crate::vectors::Metric;

/// The workspace in `slot`, which is made at its first use and then kept.
fn workspace<T>(slot: &mut Option<T>, make: impl FnOnce() -> Result<T>) -> Result<&mut T> {
    Ok(match slot {
        Some(made) => made,
        None => slot.insert(make()?),
    })
}

impl Gpu {
    /// Each query's probes.
    pub(crate) fn route(self: &Arc<Self>, batch: &Batch) -> Result<Option<Ragged<Probe>>> {
        let (version, keep) = (&batch.version, batch.plan.lists_to_rank().min(batch.version.lists()));
        if batch.probes.is_some() || batch.plan.is_exact(version) || keep > MOST_PROBES {
            return Ok(None);
        }
        let Some(context) = self.context() else { return Ok(None) };
        let (model, gpu, by_product) =
            (version.snapshot.model.clone(), self.clone(), version.space().metric == Metric::Ip);
        let load = move || {
            let points = model.centroids.points();
            workspace(&mut locked(&gpu.router), || Router::new(gpu.opened()?))?.load(&points, by_product)
        };
        let rank = |table: Arc<Table>| {
            let points = version.space().points(&batch.queries);
            batch.monitor.check()?;
            let nearest =
                workspace(&mut locked(&self.router), || Router::new(context))?.nearest(&table, &points.values, keep);
            nearest.inspect_err(|error| self.tables.spoil(&version.snapshot.model, error))
        };
        let nearest = self.attempt("routing", || {
            self.tables.get(&version.snapshot.model, |_| load).map(|table| rank(table?)).transpose()
        })?;
        nearest.flatten().map(|nearest| batch.route_from(&nearest, keep)).transpose()
    }

    /// Each query's candidates, best first.
    pub(crate) fn filter(self: &Arc<Self>, batch: &Batch, probes: &Ragged<Probe>) -> Result<Option<Ragged<Place>>> {
        let version = &batch.version;
        let fits = |codec: &&Codec| batch.plan.keep <= Some(MOST_KEPT) && fits_kernels(version, codec.shape());
        let Some((codec, context)) =
            version.model().codec.as_ref().filter(fits).and_then(|codec| Some((codec, self.context()?)))
        else {
            return Ok(None);
        };
        let prepare = |others: &[Arc<Resident>]| {
            let shared = |segment: &&Arc<SegmentCodes>| version.snapshot.manifest.segments.contains(&segment.file);
            let known: Vec<_> = others.iter().flat_map(|other| &other.segments).filter(shared).cloned().collect();
            let (gpu, context, version) = (self.clone(), context.clone(), version.snapshot.clone().into());
            move || gpu.load_codes(&context, &Arc::new(version), &known)
        };
        let prune = |resident: Arc<Resident>| {
            batch.monitor.check()?;
            self.prune(context, &resident, batch, codec, probes).inspect_err(|error| {
                matches!(error, Error::Device(_)).then(|| self.residents.spoil(&version.snapshot, error));
            })
        };
        let pruned = self.attempt("pruning", || {
            self.residents.get(&version.snapshot, prepare).map(|resident| prune(resident?)).transpose()
        })?;
        Ok(pruned.flatten().flatten())
    }

    fn prune(
        &self,
        context: &Arc<Context>,
        resident: &Resident,
        batch: &Batch,
        codec: &Codec,
        probes: &Ragged<Probe>,
    ) -> Result<Option<Ragged<Place>>> {
        let points = batch.version.space().points(&batch.queries);
        let values = Ragged::in_parallel(points.len(), |query, values| {
            codec.coded_values(points.row(query), values, &mut CodecScratch::default());
            Ok(())
        })?;
        let work =
            Work { version: &batch.version, codec, values, probes, keep: batch.plan.keep.unwrap_or(batch.plan.k) };
        let prune = |passes: Vec<_>| {
            workspace(&mut locked(&self.pruner), || Pruner::new(context))?.prune(resident, &work, &passes)
        };
        work.passes().map(prune).transpose()
    }

    /// Uploads a snapshot's codes on a stream of their own, and checks on some of its rows that pruning agrees with the CPU's.
    fn load_codes(
        &self,
        context: &Arc<Context>,
        version: &Arc<Version>,
        known: &[Arc<SegmentCodes>],
    ) -> Result<Resident> {
        let codec = version.model().codec.as_ref().expect("only codes are loaded");
        let resident = Resident::load(&mut Stream::new(context)?, version, codec, known)?;
        let queries = version.gather(version.snapshot.sample(8, &mut Random::seed_from_u64(0)).into_iter()).0;
        let plan = Wish { mode: Mode::Pq, probes: Some(8), rerank: Some(16), ..Wish::default() }.plan(version, 1, 8)?;
        let batch = Batch::new(version.clone(), queries, plan);
        let probes = batch.route()?.unwrap_or_default();
        let Some(ours) = self.prune(context, &resident, &batch, codec, &probes)? else { return Ok(resident) };
        // Near ties may fall either way, so the CPU keeps more.
        let (keep, plan) = (plan.keep.unwrap_or(1), Plan { keep: plan.keep.map(|keep| 4 * keep), ..plan });
        let (mut strays, theirs) = (0, Batch { plan, ..batch }.filter(&probes)?);
        for (ours, theirs) in ours.rows().zip(theirs.rows()) {
            let vectors: HashSet<_> = theirs.iter().map(|&place| version.vector(place)).collect();
            strays += ours.iter().filter(|&&place| !vectors.contains(version.vector(place))).count()
                + ours.len().abs_diff(theirs.len().min(keep));
        }
        if strays * 20 > keep * ours.len() {
            return Err(Error::Device("its pruning disagrees with the CPU's".into()));
        }
        Ok(resident)
    }
}
