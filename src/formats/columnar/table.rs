//! Presents one or more Parquet or Arrow files as a single table, and streams its rows as slices of Arrow arrays.
//! `reject!` and `invalid` put the file's path before each error message.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch};
use arrow_schema::{Field, FieldRef};

use super::table_file::{Batches, METRIC_KEY, SCHEMA_KEY, TableFile};
use super::virtual_column::VirtualColumn;
use super::{folder, ipc, pandas, parquet};
use crate::error::{Error, Result, printable};
use crate::formats::common::{BinaryFile, Declared, Format, InputFile, invalid, is_index_name, reject};

/// One file of a table.
struct Part {
    path: PathBuf,
    /// The open file of a single-file table, kept because it may be a temporary copy of a stream. The files of a folder
    /// are opened one at a time instead.
    file: Option<(Format, BinaryFile)>,
    computed: Vec<(FieldRef, VirtualColumn)>,
}

impl Part {
    fn open(&self) -> Result<TableFile> {
        let (format, file) = match &self.file {
            Some((format, file)) => (*format, file.duplicate()?),
            None => InputFile::open(&self.path).and_then(|file| Ok((file.format, file.into_binary()?)))?,
        };
        if format == Format::Arrow { ipc::open(file) } else { parquet::open(file) }
    }
}

pub(super) struct Table {
    pub path: PathBuf,
    parts: Arc<[Part]>,
    /// The columns and metadata of the first file that has rows.
    pub fields: Vec<FieldRef>,
    pub metadata: BTreeMap<String, String>,
    pub rows: u64,
}

impl Table {
    /// Reads the schema and row count of every file, and adds the columns that are not stored in them (`computed`):
    /// Hive partition values from folder names, and a pandas `RangeIndex`.
    pub fn open(opened: InputFile) -> Result<Self> {
        let path = opened.path.clone();
        let found = if opened.is_folder() { folder::files(&path)? } else { vec![(path.clone(), Vec::new())] };
        let mut lone = (!opened.is_folder()).then(|| Ok((opened.format, opened.into_binary()?))).transpose()?;
        let mut table = Self { path, parts: Arc::new([]), fields: Vec::new(), metadata: BTreeMap::new(), rows: 0 };
        let (mut parts, mut first_names): (Vec<Part>, Option<BTreeSet<String>>) = (Vec::new(), None);
        for (path, partition) in found {
            let mut part = Part { path, file: lone.take(), computed: Vec::new() };
            let TableFile { mut fields, metadata, rows, .. } = part.open()?;
            let names = fields.iter().map(|field| field.name().clone()).filter(|name| !is_index_name(name)).collect();
            if *first_names.get_or_insert_with(|| BTreeSet::clone(&names)) != names {
                let first = printable(&parts[0].path);
                reject!(&part.path, "its columns differ from those of {first}; a folder must hold one table");
            }
            let constants = partition.into_iter().map(|(name, value)| (name, VirtualColumn::Constant(value)));
            let index = pandas::RangeIndex::of(&metadata).and_then(|index| index.into_column(rows));
            for (name, column) in constants.chain(index) {
                // Polars and DuckDB also store a partition's column in its files, with its true type.
                if !fields.iter().any(|field| *field.name() == name) {
                    let field = Arc::new(Field::new(name, column.array(0, 0).data_type().clone(), true));
                    fields.push(field.clone());
                    part.computed.push((field, column));
                }
            }
            if table.rows == 0 {
                (table.fields, table.metadata) = (fields, metadata);
            }
            table.rows = table.rows.saturating_add(rows);
            parts.push(part);
        }
        Ok(Self { parts: parts.into(), ..table })
    }

    /// What the metadata of an export says of its index.
    pub fn declared(&self) -> Result<Declared> {
        let Ok(schema) = self.metadata.get(SCHEMA_KEY).map(|text| serde_json::from_str(text)).transpose() else {
            reject!(&self.path, "its metadata {SCHEMA_KEY} is damaged, or is from a later release")
        };
        Ok(Declared { metric: self.metadata.get(METRIC_KEY).and_then(|name| name.parse().ok()), dtype: None, schema })
    }

