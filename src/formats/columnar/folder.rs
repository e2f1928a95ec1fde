//! Lists the files of a table that is stored as a folder, with the Hive partition of each file: the column values in
//! folder names such as `lang=de/`.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};

use percent_encoding::percent_decode_str;

use crate::attributes::Value;
use crate::error::{At, Result};
use crate::formats::common::{Compression, Format, extension, guarded, reject};
use crate::formats::text::parse_typed;

/// How deep folders may nest. The limit also stops a cycle of symbolic links.
const MAX_DEPTH: usize = 8;
/// How Hive, Spark, pyarrow and DuckDB name the partition of nulls.
const NULL_NAMES: [&str; 3] = ["__HIVE_DEFAULT_PARTITION__", "NULL", ""];

/// The partition columns of one file, with their values.
pub(super) type Partition = Vec<(String, Option<Value>)>;

/// Lists the table's files in reading order. Arrow files are used only if there is no Parquet file.
pub(super) fn files(root: &Path) -> Result<Vec<(PathBuf, Partition)>> {
    if let Some(paths) = hugging_face_files(root)? {
        return Ok(paths.into_iter().map(|path| (path, Vec::new())).collect());
    }
    // `root` may be a partition or the `data` folder inside a Delta Lake or similar table, so check its parents too.
    let absolute = root.canonicalize().at(root)?;
    let is_inside = |folder: &&Path| folder.file_name().is_some_and(|dir| dir == "data" || partition(dir).is_some());
    absolute.ancestors().take_while(is_inside).filter_map(Path::parent).try_for_each(refuse_table_format)?;
    let mut found = Vec::new();
    collect(root, 0, &mut found)?;
    let has_parquet = found.iter().any(|file| file.1 == Format::Parquet);
    let mut paths: Vec<PathBuf> =
        found.into_iter().filter(|file| !has_parquet || file.1 == Format::Parquet).map(|file| file.0).collect();
    if paths.is_empty() {
        reject!(root, "this folder holds no .parquet or .arrow files; name a file of vectors");
    }
    paths.sort_by_cached_key(|path| natural_key(path));
    let partitions = partitions(root, &paths);
    Ok(paths.into_iter().zip(partitions).collect())
}

/// The data files of a Hugging Face dataset written by `save_to_disk`, or `None` if `root` is not one. They are taken
/// from `state.json`, because the folder may also hold cache files.
fn hugging_face_files(root: &Path) -> Result<Option<Vec<PathBuf>>> {
    if root.join("dataset_dict.json").is_file() {
        reject!(root, "this Hugging Face dataset has splits; name the folder of one, such as train");
    }
    let path = root.join("state.json");
    if !(path.is_file() && root.join("dataset_info.json").is_file()) {
        return Ok(None);
    }
    let file = std::io::BufReader::new(File::open(&path).at(&path)?.take(16 << 20));
    let state: serde_json::Value = guarded(&path, "JSON", || serde_json::from_reader(file))?;
    let entries = state["_data_files"].as_array().into_iter().flatten();
    let names = entries.filter_map(|entry| Path::new(entry["filename"].as_str()?).file_name());
    Ok(Some(names.map(|name| root.join(name)).collect::<Vec<_>>()).filter(|paths| !paths.is_empty()))
}

/// Rejects a folder in a versioned table format such as Delta Lake or Iceberg. Its files keep replaced and deleted
/// rows, and only its log says which rows are current.
fn refuse_table_format(folder: &Path) -> Result<()> {
    let has = |name: &str| folder.join(name).is_dir();
    let holds = |name: &str, wanted: fn(&str) -> bool| {
        let mut entries = fs::read_dir(folder.join(name)).into_iter().flatten().flatten();
        entries.any(|entry| wanted(&entry.file_name().to_string_lossy()))
    };
    let format = match () {
        () if has("_delta_log") => "a Delta Lake",
        () if has(".hoodie") => "an Apache Hudi",
        () if holds("metadata", |name| name.contains(".metadata.json")) => "an Apache Iceberg",
        () if has("manifest") && holds("snapshot", |name| name.starts_with("snapshot-")) => "an Apache Paimon",
        () if has("_versions") && holds("data", |name| name.ends_with(".lance")) => "a Lance",
        () if holds(".", |name| name.starts_with("ducklake-") && name.ends_with(".parquet")) => "a DuckLake",
        () => return Ok(()),
    };
    reject!(
        folder,
        "this is {format} table, whose files may hold deleted and replaced rows; export its current rows to plain \
         Parquet"
    )
}

