//! The delta: the rows written since the last snapshot, held in memory in copy-on-write structures that successive
//! versions of the index share.

mod chunks;
mod radix_array;
mod slabs;

pub(super) use self::chunks::Delta;
pub(crate) use self::chunks::DeltaCheckpoint;
pub(super) use self::radix_array::RadixArray;
pub(super) use self::slabs::Slabs;
