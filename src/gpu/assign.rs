//! Finds the nearest centroids of a build's points (padded `f32` vectors) on the GPU, in *passes* of bounded size.
//!
//! It does what the CPU's `Assigner` would: compares a vector with all centroids, or, if the assigner has a neighbor
//! graph over them, finds the nearest groups (clusters of centroids) and walks the graph greedily from there.

use std::sync::{Arc, Mutex};

use super::check::NearestLists;
use super::driver::{Buffer, Context};
use super::handle::Gpu;
use super::routing::{CentroidTable, MAX_POINTS, MAX_PROBES, Router, centered, check_lists_exist};
use crate::error::Result;
use crate::monitor::locked;
use crate::quantize::{Accelerator, Assigner, Centroids, MAX_SPILL_CANDIDATES};
use crate::simd::Scored;

/// An assigner's centroids on the device.
struct DeviceAssigner {
    gpu: Arc<Gpu>,
    router: Mutex<Router>,
    /// What the router ranks: all centroids, or with a graph the anchor (mean) of each group.
    table: CentroidTable,
    walk: Option<DeviceGraph>,
    /// The host's packed copy, to check the device against.
    centroids: Centroids,
}

/// The neighbor graph over the centroids, on the device.
struct DeviceGraph {
    centroids: Buffer,
    /// The first list of each group, and then the number of lists.
    group_starts: Buffer,
    /// `degree` neighbors for each centroid.
    neighbors: Buffer,
    /// The host's copy of `neighbors`, to check the device against.
    host_neighbors: Vec<u32>,
    /// The results of one pass, as 8-byte [`Scored`].
    nearest: Buffer,
    degree: usize,
    /// How many of a point's nearest groups its walk starts from.
    seed_count: usize,
}

impl Gpu {
    /// Uploads the centroids of `assigner` and makes the device its accelerator, if the kernels can do its search.
    pub(crate) fn accelerate(self: &Arc<Self>, assigner: &mut Assigner) -> Result<()> {
        if assigner.seed_count() <= MAX_PROBES {
            let load = |context: &Arc<Context>| DeviceAssigner::load(self, context, assigner).map(Some);
            assigner.accelerator =
                self.try_on_device("preparing a build", load)?.map(|accelerator| Box::new(accelerator) as _);
        }
        Ok(())
    }
}

impl DeviceAssigner {
    fn load(gpu: &Arc<Gpu>, context: &Arc<Context>, assigner: &Assigner) -> Result<Self> {
        let (mut router, graph) = (Router::new(context)?, assigner.graph());
        let (anchors, group_starts) = assigner.table.groups_as_points();
        let table = router.load(if graph.is_some() { anchors } else { &assigner.points }, false)?;
        let upload = |(neighbors, degree): (&[u32], usize)| -> Result<DeviceGraph> {
            Ok(DeviceGraph {
                centroids: router.stream.upload_new(&centered(&assigner.points.values, &table.origin))?,
                group_starts: router.stream.upload_new(&group_starts)?,
                neighbors: router.stream.upload_new(neighbors)?,
                host_neighbors: neighbors.to_vec(),
                nearest: context.allocate(MAX_POINTS * MAX_SPILL_CANDIDATES * 8)?,
                degree,
                seed_count: assigner.seed_count(),
            })
        };
        let walk = graph.map(upload).transpose()?;
        Ok(Self { gpu: gpu.clone(), router: Mutex::new(router), table, walk, centroids: assigner.table.clone() })
    }

    /// Whether the lists `found` for `point` are as near as the CPU's search guarantees. `start` is the list that the
    /// walk began at, if one was given.
    fn agrees(&self, point: &[f32], start: Option<u32>, found: &[Scored]) -> bool {
        let check = NearestLists { centroids: &self.centroids, table: &self.table, point };
        let Some(walk) = &self.walk else { return check.agrees_with_router(found, self.centroids.groups()) };
        // Two walks may end at different centroids. But each ends no farther away than it started, and at a centroid
        // that has no nearer neighbor.
        let started = start.map_or_else(|| check.lists_of_nearest_group(walk.seed_count), |list| list..list + 1);
        let neighbors = &walk.host_neighbors[found[0].tag() as usize * walk.degree..][..walk.degree];
        check.is_as_near_as(found, started.chain(neighbors.iter().copied()).collect())
    }

    /// Each point's `keep` nearest centroids, concatenated. `starts` may give a list for each point to walk from.
    fn search(&self, points: &[f32], starts: Option<&[u32]>, keep: usize) -> Result<Vec<Scored>> {
        let (router, width) = (&mut *locked(&self.router), self.table.origin.len());
        let Some(walk) = &self.walk else { return router.nearest(&self.table, points, keep) };
        let mut found = Vec::with_capacity(points.len() / width * keep);
        for points in points.chunks(Router::floats_per_pass(width)) {
            let (first, count) = (found.len() / keep, points.len() / width);
            // `router.best` gets each point's seeds: groups, or one list if `group_starts` is the null address.
            let (seeds, group_starts) = match starts {
                None => router
                    .rank(&self.table, points, walk.seed_count)
                    .map(|()| (walk.seed_count, walk.group_starts.address))?,
                Some(starts) => {
                    router.stream.upload(router.points.address, &centered(points, &self.table.origin))?;
                    router.stream.upload(
                        router.best.address,
                        &starts[first..first + count].iter().map(|&list| u64::from(list)).collect::<Vec<_>>(),
                    )?;
                    (1, 0)
                }
            };
            let [points, centroids, best, neighbors, nearest] =
                [&router.points, &walk.centroids, &router.best, &walk.neighbors, &walk.nearest]
                    .map(|buffer| buffer.address);
            let arguments = [
                points,
                centroids,
                width as u64,
                best,
                seeds as u64,
                group_starts,
                neighbors,
                walk.degree as u64,
                keep as u64,
                nearest,
            ];
            router.stream.launch("walk_graph", [count, 1], 0, &arguments)?;
            found.extend(router.stream.download::<Scored>(nearest, count * keep)?);
        }
        check_lists_exist(found, self.centroids.len())
    }
}

impl Accelerator for DeviceAssigner {
    fn nearest(&self, points: &[f32], starts: Option<&[u32]>, count: usize) -> Result<Option<Vec<Scored>>> {
        self.gpu.try_on_device("assignment", |_| {
            let (found, width) = (self.search(points, starts, count)?, self.table.origin.len());
            self.table.checks.run("assignment", points.len() / width, |row| {
                let start = starts.map(|starts| starts[row]);
                Ok(self.agrees(&points[row * width..][..width], start, &found[row * count..][..count]))
            })?;
            Ok(Some(found))
        })
    }
}
