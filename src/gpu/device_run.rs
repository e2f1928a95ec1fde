//! How the GPU kernels see a run: the entries (PQ codes) of one IVF list in one segment file or delta chunk (up to 64
//! recently written rows), in blocks of 16.

/// The row of a padding entry in a block, and the filler after a query's last candidate.
pub(super) const NO_ROW: u32 = u32::MAX;

/// The layout must match `Run` in `kernels/prune.cu`.
#[derive(Clone, Copy, Default, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub(super) struct DeviceRun {
    /// The device address of the blocks of codes.
    pub(super) codes: u64,
    /// The device address of each entry's row, as `u32`.
    pub(super) rows: u64,
    pub(super) blocks: u32,
    /// In a segment: what to add to `rows` to get row numbers within the version. In a delta chunk, whose `rows` are
    /// already those: the list's next chunk, or 0.
    pub(super) link: u32,
}
