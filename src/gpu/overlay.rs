//! The mutable part of an index on the GPU: the delta (codes of rows written since the snapshot, in chunks of up to 64
//! rows), the tombstones (a bit for each deleted row), and the match bitmap (rows that the last predicate selects).
//!
//! Moving to another version (state of the index) uploads only what differs, as patches that a kernel copies in place.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use super::device_run::{DeviceRun, NO_ROW};
use super::driver::{Buffer, Stream};
use crate::error::Result;
use crate::simd::BLOCK;
use crate::store::{DeltaCheckpoint, MatchSet, Tombstones, Version};

/// The most bytes in one upload of patches. Heuristic.
pub(super) const PATCH_BYTES: usize = 4 << 20;
/// Device memory for delta chunks is allocated in slabs of this many bytes. Heuristic.
const SLAB_BYTES: usize = 4 << 20;

pub(super) struct Overlay {
    /// A [`DeviceRun`] for each delta chunk.
    pub(super) delta_chunks: Buffer,
    /// A bit for each row number (a row's position among all rows of the version), set if the row is deleted.
    pub(super) tombstones: Buffer,
    /// A bit for each row number, set if the row is in this match set. It is allocated for the first predicate.
    match_mask: Option<(Buffer, Weak<MatchSet>)>,
    /// The size of each of the two bitmaps, in 64-bit words.
    words: usize,
    /// The most delta chunks that `delta_chunks` and the bitmaps have room for.
    capacity: usize,
    /// The delta and the tombstones as the device has them, to compare the next version's with.
    uploaded_delta: DeltaCheckpoint,
    uploaded_tombstones: Tombstones,
    slabs: Vec<Buffer>,
    /// The unused device addresses at the end of the last slab.
    spare: std::ops::Range<u64>,
    /// By delta chunk, the device address and size of its codes and row numbers.
    allocations: HashMap<u32, (u64, u64)>,
    /// By size, the device addresses of freed allocations.
    free: HashMap<u64, Vec<u64>>,
}

impl Overlay {
    /// An empty overlay with room for 1.5 times the delta chunks of `version`, and 1,024 more (heuristic).
    pub(super) fn new(stream: &mut Stream, version: &Version) -> Result<Self> {
        let chunk_count = version.vectors.delta.count as usize;
        let capacity = chunk_count * 3 / 2 + 1024;
        let (uploaded_delta, uploaded_tombstones, slabs, spare, allocations, free) = Default::default();
        // Each further delta chunk needs one more 64-bit word.
        let words = version.vectors.row_number_limit() / 64 + capacity - chunk_count;
        let (delta_chunks, tombstones) = (stream.zeros(capacity * size_of::<DeviceRun>())?, stream.zeros(8 * words)?);
        Ok(Self {
            delta_chunks,
            tombstones,
            match_mask: None,
            words,
            capacity,
            uploaded_delta,
            uploaded_tombstones,
            slabs,
            spare,
            allocations,
            free,
        })
    }

    /// Updates the device to `version`, which may be older than the one it has. `patch_buffer` needs [`PATCH_BYTES`].
    pub(super) fn sync_to(&mut self, stream: &mut Stream, patch_buffer: &Buffer, version: &Version) -> Result<()> {
        if version.vectors.delta.count as usize > self.capacity {
            *self = Self::new(stream, version)?;
        }
        let mut patches = Patches::default();
        for chunk in version.vectors.delta.changed_since(&self.uploaded_delta) {
            let mut rows: Vec<u32> =
                chunk.addresses().map(|address| version.snapshot.numbering.number_of(address) as u32).collect();
            rows.resize(rows.len().next_multiple_of(BLOCK), NO_ROW);
            let bytes = (chunk.blocks.len() + 4 * rows.len()) as u64;
            self.allocations
                .remove(&chunk.number)
                .inspect(|&(address, size)| self.free.entry(size).or_default().push(address));
            let mut run = DeviceRun { blocks: (rows.len() / BLOCK) as u32, link: chunk.next, ..DeviceRun::default() };
            if bytes > 0 {
                run.codes = self.allocate(stream, bytes)?;
                run.rows = run.codes + chunk.blocks.len() as u64;
                self.allocations.insert(chunk.number, (run.codes, bytes));
                patches.add(stream, patch_buffer, run.codes, &[chunk.blocks, bytemuck::cast_slice(&rows)].concat())?;
            }
            let at = self.delta_chunks.address + u64::from(chunk.number) * size_of::<DeviceRun>() as u64;
            patches.add(stream, patch_buffer, at, bytemuck::bytes_of(&run))?;
        }
        for (word, bits) in version.ids.tombstones.changed_since(&self.uploaded_tombstones) {
            patches.add(stream, patch_buffer, self.tombstones.address + 8 * word as u64, &bits.to_le_bytes())?;
        }
        self.uploaded_delta = version.vectors.delta.checkpoint();
        self.uploaded_tombstones = version.ids.tombstones.clone();
        patches.send(stream, patch_buffer)
    }

