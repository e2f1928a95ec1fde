//! A prefix in an S3 bucket, with blocking calls. It is the store of a distributed build, or holds its input.

use std::fs::File;
use std::io::{Read, Write};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};
use object_store::aws::AmazonS3;
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt};
use tokio::runtime::Handle;

use super::store::Objects;
use super::transfer::{MAX_CONCURRENT_PARTS, PART_BYTES, read_parts, remove_all, store_error, write_parts};
use crate::build::distributed::Store;
use crate::error::{At, Code, Error, Result, fail, folder_of, printable, refuse};
use crate::monitor::Monitor;
use crate::runtime::runtime;
use crate::store::FileRef;

/// The most ranges that are read at once.
const MAX_CONCURRENT_READS: usize = 16;
/// The most files that are copied at once.
const MAX_CONCURRENT_COPIES: usize = 4;

pub(crate) struct Bucket {
    client: AmazonS3,
    name: String,
    prefix: Path,
    concurrent_parts: usize,
    monitor: Arc<Monitor>,
    runtime: Handle,
}

impl Bucket {
    /// Opens `s3://BUCKET/PREFIX`. Transfers stay within a part of `memory` bytes, and `monitor` cancels long ones.
    pub(crate) fn open(url: &str, memory: u64, monitor: &Arc<Monitor>) -> Result<Self> {
        let shown = printable(url.as_ref());
        let Some(rest) = url.strip_prefix("s3://") else {
            refuse!("{shown}: a build can use a path, a file:// URL or s3://BUCKET/PREFIX")
        };
        let (name, prefix) = rest.split_once('/').unwrap_or((rest, ""));
        let Some(prefix) = Path::parse(prefix).ok().filter(|_| !name.is_empty()) else {
            refuse!("{shown}: this is not of the form s3://BUCKET/PREFIX")
        };
        let concurrent_parts = (memory as usize / 8 / PART_BYTES).clamp(1, MAX_CONCURRENT_PARTS);
        let (client, monitor) = (super::s3::connect(name)?, monitor.clone());
        Ok(Self { client, name: name.to_owned(), prefix, concurrent_parts, monitor, runtime: runtime()? })
    }

    /// The key of the object `name`, which is taken as it is, without escaping.
    fn path(&self, name: &str) -> Result<Path> {
        let key = format!("{}/{name}", self.prefix);
        Path::parse(&key).or_else(|_| refuse!("{}: this cannot name an object", printable(key.as_ref())))
    }

    async fn find(&self, path: &Path) -> Result<Option<ObjectMeta>> {
        match self.client.head(path).await {
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            outcome => outcome.map(Some).map_err(store_error),
        }
    }

    async fn download_object(&self, object: &ObjectMeta, to: &std::path::Path) -> Result<()> {
        let mut file = std::fs::create_dir_all(folder_of(to)).and_then(|()| File::create_new(to)).at(to)?;
        let mut parts = read_parts(&self.client, object, self.concurrent_parts);
        while let Some(part) = parts.try_next().await? {
            self.monitor.check().and_then(|()| file.write_all(&part).at(to))?;
        }
        Ok(())
    }

    /// Copies index files to a cluster's store, for the index with this `uid`. Within a bucket, S3 does the copying.
    /// Otherwise each file passes through this process, a few parts at a time.
    pub(crate) fn copy_to<'a>(
        &'a self,
        files: Vec<FileRef>,
        objects: &'a Objects,
        uid: &'a str,
    ) -> BoxFuture<'a, Result<()>> {
        let copies = stream::iter(files).map(move |file| async move { self.copy_file(&file, objects, uid).await });
        copies.buffer_unordered(MAX_CONCURRENT_COPIES).try_collect().boxed()
    }

    async fn copy_file(&self, file: &FileRef, objects: &Objects, uid: &str) -> Result<()> {
        let path = self.path(&file.name)?;
        let Some(object) = self.find(&path).await?.filter(|object| object.size == file.bytes) else {
            let url = format!("s3://{}/{path}", self.name);
            return Err(Error::damaged(url.as_ref(), "the file is missing, or has the wrong size"));
        };
        // S3 refuses to copy over 5 GB in one call, and a long call may time out.
        if let Some(to) = objects.key_in(&self.name, uid, file)
            && self.client.copy(&path, &to).await.is_ok()
        {
            return Ok(());
        }
        objects.upload_parts(uid, file, read_parts(&self.client, &object, self.concurrent_parts)).await
    }
}

impl Store for Bucket {
    fn names(&self) -> Result<Vec<String>> {
        let found = self.runtime.block_on(self.client.list_with_delimiter(Some(&self.prefix))).map_err(store_error)?;
        let paths = found.objects.iter().map(|object| &object.location).chain(&found.common_prefixes);
        // Consoles make a "folder" as an empty object that has the prefix's own name.
        Ok(paths.filter(|&path| *path != self.prefix).filter_map(Path::filename).map(str::to_owned).collect())
    }

    fn get(&self, name: &str) -> Result<Option<Bytes>> {
        let path = self.path(name)?;
        match self.runtime.block_on(async { self.client.get(&path).await?.bytes().await }) {
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            outcome => outcome.map(Some).map_err(store_error),
        }
    }

    fn read(&self, ranges: &[(String, Range<u64>)]) -> Result<Vec<Bytes>> {
        let read = async |(name, range): &(String, Range<u64>)| {
            self.client.get_range(&self.path(name)?, range.clone()).await.map_err(store_error)
        };
        self.runtime.block_on(stream::iter(ranges).map(read).buffered(MAX_CONCURRENT_READS).try_collect())
    }

    fn upload(&self, name: &str, path: &std::path::Path) -> Result<()> {
        let file = File::open(path).at(path)?;
        let size = file.metadata().at(path)?.len();
        let parts = stream::iter((0..size).step_by(PART_BYTES)).map(|first| {
            self.monitor.check()?;
            let mut part = vec![0; PART_BYTES.min((size - first) as usize)];
            (&file).read_exact(&mut part).at(path).map(|()| part.into())
        });
        self.runtime.block_on(write_parts(&self.client, &self.path(name)?, size, parts.boxed(), self.concurrent_parts))
    }

    fn download(&self, name: &str, to: &std::path::Path) -> Result<()> {
        let path = self.path(name)?;
        self.runtime.block_on(async {
            if let Some(object) = self.find(&path).await? {
                return self.download_object(&object, to).await;
            }
            let mut objects: Vec<_> = self.client.list(Some(&path)).try_collect().await.map_err(store_error)?;
            objects.retain(|object| object.size > 0);
            if objects.is_empty() {
                fail!(Code::NotFound, "s3://{}/{path}: there is no such object", printable(self.name.as_ref()));
            }
            for object in &objects {
                // A key cannot have `..` as a component, so the file stays inside `to`.
                let inside = object.location.prefix_match(&path).into_iter().flatten();
                self.download_object(object, &inside.fold(to.to_owned(), |to, part| to.join(part.as_ref()))).await?;
            }
            Ok(())
        })
    }

    fn remove(&self, names: &[String]) -> Result<()> {
        let paths = names.iter().map(|name| self.path(name)).collect::<Result<_>>()?;
        self.runtime.block_on(remove_all(&self.client, paths))
    }
}
