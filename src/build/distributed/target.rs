//! The place where a distributed build puts its index, and how the index is committed there or the build is undone.
//!
//! For a folder, the store is the staging folder that a local build would use. In an object store, the files get their
//! final names at once, and they become an index when the manifest is written, which is last. An index there also has a
//! `metadata-G` object with the size of each list in each segment, so that it can be published without reading those.

use std::collections::HashSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::store::{Connect, Location, Store};
use super::workspace::{Job, Workspace, encode, marker_name};
use crate::build::options::BuildOptions;
use crate::error::{At, Code, Error, Result, fail, refuse};
use crate::monitor::Monitor;
use crate::store::{FileName, Log, SnapshotMetadata, Staging};

const MANIFEST: &str = "manifest";
const METADATA_PREFIX: &str = "metadata-";

/// What a `metadata-G` object holds, before the CRC-32C that ends it.
#[derive(Serialize, Deserialize)]
struct StoredMetadata {
    /// The manifest and the log that the build wrote. The metadata is valid only while those are unchanged.
    manifest: ByteBuf,
    log: ByteBuf,
    metadata: SnapshotMetadata,
}

fn metadata_name(generation: u64) -> String {
    format!("{METADATA_PREFIX}{generation}")
}

/// The generation (snapshot number) of an index's file or a build's intermediate object. `None` for any other name.
fn generation_in(name: &str) -> Option<u64> {
    name.strip_prefix(METADATA_PREFIX).map_or_else(|| FileName::generation_in(name), |number| number.parse().ok())
}

pub(super) struct Target {
    pub(super) workspace: Workspace,
    /// `None` in an object store.
    staging: Option<Staging>,
}

impl Target {
    pub(super) fn begin(location: Location, options: &BuildOptions, connect: Connect) -> Result<Self> {
        let monitor = Arc::new(Monitor::default());
        let (job, staging) = match &location {
            Location::Local(path) => {
                let staging = Staging::begin(path.as_ref(), options.overwrite)?;
                let store = Location::Local(staging.directory().path().into());
                (Job::new(store, staging.generation(), options), Some(staging))
            }
            Location::Remote(url) => {
                let generation = take_over(&*connect(url, options.build_params.memory, &monitor)?, &location, options)?;
                (Job::new(location, generation, options), None)
            }
        };
        let workspace = Workspace::open(job, connect, monitor)?;
        workspace.put_marker().map(|()| Self { workspace, staging })
    }

    /// Makes the files that `metadata` names the index, and removes all other objects of this and earlier builds.
    pub(super) fn commit(mut self, metadata: SnapshotMetadata) -> Result<()> {
        let (manifest, generation) = (metadata.manifest.clone(), self.workspace.job.generation);
        let mut kept: HashSet<_> = manifest.files().map(|file| file.name.clone()).collect();
        if let Some(staging) = self.staging.take() {
            self.workspace.check_marker()?;
            self.remove(|name, _| !kept.contains(name))?;
            Log::create(staging.directory(), generation)?;
            return staging.commit(&manifest).map(drop);
        }
        match self.stage(metadata) {
            Ok(names) => kept.extend(names),
            Err(error) => return Err(self.abort(error)),
        }
        let Workspace { job, store, directory, .. } = &self.workspace;
        if let Err(error) = store.upload(MANIFEST, &directory.path_of(MANIFEST)) {
            // The manifest may have arrived, so the files of both the old and the new index must stay.
            let _ = self.remove(|name, of| of == generation && !kept.contains(name));
            fail!(Code::OutcomeUnknown, "{}: it is unknown whether the index was made: {error}", job.store);
        }
        if let Err(error) = self.remove(|name, of| of <= generation && !kept.contains(name)) {
            tracing::warn!("{}: the index is complete, but other objects could not be removed: {error}", job.store);
        }
        Ok(())
    }

    /// Uploads the log and the metadata, and returns their names. It leaves the manifest in the scratch folder.
    fn stage(&self, metadata: SnapshotMetadata) -> Result<[String; 2]> {
        let Workspace { job, store, directory, .. } = &self.workspace;
        let names = [FileName::Log.of(job.generation), metadata_name(job.generation)];
        Log::create(directory, job.generation)?;
        let read = |name: &str| std::fs::read(directory.path_of(name)).map(ByteBuf::from).at(directory.path());
        let (manifest, log) = (read(metadata.manifest.write_copy(directory)?)?, read(&names[0])?);
        let mut bytes = encode(&StoredMetadata { manifest, log, metadata });
        bytes.extend(crc32c::crc32c(&bytes).to_le_bytes());
        store.upload(&names[0], &directory.path_of(&names[0]))?;
        self.workspace.put(&names[1], &bytes)?;
        self.workspace.check_marker().map(|()| names)
    }

