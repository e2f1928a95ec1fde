//! NumPy's `.npz` format: a zip archive of `.npy` files, compressed or not. An array is copied to a temporary file when
//! it is opened.

use std::cell::RefCell;
use std::fs::File;
use std::path::PathBuf;

use zip::ZipArchive;

use super::matrix::Matrix;
use super::named_arrays::ArrayFile;
use super::npy;
use crate::error::Result;
use crate::formats::common::{BinaryFile, Decoder, IdSource, check_compression_ratio, guarded, reject, spool};
use crate::record::IdType;

pub(crate) struct Npz {
    path: PathBuf,
    len: u64,
    archive: RefCell<ZipArchive<File>>,
    names: Vec<String>,
}

impl Npz {
    pub fn open(BinaryFile { path, len, file }: BinaryFile) -> Result<Self> {
        let archive = guarded(&path, "a zip archive", || ZipArchive::new(file))?;
        let members = archive.file_names().flatten();
        let names: Vec<String> = members.filter_map(|member| Some(member.strip_suffix(".npy")?.to_owned())).collect();
        if names.is_empty() {
            reject!(
                &path,
                "this zip archive holds no NumPy arrays; unpack it first (save a spreadsheet as CSV, and a PyTorch \
                 tensor as safetensors)"
            );
        }
        Ok(Self { path, len, archive: RefCell::new(archive), names })
    }

    /// Copies an array to a temporary file.
    fn extract(&self, name: &str) -> Result<BinaryFile> {
        let archive = &mut *self.archive.borrow_mut();
        let member = guarded(&self.path, "a zip archive", || archive.by_name(&format!("{name}.npy")))?;
        let compressed = member.compressed_size().min(self.len);
        check_compression_ratio(&self.path, compressed, member.size())?;
        spool(&self.path, Decoder(member, "zip"), || compressed)
    }
}

impl ArrayFile for Npz {
    fn names(&self) -> Vec<&str> {
        self.names.iter().map(String::as_str).collect()
    }

    fn is_matrix(&self, name: &str) -> bool {
        let mut archive = self.archive.borrow_mut();
        let header = archive.by_name(&format!("{name}.npy")).map(|member| npy::Header::read(&self.path, member));
        matches!(header, Ok(Ok(npy::Header { columns: Some(_), .. })))
    }

    fn matrix(&self, name: &str, limit: Option<u64>) -> Result<Matrix> {
        Ok(npy::open(self.extract(name)?, limit)?.read_once())
    }

    fn ids(&self, name: &str, limit: Option<u64>, id_type: Option<IdType>) -> Result<(Box<dyn IdSource>, u64)> {
        npy::open_ids(self.extract(name)?, limit, id_type)
    }
}
