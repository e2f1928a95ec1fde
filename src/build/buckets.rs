//! An external bucket sort, which turns records (encoded rows) in input order into segment files.
//!
//! Each bucket collects the records whose primary (nearest) IVF list is in one range, and normally becomes one segment.
//! If all records do not fit in the memory limit, each bucket is spilled to a temporary file of its own.

use std::io::{Read, Write};

use rayon::prelude::*;
use rustix::fs::OFlags;

use super::destination::Destination;
use super::encoder::Encoder;
use crate::error::{At, Result};
use crate::quantize::{ListId, Points};
use crate::ragged::Ragged;
use crate::simd::huge_zeros;
use crate::store::{FileName, FileRef, OutlierRule, RecordShape, write_segment};

/// About how many sample rows for each bucket are assigned to lists, to choose the ranges. Heuristic.
const SAMPLE_ROWS_PER_BUCKET: usize = 512;
/// Once a build spills, it buffers this many bytes of records, or a quarter of its memory if that is less. Heuristic.
const MAX_BUFFERED_BYTES: usize = 256 << 20;
/// Estimated bytes that writing one segment takes, whatever its rows.
const WRITER_OVERHEAD_BYTES: usize = 5 << 20;

struct Bucket {
    /// The name of the spill file.
    name: String,
    /// The bytes in the spill file, or `None` if it is not yet created.
    spilled: Option<usize>,
    buffer: Vec<u8>,
}

/// One bucket for each range of lists.
pub(super) struct Buckets<'a> {
    shape: RecordShape,
    to: Destination<'a>,
    memory: usize,
    /// All buckets are spilled once they buffer more bytes than this. It is `usize::MAX` if all records fit in memory.
    max_buffered_bytes: usize,
    /// The most records in one segment. A bucket with more becomes several segments.
    max_segment_rows: usize,
    /// The bucket of each list.
    bucket_of: Vec<u32>,
    buckets: Vec<Bucket>,
    list_sizes: Vec<u64>,
}

impl<'a> Buckets<'a> {
    /// Cuts the lists into ranges that should get equal shares of `rows`, judging by `sample`. `memory` is in bytes.
    pub(super) fn new(encoder: &Encoder, sample: &Points, rows: u64, memory: usize, to: Destination<'a>) -> Self {
        let (shape, lists) = (encoder.shape(), encoder.lists());
        let planned = shape.planned_rows(memory);
        let count = (rows as usize).div_ceil(planned).max(1);
        let mut primary_lists = encoder.primary_lists(sample, (sample.len() / (count * SAMPLE_ROWS_PER_BUCKET)).max(1));

        primary_lists.sort_unstable();
        // A list's bucket is proportional to the share of the sample that lies in earlier lists.
        let bucket = |list| {
            (primary_lists.partition_point(|primary_list| primary_list.index() < list) * count
                / (primary_lists.len() + 1)) as u32
        };
        let fits = rows as usize * shape.layout_bytes() <= memory / 4 * 3;
        // If all records fit in memory, reserve each bucket's expected size and 1/8 more.
        let buckets = (0..count).map(|at| {
            let mut buffer = huge_zeros(if fits { rows as usize / count * shape.size() * 9 / 8 } else { 0 });
            buffer.clear();
            Bucket { name: FileName::Spill(at).of(to.generation), spilled: None, buffer }
        });
        Self {
            shape,
            to,
            memory,
            max_buffered_bytes: if fits { usize::MAX } else { (memory / 4).min(MAX_BUFFERED_BYTES) },
            max_segment_rows: planned * 2,
            bucket_of: (0..lists).map(bucket).collect(),
            buckets: buckets.collect(),
            list_sizes: vec![0; lists],
        }
    }

    /// For each list, how many of the records so far have it as their primary list.
    pub(super) fn list_sizes(&self) -> &[u64] {
        &self.list_sizes
    }

