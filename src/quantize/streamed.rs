//! A Lloyd iteration over training rows that do not fit in memory. It keeps one sum for each centroid, and a batch of rows.

use rayon::prelude::*;

use super::assign::{AssignScratch, Assigner, BATCH_POINTS, NO_LIST};
use super::points::{Points, Space};
use crate::error::Result;

/// Takes one stored vector.
pub(crate) type RowVisitor<'a> = &'a mut (dyn FnMut(&[u8]) -> Result<()> + Send);
/// Visits some rows, in the same order at each call.
pub(crate) type RowStream<'a> = &'a dyn Fn(RowVisitor) -> Result<()>;

/// Training rows that can be read repeatedly.
pub(crate) struct StreamedRows<'a> {
    pub(crate) space: Space,
    /// How many rows may be in memory at once.
    pub(crate) batch_rows: usize,
    pub(crate) for_each: RowStream<'a>,
}

impl StreamedRows<'_> {
    /// For each list of `assigner`, the mean of the rows that it is assigned. A list without any keeps its centroid.
    pub(super) fn means(&self, assigner: &Assigner) -> Result<Points> {
        let (space, batch_rows, width) = (self.space, self.batch_rows, self.space.width());
        let (mut sums, mut batch) = (Sums::new(assigner), Points { values: Vec::new(), width });
        (self.for_each)(&mut |row| {
            let end = batch.values.len();
            batch.values.resize(end + width, 0.0);
            space.embed(row, space.dtype, &mut batch.values[end..]);
            if batch.len() >= batch_rows {
                sums.add(&batch)?;
                batch.values.clear();
            }
            Ok(())
        })?;
        sums.add(&batch)?;
        Ok(sums.into_means())
    }
}

/// For each list, how many points it has, and the sum of their offsets from its centroid. Offsets keep precision in a tight
/// cluster.
struct Sums<'a> {
    assigner: &'a Assigner,
    offsets: Points,
    counts: Vec<u32>,
}

impl<'a> Sums<'a> {
    fn new(assigner: &'a Assigner) -> Self {
        let lists = assigner.points.len();
        Self { assigner, offsets: Points::zeros(lists, assigner.points.width), counts: vec![0; lists] }
    }

    fn add(&mut self, points: &Points) -> Result<()> {
        let (assigner, rows, mut labels) = (self.assigner, points.all_rows(), vec![NO_LIST; points.len()]);
        let tasks = labels.par_chunks_mut(BATCH_POINTS).zip(rows.par_chunks(BATCH_POINTS));
        tasks.try_for_each_init(AssignScratch::default, |scratch, (labels, rows)| {
            assigner.relabel(points, rows, labels, scratch)
        })?;
        // One thread adds, so that the sums do not depend on the number of threads.
        for (point, list) in points.rows().zip(labels.into_iter().map(|label| label as usize)) {
            let each = self.offsets.row_mut(list).iter_mut().zip(point).zip(assigner.points.row(list));
            each.for_each(|((sum, value), centroid)| *sum += value - centroid);
            self.counts[list] += 1;
        }
        Ok(())
    }

    fn into_means(mut self) -> Points {
        for (list, &count) in self.counts.iter().enumerate() {
            let each = self.offsets.row_mut(list).iter_mut().zip(self.assigner.points.row(list));
            each.for_each(|(sum, centroid)| *sum = centroid + *sum / count.max(1) as f32);
        }
        self.offsets
    }
}
