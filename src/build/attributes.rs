//! Writes the attribute indexes of a new snapshot (an index's immutable files): one for each segment (file of vectors).
//!
//! An attribute index follows its segment's row order, so the segments must be written first. A build takes the
//! attributes from a temporary file, and a compaction from the version (snapshot plus later writes) that it compacts.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::io::{BufReader, BufWriter, Read, Seek, Write};
use std::os::unix::fs::FileExt;

use crate::attributes::Attributes;
use crate::error::{At, Error, Result};
use crate::monitor::Monitor;
use crate::store::{Directory, FileName, Snapshot, Version, write_attribute_index};

/// The attributes of a build's input, in an unnamed temporary file. Each row that has any is stored as its id (`u64`),
/// a length in bytes (`u64`), and that many bytes of MessagePack.
pub(super) struct AttributeSpool<'a> {
    file: Option<BufWriter<File>>,
    directory: &'a Directory,
    rows: u64,
}

impl<'a> AttributeSpool<'a> {
    pub(super) fn new(directory: &'a Directory) -> Self {
        Self { file: None, directory, rows: 0 }
    }

    pub(super) fn push(&mut self, ids: &[u64], rows: &[Attributes]) -> Result<()> {
        let folder = self.directory.path();
        for (&id, attributes) in ids.iter().zip(rows).filter(|row| !row.1.is_empty()) {
            let file = match &mut self.file {
                Some(file) => file,
                none => none.insert(BufWriter::new(tempfile::tempfile_in(self.directory.scratch_path()).at(folder)?)),
            };
            let bytes = rmp_serde::to_vec(attributes).expect("plain data always encodes");
            file.write_all(bytemuck::bytes_of(&[id, bytes.len() as u64]))
                .and_then(|()| file.write_all(&bytes))
                .at(folder)?;
            self.rows += 1;
        }
        Ok(())
    }

    /// Adds the spooled attributes to `snapshot`. For each segment it scans the file once, and holds only the offset
    /// and length of that segment's rows in memory.
    pub(super) fn attach(self, snapshot: Snapshot, monitor: &Monitor) -> Result<Snapshot> {
        let Self { file: Some(file), directory, rows } = self else { return Ok(snapshot) };
        let folder = directory.path();
        let mut file = &file.into_inner().map_err(|error| error.into_error()).at(folder)?;
        write_indexes(snapshot, directory, monitor, |snapshot, number| {
            let segment = &snapshot.segments[number];
            let mut found: HashMap<u64, (u64, u64)> =
                (0..segment.rows()).map(|row| (segment.id(row), (0, 0))).collect();
            let (mut reader, mut at) = (file.rewind().at(folder).map(|()| BufReader::new(file))?, 0);
            for _ in 0..rows {
                monitor.check()?;
                // [id, length]: the 16 bytes before each row's MessagePack.
                let mut head = [0u64; 2];
                reader
                    .read_exact(bytemuck::bytes_of_mut(&mut head))
                    .and_then(|()| reader.seek_relative(head[1] as i64))
                    .at(folder)?;
                found.entry(head[0]).and_modify(|extent| *extent = (at + 16, head[1]));
                at += 16 + head[1];
            }
            Ok(Some(move |id| {
                let mut bytes = vec![0; found[&id].1 as usize];
                if bytes.is_empty() {
                    return Ok(Attributes::default());
                }
                file.read_exact_at(&mut bytes, found[&id].0).at(folder)?;
                rmp_serde::from_slice(&bytes).map_err(|error| Error::damaged(folder, error))
            }))
        })
    }
}

/// Copies the attributes of `version` to `next`, a snapshot of the same rows. A segment keeps its attribute index if
/// both share the segment and none of its rows has new attributes.
pub(super) fn copy_attributes(
    version: &Version,
    mut next: Snapshot,
    directory: &Directory,
    monitor: &Monitor,
) -> Result<Snapshot> {
    let old = &version.snapshot.manifest;
    if version.attributes.schema().is_empty() {
        return Ok(next);
    }
    let changed: HashSet<u32> = version.attributes.changed(&version.ids).map(|(address, _)| address.segment).collect();
    let unchanged: HashSet<&str> =
        old.segments.iter().zip(0..).filter(|(_, at)| !changed.contains(at)).map(|(file, _)| &*file.name).collect();
    let is_unchanged = |name: &str| unchanged.contains(name);
    let kept: HashSet<&str> =
        next.manifest.segments.iter().map(|file| &*file.name).filter(|name| is_unchanged(name)).collect();
    // Verify what is about to be copied, or corrupt data would get a valid new checksum.
    let mut read = old.segments.iter().enumerate().filter(|(_, file)| !kept.contains(&*file.name));
    read.try_for_each(|(number, _)| version.snapshot.verify_attributes(number))?;
    next.manifest.attributes.retain(|segment, _| is_unchanged(segment));
    let lost = || Error::Internal("a compaction made up a row".into());
    write_indexes(next, directory, monitor, |next, number| {
        Ok((!is_unchanged(&next.manifest.segments[number].name))
            .then_some(|id| version.attributes.get(version.ids.find(id).ok_or_else(lost)?)))
    })
}

/// Writes attribute indexes, and returns `snapshot` with them. For each segment number, `source` returns a function
/// from id to attributes, or `None` to leave the segment as it is.
fn write_indexes<F: Fn(u64) -> Result<Attributes>>(
    snapshot: Snapshot,
    directory: &Directory,
    monitor: &Monitor,
    mut source: impl FnMut(&Snapshot, usize) -> Result<Option<F>>,
) -> Result<Snapshot> {
    let mut manifest = snapshot.manifest.clone();
    // The other two thirds are for the model, the lookup by id, and the current row.
    let memory = manifest.training.build_params.memory as usize / 3;
    for (number, segment) in snapshot.segments.iter().enumerate() {
        monitor.report("indexing attributes", number as u64, Some(snapshot.segments.len() as u64))?;
        let Some(find) = source(&snapshot, number)? else { continue };
        let rows = (0..segment.rows()).map(|row| monitor.check().and_then(|()| find(segment.id(row))));
        let file =
            write_attribute_index(directory, &FileName::Attributes(number).of(manifest.generation), rows, memory)?;
        manifest.attributes.extend(file.map(|file| (snapshot.manifest.segments[number].name.clone(), file)));
    }
    let mut next = Snapshot::open(directory, manifest, &[&snapshot])?;
    next.manifest.schema = next.stored_schema();
    Ok(next)
}
