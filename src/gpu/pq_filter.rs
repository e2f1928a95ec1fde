//! The PQ filter on the GPU: scans the codes of each query's probed lists, and returns the best as candidates. The
//! kernels are in `kernels/prune.cu`, and messages call this stage "pruning".
//!
//! The probed codes are cut into *chunks*, each scanned by one warp, and a query's chunks into *groups*, each scanned
//! by one thread block. Each group keeps its best entries (codes), and a last kernel merges them. A batch runs in
//! *passes* of consecutive queries, so that it fits a workspace (device buffers) of fixed size.

use std::ops::Range;
use std::sync::Arc;

use super::codes::SnapshotCodes;
use super::device_run::NO_ROW;
use super::driver::{Buffer, Context, Stream};
use super::overlay::PATCH_BYTES;
use crate::error::{Error, Result};
use crate::monitor::locked;
use crate::quantize::Codec;
use crate::ragged::Ragged;
use crate::search::{Candidate, MAX_GPU_SHORTLIST, Probe};
use crate::simd::{CodeError, CodeShape};
use crate::store::Version;

/// The most candidates that the kernels can keep for a query.
pub(super) const MAX_CANDIDATES: usize = MAX_GPU_SHORTLIST;
/// The largest PQ lookup table. It shares a thread block's 48 KiB of shared memory with the buffer of candidates.
const MAX_TABLE_BYTES: usize = 24 << 10;
/// Blocks of 16 codes in a chunk. It must match `kernels/prune.cu`.
const CHUNK_BLOCKS: usize = 8;
/// Chunks in a group. It must match `kernels/prune.cu`.
const GROUP_CHUNKS: usize = 64;

/// The size of a pass: [queries, probes, chunks, groups, entries kept by all groups, bytes of `values`, bytes of lookup
/// tables, candidates].
type PassSize = [usize; 8];
/// What the workspace holds. Heuristic.
const PASS_CAPACITY: PassSize = [2048, 1 << 20, 1 << 19, 1 << 15, 1 << 22, 8 << 20, 16 << 20, 1 << 19];

/// A stream, and the device buffers for one pass.
pub(super) struct PqFilter {
    stream: Stream,
    buffers: [Buffer; 14],
}

/// A batch of queries to run the PQ filter for.
pub(super) struct PqFilterJob<'a> {
    pub(super) version: &'a Version,
    pub(super) codec: &'a Codec,
    /// Each query as the codec transforms it, which is what its lookup table is computed from.
    pub(super) values: Ragged<f32>,
    pub(super) errors: Vec<CodeError>,
    pub(super) probes: &'a Ragged<Probe>,
    /// Candidates to keep for each query.
    pub(super) keep: usize,
}

/// Whether the lookup table fits in shared memory, and row numbers fit in 32 bits with room for the index to grow.
pub(super) fn fits_kernels(version: &Version, shape: CodeShape) -> bool {
    shape.table_bytes() <= MAX_TABLE_BYTES && version.vectors.row_number_limit() < NO_ROW as usize / 3 * 2
}

impl PqFilterJob<'_> {
    /// Cuts the batch into passes: each one's range of queries and number of groups. `None` if a single query exceeds
    /// the workspace. The host only counts chunks and groups; the device makes their descriptors.
    pub(super) fn passes(&self) -> Option<Vec<(Range<usize>, usize)>> {
        // Starting full makes the first query open a pass.
        let (mut passes, mut used): (Vec<(Range<usize>, usize)>, _) = (Vec::new(), PASS_CAPACITY);
        for (query, probes) in self.probes.rows().enumerate() {
            let runs = probes.iter().flat_map(|probe| self.version.vectors.runs(probe.list));
            let chunks: usize = runs.map(|run| run.blocks().div_ceil(CHUNK_BLOCKS)).sum();
            let groups = chunks.div_ceil(GROUP_CHUNKS);
            let needed = [
                1,
                probes.len(),
                chunks,
                groups,
                groups * self.keep,
                4 * self.values.row(query).len(),
                self.codec.shape().table_bytes(),
                self.keep,
            ];
            let with = |used: PassSize| {
                Some(std::array::from_fn(|at| used[at] + needed[at]))
                    .filter(|sum: &PassSize| sum.iter().zip(PASS_CAPACITY).all(|(&sum, capacity)| sum <= capacity))
            };
            used = with(used).or_else(|| {
                passes.push((query..query, 0));
                with(PassSize::default())
            })?;
            let pass = passes.last_mut()?;
            (pass.0.end, pass.1) = (query + 1, used[3]);
        }
        Some(passes)
    }
}

