//! Online backup: copies a snapshot's files to a new folder, and writes the later changes as the copy's write-ahead
//! log. A version is a snapshot (immutable files) together with those changes.

use std::io::Write;
use std::path::Path;

use super::staging::Staging;
use crate::error::{At, Result};
use crate::monitor::Monitor;
use crate::store::log::Log;
use crate::store::version::Version;

/// Bytes to copy between progress reports.
const PROGRESS_BYTES: usize = 16 << 20;

/// Creates an index at `target` with exactly the contents of `version`, or nothing on failure. Files are read through
/// their memory maps, so writes and compactions can continue, even if they unlink those files.
pub(crate) fn backup(version: &Version, target: &Path, monitor: &Monitor) -> Result<()> {
    let staging = Staging::begin(target, None)?;
    let manifest = version.snapshot.manifest.at_generation(version.snapshot.manifest.generation);
    let (mut done, total) = (0, manifest.files().map(|file| file.bytes).sum());
    for (file, name) in version.snapshot.files().zip(manifest.files()) {
        file.verify()?;
        let (mut copy, path) = (staging.directory().create(&name.name)?, staging.directory().path_of(&name.name));
        for part in file.bytes().chunks(PROGRESS_BYTES) {
            monitor.report("copying", done, Some(total))?;
            copy.write_all(part).at(&path)?;
            done += part.len() as u64;
        }
    }
    Log::create_with(staging.directory(), manifest.generation, &version.to_change()?)?;
    staging.commit(&manifest).map(drop)
}
