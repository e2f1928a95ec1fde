//! Reads and writes tables of nearest neighbors, which hold ground truth or search results.

use std::io::{self, BufWriter, Write};
use std::path::Path;

use super::binary::matrix::Matrix;
use super::binary::named_arrays::ArrayFile;
use super::binary::{bigann, npy, vecs};
use super::common::{
    AtomicFile, Format, Hits, InputFile, NeighborTable, NumberType, checked_id, invalid, listed, reject,
    without_rows_hint,
};
use super::hdf5::Hdf5;
use super::text;
use crate::error::{At, Result};

/// Reads a table in any supported format. The Euclidean distances of an ann-benchmarks HDF5 file are squared, because
/// the engine's `l2` metric is the squared distance.
pub(crate) fn read_neighbors(path: &Path) -> Result<NeighborTable> {
    read_any(path).map_err(without_rows_hint)
}

fn read_any(path: &Path) -> Result<NeighborTable> {
    let file = InputFile::open(path)?;
    // The published ground truth of big-ann-benchmarks often has no extension.
    let is_unnamed = file.format == Format::Text && Format::named(path).is_none() && !file.is_stream();
    let format = if is_unnamed && !text::looks_like_json(path)? { Format::BigAnn(None) } else { file.format };
    let (ids, distances) = match format {
        Format::BigAnn(None | Some(NumberType::I32)) => bigann::open_neighbors(file.into_binary()?)?,
        Format::Vecs(NumberType::I32) => (vecs::open(file.into_binary()?, NumberType::I32, None)?, None),
        Format::Npy => (npy::open(file.into_binary()?, None)?.flat_as_row(), None),
        Format::Hdf5 => return read_hdf5(path, &Hdf5::open(file.into_binary()?)?),
        Format::Json | Format::Text => return text::read_neighbors(file),
        _ => reject!(path, "neighbors are read from .bin, .ibin, .ivecs, .npy, .hdf5 and .jsonl files"),
    };
    from_matrices(path, ids, distances)
}

fn read_hdf5(path: &Path, file: &Hdf5) -> Result<NeighborTable> {
    let names = file.names();
    if !names.contains(&"neighbors") {
        reject!(path, "there is no dataset \"neighbors\" (found: {})", listed(names));
    }
    let distances = names.contains(&"distances").then(|| file.matrix("distances", None)).transpose()?;
    let mut table = from_matrices(path, file.matrix("neighbors", None)?, distances)?;
    if file.distance()?.as_deref() == Some("euclidean") {
        table.distances.iter_mut().flatten().for_each(|distance| *distance *= *distance);
    }
    Ok(table)
}

/// Builds a table from a matrix of ids, one row per query, and an optional matrix of distances of the same shape.
fn from_matrices(path: &Path, mut matrix: Matrix, distances: Option<Matrix>) -> Result<NeighborTable> {
    matrix.require_integers()?;
    let (k, number) = (matrix.columns, matrix.number);
    if distances.as_ref().is_some_and(|distances| (distances.rows, distances.columns) != (matrix.rows, k)) {
        reject!(path, "the neighbors and their distances differ in shape");
    }
    // A `u32` or `u64` file marks a missing neighbor with -1 cast to that type.
    let all_ones = (1 << (8 * number.size.max(4))) - 1;
    let check = |(at, id): (usize, i128)| match checked_id(id) {
        _ if id == -1 || id == all_ones => Ok(-1),
        Ok(id) => Ok(id as i64),
        Err(reason) => Err(invalid(path, format!("row {} {reason}", at / k))),
    };
    let ids: Vec<i64> =
        number.integers(&matrix.read_stored(usize::MAX)?).enumerate().map(check).collect::<Result<_>>()?;
    let Some(mut matrix) = distances else { return Ok(NeighborTable { k, ids, distances: None }) };
    let mut distances = matrix.number.floats(&matrix.read_stored(usize::MAX)?);
    for (at, (distance, &id)) in distances.iter_mut().zip(&ids).enumerate() {
        if id < 0 {
            *distance = f32::INFINITY;
        } else if distance.is_nan() {
            reject!(path, "row {} has a distance that is NaN", at / k);
        }
    }
    Ok(NeighborTable { k, ids, distances: Some(distances) })
}

