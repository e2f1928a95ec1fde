//! Scans probed lists' codes on the device, in passes that fit a workspace of fixed size.

use std::ops::Range;
use std::sync::Arc;

use super::codes::{NO_ROW, Resident};
use super::driver::{Buffer, Context, Stream};
use super::overlay::PATCH_BYTES;
use crate::error::{Error, Result};
use crate::monitor::locked;
use crate::quantize::Codec;
use crate::ragged::Ragged;
use crate::search::Probe;
use crate::simd::CodeShape;
use crate::store::{Place, Version};

/// The kernels' limits: entries kept for a query, and its table, which shares 48 KiB with the pile.
pub(super) const MOST_KEPT: usize = 1024;
const MOST_TABLE_BYTES: usize = 24 << 10;
/// As in `kernels/prune.cu`.
const CHUNK_BLOCKS: usize = 8;
const GROUP_CHUNKS: usize = 64;

/// What one pass has room for, or some queries need: queries, probes, chunks, groups, their kept keys, and
/// bytes of coded values and of tables.
type Needs = [usize; 7];
const ROOM: Needs = [2048, 1 << 20, 1 << 19, 1 << 15, 1 << 22, 8 << 20, 16 << 20];

/// A stream, and room for one pass.
pub(super) struct Pruner {
    stream: Stream,
    buffers: [Buffer; 12],
}

/// A batch, as the device needs it.
pub(super) struct Work<'a> {
    pub(super) version: &'a Version,
    pub(super) codec: &'a Codec,
    /// Each query's coded values, as the table is made from them.
    pub(super) values: Ragged<f32>,
    pub(super) probes: &'a Ragged<Probe>,
    pub(super) keep: usize,
}

pub(super) fn fits_kernels(version: &Version, shape: CodeShape) -> bool {
    shape.table_bytes() <= MOST_TABLE_BYTES && version.row_numbers() < NO_ROW as usize / 3 * 2
}

impl Work<'_> {
    /// The queries of each pass and its groups, or `None` if one query alone is too much. Only these
    /// counts come from the host; the descriptors are made on the device.
    pub(super) fn passes(&self) -> Option<Vec<(Range<usize>, usize)>> {
        let (mut passes, mut used): (Vec<(Range<usize>, usize)>, _) = (Vec::new(), ROOM);
        for (query, probes) in self.probes.rows().enumerate() {
            let runs = probes.iter().flat_map(|probe| self.version.runs(probe.list));
            let chunks: usize = runs.map(|run| run.blocks().div_ceil(CHUNK_BLOCKS)).sum();
            let groups = chunks.div_ceil(GROUP_CHUNKS);
            let own = [
                1,
                probes.len(),
                chunks,
                groups,
                groups * self.keep,
                4 * self.values.row(query).len(),
                self.codec.shape().table_bytes(),
            ];
            let with = |used: Needs| {
                Some(std::array::from_fn(|at| used[at] + own[at]))
                    .filter(|sum: &Needs| sum.iter().zip(ROOM).all(|(&sum, room)| sum <= room))
            };
            used = with(used).or_else(|| {
                passes.push((query..query, 0));
                with(Needs::default())
            })?;
            let pass = passes.last_mut()?;
            (pass.0.end, pass.1) = (query + 1, used[3]);
        }
        Some(passes)
    }
}

impl Pruner {
    pub(super) fn new(context: &Arc<Context>) -> Result<Self> {
        let [queries, probes, chunks, groups, keys, values, tables] = ROOM;
        let per_query = [4 * (queries + 1), 8 * (queries + 1), 4 * queries, 4 * queries * MOST_KEPT];
        let sizes = per_query.into_iter().chain([
            8 * probes,
            4 * probes,
            32 * chunks,
            12 * groups,
            8 * keys,
            values,
            tables,
            PATCH_BYTES,
        ]);
        let buffers: Vec<Buffer> = sizes.map(|bytes| context.allocate(bytes)).collect::<Result<_>>()?;
        Ok(Self { stream: Stream::new(context)?, buffers: buffers.try_into().ok().expect("there are twelve") })
    }

    /// Each query's live candidates, best first.
    pub(super) fn prune(
        &mut self,
        resident: &Resident,
        work: &Work,
        passes: &[(Range<usize>, usize)],
    ) -> Result<Ragged<Place>> {
        let pruned = self.run(resident, work, passes);
        // Nothing that was queued may outlive the memory that it names.
        pruned.inspect_err(|_| drop(self.stream.sync()))
    }

    fn run(&mut self, resident: &Resident, work: &Work, passes: &[(Range<usize>, usize)]) -> Result<Ragged<Place>> {
        let (Self { stream, buffers }, mut overlay) = (self, locked(&resident.overlay));
        let [starts, spans, steps, rows, probes, offsets, chunks, groups, best, values, tables, _] =
            buffers.each_ref().map(|buffer| buffer.address);
        overlay.show(stream, &buffers[11], work.version)?;
        let allowed = overlay.allowed(stream, work.version)?;
        let lists = [starts, probes, resident.run_starts.address, resident.runs.address, overlay.pieces.address];
        let (shape, keep, mut found) = (work.codec.shape(), work.keep as u64, Ragged::default());
        let (table_bytes, slots) = (shape.table_bytes() as u64, shape.slots() as u64);
        for (queries, group_count) in passes.iter().cloned() {
            let (each, (own_starts, own_probes), own_values) =
                ([queries.len(), 1], work.probes.part(queries.clone()), work.values.part(queries.clone()).1);
            stream.upload(starts, &own_starts.map(|start| start as u32).collect::<Vec<_>>())?;
            stream.upload(probes, own_probes)?;
            stream.upload(values, own_values)?;
            let depth = (own_values.len() / queries.len()) as u64 / slots;
            stream.launch(
                "fill_tables",
                each,
                0,
                &[
                    values,
                    resident.codewords.address,
                    slots,
                    depth,
                    shape.codewords() as u64,
                    table_bytes,
                    tables,
                    steps,
                ],
            )?;
            stream.launch("count_chunks", each, 0, &[&lists[..], &[offsets, spans]].concat())?;
            stream.launch("place_queries", [1, 1], 0, &[spans, queries.len() as u64])?;
            stream.launch(
                "describe_chunks",
                each,
                0,
                &[&lists[..], &[shape.block_bytes() as u64, offsets, spans, chunks, groups]].concat(),
            )?;
            let scan = [
                groups,
                chunks,
                tables,
                table_bytes,
                steps,
                shape.bytes as u64,
                shape.nibbles.into(),
                overlay.dead.address,
                allowed,
                keep,
                best,
            ];
            stream.launch("scan_groups", [group_count, 1], shape.table_bytes(), &scan)?;
            stream.launch("merge_groups", each, 0, &[spans, best, keep, rows])?;
            for numbers in stream.download::<u32>(rows, queries.len() * work.keep)?.chunks(work.keep) {
                let numbers = numbers.iter().take_while(|&&number| number != NO_ROW);
                // The host has the last word on what is live.
                let places = numbers
                    .map(|&number| work.version.place_of(number as usize).filter(|&place| work.version.is_live(place)));
                found.push(
                    places
                        .collect::<Option<Vec<_>>>()
                        .ok_or_else(|| Error::Device("it named a row that is not live".into()))?,
                );
            }
        }
        Ok(found)
    }
}