fn collect(folder: &Path, depth: usize, found: &mut Vec<(PathBuf, Format)>) -> Result<()> {
    if depth > MAX_DEPTH {
        reject!(folder, "folders nest more than {MAX_DEPTH} deep here; name the one that holds the files");
    }
    refuse_table_format(folder)?;
    for entry in fs::read_dir(folder).at(folder)? {
        let entry = entry.at(folder)?;
        let (path, name) = (entry.path(), entry.file_name().to_string_lossy().into_owned());
        // Spark and other writers use these prefixes for checksums, marker files and unfinished parts.
        if name.starts_with('.') || (name.starts_with('_') && !(name.contains('=') && path.is_dir())) {
            continue;
        }
        if path.is_dir() {
            collect(&path, depth + 1, found)?;
        } else if let Some(format) = table_format(&path) {
            found.push((path, format));
        }
    }
    Ok(())
}

fn table_format(path: &Path) -> Option<Format> {
    // Hive and Trino give their files no extension.
    if extension(path).is_empty() && path.is_file() {
        let mut magic = [0; 4];
        File::open(path).and_then(|mut file| file.read_exact(&mut magic)).ok()?;
        return (&magic == b"PAR1").then_some(Format::Parquet);
    }
    // A compressed copy beside its original would count the rows twice.
    let (name, _) = Compression::of(path, &[]);
    Format::named(&name)
        .filter(|format| matches!(format, Format::Parquet | Format::Arrow) && (name == path || !name.exists()))
}

/// Parses a folder name of the form `column=value`. The value is `None` for the partition of nulls.
fn partition(name: &std::ffi::OsStr) -> Option<(String, Option<String>)> {
    let (column, value) = name.to_str()?.split_once('=').filter(|(column, _)| !column.is_empty())?;
    let decoded = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
    Some((decoded(column), (!NULL_NAMES.contains(&value)).then(|| decoded(value))))
}

/// The partition of each of `paths`. Every file gets every column, with a null if its path lacks it. A column is
/// numeric or boolean only if all its values are, and is otherwise text.
fn partitions(root: &Path, paths: &[PathBuf]) -> Vec<Partition> {
    let folders = |path: &PathBuf| -> Vec<_> {
        let below = path.strip_prefix(root).ok().and_then(Path::parent);
        below.into_iter().flatten().filter_map(partition).collect()
    };
    let texts: Vec<_> = paths.iter().map(folders).collect();
    let (mut partitions, mut seen) = (vec![Vec::new(); paths.len()], HashSet::new());
    for (column, _) in texts.iter().flatten().filter(|entry| seen.insert(&entry.0)) {
        let values = || texts.iter().map(|file| file.iter().rfind(|entry| entry.0 == *column)?.1.as_deref());
        let all = |test: fn(&Value) -> bool| values().flatten().all(|text| parse_typed(text).is_some_and(|v| test(&v)));
        let is_typed = all(|value| matches!(value, Value::Int(_) | Value::Float(_)))
            || all(|value| matches!(value, Value::Bool(_)));
        for (partition, text) in partitions.iter_mut().zip(values()) {
            let value = text.and_then(|text| if is_typed { parse_typed(text) } else { Some(text.into()) });
            partition.push((column.clone(), value));
        }
    }
    partitions
}

/// A sort key that orders `part-2` before `part-10`, by padding every run of digits with zeros.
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
