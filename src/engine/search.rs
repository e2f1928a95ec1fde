//! Runs one [`Query`] against one pinned version of an index, local or sharded: it plans the search, splits it into
//! batches for the coordinator, and repeats it for the query vectors that need more hits.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::actors::{Shards, Workers};
use crate::error::Result;
use crate::monitor::{Interrupt, StopOnDrop};
use crate::request::{MAX_HITS, Neighbors, Query, RunsOn};
use crate::search::{Batch, Found, Plan, SearchParams};
use crate::store::Version;
use crate::vectors::Vectors;

const MAX_BATCH_QUERIES: usize = 4096;
/// The most memory that a batch is planned to take.
const MAX_BATCH_BYTES: usize = 256 << 20;
/// Local batches of one query that are in flight at once: one for each stage.
const PIPELINE_DEPTH: usize = 3;
/// With a GPU, a large query is split into this many batches of at least this size, so that the GPU prunes one while
/// the CPU verifies another.
const GPU_BATCHES: usize = 4;
const MIN_GPU_BATCH_QUERIES: usize = 256;
/// A radius search starts as a search for this many neighbors, and multiplies that by the factor in each round.
const FIRST_RADIUS_K: usize = 100;
const RADIUS_K_FACTOR: usize = 4;
/// How many times as many lists are probed for a query that got too few hits.
const RETRY_PROBES_FACTOR: usize = 8;

pub(crate) struct Search<'a> {
    pub(crate) workers: &'a Workers,
    /// The query, which has been checked against the index.
    pub(crate) query: &'a Query<'a>,
    /// The version to plan and route on, restricted to the rows that match the query's filter.
    pub(crate) version: Arc<Version>,
    /// The query's own parameters, unless the engine needs an exact search.
    pub(crate) params: SearchParams,
    /// The remote shards and their number. With `None` the rows are in `version`, and the search may block its thread.
    pub(crate) remote: Option<(Arc<dyn Shards>, usize)>,
    pub(crate) interrupt: Option<&'a Interrupt>,
}

