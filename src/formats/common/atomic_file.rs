//! An output file that replaces an existing one atomically, by write and rename.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use crate::error::{At, Result, folder_of};

/// Writes to a temporary file in the folder of `path`. Dropping it without [`Self::commit`] deletes that file.
pub(crate) struct AtomicFile {
    pub out: BufWriter<File>,
    temporary: NamedTempFile,
    pub path: PathBuf,
}

impl AtomicFile {
    pub fn create(path: &Path) -> Result<Self> {
        // `tempfile` would create the file with mode 0600. Creating it here gives it the usual permissions.
        let temporary = tempfile::Builder::new().make_in(folder_of(path), |name| File::create_new(name)).at(path)?;
        let out = BufWriter::with_capacity(1 << 20, temporary.as_file().try_clone().at(path)?);
        Ok(Self { out, temporary, path: path.to_owned() })
    }

    /// Flushes and syncs the temporary file, then renames it to `path`.
    pub fn commit(mut self) -> Result<()> {
        self.out.flush().and_then(|()| self.temporary.as_file().sync_all()).at(&self.path)?;
        self.temporary.persist(&self.path).map(drop).map_err(|failure| failure.error).at(&self.path)
    }
}
