//! What a user can choose about opening and searching.

use std::sync::Arc;

use crate::attributes::Filter;
use crate::gpu::Device;
use crate::monitor::{Interrupt, Progress};
use crate::search::{Mode, StageTimes, Wish};

/// How to open an index.
#[derive(Clone, Default)]
#[must_use]
pub struct OpenOptions {
    pub(crate) threads: Option<usize>,
    pub(crate) read_only: bool,
    pub(crate) device: Device,
    pub(crate) interrupt: Option<Interrupt>,
    pub(crate) progress: Option<Progress>,
}

impl OpenOptions {
    /// Threads to search with. The default is all that the process may use.
    pub fn threads(self, threads: usize) -> Self {
        Self { threads: Some(threads), ..self }
    }

    /// Where to route and prune.
    pub fn device(self, device: Device) -> Self {
        Self { device, ..self }
    }

    /// Whether to refuse writes, and touch nothing in the folder. Any handle may search beside a writer.
    pub fn read_only(self, read_only: bool) -> Self {
        Self { read_only, ..self }
    }

    /// Asked about 20 times a second on the calling thread during any long call; true abandons the call.
    pub fn interrupt(self, interrupt: impl Fn() -> bool + Send + Sync + 'static) -> Self {
        Self { interrupt: Some(Arc::new(interrupt)), ..self }
    }
}

/// How to search. Most callers set only [`SearchOptions::recall`], if anything.
#[derive(Clone, Default)]
#[must_use]
pub struct SearchOptions {
    pub(crate) wish: Wish,
    pub(crate) radius: Option<f32>,
    pub(crate) filter: Option<Filter>,
    pub(crate) with_attributes: bool,
    pub(crate) allow_partial: bool,
    pub(crate) allow_stale: bool,
    /// Whether to take one thread, and none of those that other searches use.
    pub(crate) background: bool,
    /// In place of the index's.
    pub(crate) interrupt: Option<Interrupt>,
    /// Where to add up the time spent in each stage.
    pub(crate) times: Option<Arc<StageTimes>>,
    /// Forces the size of batches and how many are in flight, to measure the pipeline.
    pub(crate) pipeline: Option<(usize, usize)>,
}

impl SearchOptions {
    /// The share of the true neighbors to find, on average over queries. The default is 0.95, and 1
    /// is exact search. The engine picks the mode, probes and re-rank budget from its calibration.
    pub fn recall(mut self, recall: f64) -> Self {
        self.wish.recall = recall;
        self
    }

    /// Overrides the mode.
    pub fn mode(mut self, mode: Mode) -> Self {
        self.wish.mode = mode;
        self
    }

    /// Overrides the number of lists probed. More are probed if these hold fewer than k vectors.
    pub fn probes(mut self, probes: usize) -> Self {
        self.wish.probes = Some(probes);
        self
    }

    /// Overrides the number of candidates that codes hand on for exact ranking. It is at least k.
    pub fn rerank(mut self, candidates: usize) -> Self {
        self.wish.rerank = Some(candidates);
        self
    }

    /// Returns only hits at this distance or less, at most k of them. A large k costs little here:
    /// the search widens only for queries that have many hits.
    pub fn radius(self, distance: f32) -> Self {
        Self { radius: Some(distance), ..self }
    }

    /// Searches only among the vectors that match. The recall target and the number of hits hold among those.
    ///
    /// ```
    /// use insitu::{Attributes, BuildOptions, Index, SearchOptions, Source, Vectors};
    ///
    /// # let folder = tempfile::tempdir()?;
    /// let years = [2019, 2021, 2024].map(|year| Attributes::default().with("year", year));
    /// let source = Source::from(Vectors::new(&[1u8, 5, 9], 1)?).attributes(&years);
    /// let index = Index::build(folder.path().join("docs"), source, &BuildOptions::default())?;
    ///
    /// let recent = SearchOptions::default().filter(r#"{"year": {"$gte": 2020}}"#.parse()?);
    /// assert_eq!(index.search(&Vectors::new(&[0u8], 1)?, 10, &recent)?.ids(0), [1, 2]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn filter(self, filter: Filter) -> Self {
        Self { filter: Some(filter), ..self }
    }

    /// Whether to return each hit's [attributes](crate::Neighbors::attributes).
    pub fn with_attributes(self, with_attributes: bool) -> Self {
        Self { with_attributes, ..self }
    }

    /// In a cluster, answers even if some lists have no live replica. [`Neighbors::coverage`](crate::Neighbors::coverage) then says so.
    pub fn allow_partial(self, allow_partial: bool) -> Self {
        Self { allow_partial, ..self }
    }

    /// In a cluster, answers from the last version that the coordinator knows, without asking etcd for the latest.
    pub fn allow_stale(self, allow_stale: bool) -> Self {
        Self { allow_stale, ..self }
    }
}
