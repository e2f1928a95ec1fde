//! One unchanging state of an index, which a batch of queries pins.

use std::path::Path;
use std::sync::Arc;

use rayon::prelude::*;

use super::manifest::Manifest;
use super::model::Model;
use super::segment::Segment;
use crate::error::{Error, Result};
use crate::quantize::{ListId, Space};
use crate::ragged::Ragged;
use crate::simd::{BLOCK, prefetch_item};

/// Where a vector lies within a version.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Place {
    pub(crate) segment: u32,
    pub(crate) row: u32,
}

/// The part of one list that lies in one segment.
#[derive(Clone, Copy)]
pub(crate) struct Run {
    pub(crate) segment: u32,
    pub(crate) first_row: u32,
    /// Rows whose vectors lie here, from `first_row` on. Their entries come first.
    pub(crate) homes: u32,
    pub(crate) guests: u32,
    first_guest: u32,
    first_block: u32,
}

impl Run {
    pub(crate) fn blocks(&self) -> usize {
        ((self.homes + self.guests) as usize).div_ceil(BLOCK)
    }
}

/// A snapshot, opened.
#[derive(Clone)]
pub(crate) struct Version {
    pub(crate) manifest: Manifest,
    pub(crate) model: Arc<Model>,
    pub(crate) segments: Vec<Arc<Segment>>,
    runs: Arc<Ragged<Run>>,
    /// Vectors.
    pub(crate) rows: u64,
    /// Vectors and their guest entries.
    pub(crate) entries: u64,
}

impl Version {
    /// Opens the index in `folder`.
    pub(crate) fn open(folder: &Path) -> Result<Self> {
        let mut manifest = Manifest::read(folder)?;
        loop {
            let generation = manifest.generation;
            let error = match Self::load(folder, manifest) {
                Ok(version) => return Ok(version),
                Err(error) => error,
            };
            // A writer may have replaced the files since the manifest was read.
            manifest = Manifest::read(folder)?;
            if manifest.generation == generation {
                return Err(error);
            }
        }
    }

    /// Opens the files in `folder` that `manifest` names.
    pub(crate) fn load(folder: &Path, manifest: Manifest) -> Result<Self> {
        let model = Arc::new(Model::read(folder, &manifest.model, manifest.space)?);
        let open =
            |name| Segment::open(folder, name, manifest.space, model.centroids.len(), model.code_shape()).map(Arc::new);
        let segments: Vec<_> = manifest.segments.par_iter().map(open).collect::<Result<_>>()?;
        let runs = segments.iter().zip(0..).flat_map(|(segment, number)| {
            let start = Run { segment: number, first_row: 0, homes: 0, guests: 0, first_guest: 0, first_block: 0 };
            segment.runs().iter().scan(start, |run, stored| {
                run.first_row += run.homes;
                run.first_guest += run.guests;
                run.first_block += run.blocks() as u32;
                (run.homes, run.guests) = (stored.homes, stored.guests);
                Some((stored.list as usize, *run))
            })
        });
        let entries = runs.clone().map(|(_, run)| u64::from(run.homes + run.guests)).sum();
        let runs = Arc::new(Ragged::grouped(model.centroids.len(), runs));
        let rows = segments.iter().map(|segment| u64::from(segment.rows())).sum();
        Ok(Self { manifest, model, segments, runs, rows, entries })
    }

    pub(crate) fn space(&self) -> Space {
        self.manifest.space
    }

    pub(crate) fn lists(&self) -> usize {
        self.runs.len()
    }

    #[inline]
    pub(crate) fn runs(&self, list: ListId) -> &[Run] {
        self.runs.row(list.index())
    }

    #[inline]
    pub(crate) fn segment(&self, number: u32) -> &Segment {
        &self.segments[number as usize]
    }

    /// A run's code blocks.
    #[inline]
    pub(crate) fn blocks(&self, run: &Run) -> &[u8] {
        self.segment(run.segment).blocks(run.first_block, run.blocks())
    }

    /// The vector that a run's entry stands for.
    #[inline]
    pub(crate) fn place(&self, run: &Run, entry: u32) -> Result<Place> {
        let segment = self.segment(run.segment);
        let row = match entry.checked_sub(run.homes) {
            None => Some(run.first_row + entry),
            Some(guest) if guest < run.guests => segment.guest_row(run.first_guest + guest),
            Some(_) => None,
        };
        let damage = || Error::damaged(segment.file.path(), "a code points at no vector");
        row.map(|row| Place { segment: run.segment, row }).ok_or_else(damage)
    }

    /// The vectors that a list is home to, and its entries.
    #[inline]
    pub(crate) fn list_size(&self, list: ListId) -> [u64; 2] {
        self.runs(list)
            .iter()
            .fold([0, 0], |sum, run| [sum[0] + u64::from(run.homes), sum[1] + u64::from(run.homes + run.guests)])
    }

    /// Starts loading what [`Version::runs`] will read.
    #[inline]
    pub(crate) fn prefetch_runs(&self, lists: impl Iterator<Item = ListId>) {
        lists.for_each(|list| prefetch_item(self.runs(list).as_ptr()));
    }

    /// Starts loading what [`Version::place`] will read.
    #[inline]
    pub(crate) fn prefetch_place(&self, run: &Run, entry: u32) {
        self.segment(run.segment).prefetch_guest(run.first_guest + entry.saturating_sub(run.homes));
    }

    /// The lists that each of the sorted `places` is entered in, its home first. It reads every guest entry.
    pub(crate) fn lists_of(&self, places: &[Place]) -> Ragged<ListId> {
        let search = |(number, segment): (usize, &Arc<Segment>)| {
            let at = |row| places.partition_point(|place| *place < Place { segment: number as u32, row });
            let mut wanted = vec![0u64; (segment.rows() as usize).div_ceil(64)];
            places[at(0)..at(u32::MAX)]
                .iter()
                .for_each(|place| wanted[place.row as usize / 64] |= 1 << (place.row % 64));
            let (mut homes, mut guests, mut row, mut guest) = (Vec::new(), Vec::new(), 0, 0);
            for run in segment.runs() {
                homes.extend((at(row)..at(row + run.homes)).map(|at| (at, ListId(run.list))));
                let rows = (guest..guest + run.guests).filter_map(|guest| segment.guest_row(guest));
                guests.extend(
                    rows.filter(|row| wanted[*row as usize / 64] >> (row % 64) & 1 == 1)
                        .map(|row| (at(row), ListId(run.list))),
                );
                (row, guest) = (row + run.homes, guest + run.guests);
            }
            [homes, guests].concat()
        };
        let found: Vec<_> = self.segments.par_iter().enumerate().flat_map_iter(search).collect();
        Ragged::grouped(places.len(), found.into_iter())
    }
}
