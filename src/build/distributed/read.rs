//! The first stage of a distributed build: reads each input file once, and stores its rows in *parts* of bounded size.
//! Later stages read only the parts, so they can divide a file of any format among their tasks.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::store::Location;
use super::task::{Driver, Task};
use super::workspace::{Block, Workspace, encode, groups};
use crate::attributes::Attributes;
use crate::build::source::Source;
use crate::error::{At, Error, Result, printable, refuse};
use crate::formats::ReadOptions;
use crate::quantize::Space;
use crate::record::{Ids, RecordSchema};
use crate::vectors::Vectors;

/// A part takes at most this many bytes, and at most 1/32 of the memory limit, plus one chunk of rows.
const MAX_PART_BYTES: usize = 16 << 20;
/// Estimated bytes of memory for a row beyond its vector and attributes: its id, and the buffer of its attributes.
const ROW_OVERHEAD_BYTES: usize = 64;
/// The parts are divided among at least about this many tasks, if there are enough, so that many workers have work.
const MIN_TASKS: u64 = 64;
pub(super) const UNSUPPORTED: &str = "string ids and further fields, metadata and a choice of indexed attributes need a \
    build from one local file or array to a folder, without an executor";

/// A file of vectors, with its own files of ids and of attributes if it has any. Each is a path or a URL.
pub struct InputFile {
    /// The vectors.
    pub vectors: PathBuf,
    /// An id for each vector.
    pub ids: Option<PathBuf>,
    /// The attributes of each vector.
    pub attributes: Option<PathBuf>,
}

/// Which rows and columns of the files of vectors to read.
#[derive(Clone, Serialize, Deserialize)]
pub struct ReadSettings {
    /// The column, key or dataset of the vectors.
    pub column: Option<String>,
    /// The column or key of the ids, or `"none"`.
    pub id_column: Option<String>,
    /// Whether the other columns become attributes, for a file that has no file of attributes.
    pub other_columns: bool,
    /// The most rows to take from all files together.
    pub rows: Option<u64>,
}

/// Some rows, as they are stored.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Rows {
    #[serde(with = "serde_bytes")]
    pub(super) vectors: Vec<u8>,
    pub(super) ids: Vec<u64>,
    /// Each row's attributes as MessagePack, or nothing for a row without any. Empty if the file has none.
    pub(super) attributes: Vec<ByteBuf>,
}

impl Rows {
    pub(super) fn vectors(&self, space: Space) -> Result<Vectors<'_>> {
        Vectors::from_bytes(&self.vectors[..], space.dtype, space.dim)
    }
}

/// A block of [`Rows`], and its place in the input.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Part {
    /// Its `rows` are fewer than it holds, if the build's limit on rows falls inside it.
    pub(super) block: Block,
    /// The number of its first row, counted through all files.
    pub(super) first_row: u64,
}

impl Part {
    /// The part's rows. If their file has no ids, they get their row numbers.
    pub(super) fn load(self, space: Space, workspace: &Workspace) -> Result<Rows> {
        let (mut rows, count) = (workspace.read::<Rows>(self.block)?, self.block.rows as usize);
        if rows.ids.is_empty() {
            rows.ids.extend((self.first_row..).take(count));
        }
        rows.vectors.truncate(count * space.row_bytes());
        rows.ids.truncate(count);
        rows.attributes.truncate(count);
        Ok(rows)
    }
}

/// The rows of all files.
pub(super) struct Input {
    pub(super) space: Space,
    pub(super) rows: u64,
    /// Whether ids are the user's, rather than row numbers.
    pub(super) has_ids: bool,
    parts: Vec<Part>,
}

impl Input {
    pub(super) fn read(driver: &Driver, files: &[InputFile], settings: &ReadSettings) -> Result<Self> {
        let tasks = files.iter().map(|file| Read::new(file, settings)).collect::<Result<Vec<_>>>()?;
        let names: Vec<_> = tasks.iter().map(|task| task.vectors.clone()).collect();
        let read = driver.run(tasks)?;
        // A file without rows need not agree with the others.
        let first = read.iter().position(|file| !file.parts.is_empty()).unwrap_or(0);
        let FileRows { space, has_ids, .. } = read[first];
        let mut input = Self { space, rows: 0, has_ids, parts: Vec::new() };
        for (file, name) in read.iter().zip(&names).filter(|(file, _)| !file.parts.is_empty()) {
            if (file.space, file.has_ids) != (space, has_ids) {
                let (own, other) = (file.describe(), read[first].describe());
                refuse!("{name}: it has {own}, but {} has {other}; all files must agree", names[first]);
            }
            for &(mut block) in &file.parts {
                block.rows = u64::from(block.rows).min(settings.rows.unwrap_or(u64::MAX) - input.rows) as u32;
                input.parts.extend((block.rows > 0).then_some(Part { block, first_row: input.rows }));
                input.rows += u64::from(block.rows);
            }
        }
        Ok(input)
    }

    /// Divides the parts among tasks that may each hold `memory` bytes, and that add `extra_bytes` to each row.
    pub(super) fn groups(&self, memory: usize, extra_bytes: usize) -> impl Iterator<Item = &[Part]> {
        let size = move |part: &Part| {
            part.block.bytes + u64::from(part.block.rows) * (ROW_OVERHEAD_BYTES + extra_bytes) as u64
        };
        let share = self.parts.iter().map(size).sum::<u64>() / MIN_TASKS;
        groups(&self.parts, share.min(memory as u64), size)
    }
}

