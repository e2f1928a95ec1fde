//! An immutable file that is open for explicit reads, together with its pages in a cache.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use super::aligned_file::AlignedFile;
use super::budget::{Cache, PageOwner};

pub(in crate::store) struct DirectFile {
    pub(super) source: AlignedFile,
    pub(super) pages: PageOwner,
}

impl DirectFile {
    /// `file` must not be in use for anything else, since its flags are changed. `path` is only for error messages.
    pub(in crate::store) fn new(file: File, path: &Path, len: usize, cache: Arc<Cache>) -> Self {
        Self { source: AlignedFile::new(file, path, len), pages: PageOwner::new(cache) }
    }

    pub(in crate::store) fn cache(&self) -> &Arc<Cache> {
        &self.pages.cache
    }
}
