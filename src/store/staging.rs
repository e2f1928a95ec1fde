//! Where a build writes until it is whole, so that a failure leaves nothing and harms nothing.

use std::fs;
use std::path::{Path, PathBuf};

use super::file::is_ours;
use super::lock::FolderLock;
use super::manifest::{MANIFEST, Manifest, NEXT, Name, sync};
use crate::error::{At, Result, folder_of, refuse, shown};

/// The staging folder's name inside an existing folder.
const INSIDE: &str = ".building";

/// A hidden folder that is removed unless it is committed. One left by a killed build is cleared
/// by the next build of the same index.
pub(crate) struct Staging {
    target: PathBuf,
    folder: PathBuf,
    /// Whether the target existed, and so the folder is inside it rather than beside it.
    inside: bool,
    generation: u64,
    committed: bool,
    _lock: FolderLock,
}

impl Staging {
    /// Prepares to make an index at `target`, which may hold one already only with `overwrite`.
    /// That is `None` where the user is offered no such choice.
    pub(crate) fn begin(target: &Path, overwrite: Option<bool>) -> Result<Self> {
        let inside = target.try_exists().at(target)?;
        let (folder, lock, generation) = if inside {
            let lock = FolderLock::take(target)?;
            (target.join(INSIDE), lock, next_generation(target, overwrite)?)
        } else {
            let Some(name) = target.file_name() else { refuse!("{}: this cannot name a new index", shown(target)) };
            let mut hidden = std::ffi::OsString::from(".");
            hidden.extend([name, INSIDE.as_ref()]);
            let folder = target.with_file_name(hidden);
            fs::create_dir_all(&folder).at(target)?;
            (folder.clone(), FolderLock::take(&folder)?, 1)
        };
        fs::create_dir_all(&folder).at(target)?;
        for leftover in fs::read_dir(&folder).at(&folder)? {
            fs::remove_file(leftover.at(&folder)?.path()).at(&folder)?;
        }
        Ok(Self { target: target.to_owned(), folder, inside, generation, committed: false, _lock: lock })
    }

    pub(crate) fn folder(&self) -> &Path {
        &self.folder
    }

    /// The generation to name the new files by.
    pub(crate) fn generation(&self) -> u64 {
        self.generation
    }

    /// Makes the staged files the index, in one rename.
    pub(crate) fn commit(mut self, manifest: &Manifest) -> Result<()> {
        if !self.inside {
            manifest.put(&self.folder)?;
            sync(&self.folder)?;
            fs::rename(&self.folder, &self.target).at(&self.target)?;
            self.committed = true;
            return sync(folder_of(&self.target));
        }
        let move_in = |name: String| fs::rename(self.folder.join(&name), self.target.join(&name)).at(&self.target);
        if let Err(error) = manifest.names().try_for_each(move_in).and_then(|()| manifest.put(&self.target)) {
            // The first error is the one to report; whatever stays is swept by the next writer.
            manifest.names().chain([NEXT.to_owned()]).for_each(|name| _ = fs::remove_file(self.target.join(name)));
            return Err(error);
        }
        sync(&self.target).and_then(|()| manifest.sweep(&self.target))
    }
}

impl Drop for Staging {
    fn drop(&mut self) {
        if !self.committed
            && let Err(error) = fs::remove_dir_all(&self.folder)
        {
            tracing::warn!("{}: could not remove this unfinished build: {error}", shown(&self.folder));
        }
    }
}

/// Checks that an index may be made in the existing `target`, and picks a generation unused there.
fn next_generation(target: &Path, overwrite: Option<bool>) -> Result<u64> {
    if !target.is_dir() {
        refuse!("{}: this is a file; an index is a folder", shown(target));
    }
    let names = fs::read_dir(target).and_then(|entries| entries.map(|entry| Ok(entry?.file_name())).collect());
    let names: Vec<std::ffi::OsString> = names.at(target)?;
    let generation_of = |name: &std::ffi::OsString| Name::generation_in(name.to_str()?);
    let ours =
        |name: &std::ffi::OsString| (name == MANIFEST || generation_of(name).is_some()) && is_ours(&target.join(name));
    let is_index = names.iter().any(|name| name == MANIFEST) && names.iter().any(ours);
    if is_index && overwrite != Some(true) {
        let remedy = if overwrite.is_some() { "pass --overwrite to replace it" } else { "name a new or empty folder" };
        refuse!("{}: an index is already there; {remedy}", shown(target));
    }
    // A build killed while it moved its files in leaves them beside its staging folder.
    let killed = names.iter().any(|name| name == INSIDE);
    let harmless =
        |name: &std::ffi::OsString| name == "lost+found" || (killed && (name == INSIDE || name == NEXT || ours(name)));
    if !is_index && !names.iter().all(harmless) {
        refuse!("{}: the folder holds other files; name a new or empty one", shown(target));
    }
    Ok(names.iter().filter_map(generation_of).max().unwrap_or(0).saturating_add(1))
}
