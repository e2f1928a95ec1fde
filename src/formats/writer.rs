//! Writes vectors, a chunk at a time, in the format that the file's extension names.
//!
//! What the format cannot hold goes to a sidecar, a second file next to it: `NAME.ids.npy` for integer ids,
//! `NAME.ids.jsonl` for string ids, and `NAME.attributes.jsonl` for the attributes. Only Parquet and JSON Lines hold fields.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufWriter, Seek, Write};
use std::path::{Path, PathBuf};

use super::binary::npy;
use super::columnar::TableWriter;
use super::common::{AtomicFile, DECLARED_KEY, Declared, Format, NumberType, extension, listed, reject};
use crate::attributes::Attributes;
use crate::error::{At, Result, printable};
use crate::quantize::Space;
use crate::record::{FieldValue, Id, IdType, Ids, Record, RecordSchema};
use crate::vectors::{Dtype, Vectors};

/// How rows are written. `Matrix` is binary rows back to back, each after its dimension as a `u32` if `prefixed`.
enum Layout {
    Matrix {
        prefixed: bool,
    },
    Table {
        delimiter: &'static str,
    },
    /// Holds the index's settings until they have been written in the first row.
    JsonLines(Option<Declared>),
    Parquet(Box<TableWriter>),
}

/// The file of ids for a format that stores none. It is discarded if each id equals its row number, unless an older
/// sidecar must be replaced.
struct IdSidecar {
    file: AtomicFile,
    id_type: IdType,
    /// Whether any id so far differs from its row number.
    needed: bool,
}

pub(crate) struct VectorWriter {
    file: AtomicFile,
    layout: Layout,
    format: Format,
    /// The index's dimension and metric, and the element type of the file.
    space: Space,
    rows: u64,
    id_sidecar: Option<IdSidecar>,
    /// `None` for JSON Lines, which holds attributes inline, and when there are none to write.
    attribute_sidecar: Option<AtomicFile>,
    /// The fields that the format has no room for.
    left_out: Vec<String>,
}

impl VectorWriter {
    /// Starts a file. Fails if the format's element type cannot represent every value of `space.dtype`.
    pub fn create(path: &Path, space: Space, schema: &RecordSchema, has_attributes: bool) -> Result<Self> {
        let stored = space.dtype;
        // `.json` and `.ids` are only read. Rows are written as JSON Lines, which is not one JSON document.
        let format = Format::named(path).filter(|_| !["json", "ids"].contains(&&*extension(path)));
        let (format, dtype) = match format {
            Some(format @ (Format::BigAnn(Some(number)) | Format::Vecs(number))) if number != NumberType::I32 => {
                (format, number.dtype())
            }
            Some(format @ (Format::Npy | Format::Parquet)) => (format, stored),
            Some(format @ (Format::Json | Format::Text)) => (format, Dtype::F32),
            _ => reject!(
                path,
                "vectors are written as .parquet, .npy, .fbin, .f16bin, .u8bin, .i8bin, .fvecs, .bvecs, .csv, .tsv or \
                 .jsonl; use one of these extensions"
            ),
        };
        // Only a conversion to a wider type is lossless.
        if dtype != stored && dtype.size() <= stored.size() {
            reject!(path, "this format holds {dtype}, which would change the index's {stored}; write .npy or .parquet");
        }
        let mut file = AtomicFile::create(path)?;
        let layout = start(&mut file.out, format, path, space, schema, has_attributes).at(path)?;
        let mut id_sidecar = None;
        if let Layout::Matrix { .. } = layout {
            let id_type = schema.id_type;
            let mut file =
                AtomicFile::create(&path.with_extension(if id_type == IdType::Int { "ids.npy" } else { "ids.jsonl" }))?;
            if id_type == IdType::Int {
                npy::write_header(&mut file.out, "<i8", &[0]).at(&file.path)?;
            }
            id_sidecar = Some(IdSidecar { file, id_type, needed: id_type == IdType::Str });
        }
        let attribute_path = path.with_extension("attributes.jsonl");
        // A sidecar left by an earlier export is replaced, or it would be taken for the attributes of these vectors.
        let is_needed = !matches!(layout, Layout::JsonLines(_)) && (has_attributes || attribute_path.exists());
        let attribute_sidecar = is_needed.then(|| AtomicFile::create(&attribute_path)).transpose()?;
        let left_out = schema.fields.keys().filter(|_| !matches!(format, Format::Parquet | Format::Json));
        let left_out = left_out.cloned().collect();
        Ok(Self {
            file,
            layout,
            format,
            space: Space { dtype, ..space },
            rows: 0,
            id_sidecar,
            attribute_sidecar,
            left_out,
        })
    }

