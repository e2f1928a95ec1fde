//! An output file that replaces any old one whole or not at all.

use std::fs::File;
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use crate::error::{At, Result, folder_of};

/// A temporary file beside its path, removed unless it is kept.
pub(super) struct Draft {
    file: NamedTempFile,
    pub(super) path: PathBuf,
}

impl Draft {
    pub(super) fn new(path: &Path) -> Result<Self> {
        // Opened here so that the result gets the usual permissions and not a temporary file's.
        let file = tempfile::Builder::new().make_in(folder_of(path), |name| File::create_new(name)).at(path)?;
        Ok(Self { file, path: path.to_owned() })
    }

    pub(super) fn file(&self) -> Result<File> {
        self.file.as_file().try_clone().at(&self.path)
    }

    pub(super) fn keep(self) -> Result<()> {
        self.file.as_file().sync_all().at(&self.path)?;
        self.file.persist(&self.path).map(drop).map_err(|failure| failure.error).at(&self.path)
    }
}
