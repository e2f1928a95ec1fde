//! Writes vectors, a chunk at a time, in the format that the file's extension names.
//!
//! What the format cannot hold goes to a sidecar, a second file next to it: `NAME.ids.npy` for the ids and
//! `NAME.attributes.jsonl` for the attributes.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use super::binary::npy;
use super::columnar::TableWriter;
use super::common::{AtomicFile, Format, NumberType, extension, reject};
use crate::attributes::Attributes;
use crate::error::{At, Result};
use crate::quantize::Space;
use crate::vectors::{Dtype, Vectors};

/// How rows are written. `Matrix` is binary rows back to back, each after its dimension as a `u32` if `prefixed`.
enum Layout {
    Matrix { prefixed: bool },
    Table { delimiter: &'static str },
    JsonLines,
    Parquet(Box<TableWriter>),
}

/// The file of ids for a format that stores none. It is discarded if each id equals its row number, unless an older
/// sidecar must be replaced.
struct IdSidecar {
    file: AtomicFile,
    rows: u64,
    /// Whether any id so far differs from its row number.
    needed: bool,
}

pub(crate) struct VectorWriter {
    file: AtomicFile,
    layout: Layout,
    dtype: Dtype,
    id_sidecar: Option<IdSidecar>,
    /// `None` for JSON Lines, which holds attributes inline, and when there are none to write.
    attribute_sidecar: Option<AtomicFile>,
}

impl VectorWriter {
    /// Starts a file of `rows` vectors. Fails if the format's element type cannot represent every value of
    /// `space.dtype`.
    pub fn create(path: &Path, space: Space, rows: u64, has_attributes: bool) -> Result<Self> {
        let stored = space.dtype;
        // `.json` and `.ids` are only read. Rows are written as JSON Lines, which is not one JSON document.
        let format = Format::named(path).filter(|_| !["json", "ids"].contains(&&*extension(path)));
        let dtype = match format {
            Some(Format::BigAnn(Some(number)) | Format::Vecs(number)) if number != NumberType::I32 => number.dtype(),
            Some(Format::Npy | Format::Parquet) => stored,
            Some(Format::Json | Format::Text) => Dtype::F32,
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
        let layout =
            write_header(&mut file.out, format, path, rows, Space { dtype, ..space }, has_attributes).at(path)?;
        let mut id_sidecar = None;
        if let Layout::Matrix { .. } = layout {
            let mut file = AtomicFile::create(&path.with_extension("ids.npy"))?;
            npy::write_header(&mut file.out, "<i8", &[rows as usize]).at(&file.path)?;
            id_sidecar = Some(IdSidecar { file, rows: 0, needed: false });
        }
        let attribute_path = path.with_extension("attributes.jsonl");
        // A sidecar left by an earlier export is replaced, or it would be taken for the attributes of these vectors.
        let is_needed = !matches!(layout, Layout::JsonLines) && (has_attributes || attribute_path.exists());
        let attribute_sidecar = is_needed.then(|| AtomicFile::create(&attribute_path)).transpose()?;
        Ok(Self { file, layout, dtype, id_sidecar, attribute_sidecar })
    }

    /// Appends a chunk of rows. `attributes` yields one item per row.
    pub fn write(
        &mut self,
        ids: &[u64],
        vectors: &Vectors,
        attributes: impl Iterator<Item = Result<Attributes>>,
    ) -> Result<()> {
        let has_sidecar = self.attribute_sidecar.is_some();
        let mut attributes = ids.iter().zip(attributes).map(|(id, attributes)| {
            let attributes = attributes?;
            if let Some(AtomicFile { out, path, .. }) = &mut self.attribute_sidecar {
                writeln!(out, "{{\"id\":{id},\"attributes\":{attributes}}}").at(path)?;
            }
            Ok(attributes)
        });
        if let Some(sidecar) = &mut self.id_sidecar {
            sidecar.needed |= ids.iter().zip(sidecar.rows..).any(|(&id, row)| id != row);
            sidecar.rows += ids.len() as u64;
            sidecar.file.out.write_all(bytemuck::cast_slice(ids)).at(&sidecar.file.path)?;
        }
        let vectors = vectors.converted(self.dtype)?;
        let out = &mut self.file.out;
        let written = match &mut self.layout {
            Layout::Parquet(table) => Ok(table.write(&self.file.path, ids, &vectors, &mut attributes)?),
            Layout::Matrix { prefixed: false } => out.write_all(vectors.bytes()),
            Layout::Matrix { prefixed: true } => (0..ids.len()).try_for_each(|row| {
                out.write_all(&(vectors.dim() as u32).to_le_bytes()).and_then(|()| out.write_all(vectors.row(row)))
            }),
            Layout::Table { delimiter } => ids.iter().enumerate().try_for_each(|(row, id)| {
                write!(out, "{id}")?;
                floats(&vectors, row).iter().try_for_each(|value| write!(out, "{delimiter}{value:?}"))?;
                writeln!(out)
            }),
            // Attributes can be bulky, so only one row's are held at a time.
            Layout::JsonLines => {
                return ids.iter().zip(attributes).enumerate().try_for_each(|(row, (&id, attributes))| {
                    write_json_lines(out, &[id], &vectors.slice(row..row + 1), &[attributes?]).at(&self.file.path)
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
fn write_header(
    out: &mut BufWriter<File>,
    format: Option<Format>,
    path: &Path,
    rows: u64,
    space: Space,
    has_attributes: bool,
) -> io::Result<Layout> {
    let Space { dim, dtype, .. } = space;
    Ok(match format {
        Some(Format::Parquet) => Layout::Parquet(Box::new(
            TableWriter::new(out.get_ref().try_clone()?, space, has_attributes).map_err(io::Error::other)?,
        )),
        Some(Format::Json) => Layout::JsonLines,
        Some(Format::Text) => {
            let delimiter = if extension(path) == "csv" { "," } else { "\t" };
            write!(out, "id")?;
            (0..dim).try_for_each(|at| write!(out, "{delimiter}x{at}"))?;
            writeln!(out)?;
            Layout::Table { delimiter }
        }
        Some(Format::Vecs(_)) => Layout::Matrix { prefixed: true },
        Some(Format::Npy) => {
            let descr = match dtype {
                Dtype::U8 => "|u1",
                Dtype::I8 => "|i1",
                Dtype::F16 => "<f2",
                Dtype::F32 => "<f4",
            };
            npy::write_header(out, descr, &[rows as usize, dim])?;
            Layout::Matrix { prefixed: false }
        }
        _ => {
            let rows =
                u32::try_from(rows).map_err(|_| io::Error::other("this format holds under 2^32 rows; write .npy"))?;
            out.write_all(&[rows, dim as u32].map(u32::to_le_bytes).concat())?;
            Layout::Matrix { prefixed: false }
        }
    })
}

fn floats(vectors: &Vectors, row: usize) -> Vec<f32> {
    let mut values = vec![0.0; vectors.dim()];
    vectors.dtype().decode(vectors.row(row), &mut values);
    values
}

/// Writes one `{"id": ..., "vector": [...]}` per line, with an `"attributes"` key for the rows that have any.
pub(crate) fn write_json_lines(
    out: &mut impl Write,
    ids: &[u64],
    vectors: &Vectors,
    attributes: &[Attributes],
) -> io::Result<()> {
    ids.iter().enumerate().try_for_each(|(row, id)| {
        write!(out, "{{\"id\":{id},\"vector\":")?;
        serde_json::to_writer(&mut *out, &floats(vectors, row))?;
        attributes.get(row).filter(|map| !map.is_empty()).map_or(Ok(()), |map| write!(out, ",\"attributes\":{map}"))?;
        writeln!(out, "}}")
    })
}
