//! Finds a build's points their centroids on the device, in passes of bounded size.

use std::sync::{Arc, Mutex};

use super::Gpu;
use super::driver::Buffer;
use super::routing::{MOST_POINTS, MOST_PROBES, Router, Table, checked, moved};
use crate::error::{Error, Result};
use crate::monitor::locked;
use crate::quantize::{Assigner, CANDIDATES, Helper};
use crate::simd::Scored;

/// An assigner's centroids on the device.
struct Assignment {
    gpu: Arc<Gpu>,
    router: Mutex<Router>,
    /// What points are routed over: all the centroids, or with a graph their groups' anchors.
    table: Table,
    walk: Option<Walk>,
    lists: usize,
}

struct Walk {
    centroids: Buffer,
    group_starts: Buffer,
    neighbors: Buffer,
    nearest: Buffer,
    degree: usize,
    leads: usize,
}

impl Gpu {
    /// Has the device search for `assigner`, if it can and agrees with the CPU.
    pub(crate) fn assist(self: &Arc<Self>, assigner: &mut Assigner) -> Result<()> {
        assigner.helper = self
            .attempt("building", || Assignment::load(self, assigner))?
            .flatten()
            .map(|helper| Box::new(helper) as _);
        Ok(())
    }
}

impl Assignment {
    fn load(gpu: &Arc<Gpu>, assigner: &Assigner) -> Result<Option<Self>> {
        let Some(context) = gpu.context().filter(|_| assigner.leads() <= MOST_PROBES) else { return Ok(None) };
        let (mut router, lists) = (Router::new(context)?, assigner.table.len());
        let Some((neighbors, degree)) = assigner.graph() else {
            let table = router.load(&assigner.points, false)?;
            return Ok(Some(Self { gpu: gpu.clone(), router: Mutex::new(router), table, walk: None, lists }));
        };
        let (anchors, group_starts) = assigner.table.groups_as_points();
        let table = router.load(anchors, false)?;
        let walk = Walk {
            centroids: router.stream.put(&moved(&assigner.points.values, &table.origin))?,
            group_starts: router.stream.put(&group_starts)?,
            neighbors: router.stream.put(neighbors)?,
            nearest: context.allocate(MOST_POINTS * CANDIDATES * 8)?,
            degree,
            leads: assigner.leads(),
        };
        let made = Self { gpu: gpu.clone(), router: Mutex::new(router), table, walk: Some(walk), lists };
        // A walk that starts at a centroid must end there, or at one in the very same place.
        let some: Vec<u32> = (0..16).map(|at| (at * lists / 16) as u32).collect();
        if made
            .search(&assigner.points.pick(&some).values, Some(&some), 2)?
            .chunks(2)
            .any(|near| near[0].score() != 0.0 || near[1] <= near[0])
        {
            return Err(Error::Device("its walk of the graph disagrees with the CPU's".into()));
        }
        Ok(Some(made))
    }

    fn search(&self, points: &[f32], starts: Option<&[u32]>, keep: usize) -> Result<Vec<Scored>> {
        let (router, width) = (&mut *locked(&self.router), self.table.origin.len());
        let Some(walk) = &self.walk else { return router.nearest(&self.table, points, keep) };
        let mut found = Vec::with_capacity(points.len() / width * keep);
        for points in points.chunks(Router::pass(width)) {
            let (first, count) = (found.len() / keep, points.len() / width);
            let (leads, group_starts) = match starts {
                None => {
                    router.rank(&self.table, points, walk.leads).map(|()| (walk.leads, walk.group_starts.address))?
                }
                Some(starts) => {
                    router.stream.upload(router.points.address, &moved(points, &self.table.origin))?;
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
                leads as u64,
                group_starts,
                neighbors,
                walk.degree as u64,
                keep as u64,
                nearest,
            ];
            router.stream.launch("walk_graph", [count, 1], 0, &arguments)?;
            found.extend(router.stream.download::<Scored>(nearest, count * keep)?);
        }
        checked(found, self.lists)
    }
}

impl Helper for Assignment {
    fn nearest(&self, points: &[f32], starts: Option<&[u32]>, count: usize) -> Result<Option<Vec<Scored>>> {
        self.gpu.attempt("building", || self.search(points, starts, count))
    }
}