    /// Removes this build's objects after `error`, and returns that.
    pub(super) fn abort(self, error: Error) -> Error {
        let Job { generation, store, .. } = &self.workspace.job;
        let removed = self.workspace.owns_marker().and_then(|owns_marker| match owns_marker {
            // Two builds that started at once have the same generation. The one that has the marker removes the objects.
            Some(false) => Ok(()),
            // That one may also have committed since, which removes the marker. The objects are then its index.
            None if self.workspace.store.names()?.contains(&metadata_name(*generation)) => Ok(()),
            _ => self.remove(|_, of| of == *generation),
        });
        if let Err(error) = removed {
            tracing::warn!("{store}: the objects of this unfinished build could not be removed: {error}");
        }
        error
    }

    /// Removes the marker, which tells running tasks to undo their work, and then the objects for whose name and
    /// generation `is_garbage` is true.
    fn remove(&self, is_garbage: impl Fn(&str, u64) -> bool) -> Result<()> {
        let store = &self.workspace.store;
        store.remove(&[marker_name(self.workspace.job.generation)])?;
        let mut names = store.names()?;
        names.retain(|name| generation_in(name).is_some_and(|generation| is_garbage(name, generation)));
        store.remove(&names)
    }
}

/// Checks that an index may be built in `store`, and stops any build that is running there. Returns a generation above
/// any used there.
fn take_over(store: &dyn Store, location: &Location, options: &BuildOptions) -> Result<u64> {
    let names = store.names()?;
    let last = names.iter().filter_map(|name| generation_in(name)).max();
    if last.is_some() && names.iter().any(|name| name == MANIFEST) {
        if options.overwrite != Some(true) {
            refuse!("{location}: an index is already there; pass overwrite to replace it");
        }
    } else if names.iter().any(|name| generation_in(name).is_none()) {
        refuse!("{location}: there are other objects under this prefix; name a new or empty one");
    }
    let is_marker = |name: &String| generation_in(name).is_some_and(|generation| *name == marker_name(generation));
    store.remove(&names.into_iter().filter(is_marker).collect::<Vec<_>>())?;
    Ok(last.unwrap_or(0).saturating_add(1))
}

/// The metadata of the index that a distributed build left in `store`, which is at `location`.
pub(crate) fn stored_metadata(store: &dyn Store, location: &Location) -> Result<SnapshotMetadata> {
    let Some(manifest) = store.get(MANIFEST)? else {
        refuse!("{location}: there is no index, since there is no manifest")
    };
    for name in store.names()?.into_iter().filter(|name| name.starts_with(METADATA_PREFIX)) {
        let (Some(bytes), path) = (store.get(&name)?, format!("{location}/{name}")) else { continue };
        let verified = bytes.split_last_chunk().filter(|(body, crc)| crc32c::crc32c(body).to_le_bytes() == **crc);
        let stored = verified.and_then(|(body, _)| rmp_serde::from_slice::<StoredMetadata>(body).ok());
        let stored = stored.ok_or_else(|| Error::damaged(path.as_ref(), "it fails its checksum"))?;
        let log = FileName::Log.of(stored.metadata.manifest.generation);
        if *stored.manifest == *manifest && store.get(&log)?.is_some_and(|log| *stored.log == *log) {
            return Ok(stored.metadata);
        }
    }
    refuse!("{location}: this index was not built there, or has changed since; copy it to a folder, and publish that")
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A folder stands in for an object store.
    fn connect(url: &str, memory: u64, monitor: &Arc<Monitor>) -> Result<Box<dyn Store>> {
        Location::Local(url.into()).open(connect, memory, monitor)
    }

    #[test]
    fn a_failed_build_keeps_the_index_that_another_committed_under_its_generation() {
        let folder = tempfile::tempdir().unwrap();
        let location = Location::Remote(folder.path().to_str().unwrap().to_owned());
        let target = Target::begin(location, &BuildOptions::default(), connect).unwrap();
        let names = [MANIFEST, "metadata-1", "segment-1-0-7"];
        for name in names {
            std::fs::write(folder.path().join(name), "").unwrap();
        }
        std::fs::remove_file(folder.path().join(marker_name(1))).unwrap();
        assert!(matches!(target.abort(Error::Interrupted), Error::Interrupted));
        assert!(names.iter().all(|name| folder.path().join(name).exists()));
    }
}
