//! Snapshots into the store, and their outlines out of it.

use std::sync::{Arc, Mutex};

use tokio::sync::OnceCell;

use super::Cluster;
use super::objects::{Shelf, sealed, unsealed};
use super::records::{Generation, Position};
use super::select::Narrowed;
use crate::build::Encoder;
use crate::error::{At, Result};
use crate::rpc::{blocking, unique_id};
use crate::store::{FileRef, Outline, Snapshot, Version};

impl Cluster {
    /// Stores the files of `snapshot` but for those `known` to be there, and its outline.
    pub(super) async fn upload(
        &self,
        uid: &str,
        snapshot: &Snapshot,
        known: &[FileRef],
        folded: Position,
    ) -> Result<Generation> {
        for (file, bytes) in snapshot.contents().filter(|(file, _)| !known.contains(file)) {
            self.objects.upload(uid, file, bytes).await?;
        }
        let number = snapshot.manifest.generation;
        let manifest = format!("{number}-{}", unique_id());
        self.objects.put(uid, Shelf::Manifests, &manifest, sealed(&Outline::of(snapshot))).await?;
        Ok(Generation { number, manifest, folded })
    }

    pub(super) async fn outline(&self, uid: &str, generation: &Generation) -> Result<Outline> {
        let (bytes, name) =
            (self.objects.get(uid, Shelf::Manifests, &generation.manifest).await?, generation.manifest.clone());
        blocking(move || unsealed(&bytes, &name)).await
    }
}

/// What a coordinator holds of a generation: its model, and where each list lies.
pub(super) struct Chart {
    pub(super) generation: Generation,
    /// It has no segments, and can only be planned on and routed over.
    pub(super) version: Arc<Version>,
    /// The segment that takes each list's new rows.
    pub(super) owners: Vec<u32>,
    /// The latest is first.
    pub(super) narrowed: Mutex<Vec<Narrowed>>,
    /// Made by the first write, and shared with the next chart if that has the same model.
    encoder: Arc<OnceCell<Arc<Encoder>>>,
}

impl Chart {
    pub(super) async fn load(
        cluster: &Cluster,
        uid: &str,
        generation: &Generation,
        earlier: Option<Arc<Self>>,
    ) -> Result<Self> {
        let outline = cluster.outline(uid, generation).await?;
        let earlier = earlier.filter(|earlier| earlier.version.snapshot.manifest.model == outline.manifest.model);
        let folder = tempfile::tempdir().at(&std::env::temp_dir())?;
        if earlier.is_none() && outline.manifest.model.is_plainly_named() {
            cluster
                .objects
                .download(uid, &outline.manifest.model, &folder.path().join(&outline.manifest.model.name))
                .await?;
        }
        let generation = generation.clone();
        let load = move || {
            let snapshot =
                Snapshot::hollow(folder.path(), &outline, earlier.as_ref().map(|earlier| &*earlier.version.snapshot))?;
            let encoder = earlier.map(|earlier| earlier.encoder.clone()).unwrap_or_default();
            Ok(Self {
                generation,
                owners: snapshot.owners(),
                version: Arc::new(snapshot.into()),
                narrowed: Mutex::default(),
                encoder,
            })
        };
        cluster.beside(load).await
    }

    pub(super) async fn encoder(&self, cluster: &Cluster) -> Result<Arc<Encoder>> {
        let snapshot = self.version.snapshot.clone();
        self.encoder.get_or_try_init(|| cluster.beside(move || Ok(Arc::new(Encoder::resume(&snapshot))))).await.cloned()
    }
}
