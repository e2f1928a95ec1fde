//! Tests of the actors together: a fault fails only its own batch, actors restart, and admission is bounded.

use std::sync::Arc;
use std::sync::mpsc::channel;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, try_join_all};

use super::*;
use crate::error::{Code, Error, Result};
use crate::monitor::eventually;
use crate::request::{Operation, Write};
use crate::runtime::block_on;
use crate::search::{Answer, Batch, Hit, Mode, SearchParams};
use crate::store::{Follower, Version};
use crate::{BuildOptions, Device, Index, Vectors};

/// A folder with an index of 1,000 points on a line.
pub(super) fn built() -> tempfile::TempDir {
    let (folder, points) = (tempfile::tempdir().unwrap(), (0..2000).map(|x| x as f32).collect::<Vec<_>>());
    Index::build(folder.path(), Vectors::new(&points, 2).unwrap(), &BuildOptions::default()).unwrap();
    folder
}

/// Not the process's shared workers, whose actors other tests need.
fn workers() -> Arc<Workers> {
    Workers::dedicated(crate::runtime::Pools::new(Some(2)).unwrap(), Admission::default(), Device::Cpu).unwrap()
}

struct Fixture {
    workers: Arc<Workers>,
    version: Arc<Version>,
    _folder: tempfile::TempDir,
}

impl Fixture {
    fn new() -> Self {
        let (folder, workers) = (built(), workers());
        Self { workers, version: Follower::open(folder.path()).unwrap().version, _folder: folder }
    }

    /// A query for the 3 neighbors of row 7. With any `dim` but 2, the first stage that reads the query panics.
    fn batch(&self, dim: usize, mode: Mode, probes: usize) -> Batch {
        let plan = SearchParams { mode, probes: Some(probes), ..SearchParams::default() }.plan(&self.version, 3, 1);
        let queries = Vectors::new(&[14.0f32, 15.0, 16.0][..dim], dim).unwrap().into_owned();
        Batch::new(self.version.clone(), queries, plan.unwrap())
    }

    fn submit(
        &self,
        batch: Batch,
        remote: Option<Arc<dyn Shards>>,
    ) -> impl Future<Output = Result<(Vec<u64>, f64)>> + use<> {
        let answer = self.workers.submit(batch, SearchParams::default(), remote).unwrap();
        answer.map(|found| {
            found.map(|found| (found.found.hits.row(0).iter().map(|hit| hit.id).collect(), found.coverage))
        })
    }

    fn search(&self) -> Result<Vec<u64>> {
        block_on(self.submit(self.batch(2, Mode::Pq, 3), None), None).map(|found| found.0)
    }
}

/// Shards of one row each, which answer with the ids that `answer` gives for their number, at those distances.
struct Remote<F>(u64, bool, F);

impl<F: Fn(u64) -> BoxFuture<'static, Result<Vec<u64>>> + Send + Sync> Shards for Remote<F> {
    fn scatter(&self, batch: Arc<Batch>, _: &SearchParams) -> Scattered {
        assert_eq!(batch.round.as_ref().unwrap().probes.row(0).len(), 3);
        let to_hits = |ids: Vec<u64>| {
            let hits = ids.into_iter().map(|id| Hit::new(id, id as f32)).collect();
            ShardHits { queries: vec![0], found: [&Answer { hits, ..Answer::default() }].into_iter().collect() }
        };
        let calls = (0..self.0).map(|shard| (1, self.2(shard).map(move |ids| ids.map(to_hits)).boxed())).collect();
        Scattered { calls, total_rows: self.0, allow_partial: self.1, may_repeat_ids: true }
    }
}

#[test]
fn a_panic_in_a_stage_fails_its_own_batch_alone() {
    let fixture = Fixture::new();
    // An exact search skips routing, so there it is the verifier that panics.
    let kinds = [(2, Mode::Pq, 3), (3, Mode::Pq, 3), (2, Mode::Flat, 3), (3, Mode::Flat, 9999)].repeat(10);
    let answers: Vec<_> =
        kinds.iter().map(|&(dim, mode, probes)| fixture.submit(fixture.batch(dim, mode, probes), None)).collect();
    for (answer, (dim, ..)) in answers.into_iter().zip(kinds) {
        match block_on(answer, None) {
            Ok((ids, _)) => assert_eq!((dim, ids), (2, vec![7, 6, 8])),
            Err(error) => assert!(dim == 3 && matches!(error, Error::Internal(_))),
        }
    }
    let inline = |dim| fixture.workers.search_locally(fixture.batch(dim, Mode::Pq, 3), false, None);
    assert!(matches!(inline(3), Err(Error::Internal(_))));
    assert_eq!(inline(2).unwrap().found.hits.row(0)[0].id, 7);
}

