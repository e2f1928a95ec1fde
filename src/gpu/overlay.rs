//! A version's delta and tombstones on the device. Going from one version to another uploads what differs.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use super::codes::{DeviceRun, NO_ROW};
use super::driver::{Buffer, Stream};
use crate::error::Result;
use crate::simd::BLOCK;
use crate::store::{Mark, Selection, Version};

/// Room for one upload of patches, and the least that is allocated for pieces at a time.
pub(super) const PATCH_BYTES: usize = 4 << 20;
const SLAB_BYTES: usize = 4 << 20;

pub(super) struct Overlay {
    /// A [`DeviceRun`] for each piece, and a bit for each row.
    pub(super) pieces: Buffer,
    pub(super) dead: Buffer,
    /// A bit for each row that the last filter allowed. It is made for the first.
    allowed: Option<(Buffer, Weak<Selection>)>,
    words: usize,
    /// The pieces that those have room for.
    room: usize,
    /// What the device holds.
    mark: Mark,
    slabs: Vec<Buffer>,
    /// What is left of the last slab.
    spare: std::ops::Range<u64>,
    /// Each piece's place in the slabs and its size, and by size the places that are free again.
    placed: HashMap<u32, (u64, u64)>,
    free: HashMap<u64, Vec<u64>>,
}

impl Overlay {
    /// Room for `version` and a good deal more, that holds nothing yet.
    pub(super) fn new(stream: &mut Stream, version: &Version) -> Result<Self> {
        let (room, (mark, slabs, spare, placed, free)) = (version.pieces() * 3 / 2 + 1024, Default::default());
        let words = version.row_numbers() / 64 + room - version.pieces();
        let (pieces, dead) = (stream.zeros(room * size_of::<DeviceRun>())?, stream.zeros(8 * words)?);
        Ok(Self { pieces, dead, allowed: None, words, room, mark, slabs, spare, placed, free })
    }

    /// Makes the device hold `version`, which may also be an earlier one. `inbox` has [`PATCH_BYTES`].
    pub(super) fn show(&mut self, stream: &mut Stream, inbox: &Buffer, version: &Version) -> Result<()> {
        if version.pieces() > self.room {
            *self = Self::new(stream, version)?;
        }
        let mut patches = Patches::default();
        for piece in version.pieces_since(&self.mark) {
            let mut rows: Vec<u32> = piece.places().map(|place| version.snapshot.number_of(place) as u32).collect();
            rows.resize(rows.len().next_multiple_of(BLOCK), NO_ROW);
            let bytes = (piece.blocks.len() + 4 * rows.len()) as u64;
            self.placed
                .remove(&piece.number)
                .inspect(|&(address, size)| self.free.entry(size).or_default().push(address));
            let mut run = DeviceRun { blocks: (rows.len() / BLOCK) as u32, link: piece.next, ..DeviceRun::default() };
            if bytes > 0 {
                run.codes = self.take(stream, bytes)?;
                run.rows = run.codes + piece.blocks.len() as u64;
                self.placed.insert(piece.number, (run.codes, bytes));
                patches.add(stream, inbox, run.codes, &[piece.blocks, bytemuck::cast_slice(&rows)].concat())?;
            }
            let at = self.pieces.address + u64::from(piece.number) * size_of::<DeviceRun>() as u64;
            patches.add(stream, inbox, at, bytemuck::bytes_of(&run))?;
        }
        for (word, bits) in version.tombstones_since(&self.mark) {
            patches.add(stream, inbox, self.dead.address + 8 * word as u64, &bits.to_le_bytes())?;
        }
        self.mark = version.mark();
        patches.send(stream, inbox)
    }

    /// The address of the rows that `version` is narrowed to, or 0 if it is not. It must be shown already.
    pub(super) fn allowed(&mut self, stream: &mut Stream, version: &Version) -> Result<u64> {
        let Some(selection) = &version.selection else { return Ok(0) };
        let (mask, shown) = match &mut self.allowed {
            Some(made) => made,
            none => none.insert((stream.zeros(8 * self.words)?, Weak::new())),
        };
        if !shown.ptr_eq(&Arc::downgrade(selection)) {
            stream.upload(mask.address, &selection.bits)?;
            *shown = Arc::downgrade(selection);
        }
        Ok(mask.address)
    }

    /// Room for a piece. Pieces come in only eight sizes, so what one leaves another soon takes.
    fn take(&mut self, stream: &Stream, bytes: u64) -> Result<u64> {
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

/// As in `kernels/prune.cu`.
#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
struct Patch {
    to: u64,
    first: u32,
    words: u32,
}

#[derive(Default)]
struct Patches {
    patches: Vec<Patch>,
    bytes: Vec<u8>,
}

impl Patches {
    fn add(&mut self, stream: &mut Stream, inbox: &Buffer, to: u64, bytes: &[u8]) -> Result<()> {
        if (self.patches.len() + 1) * size_of::<Patch>() + self.bytes.len() + bytes.len() > PATCH_BYTES {
            self.send(stream, inbox)?;
        }
        self.patches.push(Patch { to, first: self.bytes.len() as u32 / 4, words: bytes.len() as u32 / 4 });
        self.bytes.extend(bytes);
        Ok(())
    }

    fn send(&mut self, stream: &mut Stream, inbox: &Buffer) -> Result<()> {
        let Self { patches, bytes } = std::mem::take(self);
        stream.upload(inbox.address, &[bytemuck::cast_slice(&patches), &bytes[..]].concat())?;
        stream.launch(
            "apply_patches",
            [patches.len(), 1],
            0,
            &[inbox.address, inbox.address + size_of_val(&patches[..]) as u64],
        )
    }
}