impl PqFilter {
    pub(super) fn new(context: &Arc<Context>) -> Result<Self> {
        let [queries, probes, chunks, groups, keys, values, tables, candidates] = PASS_CAPACITY;
        // The buffers, in the order that `run_passes` names them. Each factor is an element's bytes in `prune.cu`.
        let per_query = [4 * (queries + 1), 8 * (queries + 1), 4 * queries, 4 * candidates];
        let sizes = per_query.into_iter().chain([
            8 * probes,
            4 * probes,
            32 * chunks,
            12 * groups,
            8 * keys,
            values,
            tables,
            16 * queries,
            12 * candidates,
            PATCH_BYTES,
        ]);
        let buffers: Vec<Buffer> = sizes.map(|bytes| context.allocate(bytes)).collect::<Result<_>>()?;
        Ok(Self { stream: Stream::new(context)?, buffers: buffers.try_into().ok().expect("there are fourteen") })
    }

    /// Each query's live candidates, lowest bound first.
    pub(super) fn run(
        &mut self,
        codes: &SnapshotCodes,
        job: &PqFilterJob,
        passes: &[(Range<usize>, usize)],
    ) -> Result<Ragged<Candidate>> {
        let candidates = self.run_passes(codes, job, passes);
        // After a failure, wait for the queued work, which must not outlive the buffers that it uses.
        candidates.inspect_err(|_| drop(self.stream.sync()))
    }

    fn run_passes(
        &mut self,
        codes: &SnapshotCodes,
        job: &PqFilterJob,
        passes: &[(Range<usize>, usize)],
    ) -> Result<Ragged<Candidate>> {
        let (Self { stream, buffers }, mut overlay) = (self, locked(&codes.overlay));
        let [starts, spans, steps, rows, probes, offsets, chunks, groups, best, values, tables, errors, bounds, _] =
            buffers.each_ref().map(|buffer| buffer.address);
        overlay.sync_to(stream, &buffers[13], job.version)?;
        let match_mask = overlay.upload_match_mask(stream, job.version)?;
        let lists = [starts, probes, codes.run_starts.address, codes.runs.address, overlay.delta_chunks.address];
        let (shape, keep, mut found) = (job.codec.shape(), job.keep as u64, Ragged::default());
        let (table_bytes, slots) = (shape.table_bytes() as u64, shape.slots() as u64);
        for (queries, group_count) in passes.iter().cloned() {
            let (grid, (own_starts, own_probes), own_values) =
                ([queries.len(), 1], job.probes.slice_rows(queries.clone()), job.values.slice_rows(queries.clone()).1);
            stream.upload(starts, &own_starts.map(|start| start as u32).collect::<Vec<_>>())?;
            stream.upload(probes, own_probes)?;
            stream.upload(values, own_values)?;
            stream.upload(errors, &job.errors[queries.clone()])?;
            // The dimensions in each PQ subspace (slot). The 0 in a launch is its bytes of dynamic shared memory.
            let depth = (own_values.len() / queries.len()) as u64 / slots;
            stream.launch(
                "fill_tables",
                grid,
                0,
                &[values, codes.codewords.address, slots, depth, shape.codewords() as u64, table_bytes, tables, steps],
            )?;
            stream.launch("count_chunks", grid, 0, &[&lists[..], &[offsets, spans]].concat())?;
            stream.launch("place_queries", [1, 1], 0, &[spans, queries.len() as u64])?;
            stream.launch(
                "describe_chunks",
                grid,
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
                overlay.tombstones.address,
                match_mask,
                errors,
                keep,
                best,
            ];
            stream.launch("scan_groups", [group_count, 1], shape.table_bytes(), &scan)?;
            let merge =
                [spans, best, keep, rows, chunks, steps, shape.bytes as u64, shape.nibbles.into(), errors, bounds];
            stream.launch("merge_groups", grid, 0, &merge)?;
            let numbers = stream.download::<u32>(rows, queries.len() * job.keep)?.to_vec();
            let bounds = stream.download::<[f32; 3]>(bounds, numbers.len())?;
            for (numbers, bounds) in numbers.chunks(job.keep).zip(bounds.chunks(job.keep)) {
                let kept = numbers.iter().take_while(|&&number| number != NO_ROW).zip(bounds);
                // Check that each row exists and is not deleted. In the error, "it" is the device.
                let candidates = kept.map(|(&number, &[lower_bound, deviation, list_score])| {
                    let address = job.version.vectors.address_of(number as usize)?;
                    job.version.ids.is_live(address).then_some(Candidate {
                        address,
                        lower_bound,
                        deviation,
                        list_score,
                    })
                });
                let not_live = || Error::Device("it named a row that is not live".into());
                found.push(candidates.collect::<Option<Vec<_>>>().ok_or_else(not_live)?);
            }
        }
        Ok(found)
    }
}