#[test]
fn each_search_actor_that_panics_is_restarted() {
    let fixture = Fixture::new();
    let (coordinator, stages) = fixture.workers.actors().unwrap();
    let faults: [(&str, &dyn Fn()); 4] = [
        ("coordinator", &|| coordinator.make_panic()),
        ("router", &|| stages.router.make_panic()),
        ("pq_filter", &|| stages.pq_filter.make_panic()),
        ("verifier", &|| stages.verifier.make_panic()),
    ];
    for (name, make_panic) in faults {
        make_panic();
        eventually(|| fixture.workers.supervisor.components()[name].restarts == 1);
        eventually(|| fixture.search().inspect_err(|error| assert_eq!(error.code(), Code::Unavailable)).is_ok());
        assert_eq!(fixture.search().unwrap(), [7, 6, 8]);
    }
}

#[test]
fn the_coordinator_merges_remote_shards_and_leaves_out_a_lost_one_only_if_allowed() {
    let fixture = Fixture::new();
    let search = |shards, allow_partial| {
        let answer = |shard| {
            let ids = [Some(vec![2, 5, 9]), Some(vec![1, 2, 7]), Some(vec![]), None][shard as usize].clone();
            std::future::ready(ids.ok_or_else(|| crate::runtime::restarted("shard"))).boxed()
        };
        block_on(
            fixture.submit(fixture.batch(2, Mode::Pq, 3), Some(Arc::new(Remote(shards, allow_partial, answer)))),
            None,
        )
    };
    assert_eq!(search(3, false).unwrap(), (vec![1, 2, 5], 1.0));
    assert_eq!(search(4, true).unwrap(), (vec![1, 2, 5], 0.75));
    assert_eq!(search(4, false).unwrap_err().code(), Code::Unavailable);
}

#[test]
fn batches_overlap_up_to_the_bound_and_the_rest_wait() {
    let (fixture, (called, calls)) = (Fixture::new(), channel());
    let shard: Arc<dyn Shards> = Arc::new(Remote(1, false, move |_| {
        let (reply, answer) = tokio::sync::oneshot::channel();
        called.send(reply).unwrap();
        answer.map(|ids| Ok(ids.unwrap())).boxed()
    }));
    let answers: Vec<_> = (0..8).map(|_| fixture.submit(fixture.batch(2, Mode::Pq, 3), Some(shard.clone()))).collect();
    // Two threads and three stages allow five batches.
    let in_flight: Vec<_> = calls.iter().take(5).collect();
    assert!(calls.recv_timeout(std::time::Duration::from_millis(200)).is_err());
    in_flight.into_iter().chain(calls.iter().take(3)).for_each(|reply| reply.send(vec![4]).unwrap());
    assert_eq!(block_on(try_join_all(answers), None).unwrap(), vec![(vec![4], 1.0); 8]);
}

#[test]
fn a_compactor_that_panics_is_restarted_and_does_the_compaction_that_it_missed() {
    let (folder, workers) = (built(), workers());
    let writer = Writer::open(&Follower::open(folder.path()).unwrap(), workers.clone(), None).unwrap();
    writer.compactor.load_full().unwrap().make_panic();
    // Enough rows for a background compaction.
    let (ids, points) = (Vec::from_iter(1000..2100), Vec::from_iter((0..2200).map(|x| -x as f32)));
    let (vectors, attributes) = (Vectors::new(&points, 2).unwrap(), Vec::new().into());
    writer
        .write(
            &Write {
                operation: Operation::Upsert { ids: ids.into(), vectors, attributes, fields: Default::default() },
                id: None,
            },
            None,
        )
        .unwrap();
    eventually(|| writer.version().backlog.bytes == 0);
    assert_eq!(workers.supervisor.components()["compactor"].restarts, 1);
    drop(writer);
    let index = Index::open(folder.path()).unwrap();
    assert!(index.len() == 2100 && index.verify().is_ok());
}
