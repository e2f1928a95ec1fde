//! A search of the cluster: routes once, sends each slice its own probes, and merges.

use std::sync::Arc;

use futures_util::future::join_all;

use super::generation::Chart;
use super::records::State;
use super::remote::Remote;
use super::scatter::{merge, scatter};
use crate::error::{Code, Result};
use crate::index::{Widening, batch_size};
use crate::rpc::{MOST_HITS, blocking, offload};
use crate::search::{Batch, Hit, Plan, Stage, Wish};
use crate::store::Version;
use crate::{Neighbors, SearchOptions, Vectors};

/// Each query's hits, and the share of the index that they are from.
type Found = (Vec<Vec<Hit>>, f64);

fn plan(version: &Version, wish: &Wish, k: usize, queries: usize) -> Result<Plan> {
    let plan = wish.plan(version, k, queries)?;
    // A model that was trained on next to nothing says nothing about the rows that came after.
    if version.calibration().queries == 0 { Wish::EXACT.plan(version, k, queries) } else { Ok(plan) }
}

impl Remote {
    /// The planned work of each of so many queries.
    pub(crate) fn cost(&self, queries: usize, k: usize, wish: &Wish) -> Result<f64> {
        self.newest_chart().map_or(Ok(0.0), |chart| Ok(plan(&chart.version, wish, k, queries)?.cost))
    }

    pub(crate) async fn search(&self, queries: &Vectors<'_>, k: usize, options: &SearchOptions) -> Result<Neighbors> {
        let search = |state: Arc<State>| async move {
            let chart = self.chart(&state.current.generation).await?;
            let (version, wish) = match &options.filter {
                None => (chart.version.clone(), options.wish),
                Some(filter) => match self.narrowed(&state, &chart, filter, options.allow_stale).await {
                    // Without every slice's count there is no telling where to probe.
                    Err(error) if options.allow_partial && error.code() == Code::Unavailable => {
                        (chart.version.clone(), Wish::EXACT)
                    }
                    narrowed => (narrowed?, options.wish),
                },
            };
            let options = &SearchOptions { wish, ..options.clone() };
            let (mut widening, mut coverage) = (Widening::new(queries.len(), k, options.radius), 1.0f64);
            while let Some((rows, k)) = widening.next() {
                let found =
                    self.nearest(&state, (&chart, &version), queries.pick(rows.iter().copied()), k, options).await?;
                coverage = coverage.min(found.1);
                widening.take(found.0);
            }
            let mut found = Neighbors { coverage, ..widening.finish() };
            if options.with_attributes {
                found.attributes = self.attributes_of(&state, &found.ids, options.allow_stale).await?;
            }
            Ok(found)
        };
        self.reading(options.allow_stale, search).await
    }

    /// The coordinator knows each list's size only as of the snapshot. Where deletes have left a query
    /// short of `k` hits, it is asked again of more lists, and then of all.
    async fn nearest(
        &self,
        state: &State,
        (chart, version): (&Arc<Chart>, &Arc<Version>),
        queries: Vectors<'static>,
        k: usize,
        options: &SearchOptions,
    ) -> Result<Found> {
        let first = plan(version, &options.wish, k, queries.len())?;
        let wider = Wish { probes: Some(8 * first.probes.max(4)), ..options.wish };
        let (mut all, mut coverage, mut open) =
            (vec![Vec::new(); queries.len()], 1.0f64, (0..queries.len()).collect::<Vec<_>>());
        for wish in [options.wish, wider, Wish::EXACT] {
            let plan = plan(version, &wish, k, open.len())?;
            for rows in open.chunks(batch_size(&plan, version, state.current.slices.len()).min(MOST_HITS / k)) {
                let (version, queries, times) =
                    (version.clone(), queries.pick(rows.iter().copied()), options.times.clone());
                let batch = Batch { times, ..Batch::new(version, queries, plan) };
                let found = self.scan(state, chart, batch, wish, options).await?;
                rows.iter().zip(found.0).for_each(|(&row, hits)| all[row] = hits);
                coverage = coverage.min(found.1);
            }
            let enough = version.selection.as_ref().map_or(k, |selection| k.min(selection.count as usize));
            open.retain(|&row| all[row].len() < enough);
            if open.is_empty() || plan.is_exact(version) {
                break;
            }
        }
        Ok((all, coverage))
    }

    async fn scan(
        &self,
        state: &State,
        chart: &Arc<Chart>,
        batch: Batch,
        wish: Wish,
        options: &SearchOptions,
    ) -> Result<Found> {
        let (count, k, slices) = (batch.queries.len(), batch.plan.k, &state.current.slices);
        let (workers, chart, owned) = (self.cluster.workers.clone(), chart.clone(), slices.clone());
        let deal = move || {
            let probes = batch.timed(Stage::Route, || workers.route(&batch))?;
            Ok(scatter(&batch, probes.as_ref(), &wish, &owned, &chart.owners))
        };
        let parts = slices.iter().zip(blocking(deal).await?).filter(|(_, part)| !part.rows.is_empty());
        let calls = parts.map(|(slice, mut part)| async move {
            let holders;
            ((part.request.pin, holders), part.request.background) =
                (self.pin(state, slice, options.allow_stale), options.background);
            part.request.filter = options.filter.as_ref().map(ToString::to_string).unwrap_or_default();
            let work = (!options.background).then_some(part.request.cost * part.rows.len() as f64);
            let answer = self
                .peers
                .ask(holders, part.request, work, |mut stub, request| async move { stub.scan(request).await });
            (slice, part.rows, answer.await)
        });
        let (mut answers, mut lost, mut cause) = (Vec::new(), 0, None);
        for (slice, rows, answer) in join_all(calls.collect::<Vec<_>>()).await {
            match answer.map_err(|error| self.unreachable(state, slice, error)) {
                Ok(answer) => answers.push((rows, answer)),
                Err(error) if options.allow_partial && error.code() == Code::Unavailable => {
                    (lost, cause) = (lost + slice.rows.max(1), Some(error))
                }
                Err(error) => return Err(error),
            }
        }
        let coverage = 1.0 - lost as f64 / slices.iter().map(|slice| slice.rows.max(1)).sum::<u64>() as f64;
        if let Some(error) = cause.filter(|_| coverage <= 0.0) {
            return Err(error);
        }
        let stale = options.allow_stale;
        Ok((offload(count * k * 16, move || merge(count, k, stale, &answers)).await?, coverage))
    }
}
