//! A small index for unit tests, in which each vector is a pseudo-random function of its id.

use std::sync::Arc;

use rand::{Rng, SeedableRng};

use super::encoder::Encoder;
use super::options::BuildOptions;
use super::pipeline::build;
use super::source::Source;
use crate::gpu::Device;
use crate::monitor::Monitor;
use crate::quantize::Random;
use crate::store::{Change, Directory, Follower, Version};
use crate::vectors::{Dtype, Vectors};

/// A vector of 8 uniform bytes for each of `ids`.
pub(crate) fn vectors(ids: &[u64]) -> Vectors<'static> {
    let bytes: Vec<u8> = ids.iter().flat_map(|&id| Random::seed_from_u64(id).next_u64().to_le_bytes()).collect();
    Vectors::from_bytes(bytes, Dtype::U8, 8).unwrap()
}

/// The id and vector of every live row, sorted.
pub(crate) fn rows_of(version: &Version) -> Vec<(u64, Vec<u8>)> {
    let row = |address| (version.vectors.id(address), version.vectors.vector(address).to_vec());
    let mut rows: Vec<_> = version.live_rows(|_| true).map(row).collect();
    rows.sort_unstable();
    rows
}

pub(crate) struct Fixture {
    pub(crate) version: Version,
    pub(crate) directory: Directory,
    pub(crate) monitor: Arc<Monitor>,
    _folder: tempfile::TempDir,
}

impl Fixture {
    /// An index of the ids `0..rows`.
    pub(crate) fn new(rows: u64, options: BuildOptions) -> Self {
        let (folder, monitor) = (tempfile::tempdir().unwrap(), Arc::default());
        let source = Source::from(vectors(&Vec::from_iter(0..rows)));
        let directory = build(&folder.path().join("index"), &source, &options.device(Device::Cpu), &monitor).unwrap();
        let version = Version::clone(&Follower::open_in(&directory).unwrap().version);
        Self { version, directory, monitor, _folder: folder }
    }

    /// The version after one write, which is not logged.
    pub(crate) fn after(&self, deletes: impl Iterator<Item = u64>, upserts: impl Iterator<Item = u64>) -> Version {
        let (mut version, ids) = (self.version.clone(), Vec::from_iter(upserts));
        let records = Encoder::from_snapshot(&version.snapshot).records(&vectors(&ids), &ids, &self.monitor).unwrap();
        version.apply(&Change { deletes: deletes.collect(), records, ..Change::default() });
        version
    }
}
