//! Binary formats that store dense arrays. Each array is opened as a [`matrix::Matrix`].

pub(super) mod bigann;
pub(super) mod matrix;
pub(super) mod named_arrays;
pub(super) mod npy;
pub(super) mod npz;
pub(super) mod safetensors;
mod strings;
pub(super) mod vecs;
