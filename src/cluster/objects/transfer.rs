//! Moves objects of any size to and from an object store, with only a few parts of each in memory.

use bytes::Bytes;
use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt, StreamExt, TryFutureExt, TryStreamExt};
use object_store::path::Path;
use object_store::{GetOptions, ObjectMeta, ObjectStore, ObjectStoreExt, PutPayload};

use crate::error::{Code, Error, Result, printable};

/// The size of each part of a multipart upload or a ranged download. S3 takes 10,000 parts of at least 5 MiB.
pub(super) const PART_BYTES: usize = 8 << 20;
/// The most parts of one object that are in flight.
pub(super) const MAX_CONCURRENT_PARTS: usize = 8;

pub(super) fn store_error(error: object_store::Error) -> Error {
    let code = match error {
        object_store::Error::PermissionDenied { .. } | object_store::Error::Unauthenticated { .. } => Code::Storage,
        _ => Code::Unavailable,
    };
    let message: String = error.to_string().chars().take(400).collect();
    Error::Service { code, message: format!("the object store failed: {}", printable(message.as_ref())) }
}

/// The parts of `object` in order, of which `concurrency` are read at once. It fails if the object is replaced meanwhile.
pub(super) fn read_parts<'a>(
    store: &'a dyn ObjectStore,
    object: &'a ObjectMeta,
    concurrency: usize,
) -> BoxStream<'a, Result<Bytes>> {
    let read = move |first: u64| async move {
        let range = Some((first..object.size.min(first + PART_BYTES as u64)).into());
        let options = GetOptions { range, if_match: object.e_tag.clone(), ..GetOptions::default() };
        store.get_opts(&object.location, options).await?.bytes().await
    };
    stream::iter((0..object.size).step_by(PART_BYTES)).map(read).buffered(concurrency).map_err(store_error).boxed()
}

/// Stores an object of `size` bytes from its `parts`, of which `concurrency` are sent at once. All but the last must
/// have [`PART_BYTES`]. The object appears whole or not at all.
pub(super) async fn write_parts(
    store: &dyn ObjectStore,
    path: &Path,
    size: u64,
    parts: BoxStream<'_, Result<Bytes>>,
    concurrency: usize,
) -> Result<()> {
    if size <= PART_BYTES as u64 {
        let payload: PutPayload = parts.try_collect::<Vec<_>>().await?.into_iter().collect();
        return store.put(path, payload).await.map(drop).map_err(store_error);
    }
    let mut upload = store.put_multipart(path).await.map_err(store_error)?;
    let sends = parts.map_ok(|part| upload.put_part(part.into()).map_err(store_error));
    let sent = sends.try_buffer_unordered(concurrency).try_collect::<()>().boxed();
    if let Err(error) = sent.await {
        let _ = upload.abort().await;
        return Err(error);
    }
    upload.complete().await.map(drop).map_err(store_error)
}

/// Deletes the objects. One that is already gone is no error.
pub(super) async fn remove_all(store: &dyn ObjectStore, paths: Vec<Path>) -> Result<()> {
    let mut outcomes = store.delete_stream(stream::iter(paths).map(Ok).boxed());
    while let Some(outcome) = outcomes.next().await {
        match outcome {
            Ok(_) | Err(object_store::Error::NotFound { .. }) => {}
            Err(error) => return Err(store_error(error)),
        }
    }
    Ok(())
}
