//! The client of the object store. An object's path is `UID/PREFIX/NAME`, where the uid is an index's unique id and
//! [`Prefix`] is the kind of object.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt, PutMode};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::transfer::{MAX_CONCURRENT_PARTS, PART_BYTES, remove_all, store_error, write_parts};
use crate::error::{At, Error, Result, refuse};
use crate::store::{FileName, FileRef};

/// The kinds of object. Names start with a number and a hyphen, from which garbage collection tells their age.
#[derive(Clone, Copy)]
pub(crate) enum Prefix {
    /// The files that a manifest names, such as segments and models. The number is that of the generation (snapshot)
    /// that wrote the file.
    Files,
    /// The snapshot metadata of each generation. The number is the generation's.
    Manifests,
    /// The data of each write. The number is the log's last sequence number as known when the batch was stored.
    Batches,
    /// The checkpoints that back up an index's state in etcd, and the unnumbered marker of a dropped index.
    Journal,
}

impl Prefix {
    pub(crate) const ALL: [Self; 4] = [Self::Files, Self::Manifests, Self::Batches, Self::Journal];

    fn folder(self, uid: &str) -> Path {
        Path::from_iter([uid, ["files", "manifests", "batches", "journal"][self as usize]])
    }

    fn path(self, uid: &str, name: &str) -> Path {
        self.folder(uid).join(name)
    }
}