    /// Appends a chunk of rows. `attributes` yields one item per row. `fields` has one for each row, or none at all.
    pub fn write(
        &mut self,
        ids: &Ids,
        vectors: &Vectors,
        fields: &[BTreeMap<String, FieldValue>],
        attributes: impl Iterator<Item = Result<Attributes>>,
    ) -> Result<()> {
        let has_sidecar = self.attribute_sidecar.is_some();
        let mut attributes = ids.iter().zip(attributes).map(|(id, attributes)| {
            let attributes = attributes?;
            if let Some(AtomicFile { out, path, .. }) = &mut self.attribute_sidecar {
                writeln!(out, "{{\"id\":{},\"attributes\":{attributes}}}", json(&id)).at(path)?;
            }
            Ok(attributes)
        });
        if let Some(sidecar) = &mut self.id_sidecar {
            let AtomicFile { out, path, .. } = &mut sidecar.file;
            sidecar.needed |= ids.iter().zip(self.rows..).any(|(id, row)| id != Id::Int(row));
            match ids {
                Ids::Int(ids) => out.write_all(bytemuck::cast_slice(ids)),
                Ids::Str(ids) => ids.iter().try_for_each(|id| writeln!(out, "{}", json(id))),
            }
            .at(path)?;
        }
        self.rows += ids.len() as u64;
        let vectors = vectors.converted(self.space.dtype)?;
        let out = &mut self.file.out;
        let written = match &mut self.layout {
            Layout::Parquet(table) => Ok(table.write(&self.file.path, ids, &vectors, fields, &mut attributes)?),
            Layout::Matrix { prefixed: false } => out.write_all(vectors.bytes()),
            Layout::Matrix { prefixed: true } => (0..ids.len()).try_for_each(|row| {
                out.write_all(&(vectors.dim() as u32).to_le_bytes()).and_then(|()| out.write_all(vectors.row(row)))
            }),
            Layout::Table { delimiter } => ids.iter().enumerate().try_for_each(|(row, id)| {
                match id {
                    Id::Int(id) => write!(out, "{id}")?,
                    Id::Str(id) => write!(out, "\"{}\"", id.replace('"', "\"\""))?,
                }
                vectors.decoded_row(row).iter().try_for_each(|value| write!(out, "{delimiter}{value:?}"))?;
                writeln!(out)
            }),
            // Attributes can be bulky, so only one row's are held at a time.
            Layout::JsonLines(declared) => {
                return ids.iter().zip(attributes).enumerate().try_for_each(|(row, (id, attributes))| {
                    write_json_line(out, &id, &vectors.decoded_row(row), &attributes?, fields.get(row), declared.take())
                        .at(&self.file.path)
                });
            }
        };
        written.at(&self.file.path)?;
        // The iterator writes the sidecar as it is consumed, so drain whatever the format did not consume.
        attributes.take_while(|_| has_sidecar).try_for_each(|attributes| attributes.map(drop))
    }