    /// Uploads the match bitmap of `version` unless the device has it, and returns its device address, or 0 if there is
    /// no predicate. Call [`Overlay::sync_to`] for this version first.
    pub(super) fn upload_match_mask(&mut self, stream: &mut Stream, version: &Version) -> Result<u64> {
        let Some(match_set) = &version.match_set else { return Ok(0) };
        let (mask, uploaded) = match &mut self.match_mask {
            Some(made) => made,
            none => none.insert((stream.zeros(8 * self.words)?, Weak::new())),
        };
        if !uploaded.ptr_eq(&Arc::downgrade(match_set)) {
            stream.upload(mask.address, &match_set.row_mask(&version.vectors).0)?;
            *uploaded = Arc::downgrade(match_set);
        }
        Ok(mask.address)
    }

    /// Allocates `bytes` for a delta chunk. Chunks are whole blocks and so have few sizes, and a free list for each
    /// size is enough to reuse memory.
    fn allocate(&mut self, stream: &Stream, bytes: u64) -> Result<u64> {
        if let Some(address) = self.free.get_mut(&bytes).and_then(Vec::pop) {
            return Ok(address);
        }
        if self.spare.end - self.spare.start < bytes {
            let slab = stream.context.allocate(SLAB_BYTES)?;
            self.spare = slab.address..slab.address + SLAB_BYTES as u64;
            self.slabs.push(slab);
        }
        self.spare.start += bytes;
        Ok(self.spare.start - bytes)
    }
}

/// Copies `words` 32-bit words, from word `first` of the uploaded bytes, to device address `to`. The layout must match
/// `kernels/prune.cu`.
#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
struct Patch {
    to: u64,
    first: u32,
    words: u32,
}

/// Patches that are not yet sent, and their bytes.
#[derive(Default)]
struct Patches {
    patches: Vec<Patch>,
    bytes: Vec<u8>,
}

impl Patches {
    /// Queues a write of `bytes` to device address `to`, after sending the earlier patches if the buffer is full.
    fn add(&mut self, stream: &mut Stream, patch_buffer: &Buffer, to: u64, bytes: &[u8]) -> Result<()> {
        if (self.patches.len() + 1) * size_of::<Patch>() + self.bytes.len() + bytes.len() > PATCH_BYTES {
            self.send(stream, patch_buffer)?;
        }
        self.patches.push(Patch { to, first: self.bytes.len() as u32 / 4, words: bytes.len() as u32 / 4 });
        self.bytes.extend(bytes);
        Ok(())
    }

    fn send(&mut self, stream: &mut Stream, patch_buffer: &Buffer) -> Result<()> {
        let Self { patches, bytes } = std::mem::take(self);
        stream.upload(patch_buffer.address, &[bytemuck::cast_slice(&patches), &bytes[..]].concat())?;
        stream.launch(
            "apply_patches",
            [patches.len(), 1],
            0,
            &[patch_buffer.address, patch_buffer.address + size_of_val(&patches[..]) as u64],
        )
    }
}
