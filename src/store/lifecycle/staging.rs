//! The staging folder, where a build or a backup writes until it commits, so that a failure leaves the target as it
//! was.
//!
//! For a new target, the staging folder is its sibling and is renamed into place. For an existing target, it is a
//! subfolder: its files are moved out into the target, and the manifest is replaced last.

use std::ffi::OsString;
use std::io::ErrorKind;
use std::path::Path;

use crate::error::{At, Error, Result, folder_of, printable, refuse};
use crate::store::file::is_index_file;
use crate::store::folder::{Directory, LOCK_FILE, WriteLock};
use crate::store::manifest::{FileName, MANIFEST, Manifest, NEXT_MANIFEST};

/// The staging folder's name inside an existing target. Beside a new target `x`, it is `.x.building`.
pub(super) const STAGING: &str = ".building";

/// A hidden folder that is removed on drop unless it became the index. One left by a killed build is cleared by the
/// next build of the same index.
pub(crate) struct Staging {
    /// The directory that holds the staging folder: the target if that existed, and otherwise the target's parent.
    parent: Directory,
    /// The staging folder's name in `parent`.
    name: OsString,
    directory: Directory,
    /// The name to rename the staging folder to, if it lies beside the target.
    target_name: Option<OsString>,
    generation: u64,
    /// Whether the staging folder has become the target, and so must not be removed.
    renamed: bool,
    /// Locks the target if that existed, and otherwise the staging folder.
    lock: BuildLock,
}

impl Staging {
    /// Prepares to create an index at `target`. An existing index is replaced only if `overwrite` is `Some(true)`.
    /// `None` means that the command has no such option, so the error does not suggest it.
    pub(crate) fn begin(target: &Path, overwrite: Option<bool>) -> Result<Self> {
        let staging =
            if target.try_exists().at(target)? { Self::inside(target, overwrite)? } else { Self::beside(target)? };
        staging.clear()?;
        Ok(staging)
    }

    fn inside(target: &Path, overwrite: Option<bool>) -> Result<Self> {
        if !target.is_dir() {
            refuse!("{}: this is a file; an index is a folder", printable(target));
        }
        let parent = Directory::open(target)?;
        // Check before locking too, so that no lock file is created in a folder that is refused.
        next_generation(&parent, overwrite)?;
        let (lock, generation) = (BuildLock::take(&parent)?, next_generation(&parent, overwrite)?);
        let directory = parent.make_child(STAGING).at(target)?;
        Ok(Self { parent, name: STAGING.into(), directory, target_name: None, generation, renamed: false, lock })
    }

    fn beside(target: &Path) -> Result<Self> {
        let Some(target_name) = target.file_name() else {
            refuse!("{}: this cannot name a new index", printable(target))
        };
        let mut name = OsString::from(".");
        name.extend([target_name, STAGING.as_ref()]);
        std::fs::create_dir_all(folder_of(target)).at(target)?;
        let parent = Directory::open(folder_of(target))?;
        let directory = parent.make_child(&name).at(target)?;
        let mut lock = BuildLock::take(&directory)?;
        // Another build may have renamed the folder into place while this one waited for its lock.
        lock.check()?;
        // Any manifest here was left by a killed build, and never committed.
        lock.had_index = false;
        Ok(Self { parent, name, directory, target_name: Some(target_name.into()), generation: 1, renamed: false, lock })
    }

    pub(crate) fn directory(&self) -> &Directory {
        &self.directory
    }

    /// The generation (snapshot number) to put in the new files' names.
    pub(crate) fn generation(&self) -> u64 {
        self.generation
    }

    /// Removes the staged files.
    fn clear(&self) -> Result<()> {
        let mut names = self.directory.names()?.into_iter().filter(|name| name != LOCK_FILE);
        names.try_for_each(|name| self.directory.remove(name))
    }

    /// Atomically makes the staged files the index, and returns the index's directory.
    pub(crate) fn commit(mut self, manifest: &Manifest) -> Result<Directory> {
        self.lock.check()?;
        let Some(target_name) = self.target_name.clone() else {
            return self.move_into(&self.parent, manifest).map(|()| self.parent.clone());
        };
        manifest.commit(&self.directory)?;
        self.directory.sync()?;
        let target = match self.parent.rename(&self.name, &self.parent, &target_name) {
            // overlayfs cannot rename a staging folder that a killed build left in a lower layer.
            Err(Error::Io { source, path }) if source.kind() == ErrorKind::CrossesDevices => {
                let target = self.parent.make_child(&target_name).at(&path)?;
                let _lock = BuildLock::take(&target)?;
                next_generation(&target, None)?;
                // If this build is killed too, this marker tells the next one that the files here are leftovers.
                target.make_child(STAGING).at(&path)?;
                self.move_into(&target, manifest).and(target.remove_child(STAGING))?;
                target
            }
            renamed => {
                renamed?;
                self.renamed = true;
                self.directory.renamed(&target_name)
            }
        };
        self.parent.sync().map(|()| target)
    }