/// Stores the rows of one file.
#[derive(Serialize, Deserialize)]
pub(super) struct Read {
    vectors: Location,
    ids: Option<Location>,
    attributes: Option<Location>,
    settings: ReadSettings,
}

#[derive(Serialize, Deserialize)]
pub(super) struct FileRows {
    space: Space,
    has_ids: bool,
    parts: Vec<Block>,
}

impl FileRows {
    fn describe(&self) -> String {
        let (Space { dim, dtype, metric }, ids) = (self.space, if self.has_ids { "with" } else { "without" });
        format!("{dtype} vectors of dimension {dim} under {metric}, {ids} ids")
    }
}

impl Read {
    fn new(file: &InputFile, settings: &ReadSettings) -> Result<Self> {
        let [ids, attributes] =
            [&file.ids, &file.attributes].map(|file| file.as_deref().map(Location::parse).transpose());
        let vectors = Location::parse(&file.vectors)?;
        Ok(Self { vectors, ids: ids?, attributes: attributes?, settings: settings.clone() })
    }

    fn store_rows(&self, workspace: &Workspace) -> Result<FileRows> {
        let ReadSettings { column, id_column, other_columns, rows } = self.settings.clone();
        let options = ReadOptions { column, id_column, rows, ..ReadOptions::default() };
        let mut source = Source::file(download(&self.vectors, VECTORS, workspace)?).with_read_options(options);
        if let Some(ids) = &self.ids {
            source = source.ids_file(download(ids, IDS, workspace)?);
        }
        source = match &self.attributes {
            Some(attributes) => source.attributes_file(download(attributes, ATTRIBUTES, workspace)?),
            None if other_columns => source,
            None => source.without_attributes(),
        };
        let mut pass = source.open_with_attributes(workspace.job.metric)?;
        let mut file = FileRows { space: pass.space, has_ids: pass.has_ids, parts: Vec::new() };
        // At most 256 KiB of vectors at a time, and a MiB of the memory limit for each row's attributes.
        let chunk_rows = (1 + (256 << 10) / file.space.row_bytes()).min(256).min(workspace.memory() >> 20);
        let (mut part, mut rows, mut bytes) = (Rows::default(), 0, 0);
        while let Some((vectors, ids)) = pass.next_with_ids(chunk_rows)? {
            workspace.monitor.check()?;
            let (Ids::Int(ids), true) = (ids, pass.schema == RecordSchema::default() && pass.take_fields().is_empty())
            else {
                refuse!("{}: {UNSUPPORTED}", self.vectors)
            };
            let encoded = |row: Attributes| ByteBuf::from(if row.is_empty() { Vec::new() } else { encode(&row) });
            let attributes: Vec<_> = pass.take_attributes().into_iter().map(encoded).collect();
            rows += ids.len();
            bytes += vectors.bytes().len() + ids.len() * ROW_OVERHEAD_BYTES;
            bytes += attributes.iter().map(|row| row.len()).sum::<usize>();
            part.vectors.extend_from_slice(vectors.bytes());
            part.ids.extend(ids.iter().filter(|_| file.has_ids));
            part.attributes.extend(attributes);
            if bytes >= MAX_PART_BYTES.min(workspace.memory() / 32) {
                file.parts.push(workspace.write(&part, rows)?);
                (part, rows, bytes) = Default::default();
            }
        }
        if rows > 0 {
            file.parts.push(workspace.write(&part, rows)?);
        }
        Ok(file)
    }
}

/// The subfolders of the scratch folder that the three kinds of input are downloaded to.
const VECTORS: &str = "vectors";
const IDS: &str = "ids";
const ATTRIBUTES: &str = "attributes";

/// The local path of an input. A remote one is downloaded to `subfolder`, under its own name, which tells its format.
fn download(input: &Location, subfolder: &str, workspace: &Workspace) -> Result<PathBuf> {
    let url = match input {
        Location::Local(path) => return Ok(path.into()),
        Location::Remote(url) => url,
    };
    let Some((prefix, name)) = split_url(url) else { refuse!("{input}: this names no object") };
    let folder = workspace.directory.path_of(subfolder);
    std::fs::create_dir(&folder).at(&folder)?;
    let store = (workspace.connect)(prefix, workspace.job.params.memory, &workspace.monitor)?;
    store.download(name, &folder.join(name)).map(|()| folder.join(name))
}

/// Splits an object's URL before its last component.
fn split_url(url: &str) -> Option<(&str, &str)> {
    url.rsplit_once('/').filter(|(prefix, name)| !prefix.ends_with(":/") && Path::new(name).file_name().is_some())
}

impl Task for Read {
    const STAGE: &'static str = "reading files";
    type Output = FileRows;

    fn run(self, workspace: &Workspace) -> Result<FileRows> {
        let mut message = match self.store_rows(workspace) {
            Err(Error::Invalid(message)) => message,
            outcome => return outcome,
        };
        // Name a downloaded file by its URL.
        let inputs = [(Some(&self.vectors), VECTORS), (self.ids.as_ref(), IDS), (self.attributes.as_ref(), ATTRIBUTES)];
        for (input, subfolder) in inputs {
            if let Some(Location::Remote(url)) = input
                && let Some((prefix, _)) = split_url(url)
            {
                let local = printable(&workspace.directory.path_of(subfolder));
                message = message.replace(&local, &printable(prefix.as_ref()));
            }
        }
        Err(Error::Invalid(message))
    }
}
