//! The files of one Parquet table, in order.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use parquet::file::reader::{FileReader, SerializedFileReader};

use super::column::Leaf;
use crate::error::{At, Result, shown};
use crate::formats::format::Format;
use crate::formats::message::{guarded, reject};

/// How deep partition folders may nest. It also ends a loop of links.
const MAX_DEPTH: usize = 8;

pub(super) struct Files {
    pub paths: Vec<PathBuf>,
    /// The columns, which are the same in every file.
    pub leaves: Vec<Leaf>,
    pub rows: u64,
}

impl Files {
    pub fn open(path: &Path) -> Result<Self> {
        let mut paths = Vec::new();
        if path.is_dir() {
            collect(path, 0, &mut paths)?;
        } else {
            paths.push(path.to_owned());
        }
        if paths.is_empty() {
            reject!(path, "this folder holds no .parquet files; name a file of vectors");
        }
        paths.sort_by_cached_key(|path| natural_key(path));
        let (mut leaves, mut rows) = (None, 0u64);
        for path in &paths {
            let reader = open_file(path)?;
            let metadata = reader.metadata();
            let stated = metadata.file_metadata().num_rows();
            let add = |sum: i64, rows: i64| sum.checked_add(rows).filter(|_| rows >= 0);
            if metadata.row_groups().iter().map(|group| group.num_rows()).try_fold(0, add) != Some(stated) {
                reject!(path, "its row groups do not add up to the {stated} rows it states; the file is damaged");
            }
            rows = rows.saturating_add(stated as u64);
            let columns = metadata.file_metadata().schema_descr().columns();
            let own: Vec<Leaf> = columns.iter().enumerate().map(|(at, column)| Leaf::new(at, column)).collect();
            if *leaves.get_or_insert_with(|| own.clone()) != own {
                reject!(path, "its columns differ from those of {}; a folder must hold one table", shown(&paths[0]));
            }
        }
        Ok(Self { paths, leaves: leaves.unwrap_or_default(), rows })
    }
}

pub(super) fn open_file(path: &Path) -> Result<SerializedFileReader<File>> {
    let file = File::open(path).at(path)?;
    guarded(path, "Parquet", || SerializedFileReader::new(file))
}

fn collect(folder: &Path, depth: usize, paths: &mut Vec<PathBuf>) -> Result<()> {
    if depth > MAX_DEPTH {
        reject!(folder, "folders nest more than {MAX_DEPTH} deep here; name the one that holds the files");
    }
    for entry in fs::read_dir(folder).at(folder)? {
        let entry = entry.at(folder)?;
        let path = entry.path();
        // Writers keep checksums, markers and unfinished parts under such names.
        if entry.file_name().to_string_lossy().starts_with(['.', '_']) {
            continue;
        }
        if path.is_dir() {
            collect(&path, depth + 1, paths)?;
        } else if Format::named(&path) == Some(Format::Parquet) {
            paths.push(path);
        }
    }
    Ok(())
}

/// Orders `part-2` before `part-10`, by padding every run of digits.
fn natural_key(path: &Path) -> (Vec<u8>, PathBuf) {
    let mut key = Vec::new();
    for run in path.as_os_str().as_encoded_bytes().chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit()) {
        if run[0].is_ascii_digit() {
            key.resize(key.len() + 20usize.saturating_sub(run.len()), b'0');
        }
        key.extend(run);
    }
    (key, path.to_owned())
}