impl Search<'_> {
    /// The hits, without their attributes.
    pub(crate) async fn run(&self) -> Result<Neighbors> {
        let (vectors, depth, offset) = (&self.query.vectors, self.query.depth()?, self.query.options.offset);
        if offset == 0 {
            return self.hits(vectors, depth).await;
        }
        // The queries are searched in parts, so that the hits that are skipped never take much memory.
        let (mut page, size) = (Neighbors::with_capacity(vectors.len()), MAX_HITS / depth);
        for first in (0..vectors.len()).step_by(size) {
            let found = self.hits(&vectors.slice(first..vectors.len().min(first + size)), depth).await?;
            page.extend_from(&found, 0..found.len(), |hits| offset.min(hits.len())..hits.len());
        }
        Ok(page)
    }

    async fn hits(&self, vectors: &Vectors<'_>, k: usize) -> Result<Neighbors> {
        match self.query.options.radius {
            Some(radius) => self.within(vectors, radius, k).await,
            None => self.nearest(vectors, k).await,
        }
    }

    /// Each query's hits within `radius`, at most `max_k`. It runs k-nearest searches of growing k, so the recall
    /// target holds here too.
    async fn within(&self, vectors: &Vectors<'_>, radius: f32, max_k: usize) -> Result<Neighbors> {
        let mut k = max_k.min(FIRST_RADIUS_K);
        let inside = |distances: &[f32]| distances.partition_point(|&distance| distance <= radius);
        let mut found = self.nearest(vectors, k).await?;
        while k < max_k {
            // The search is approximate, so a query with over 3/4 of its hits inside may have more than k there.
            let open: Vec<_> = (0..found.len()).filter(|&query| 4 * inside(found.distances(query)) > 3 * k).collect();
            if open.is_empty() {
                break;
            }
            k = max_k.min(k * RADIUS_K_FACTOR);
            found.replace(&open, &self.nearest(&vectors.pick(open.iter().copied()), k).await?);
        }
        Ok(found.select(0..found.len(), |distances| 0..inside(distances)))
    }

    /// Each vector's `k` nearest. For remote shards, routing knows the lists' sizes only as of the last snapshot, so
    /// deletes can leave a search of one round short. It is then repeated with more probes, and at last exactly.
    async fn nearest(&self, vectors: &Vectors<'_>, k: usize) -> Result<Neighbors> {
        let (mut found, mut plan) = self.run_batches(vectors, k, self.params).await?;
        if self.remote.is_none() || plan.stopping.is_some() {
            return Ok(found);
        }
        let expected = self.version.match_set.as_ref().map_or(k, |matches| k.min(matches.count as usize));
        let wider = SearchParams { probes: Some(RETRY_PROBES_FACTOR * plan.probes.max(4)), ..self.params };
        for params in [wider, SearchParams::EXACT] {
            let short: Vec<_> = (0..found.len()).filter(|&query| found.ids(query).len() < expected).collect();
            if short.is_empty() || plan.is_exact(&self.version) {
                break;
            }
            let again;
            (again, plan) = self.run_batches(&vectors.pick(short.iter().copied()), k, params).await?;
            found.replace(&short, &again);
        }
        Ok(found)
    }

    /// One search for all `vectors`, in as many batches as memory requires.
    async fn run_batches(&self, vectors: &Vectors<'_>, k: usize, params: SearchParams) -> Result<(Neighbors, Plan)> {
        let (count, execution) = (vectors.len(), &self.query.execution);
        let plan = params.plan(
            &self.version,
            k,
            execution.pipeline.map_or(MAX_BATCH_QUERIES, |forced| forced.0).min(count),
        )?;
        let plan = if self.remote.is_some() { plan.for_remote_shards() } else { plan };
        // A remote batch holds its permit while it waits, so more than one for each search would let a slow shard take all.
        let depth = if self.remote.is_some() { 1 } else { PIPELINE_DEPTH };
        let (size, depth) = execution.pipeline.unwrap_or((self.batch_size(&plan, count), depth));
        let monitor = StopOnDrop::default();
        let mut batches = (0..count).step_by(size).map(|first| Batch {
            version: self.version.clone(),
            queries: vectors.slice(first..count.min(first + size)).into_owned(),
            plan,
            round: None,
            monitor: monitor.0.clone(),
            times: execution.times.clone(),
            helpers: None,
        });
        let mut found = Neighbors::with_capacity(count);
        if self.remote.is_none() && (count <= size || execution.runs_on != RunsOn::SearchThreads) {
            for batch in batches {
                let hits = match execution.runs_on {
                    RunsOn::AsyncCaller => self.workers.search_inline(batch)?,
                    other => self.workers.search_locally(batch, other == RunsOn::AuditThread, self.interrupt)?.found,
                };
                self.append(&mut found, &hits)?;
            }
            return Ok((found, plan));
        }
        let mut in_flight = VecDeque::new();
        loop {
            for batch in batches.by_ref().take(depth - in_flight.len()) {
                in_flight.push_back(self.workers.submit(
                    batch,
                    params,
                    self.remote.as_ref().map(|remote| remote.0.clone()),
                )?);
            }
            let Some(oldest) = in_flight.pop_front() else { return Ok((found, plan)) };
            let answer = oldest.await?;
            self.append(&mut found, &answer.found)?;
            found.coverage = found.coverage.min(answer.coverage);
        }
    }

    /// Appends the hits of one batch. Local ones get their string ids here, while their addresses are known.
    fn append(&self, found: &mut Neighbors, batch: &Found) -> Result<()> {
        found.extend(batch, self.query.options.explain);
        let Some(string_ids) = self.version.string_ids.as_ref().filter(|_| self.remote.is_none()) else {
            return Ok(());
        };
        batch
            .hits
            .rows()
            .try_for_each(|hits| string_ids.gather(hits.iter().map(|hit| hit.address), &mut found.string_ids))
    }

    /// The size that splits `count` queries into equal batches within the limits.
    fn batch_size(&self, plan: &Plan, count: usize) -> usize {
        // Each remote shard, or else each thread, keeps its own top-k of a query.
        let top_k_lists = self.remote.as_ref().map_or(self.workers.threads(), |remote| remote.1);
        let fitting = MAX_BATCH_BYTES / plan.bytes_per_query(&self.version, top_k_lists);
        let mut max = fitting.min(MAX_HITS / plan.k).clamp(1, MAX_BATCH_QUERIES);
        if self.workers.has_gpu() && self.remote.is_none() {
            max = max.min(count.div_ceil(GPU_BATCHES).max(MIN_GPU_BATCH_QUERIES));
        }
        count.div_ceil(count.div_ceil(max).max(1)).max(1)
    }
}
