//! The PQ codes of a snapshot (an index's immutable files) on the GPU. The vectors stay on the host.

use std::sync::{Arc, Mutex};

use rayon::prelude::*;

use super::device_run::{DeviceRun, NO_ROW};
use super::driver::{Buffer, Stream};
use super::overlay::Overlay;
use super::spot_checks::SpotChecks;
use crate::error::Result;
use crate::quantize::{Codec, ListId};
use crate::simd::BLOCK;
use crate::store::{FileRef, RowAddress, Run, Version};

/// The codes of one segment (a file of the snapshot) on the device. Snapshots that share the segment share this.
pub(super) struct SegmentCodes {
    pub(super) file: FileRef,
    /// The blocks of codes, exactly as in the segment file.
    codes: Buffer,
    /// For each entry (code), its row in the segment, as `u32`.
    rows: Buffer,
}

/// Everything on the device that the PQ filter (the scan of codes for candidates) reads for one snapshot.
pub(super) struct SnapshotCodes {
    pub(super) segments: Vec<Arc<SegmentCodes>>,
    /// For each list, the index of its first run in `runs`, and then the number of runs.
    pub(super) run_starts: Buffer,
    /// A [`DeviceRun`] for each run (the part of one list in one segment), in order of list.
    pub(super) runs: Buffer,
    pub(super) codewords: Buffer,
    /// The writes since the snapshot.
    pub(super) overlay: Mutex<Overlay>,
    pub(super) checks: SpotChecks,
}

impl SnapshotCodes {
    /// Uploads the codes of `version`'s snapshot. Segments in `known` are already on the device, and are reused.
    pub(super) fn load(
        stream: &mut Stream,
        version: &Version,
        codec: &Codec,
        known: &[Arc<SegmentCodes>],
    ) -> Result<Self> {
        let (snapshot, block_bytes) = (&*version.snapshot, codec.shape().block_bytes() as u64);
        let upload = |(file, number): (&FileRef, u32)| match known.iter().find(|known| known.file == *file) {
            Some(known) => Ok(known.clone()),
            None => {
                let codes = stream.upload_new(snapshot.segments[number as usize].all_blocks())?;
                Ok(Arc::new(SegmentCodes {
                    file: file.clone(),
                    codes,
                    rows: stream.upload_new(&entry_rows(version, number)?)?,
                }))
            }
        };
        let segments: Vec<_> = snapshot.manifest.segments.iter().zip(0..).map(upload).collect::<Result<_>>()?;
        let (mut starts, mut runs) = (vec![0], Vec::new());
        for list in 0..snapshot.lists() as u32 {
            runs.extend(snapshot.runs(ListId(list)).iter().map(|run| DeviceRun {
                codes: segments[run.segment as usize].codes.address + u64::from(run.first_block) * block_bytes,
                rows: segments[run.segment as usize].rows.address + u64::from(run.first_block) * 4 * BLOCK as u64,
                blocks: run.blocks() as u32,
                link: snapshot.numbering.number_of(RowAddress { segment: run.segment, row: 0 }) as u32,
            }));
            starts.push(runs.len() as u32);
        }
        let overlay = Mutex::new(Overlay::new(stream, version)?);
        Ok(Self {
            segments,
            run_starts: stream.upload_new(&starts)?,
            runs: stream.upload_new(&runs)?,
            codewords: stream.upload_new(codec.codewords_by_slot())?,
            overlay,
            checks: SpotChecks::default(),
        })
    }
}

/// The row of each entry of a segment, in the order of its blocks, with [`NO_ROW`] for their padding.
fn entry_rows(version: &Version, segment: u32) -> Result<Vec<u32>> {
    let runs: Vec<_> = version.snapshot.runs_of(segment).collect();
    let rows = |run: &Run| {
        let mut rows =
            (0..run.entries).map(|entry| Ok(version.vectors.address(run, entry)?.row)).collect::<Result<Vec<_>>>()?;
        rows.resize(run.blocks() * BLOCK, NO_ROW);
        Ok(rows)
    };
    Ok(runs.par_iter().map(rows).collect::<Result<Vec<_>>>()?.concat())
}