    /// Starts to read the columns with these names.
    pub fn scan(&self, columns: Vec<String>) -> Scan {
        Scan { parts: self.parts.clone(), columns: columns.into_iter().collect(), next_part: 0, file: None }
    }
}

/// Consecutive rows of one file.
pub(super) struct Slice {
    path: Arc<Path>,
    pub first_row: u64,
    pub rows: usize,
    /// The scanned columns that this file has, by name.
    pub columns: HashMap<String, (FieldRef, ArrayRef)>,
}

impl Slice {
    /// The error for row `row` of this slice, which names the file and the row's number in it. `reason` completes the
    /// sentence "row N ...".
    pub fn row_error(&self, row: usize, reason: String) -> Error {
        invalid(&self.path, format!("row {} {reason}", self.first_row + row as u64))
    }
}

/// A sequential read of some columns, through all files of a table.
pub(super) struct Scan {
    parts: Arc<[Part]>,
    columns: HashSet<String>,
    next_part: usize,
    file: Option<FileScan>,
}

impl Scan {
    /// Reads from 1 to `max` rows. Returns `None` at the end of the table, or if `max` is 0.
    pub fn next(&mut self, max: usize) -> Result<Option<Slice>> {
        if max == 0 {
            return Ok(None);
        }
        loop {
            if let Some(slice) = self.file.as_mut().map(|file| file.next(max)).transpose()?.flatten() {
                return Ok(Some(slice));
            }
            let Some(part) = self.parts.get(self.next_part) else { return Ok(None) };
            self.file = Some(FileScan::start(part, &self.columns)?);
            self.next_part += 1;
        }
    }
}

struct FileScan {
    path: Arc<Path>,
    fields: Vec<FieldRef>,
    computed: Vec<(FieldRef, VirtualColumn)>,
    batches: Batches,
    /// The current batch, and how many of its rows have been returned.
    batch: Option<(RecordBatch, usize)>,
    next_row: u64,
    rows: u64,
}

impl FileScan {
    fn start(part: &Part, columns: &HashSet<String>) -> Result<Self> {
        let file = part.open()?;
        let (positions, fields) =
            file.fields.into_iter().enumerate().filter(|(_, field)| columns.contains(field.name())).unzip();
        let computed = part.computed.iter().filter(|(field, _)| columns.contains(field.name())).cloned().collect();
        let (path, batches) = (part.path.as_path().into(), (file.decode)(positions)?);
        Ok(Self { path, fields, computed, batches, batch: None, next_row: 0, rows: file.rows })
    }

    fn next(&mut self, max: usize) -> Result<Option<Slice>> {
        let first_row = self.next_row;
        let damaged =
            || invalid(&self.path, format!("the rows from {first_row} on are not as it states; it is damaged"));
        let (batch, done) = loop {
            match &mut self.batch {
                Some((batch, done)) if *done < batch.num_rows() => break (batch, done),
                // Free the finished batch before decoding the next one.
                batch => *batch = None,
            }
            match self.batches.next().transpose()? {
                Some(batch) if batch.num_rows() as u64 <= self.rows - first_row => self.batch = Some((batch, 0)),
                None if first_row == self.rows => return Ok(None),
                _ => return Err(damaged()),
            }
        };
        let rows = (batch.num_rows() - *done).min(max);
        let stored = self.fields.iter().zip(batch.columns()).map(|(field, array)| (field, array.slice(*done, rows)));
        let computed = self.computed.iter().map(|(field, column)| (field, column.array(first_row, rows)));
        let columns =
            stored.chain(computed).map(|(field, array)| (field.name().clone(), (field.clone(), array))).collect();
        *done += rows;
        self.next_row += rows as u64;
        Ok(Some(Slice { path: self.path.clone(), first_row, rows, columns }))
    }
}