pub(crate) fn is_uid(name: &str) -> bool {
    name.len() == 32 && name.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// The name of a file's object, `GENERATION-NAME-CRC`. The checksum keeps two compactors that both believe they are
/// elected from overwriting each other's files.
pub(crate) fn object_name(file: &FileRef) -> String {
    format!("{}-{}-{:08x}", FileName::generation_in(&file.name).unwrap_or(0), file.name, file.crc)
}

pub(crate) struct ObjectInfo {
    pub(crate) name: String,
    /// The Unix time at which it was written.
    pub(crate) modified: u64,
}

impl From<ObjectMeta> for ObjectInfo {
    fn from(found: ObjectMeta) -> Self {
        let name = found.location.filename().unwrap_or_default().to_owned();
        Self { name, modified: found.last_modified.timestamp().max(0) as u64 }
    }
}

pub(crate) struct Objects {
    store: Arc<dyn ObjectStore>,
    /// The bucket and the prefix, if the store is in S3.
    bucket: Option<(String, Path)>,
}

/// Encodes `value` as MessagePack with field names, followed by its CRC-32C.
pub(crate) fn encode_object(value: &impl Serialize) -> Bytes {
    let mut bytes = rmp_serde::to_vec_named(value).expect("plain data always encodes");
    bytes.extend(crc32c::crc32c(&bytes).to_le_bytes());
    bytes.into()
}

/// Verifies and decodes the output of [`encode_object`]. `name` is for error messages.
pub(crate) fn decode_object<T: DeserializeOwned>(bytes: &[u8], name: &str) -> Result<T> {
    let verified = bytes.split_last_chunk().filter(|(body, crc)| crc32c::crc32c(body) == u32::from_le_bytes(**crc));
    let (body, _) = verified.ok_or_else(|| Error::damaged(name.as_ref(), "this object fails its checksum"))?;
    rmp_serde::from_slice(body).map_err(|error| Error::damaged(name.as_ref(), error))
}

/// The folder that a store's URL names, if it is a `file://` URL or a plain path.
fn local_folder(url: &str) -> Option<&std::path::Path> {
    url.strip_prefix("file://").or((!url.contains("://")).then_some(url)).map(std::path::Path::new)
}

impl Objects {
    /// Opens the store, and makes it first if it is a folder that does not exist.
    pub(crate) fn open(url: &str) -> Result<Self> {
        if let Some(folder) = local_folder(url) {
            std::fs::create_dir_all(folder).at(folder)?;
        }
        Self::open_existing(url)
    }

    pub(crate) fn open_existing(url: &str) -> Result<Self> {
        if let Some(folder) = local_folder(url) {
            std::fs::metadata(folder).at(folder)?;
            let store = Arc::new(LocalFileSystem::new_with_prefix(folder).map_err(store_error)?.with_fsync(true));
            return Ok(Self { store, bucket: None });
        }
        let Some(rest) = url.strip_prefix("s3://") else { refuse!("the store must be s3://BUCKET/PREFIX or a folder") };
        let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
        let store = Arc::new(PrefixStore::new(super::s3::connect(bucket)?, prefix));
        Ok(Self { store, bucket: Some((bucket.to_owned(), prefix.into())) })
    }

    pub(crate) async fn put(&self, uid: &str, prefix: Prefix, name: &str, bytes: Bytes) -> Result<()> {
        self.store.put(&prefix.path(uid, name), bytes.into()).await.map(drop).map_err(store_error)
    }

    /// Stores `bytes` unless the object exists, atomically. Returns the object's contents in either case.
    pub(crate) async fn put_if_absent(&self, uid: &str, prefix: Prefix, name: &str, bytes: Bytes) -> Result<Bytes> {
        match self.store.put_opts(&prefix.path(uid, name), bytes.clone().into(), PutMode::Create.into()).await {
            Err(object_store::Error::AlreadyExists { .. }) => self.get(uid, prefix, name).await,
            outcome => outcome.map(|_| bytes).map_err(store_error),
        }
    }

    pub(crate) async fn get(&self, uid: &str, prefix: Prefix, name: &str) -> Result<Bytes> {
        self.read(&prefix.path(uid, name)).await.map_err(store_error)
    }

    pub(crate) async fn get_optional(&self, uid: &str, prefix: Prefix, name: &str) -> Result<Option<Bytes>> {
        match self.read(&prefix.path(uid, name)).await {
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            outcome => outcome.map(Some).map_err(store_error),
        }
    }

    pub(crate) async fn get_range(&self, uid: &str, prefix: Prefix, name: &str, range: Range<u64>) -> Result<Bytes> {
        self.store.get_range(&prefix.path(uid, name), range).await.map_err(store_error)
    }

    async fn read(&self, path: &Path) -> object_store::Result<Bytes> {
        self.store.get(path).await?.bytes().await
    }

    /// Stores an index file, in parts if it is large.
    pub(crate) async fn upload(&self, uid: &str, file: &FileRef, bytes: &[u8]) -> Result<()> {
        let parts = stream::iter(bytes.chunks(PART_BYTES)).then(copy_part).boxed();
        self.upload_parts(uid, file, parts).await
    }

    /// Stores an index file that is on disk at `path`, with only a few parts in memory.
    pub(crate) async fn upload_from(&self, uid: &str, file: &FileRef, path: &std::path::Path) -> Result<()> {
        let opened = tokio::fs::File::open(path).await.at(path)?;
        let parts = stream::try_unfold((opened, file.bytes as usize), move |(mut opened, left)| async move {
            let mut part = vec![0; left.min(PART_BYTES)];
            opened.read_exact(&mut part).await.at(path)?;
            Ok((left > 0).then(|| (part.into(), (opened, left.saturating_sub(PART_BYTES)))))
        });
        self.upload_parts(uid, file, parts.boxed()).await
    }

    /// Stores an index file from its `parts`, of which all but the last have [`PART_BYTES`].
    pub(super) async fn upload_parts(
        &self,
        uid: &str,
        file: &FileRef,
        parts: BoxStream<'_, Result<Bytes>>,
    ) -> Result<()> {
        let path = Prefix::Files.path(uid, &object_name(file));
        write_parts(&*self.store, &path, file.bytes, parts, MAX_CONCURRENT_PARTS).await
    }

    /// The whole key of an index file's object, if this store is in the S3 bucket `bucket`.
    pub(super) fn key_in(&self, bucket: &str, uid: &str, file: &FileRef) -> Option<Path> {
        let (_, prefix) = self.bucket.as_ref().filter(|(own, _)| own == bucket)?;
        Some(prefix.parts().chain(Prefix::Files.path(uid, &object_name(file)).parts()).collect())
    }

    pub(crate) async fn download(&self, uid: &str, file: &FileRef, to: &std::path::Path) -> Result<()> {
        let (object, mut out) =
            (Prefix::Files.path(uid, &object_name(file)), tokio::fs::File::create(to).await.at(to)?);
        let ranges = (0..file.bytes).step_by(PART_BYTES).map(|first| first..file.bytes.min(first + PART_BYTES as u64));
        let mut parts =
            stream::iter(ranges).map(|range| self.store.get_range(&object, range)).buffered(MAX_CONCURRENT_PARTS);
        while let Some(part) = parts.try_next().await.map_err(store_error)? {
            out.write_all(&part).await.at(to)?;
        }
        out.flush().await.at(to)
    }

    pub(crate) async fn list(&self, uid: &str, prefix: Prefix) -> Result<Vec<ObjectInfo>> {
        self.store.list(Some(&prefix.folder(uid))).map_ok(ObjectInfo::from).try_collect().await.map_err(store_error)
    }

    pub(crate) async fn names(&self, uid: &str, prefix: Prefix) -> Result<Vec<String>> {
        Ok(self.list(uid, prefix).await?.into_iter().map(|object| object.name).collect())
    }

    /// The names that sort after `start`. S3 skips the others on the server.
    pub(crate) async fn names_after(&self, uid: &str, prefix: Prefix, start: &str) -> Result<Vec<String>> {
        let found = self.store.list_with_offset(Some(&prefix.folder(uid)), &prefix.path(uid, start));
        found.map_ok(|found| ObjectInfo::from(found).name).try_collect().await.map_err(store_error)
    }

    /// The unique id of each index that has any object, whichever cluster it belongs to.
    pub(crate) async fn uids(&self) -> Result<Vec<String>> {
        let folders = self.store.list_with_delimiter(None).await.map_err(store_error)?.common_prefixes;
        Ok(folders.iter().filter_map(Path::filename).filter(|name| is_uid(name)).map(str::to_owned).collect())
    }

    /// Deletes the objects. One that is already gone is no error.
    pub(crate) async fn remove(&self, uid: &str, prefix: Prefix, names: Vec<String>) -> Result<()> {
        remove_all(&*self.store, names.iter().map(|name| prefix.path(uid, name)).collect()).await
    }
}

/// Copies 1 MiB at a time and yields, so that other tasks on this thread are not starved.
async fn copy_part(bytes: &[u8]) -> Result<Bytes> {
    let mut part = Vec::with_capacity(bytes.len());
    for step in bytes.chunks(1 << 20) {
        part.extend_from_slice(step);
        tokio::task::yield_now().await;
    }
    Ok(part.into())
}