    /// Appends each of `records` to its bucket, and spills if the buffers are then too large.
    pub(super) fn distribute(&mut self, records: &[u8]) -> Result<()> {
        let primary_lists: Vec<usize> =
            records.chunks(self.shape.size()).map(|record| self.shape.primary_list(record).index()).collect();
        primary_lists.iter().for_each(|&primary_list| self.list_sizes[primary_list] += 1);
        let by_bucket = primary_lists
            .iter()
            .zip(records.chunks(self.shape.size()))
            .map(|(&primary_list, record)| (self.bucket_of[primary_list] as usize, record));
        let by_bucket = Ragged::group_by_row(self.buckets.len(), by_bucket);
        self.buckets.par_iter_mut().enumerate().for_each(|(at, bucket)| {
            by_bucket.row(at).iter().for_each(|record| bucket.buffer.extend_from_slice(record));
        });
        if self.buckets.iter().map(|bucket| bucket.buffer.len()).sum::<usize>() > self.max_buffered_bytes {
            self.spill()?;
        }
        Ok(())
    }

    fn spill(&mut self) -> Result<()> {
        let directory = self.to.directory;
        self.buckets.par_iter_mut().try_for_each(|bucket| {
            let (path, buffer) = (directory.path_of(&bucket.name), std::mem::take(&mut bucket.buffer));
            let mut file = match bucket.spilled {
                Some(_) => directory.open_with(&bucket.name, OFlags::WRONLY | OFlags::APPEND).at(&path)?,
                None => directory.create(&bucket.name)?,
            };
            *bucket.spilled.get_or_insert(0) += buffer.len();
            file.write_all(&buffer).at(&path)
        })
    }

    /// Writes the buckets as segments, as many in parallel as memory allows, and removes the spill files. `renumber`
    /// has each list's final number, or `None` if it is dropped.
    pub(super) fn write_segments(mut self, renumber: &[Option<ListId>], outliers: OutlierRule) -> Result<Vec<FileRef>> {
        let Destination { directory, generation, monitor, .. } = self.to;
        if self.max_buffered_bytes < usize::MAX {
            self.spill()?;
        }
        let (shape, max_segment_bytes) = (self.shape, self.max_segment_rows * self.shape.size());
        // Pair each bucket with the number of its first segment.
        let mut number = 0;
        let mut jobs: Vec<_> = (std::mem::take(&mut self.buckets).into_iter())
            .map(|bucket| {
                let first = number;
                number += (bucket.spilled.unwrap_or(0) + bucket.buffer.len()).div_ceil(max_segment_bytes);
                (first, bucket)
            })
            .collect();
        let write = |number: usize, records: &[u8]| {
            monitor.check()?;
            write_segment(directory, &FileName::Segment(number).of(generation), shape, records, renumber, outliers)
        };
        let write_bucket = |(first, bucket): (usize, Bucket)| -> Result<Vec<FileRef>> {
            if self.max_buffered_bytes == usize::MAX {
                return bucket
                    .buffer
                    .chunks(max_segment_bytes)
                    .zip(first..)
                    .map(|(records, number)| write(number, records))
                    .collect();
            }
            let (path, spilled) = (directory.path_of(&bucket.name), bucket.spilled.unwrap_or(0));
            let mut file = directory.open_file(&bucket.name).at(&path)?;
            directory.remove(&bucket.name)?;
            let parts = (0..spilled).step_by(max_segment_bytes).zip(first..).map(|(start, number)| {
                let mut records = huge_zeros(max_segment_bytes.min(spilled - start));
                file.read_exact(&mut records).at(&path)?;
                write(number, &records)
            });
            parts.collect()
        };
        let mut segments = Vec::new();
        while !jobs.is_empty() {
            monitor.report("writing segments", segments.len() as u64, Some(number as u64))?;
            let mut needed = 0;
            let fitting = jobs.iter().take_while(|(_, bucket)| {
                needed += bucket.spilled.unwrap_or(0).min(max_segment_bytes) / shape.size() * shape.layout_bytes()
                    + WRITER_OVERHEAD_BYTES;
                needed <= self.memory
            });
            let parallel_jobs: Vec<_> = jobs.drain(..fitting.count().max(1)).collect();
            segments.extend(parallel_jobs.into_par_iter().map(write_bucket).collect::<Result<Vec<_>>>()?.concat());
        }
        Ok(segments)
    }
}
