//! Rows of differing lengths in one flat array.

use rayon::prelude::*;

use crate::error::Result;

/// A sequence of slices, stored end to end.
#[derive(Clone, Debug)]
pub(crate) struct Ragged<T> {
    starts: Vec<usize>,
    items: Vec<T>,
}

impl<T> Default for Ragged<T> {
    fn default() -> Self {
        Self { starts: vec![0], items: Vec::new() }
    }
}

impl<T: Copy> Ragged<T> {
    /// Gathers items into `rows` rows by their row number, keeping their order. Reads `items` twice.
    pub(crate) fn grouped(rows: usize, items: impl Iterator<Item = (usize, T)> + Clone) -> Self {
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

    /// Makes `rows` rows on all threads. `fill` is given a row's number and a vector to overwrite.
    pub(crate) fn in_parallel(rows: usize, fill: impl Fn(usize, &mut Vec<T>) -> Result<()> + Sync) -> Result<Self>
    where
        T: Send,
    {
        let stride = (rows / (8 * rayon::current_num_threads())).clamp(1, 32);
        let part = |first: usize| {
            let (mut part, mut row) = (Self::default(), Vec::new());
            for at in first..rows.min(first + stride) {
                fill(at, &mut row)?;
                part.push(row.iter().copied());
            }
            Ok(part)
        };
        let parts = (0..rows).into_par_iter().step_by(stride).with_max_len(1).map(part).collect::<Result<Vec<_>>>()?;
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

    /// Some rows: where each starts among their items and where the last ends, and those items.
    pub(crate) fn part(&self, rows: std::ops::Range<usize>) -> (impl Iterator<Item = usize>, &[T]) {
        let (first, end) = (self.starts[rows.start], self.starts[rows.end]);
        (self.starts[rows.start..=rows.end].iter().map(move |start| start - first), &self.items[first..end])
    }

    pub(crate) fn rows(&self) -> impl ExactSizeIterator<Item = &[T]> + Clone {
        self.starts.windows(2).map(|ends| &self.items[ends[0]..ends[1]])
    }
}
