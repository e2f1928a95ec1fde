//! A ragged (jagged) array in compressed sparse row layout: rows of different lengths in one flat vector.

use rayon::prelude::*;

use crate::error::Result;

/// Tasks for each thread that [`Ragged::par_from_fn`] aims at. A heuristic: more tasks balance uneven rows better, but
/// each allocates its own buffers.
const TASKS_PER_THREAD: usize = 8;
/// The most rows in one task of [`Ragged::par_from_fn`]. A heuristic that trades allocations for less idle time at the
/// end of a large batch.
const MAX_TASK_ROWS: usize = 32;

/// A sequence of slices, stored contiguously.
#[derive(Clone, Debug)]
pub(crate) struct Ragged<T> {
    /// Row `i` is `items[starts[i]..starts[i + 1]]`.
    starts: Vec<usize>,
    items: Vec<T>,
}

impl<T> Default for Ragged<T> {
    fn default() -> Self {
        Self { starts: vec![0], items: Vec::new() }
    }
}

impl<T: Copy> Ragged<T> {
    /// Groups `(row, item)` pairs into `rows` rows by a stable counting sort, which iterates over `items` twice.
    pub(crate) fn group_by_row(rows: usize, items: impl Iterator<Item = (usize, T)> + Clone) -> Self {
        // With counts stored two places up, the prefix sum leaves each row's start in `starts[row + 1]`. That serves as
        // the row's write cursor, and so ends as the start of the next row.
        let mut starts = vec![0; rows + 2];
        items.clone().for_each(|(row, _)| starts[row + 2] += 1);
        (2..rows + 2).for_each(|row| starts[row] += starts[row - 1]);
        let mut placed = items.clone().next().map_or(vec![], |(_, item)| vec![item; starts[rows + 1]]);
        items.for_each(|(row, item)| {
            placed[starts[row + 1]] = item;
            starts[row + 1] += 1;
        });
        starts.pop();
        Self { starts, items: placed }
    }

    /// Builds `rows` rows on the current rayon pool. `fill` is given a row's number and a buffer, which may still hold
    /// an earlier row and must be overwritten.
    pub(crate) fn par_from_fn(rows: usize, fill: impl Fn(usize, &mut Vec<T>) -> Result<()> + Sync) -> Result<Self>
    where
        T: Send,
    {
        let task_rows = (rows / (TASKS_PER_THREAD * rayon::current_num_threads())).clamp(1, MAX_TASK_ROWS);
        let part = |first: usize| {
            let (mut part, mut row) = (Self::default(), Vec::new());
            for at in first..rows.min(first + task_rows) {
                fill(at, &mut row)?;
                part.push(row.iter().copied());
            }
            Ok(part)
        };
        let parts =
            (0..rows).into_par_iter().step_by(task_rows).with_max_len(1).map(part).collect::<Result<Vec<_>>>()?;
        let mut all =
            Self { starts: vec![0], items: Vec::with_capacity(parts.iter().map(|part| part.items.len()).sum()) };
        parts.iter().for_each(|part| all.append(part));
        Ok(all)
    }

    pub(crate) fn push(&mut self, row: impl IntoIterator<Item = T>) {
        self.items.extend(row);
        self.starts.push(self.items.len());
    }

    pub(crate) fn append(&mut self, other: &Self) {
        let shift = self.items.len();
        self.starts.extend(other.starts[1..].iter().map(|start| start + shift));
        self.items.extend_from_slice(&other.items);
    }

    pub(crate) fn len(&self) -> usize {
        self.starts.len() - 1
    }

    pub(crate) fn row(&self, row: usize) -> &[T] {
        &self.items[self.starts[row]..self.starts[row + 1]]
    }

    /// Binary search for the first row for which `before` is false.
    pub(crate) fn partition_point(&self, before: impl Fn(&[T]) -> bool) -> usize {
        let mut rows = 0..self.len();
        while !rows.is_empty() {
            let middle = rows.start + rows.len() / 2;
            rows = if before(self.row(middle)) { middle + 1..rows.end } else { rows.start..middle };
        }
        rows.start
    }

    /// A range of rows as `(offsets, items)`: the start of each row within `items`, followed by the end of the last.
    pub(crate) fn slice_rows(&self, rows: std::ops::Range<usize>) -> (impl Iterator<Item = usize>, &[T]) {
        let (first, end) = (self.starts[rows.start], self.starts[rows.end]);
        (self.starts[rows.start..=rows.end].iter().map(move |start| start - first), &self.items[first..end])
    }

    pub(crate) fn rows(&self) -> impl ExactSizeIterator<Item = &[T]> + Clone {
        self.starts.windows(2).map(|ends| &self.items[ends[0]..ends[1]])
    }
}