type Writer = fn(&mut BufWriter<std::fs::File>, &NeighborTable) -> io::Result<()>;

/// Returns the writer of the format that the extension of `path` names, the largest id that this format can hold, and
/// the output file.
fn prepare(path: &Path) -> Result<(Writer, i64, AtomicFile)> {
    let (write, largest): (Writer, i64) = match Format::named(path) {
        Some(Format::BigAnn(None | Some(NumberType::I32))) => (write_bigann, i64::from(u32::MAX) - 1),
        Some(Format::Vecs(NumberType::I32)) => (write_ivecs, i32::MAX.into()),
        Some(Format::Npy) => (write_npy, i64::MAX),
        Some(Format::Json) => (write_json, i64::MAX),
        _ => reject!(path, "neighbors are written as .bin, .ibin, .ivecs, .npy or .jsonl; use one of these extensions"),
    };
    Ok((write, largest, AtomicFile::create(path)?))
}

/// Checks that neighbors can be written to `path`, so that a command can fail before it runs its searches.
pub(crate) fn check_neighbors_path(path: &Path) -> Result<()> {
    prepare(path).map(drop)
}

/// Writes a table in the format that the extension names. An existing file is replaced atomically.
pub(crate) fn write_neighbors(path: &Path, table: &NeighborTable) -> Result<()> {
    debug_assert_eq!(table.ids.len(), table.row_count() * table.k);
    debug_assert!(table.distances.as_ref().is_none_or(|distances| distances.len() == table.ids.len()));
    let (write, largest, mut file) = prepare(path)?;
    if let Some(id) = table.ids.iter().find(|&&id| id > largest) {
        reject!(path, "the id {id} is past {largest}, the largest this format holds; write .npy or .jsonl instead");
    }
    write(&mut file.out, table).at(path)?;
    file.commit()
}

/// Encodes a count as a little-endian `u32`.
fn count(value: usize) -> io::Result<[u8; 4]> {
    u32::try_from(value).map(u32::to_le_bytes).map_err(|_| io::Error::other("the table is too large for this format"))
}

fn write_bigann(out: &mut impl Write, table: &NeighborTable) -> io::Result<()> {
    out.write_all(&[count(table.row_count())?, count(table.k)?].concat())?;
    table.ids.iter().try_for_each(|&id| out.write_all(&(id as u32).to_le_bytes()))?;
    table.distances.iter().flatten().try_for_each(|distance| out.write_all(&distance.to_le_bytes()))
}

fn write_ivecs(out: &mut impl Write, table: &NeighborTable) -> io::Result<()> {
    table.ids.chunks(table.k.max(1)).try_for_each(|row| {
        out.write_all(&count(table.k)?)?;
        row.iter().try_for_each(|&id| out.write_all(&(id as i32).to_le_bytes()))
    })
}

fn write_npy(out: &mut impl Write, table: &NeighborTable) -> io::Result<()> {
    npy::write_header(out, "<i8", &[table.row_count(), table.k])?;
    table.ids.iter().try_for_each(|id| out.write_all(&id.to_le_bytes()))
}

/// Writes one line per query. Missing neighbors are left out, because JSON cannot represent their infinite distance.
fn write_json(out: &mut impl Write, table: &NeighborTable) -> io::Result<()> {
    (0..table.row_count()).try_for_each(|row| {
        let hits = (row * table.k..(row + 1) * table.k).filter(|&at| table.ids[at] >= 0);
        let distances = table.distances.as_ref().map(|distances| hits.clone().map(|at| distances[at]).collect());
        serde_json::to_writer(&mut *out, &Hits { ids: hits.map(|at| table.ids[at]).collect(), distances })?;
        out.write_all(b"\n")
    })
}
