//! A vector search engine that scans IVF lists where they lie.

mod error;
mod monitor;
mod quantize;
mod ragged;
mod simd;
mod formats;
mod vectors;

pub use error::{Error, Result};
pub use vectors::{Dtype, Element, Metric, Vectors};
