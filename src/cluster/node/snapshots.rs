//! Uploads a snapshot to the object store as a new generation, and reads a generation's snapshot metadata: its
//! manifest, and which segments hold each list.

use super::cluster::Cluster;
use crate::cluster::metadata::records::{Generation, Position};
use crate::cluster::objects::{Prefix, decode_object, encode_object};
use crate::error::Result;
use crate::rpc::unique_id;
use crate::runtime::blocking;
use crate::store::{Snapshot, SnapshotMetadata};

impl Cluster {
    /// Uploads the metadata and the files of `snapshot`. `merged` is the position in the log up to which it includes the
    /// writes. No node uses the generation until the caller commits it to etcd.
    pub(crate) async fn upload(&self, uid: &str, snapshot: &Snapshot, merged: Position) -> Result<Generation> {
        for (file, bytes) in snapshot.contents() {
            self.objects.upload(uid, file, bytes).await?;
        }
        self.upload_metadata(uid, &snapshot.metadata(), merged).await
    }

    /// The same, for a snapshot whose files are already in the store.
    pub(crate) async fn upload_metadata(
        &self,
        uid: &str,
        metadata: &SnapshotMetadata,
        merged: Position,
    ) -> Result<Generation> {
        let number = metadata.manifest.generation;
        let manifest = format!("{number}-{}", unique_id());
        self.objects.put(uid, Prefix::Manifests, &manifest, encode_object(metadata)).await?;
        Ok(Generation { number, manifest, merged })
    }

    pub(crate) async fn snapshot_metadata(&self, uid: &str, generation: &Generation) -> Result<SnapshotMetadata> {
        let (bytes, name) =
            (self.objects.get(uid, Prefix::Manifests, &generation.manifest).await?, generation.manifest.clone());
        blocking(move || decode_object(&bytes, &name)).await
    }
}