    /// Moves the staged files into `target`, and commits them by replacing its manifest.
    fn move_into(&self, target: &Directory, manifest: &Manifest) -> Result<()> {
        let move_in = |name: String| self.directory.rename(&name, target, &name);
        if let Err(error) = manifest.file_names().try_for_each(move_in).and_then(|()| manifest.commit(target)) {
            // Undo what can be undone, and report the first error. The next writer's garbage collection removes the
            // rest.
            manifest.file_names().chain([NEXT_MANIFEST.to_owned()]).for_each(|name| _ = target.remove(name));
            return Err(error);
        }
        target.sync().and_then(|()| manifest.collect_garbage(target))
    }

    fn remove(&mut self) -> Result<()> {
        // Whoever removed the lock file may have started another build in the same staging folder.
        if !self.lock.is_held()? && self.lock.directory.stamp(LOCK_FILE)?.is_some() {
            return Ok(());
        }
        self.clear()?;
        if self.target_name.is_some() {
            self.lock.release();
        }
        self.parent.remove_child(&self.name)
    }
}

impl Drop for Staging {
    fn drop(&mut self) {
        if !self.renamed
            && let Err(error) = self.remove()
        {
            tracing::warn!("{}: could not remove this unfinished build: {error}", printable(self.directory.path()));
        }
    }
}

/// A build's write lock. If the folder held no index, no index writer can be using the lock file, so it is removed on
/// release.
struct BuildLock {
    directory: Directory,
    lock: Option<WriteLock>,
    had_index: bool,
}

impl BuildLock {
    fn take(directory: &Directory) -> Result<Self> {
        let lock = Some(WriteLock::take(directory)?);
        Ok(Self { lock, had_index: directory.stamp(MANIFEST)?.is_some(), directory: directory.clone() })
    }

    fn is_held(&self) -> Result<bool> {
        self.lock.as_ref().map_or(Ok(false), |lock| lock.is_held(&self.directory))
    }

    fn check(&self) -> Result<()> {
        if !(self.is_held()? && self.directory.is_at_path()?) {
            refuse!("{}: the folder was replaced or removed during the build", printable(self.directory.path()));
        }
        Ok(())
    }

    fn release(&mut self) {
        if !self.had_index && self.is_held().unwrap_or(false) {
            let _ = self.directory.remove(LOCK_FILE);
        }
        self.lock = None;
    }
}

impl Drop for BuildLock {
    fn drop(&mut self) {
        self.release();
    }
}

/// Checks that an index may be created in the existing folder `target`, and returns a generation above any used there.
fn next_generation(target: &Directory, overwrite: Option<bool>) -> Result<u64> {
    let names = target.names()?;
    let generation_of = |name: &OsString| FileName::generation_in(name.to_str()?);
    let is_ours = |name: &OsString| (name == MANIFEST || generation_of(name).is_some()) && is_index_file(target, name);
    let is_index = names.iter().any(|name| name == MANIFEST) && names.iter().any(is_ours);
    if is_index && overwrite != Some(true) {
        let remedy = if overwrite.is_some() { "pass --overwrite to replace it" } else { "name a new or empty folder" };
        refuse!("{}: an index is already there; {remedy}", printable(target.path()));
    }
    // A build that was killed while moving its files in leaves them next to its staging folder.
    let was_interrupted = names.iter().any(|name| name == STAGING);
    let harmless = |name: &OsString| {
        name == "lost+found"
            || name == LOCK_FILE
            || (was_interrupted && (name == STAGING || name == NEXT_MANIFEST || is_ours(name)))
    };
    if !is_index && !names.iter().all(harmless) {
        refuse!("{}: the folder holds other files; name a new or empty one", printable(target.path()));
    }
    // A killed compaction may have left scratch files. Counting on from their generation would make every file of the
    // new index look like a scratch file.
    let lasting = names.iter().filter(|name| !FileName::is_scratch(&name.to_string_lossy()));
    Ok(lasting.filter_map(generation_of).max().unwrap_or(0).saturating_add(1))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::file::preamble;

    #[test]
    fn leftover_scratch_files_do_not_decide_the_next_generation() {
        let folder = tempfile::tempdir().unwrap();
        for name in [MANIFEST.to_owned(), FileName::Model.of(7), FileName::Model.of(FileName::scratch_generation(8))] {
            std::fs::write(folder.path().join(name), preamble()).unwrap();
        }
        assert_eq!(Staging::begin(folder.path(), Some(true)).unwrap().generation(), 8);
    }
}
