//! One unchanging state of an index, which a batch of queries pins.

use std::path::Path;
use std::sync::Arc;

use rayon::prelude::*;

use super::manifest::Manifest;
use super::model::Model;
use super::segment::{Segment, StoredRun};
use crate::error::{Error, Result};
use crate::quantize::{ListId, Space};
use crate::ragged::Ragged;
use crate::simd::BLOCK;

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

    /// The list that the vector at `place` is at home in.
    pub(crate) fn home(&self, place: Place) -> ListId {
        let runs = self.segment(place.segment).runs();
        let ends_before = |stored: &StoredRun| {
            let run = self.runs(ListId(stored.list)).iter().find(|run| run.segment == place.segment);
            run.is_some_and(|run| run.first_row + run.homes <= place.row)
        };
        ListId(runs[runs.partition_point(ends_before)].list)
    }

    /// Where the vector with `id` lies.
    pub(crate) fn find(&self, id: u64) -> Option<Place> {
        self.segments.iter().zip(0..).find_map(|(found, segment)| Some(Place { segment, row: found.find(id)? }))
    }
}
