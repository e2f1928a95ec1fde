//! Builds and compacts an index.
//!
//! A build streams its vectors twice, after one more read if there are attributes. The first pass draws a sample to
//! train IVF centroids and PQ codebooks on. The second encodes each row as a record (id, lists, codes and vector) and
//! distributes the records into one bucket for each segment file, on disk if they exceed the memory limit. Last,
//! calibration measures which search settings reach which recall. `pipeline` runs these steps. If a good sample does not
//! fit in the memory limit, each k-means iteration on it takes one more pass.

mod attributes;
mod buckets;
mod calibrate;
mod compact;
mod cost;
mod destination;
#[cfg(feature = "cli")]
pub(crate) mod distributed;
mod encoder;
mod fields;
#[cfg(feature = "files")]
mod files;
#[cfg(test)]
pub(crate) mod fixture;
mod input;
mod options;
mod pass;
mod pipeline;
mod record_buckets;
mod sample;
mod sizing;
mod source;
#[cfg(test)]
mod tests;
mod tombstones;
mod vector_spool;

pub(crate) use self::calibrate::MIN_CALIBRATION_QUERIES;
#[cfg(feature = "cluster")]
pub(crate) use self::compact::sharded;
pub(crate) use self::compact::{
    Compaction, compact, is_bulk_load, must_stall_writes, needs_calibration, needs_compaction, needs_flush, repartition,
};
pub(crate) use self::encoder::Encoder;
pub(crate) use self::fields::FieldEncoders;
pub use self::options::BuildOptions;
#[cfg(feature = "cli")]
pub(crate) use self::pass::Pass;
pub(crate) use self::pipeline::build;
pub use self::source::Source;
