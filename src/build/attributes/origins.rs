//! Finds where each row of some new segments gets its attributes from, and then writes the segments' attribute indexes.

use std::fs::File;
use std::iter::Peekable;
use std::os::unix::fs::FileExt;

use crate::attributes::Attributes;
use crate::error::{At, Error, Result};
use crate::monitor::Monitor;
use crate::store::{Directory, FileName, RowAddress, Snapshot, write_attribute_index};

/// Where a row's attributes are.
#[derive(Clone, Copy, Default, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub(in crate::build) struct Origin {
    /// Its meaning is the source's own.
    pub(in crate::build) place: u64,
    /// Their encoded size, or 0 if the row has none.
    pub(in crate::build) bytes: u32,
    row: u32,
}

/// The origins of one segment's rows, in order of id. The first are in the temporary file, and the rest in `buffer`.
struct Stream {
    /// The start of the segment's part of the file, which has room for all of its rows.
    offset: u64,
    spilled: usize,
    buffer: Vec<Origin>,
}

pub(in crate::build) struct Origins<'a> {
    snapshot: &'a Snapshot,
    directory: &'a Directory,
    /// The rows that have yet to be matched, in order of id.
    rows: Peekable<Box<dyn Iterator<Item = (u64, RowAddress)> + 'a>>,
    /// By segment.
    streams: Vec<Stream>,
    buffered: usize,
    file: Option<File>,
}

/// The bytes that each of two steps may allocate: sorting the source by id or indexing a segment, and buffering origins.
/// The last third is for the model, and the rows that are being read.
pub(in crate::build) fn memory_share(snapshot: &Snapshot) -> usize {
    snapshot.manifest.training.build_params.memory as usize / 3
}

impl<'a> Origins<'a> {
    /// For the segments of `snapshot` whose numbers satisfy `wanted`.
    pub(in crate::build) fn new(
        snapshot: &'a Snapshot,
        wanted: impl Fn(u32) -> bool + 'a,
        directory: &'a Directory,
    ) -> Self {
        let streams = snapshot.segments.iter().scan(0, |end, segment| {
            let offset = std::mem::replace(end, *end + u64::from(segment.rows()) * size_of::<Origin>() as u64);
            Some(Stream { offset, spilled: 0, buffer: Vec::new() })
        });
        let rows: Box<dyn Iterator<Item = _>> = Box::new(snapshot.rows_by_id(wanted));
        Self { snapshot, directory, rows: rows.peekable(), streams: streams.collect(), buffered: 0, file: None }
    }

    /// Records that the attributes of `id` take so many `bytes` at `place`. Ids must come in ascending order.
    pub(in crate::build) fn push(&mut self, id: u64, place: u64, bytes: u32) -> Result<()> {
        while self.rows.next_if(|row| row.0 < id).is_some() {}
        let Some((_, RowAddress { segment, row })) = self.rows.next_if(|row| row.0 == id) else {
            return Err(Error::Internal(format!("id {id} has attributes or fields, but no row in the new segments")));
        };
        self.streams[segment as usize].buffer.push(Origin { place, bytes, row });
        self.buffered += size_of::<Origin>();
        // A buffer's capacity may be twice its length, and one segment's origins are later copied.
        if 4 * self.buffered > memory_share(self.snapshot) { self.spill().at(self.directory.path()) } else { Ok(()) }
    }

    fn spill(&mut self) -> std::io::Result<()> {
        let file = match &mut self.file {
            Some(file) => file,
            none => none.insert(tempfile::tempfile_in(self.directory.scratch_path())?),
        };
        for Stream { offset, spilled, buffer } in &mut self.streams {
            let buffer = std::mem::take(buffer);
            file.write_all_at(bytemuck::cast_slice(&buffer), *offset + (*spilled * size_of::<Origin>()) as u64)?;
            *spilled += buffer.len();
        }
        self.buffered = 0;
        Ok(())
    }

    /// Takes the origin of each row of a segment. The result is empty if none has attributes.
    pub(in crate::build) fn take(&mut self, segment: usize) -> std::io::Result<Vec<Origin>> {
        let Stream { offset, spilled, buffer } = &mut self.streams[segment];
        let (mut earlier, buffer) = (vec![Origin::default(); *spilled], std::mem::take(buffer));
        self.file.iter().try_for_each(|file| file.read_exact_at(bytemuck::cast_slice_mut(&mut earlier), *offset))?;
        let rows = if earlier.len() + buffer.len() > 0 { self.snapshot.segments[segment].rows() } else { 0 };
        let mut by_row = vec![Origin::default(); rows as usize];
        earlier.into_iter().chain(buffer).for_each(|origin| by_row[origin.row as usize] = origin);
        Ok(by_row)
    }

    /// Writes an attribute index for each segment that has origins, and returns the snapshot with them.
    pub(super) fn write_indexes(
        mut self,
        monitor: &Monitor,
        load: impl Fn(Origin) -> Result<Attributes> + Sync,
    ) -> Result<Snapshot> {
        let (snapshot, directory, mut manifest) = (self.snapshot, self.directory, self.snapshot.manifest.clone());
        for (number, segment) in snapshot.manifest.segments.iter().enumerate() {
            monitor.report("indexing attributes", number as u64, Some(snapshot.segments.len() as u64))?;
            let origins = self.take(number).at(directory.path())?;
            if origins.is_empty() {
                continue;
            }
            let load = |row: u32| match origins[row as usize] {
                Origin { bytes: 0, .. } => Ok(Attributes::default()),
                origin => monitor.check().and_then(|()| load(origin)),
            };
            let (name, sizes) = (
                FileName::Attributes(number).of(manifest.generation),
                origins.iter().map(|origin| origin.bytes as usize),
            );
            let file = write_attribute_index(
                directory,
                &name,
                &manifest.records.indexed,
                sizes,
                load,
                memory_share(snapshot),
            )?;
            manifest.attributes.extend(file.map(|file| (segment.name.clone(), file)));
        }
        let mut next = Snapshot::open(directory, manifest, &[snapshot])?;
        next.manifest.schema = next.stored_schema();
        Ok(next)
    }
}
