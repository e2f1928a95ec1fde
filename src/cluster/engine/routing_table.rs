//! The routing table: what a coordinator holds of one generation (a snapshot) of an index, in order to plan and route
//! searches and to encode writes. It has the centroids, the codebooks and the location of each list, but no rows.

use std::sync::{Arc, Mutex};

use arc_swap::ArcSwapOption;
use tokio::sync::OnceCell;

use super::list_slices::ListSlices;
use crate::attributes::Filter;
use crate::build::Encoder;
use crate::cluster::metadata::records::{Generation, Slice};
use crate::cluster::node::Cluster;
use crate::error::{At, Result};
use crate::store::{Snapshot, Version};

/// A routing table's version with the number of rows in each list that match `filter`, as of `sequence` writes.
pub(super) struct MatchCounts {
    pub(super) sequence: u64,
    pub(super) filter: Filter,
    pub(super) version: Arc<Version>,
}

pub(super) struct RoutingTable {
    pub(super) generation: Generation,
    /// A version without segments, which serves only for planning and routing.
    pub(super) version: Arc<Version>,
    /// For the layout that was searched last.
    list_slices: ArcSwapOption<ListSlices>,
    /// The match counts of recent predicates, newest first.
    pub(super) match_counts: Mutex<Vec<MatchCounts>>,
    /// Made by the first write, and shared with the next table if that has the same model.
    encoder: Arc<OnceCell<Arc<Encoder>>>,
}

impl RoutingTable {
    /// Loads a generation's table from the object store. The model is shared with `previous` if it is the same.
    pub(super) async fn load(
        cluster: &Cluster,
        uid: &str,
        generation: &Generation,
        previous: Option<Arc<Self>>,
    ) -> Result<Self> {
        let metadata = cluster.snapshot_metadata(uid, generation).await?;
        let previous = previous.filter(|previous| previous.version.snapshot.manifest.model == metadata.manifest.model);
        let folder = tempfile::tempdir().at(&std::env::temp_dir())?;
        if previous.is_none() && metadata.manifest.model.has_safe_name() {
            let model = &metadata.manifest.model;
            cluster.objects.download(uid, model, &folder.path().join(&model.name)).await?;
        }
        let generation = generation.clone();
        let load = move || {
            let same_model = previous.as_ref().map(|previous| &*previous.version.snapshot);
            let snapshot = Snapshot::from_metadata(folder.path(), &metadata, same_model)?;
            let encoder = previous.map(|previous| previous.encoder.clone()).unwrap_or_default();
            Ok(Self {
                generation,
                list_slices: ArcSwapOption::empty(),
                version: Arc::new(snapshot.into()),
                match_counts: Mutex::default(),
                encoder,
            })
        };
        cluster.compute(load).await
    }

    /// Where the lists are, if the generation is divided into `slices`.
    pub(super) fn list_slices(&self, slices: &[Slice]) -> Arc<ListSlices> {
        self.list_slices.load_full().filter(|known| known.is_for(slices)).unwrap_or_else(|| {
            let made = Arc::new(ListSlices::new(&self.version.snapshot, slices));
            self.list_slices.store(Some(made.clone()));
            made
        })
    }

    pub(super) async fn encoder(&self, cluster: &Cluster) -> Result<Arc<Encoder>> {
        let snapshot = self.version.snapshot.clone();
        let build = || cluster.compute(move || Ok(Arc::new(Encoder::from_snapshot(&snapshot))));
        self.encoder.get_or_try_init(build).await.cloned()
    }
}