    /// Commits the file and its sidecars. Returns the path of the id sidecar if one was written.
    pub fn finish(mut self) -> Result<Option<PathBuf>> {
        if let Layout::Parquet(table) = self.layout {
            table.finish().map_err(io::Error::other).at(&self.file.path)?;
        }
        // The number of rows is known only now. A header has the same length for every number.
        write_matrix_header(&mut self.file.out, self.format, self.rows, self.space).at(&self.file.path)?;
        if let Some(IdSidecar { file: AtomicFile { out, path, .. }, id_type: IdType::Int, .. }) = &mut self.id_sidecar {
            out.rewind().and_then(|()| npy::write_header(out, "<i8", &[self.rows as usize])).at(path)?;
        }
        if !self.left_out.is_empty() {
            let (path, names) = (printable(&self.file.path), listed(self.left_out.iter().map(String::as_str)));
            tracing::warn!("{path}: this format leaves out the fields {names}; .parquet and .jsonl hold them");
        }
        // Flushing first means that a failure to write the vectors leaves the old sidecars in place.
        self.file.out.flush().at(&self.file.path)?;
        self.attribute_sidecar.map(AtomicFile::commit).transpose()?;
        // A sidecar left by an earlier export is replaced, or it would be taken for the ids of these vectors.
        let sidecar = self.id_sidecar.filter(|sidecar| sidecar.needed || sidecar.file.path.exists());
        let id_path = sidecar.as_ref().map(|sidecar| sidecar.file.path.clone());
        sidecar.map(|sidecar| sidecar.file.commit()).transpose()?;
        self.file.commit().map(|()| id_path)
    }
}

/// Writes the file's header, and returns the layout of the rows that follow it.
fn start(
    out: &mut BufWriter<File>,
    format: Format,
    path: &Path,
    space: Space,
    schema: &RecordSchema,
    has_attributes: bool,
) -> io::Result<Layout> {
    write_matrix_header(out, format, 0, space)?;
    Ok(match format {
        Format::Parquet => Layout::Parquet(Box::new(
            TableWriter::new(out.get_ref().try_clone()?, space, schema, has_attributes).map_err(io::Error::other)?,
        )),
        Format::Json => Layout::JsonLines((*schema != RecordSchema::default()).then(|| Declared {
            metric: Some(space.metric),
            dtype: Some(space.dtype),
            schema: Some(schema.clone()),
        })),
        Format::Text => {
            let delimiter = if extension(path) == "csv" { "," } else { "\t" };
            write!(out, "id")?;
            (0..space.dim).try_for_each(|at| write!(out, "{delimiter}x{at}"))?;
            writeln!(out)?;
            Layout::Table { delimiter }
        }
        _ => Layout::Matrix { prefixed: matches!(format, Format::Vecs(_)) },
    })
}

/// Writes the header at the start of the file, if the format has one that counts the rows.
fn write_matrix_header(out: &mut BufWriter<File>, format: Format, rows: u64, space: Space) -> io::Result<()> {
    match format {
        Format::Npy => {
            let descr = match space.dtype {
                Dtype::U8 => "|u1",
                Dtype::I8 => "|i1",
                Dtype::F16 => "<f2",
                Dtype::F32 => "<f4",
            };
            out.rewind().and_then(|()| npy::write_header(out, descr, &[rows as usize, space.dim]))
        }
        Format::BigAnn(_) => {
            let rows =
                u32::try_from(rows).map_err(|_| io::Error::other("this format holds under 2^32 rows; write .npy"))?;
            out.rewind().and_then(|()| out.write_all(&[rows, space.dim as u32].map(u32::to_le_bytes).concat()))
        }
        _ => Ok(()),
    }
}

fn json(value: &impl serde::Serialize) -> String {
    serde_json::to_string(value).expect("plain data always encodes")
}

/// Writes `{"id": ..., "vector": [...]}` on a line, with the keys `attributes` and `fields` if the row has any.
fn write_json_line(
    out: &mut impl Write,
    id: &Id,
    vector: &[f32],
    attributes: &Attributes,
    fields: Option<&BTreeMap<String, FieldValue>>,
    declared: Option<Declared>,
) -> io::Result<()> {
    write!(out, "{{\"id\":{},\"vector\":{}", json(id), json(&vector))?;
    if !attributes.is_empty() {
        write!(out, ",\"attributes\":{attributes}")?;
    }
    if let Some(fields) = fields.filter(|fields| !fields.is_empty()) {
        write!(out, ",\"fields\":{}", json(fields))?;
    }
    declared.map_or(Ok(()), |declared| write!(out, ",\"{DECLARED_KEY}\":{}", json(&declared)))?;
    writeln!(out, "}}")
}

/// Writes a record that has its vector as one line of JSON Lines, as an export does.
pub(crate) fn write_record(out: &mut impl Write, record: &Record) -> io::Result<()> {
    let vector = record.vector.as_deref().unwrap_or_default();
    write_json_line(out, &record.id, vector, &record.attributes, Some(&record.fields), None)
}
