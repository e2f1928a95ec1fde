//! SIMD kernels for distances, dot products and PQ code scans, dispatched by CPU feature at run time.
//!
//! A *tier* is one instruction set: scalar, NEON, AVX2 or AVX-512. Each kernel is written once against the register
//! trait [`lanes::Lanes`] and compiled for every tier. [`kernels`] returns the function table of the best tier. A table
//! exists only for tiers that the CPU supports, and every kernel asserts the slice lengths that it relies on, so the
//! table's methods are safe to call with any arguments.
#![allow(unsafe_code, unsafe_op_in_unsafe_fn)]

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
mod block;
mod check;
mod code_error;
mod code_scan;
mod codes;
mod column;
mod dense;
mod element;
mod exact;
mod lanes;
mod memory;
#[cfg(target_arch = "aarch64")]
mod neon;
mod panel;
mod scalar;
mod shortlist;
mod sort;
mod tier;
mod tile;
#[cfg(target_arch = "x86_64")]
mod transposed;

pub(crate) use block::{BLOCK, ROW_PADDING_BYTES, padded};
pub(crate) use check::check;
pub(crate) use code_error::{CodeError, MAX_ERROR_LEVEL, scale_with_level};
pub(crate) use codes::{CodeRun, CodeShape, Table};
pub(crate) use dense::Matrix;
pub(crate) use exact::Query;
pub(crate) use memory::{CacheLine, HUGE_PAGE_BYTES, capacity_bytes, huge_zeros, prefetch, prefetch_line};
pub(crate) use panel::{
    Panel, PanelSearch, pack_centroid, panel_block_bytes, panel_radius, shifted_norms, unpack_centroid,
};
pub(crate) use shortlist::{Scored, Shortlist};
pub(crate) use tier::{TIER_VARIABLE, available, kernels, select};
pub(crate) use tile::{Rows, TILE};
