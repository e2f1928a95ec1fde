//! A set of a segment's rows, such as those that match a condition. It is a Roaring bitmap while it is sparse, and a
//! plain bitmap otherwise.
//!
//! Rows arrive in order of attribute value, and Roaring needs them sorted. For a large set, setting bits in a plain bitmap
//! is quicker than that sort.

use roaring::RoaringBitmap;

/// A set is sparse while it has at most one in this many rows, plus [`MIN_SPARSE_LIMIT`]. Both are estimates: only
/// the speed that results was measured, by `bench/versions.py` with a new filter for each query.
const SPARSE_RATIO: usize = 1024;
const MIN_SPARSE_LIMIT: usize = 16;

#[derive(Clone)]
pub(in crate::store) enum RowSet {
    Sparse(RoaringBitmap),
    /// Row `r` is bit `r % 64` of word `r / 64`. Words past the end are zero.
    Dense(Vec<u64>),
}

impl Default for RowSet {
    fn default() -> Self {
        Self::Sparse(RoaringBitmap::new())
    }
}

impl RowSet {
    /// The set of `rows`, which are ascending.
    pub(super) fn from_sorted(rows: Vec<u32>) -> Self {
        Self::Sparse(RoaringBitmap::from_sorted_iter(rows).expect("the rows are ascending"))
    }

    pub(in crate::store) fn len(&self) -> usize {
        match self {
            Self::Sparse(rows) => rows.len() as usize,
            Self::Dense(words) => words.iter().map(|word| word.count_ones() as usize).sum(),
        }
    }

    pub(super) fn contains(&self, row: u32) -> bool {
        match self {
            Self::Sparse(rows) => rows.contains(row),
            Self::Dense(words) => words.get(row as usize / 64).is_some_and(|word| word >> (row % 64) & 1 == 1),
        }
    }

    /// The rows in ascending order.
    pub(in crate::store) fn to_vec(&self) -> Vec<u32> {
        match self {
            Self::Sparse(rows) => rows.iter().collect(),
            Self::Dense(words) => words.iter().zip(0..).flat_map(|(&word, at)| rows_of_word(64 * at, word)).collect(),
        }
    }

    /// Adds or removes `row`. The set turns dense once it has many rows for the range that they span.
    pub(in crate::store) fn set(&mut self, row: u32, present: bool) {
        match self {
            Self::Sparse(rows) if !present => _ = rows.remove(row),
            Self::Sparse(rows) if (rows.len() as usize) < sparse_limit(rows.max().unwrap_or(0)) => _ = rows.insert(row),
            _ => {
                let mut words = std::mem::take(self).into_words(row + 1);
                words[row as usize / 64] =
                    words[row as usize / 64] & !(1 << (row % 64)) | u64::from(present) << (row % 64);
                *self = Self::Dense(words);
            }
        }
    }

    pub(in crate::store) fn intersection(self, other: Self) -> Self {
        match (self, other) {
            (Self::Sparse(a), Self::Sparse(b)) => Self::Sparse(a & b),
            (Self::Sparse(rows), dense) | (dense, Self::Sparse(rows)) => {
                Self::Sparse(rows.into_iter().filter(|&row| dense.contains(row)).collect())
            }
            (Self::Dense(a), Self::Dense(b)) => Self::Dense(a.into_iter().zip(b).map(|(a, b)| a & b).collect()),
        }
    }

    /// The union of two sets of rows below `row_count`.
    pub(in crate::store) fn union(self, other: Self, row_count: u32) -> Self {
        match (self, other) {
            (Self::Sparse(a), Self::Sparse(b)) => Self::Sparse(a | b),
            (dense @ Self::Dense(_), other) | (other, dense) => {
                let mut words = dense.into_words(row_count);
                other.add_to(&mut words);
                Self::Dense(words)
            }
        }
    }

    /// The set of all rows below `row_count`.
    pub(super) fn all(row_count: u32) -> Self {
        Self::default().complement(row_count)
    }

    /// The rows below `row_count` that are not in the set.
    pub(in crate::store) fn complement(self, row_count: u32) -> Self {
        let mut words = self.into_words(row_count);
        words.iter_mut().for_each(|word| *word = !*word);
        if let Some(last) = words.last_mut() {
            *last &= u64::MAX >> (row_count.wrapping_neg() % 64);
        }
        Self::Dense(words)
    }

    /// Sets the bits of the set's rows in `words`, which must have room for them.
    pub(in crate::store) fn add_to(&self, words: &mut [u64]) {
        match self {
            Self::Sparse(rows) => rows.iter().for_each(|row| words[row as usize / 64] |= 1 << (row % 64)),
            Self::Dense(own) => words.iter_mut().zip(own).for_each(|(word, own)| *word |= own),
        }
    }

    /// The set as a plain bitmap, with room for at least `row_count` rows.
    fn into_words(self, row_count: u32) -> Vec<u64> {
        match self {
            Self::Dense(mut words) => {
                words.resize(words.len().max(row_count.div_ceil(64) as usize), 0);
                words
            }
            Self::Sparse(ref rows) => {
                let mut words = vec![0; row_count.max(rows.max().map_or(0, |row| row + 1)).div_ceil(64) as usize];
                self.add_to(&mut words);
                words
            }
        }
    }
}

/// The rows whose bits are set in `word`, where bit 0 is row `first`.
#[inline]
pub(in crate::store) fn rows_of_word(first: u32, mut word: u64) -> impl Iterator<Item = u32> {
    std::iter::from_fn(move || {
        let bit = (word != 0).then(|| word.trailing_zeros())?;
        word &= word - 1;
        Some(first + bit)
    })
}

fn sparse_limit(row_count: u32) -> usize {
    row_count as usize / SPARSE_RATIO + MIN_SPARSE_LIMIT
}

/// Collects rows, in any order and with repeats, into a [`RowSet`].
pub(super) struct RowSetBuilder {
    row_count: u32,
    /// The first rows. Once they pass the sparse limit, all go to `words`.
    rows: Vec<u32>,
    words: Vec<u64>,
}

impl RowSetBuilder {
    /// All rows must be below `row_count`.
    pub(in crate::store) fn new(row_count: u32) -> Self {
        Self { row_count, rows: Vec::new(), words: Vec::new() }
    }

    #[inline]
    pub(in crate::store) fn insert(&mut self, row: u32) {
        match self.words.get_mut(row as usize / 64) {
            Some(word) => *word |= 1 << (row % 64),
            None => self.insert_sparse(row),
        }
    }

    fn insert_sparse(&mut self, row: u32) {
        self.rows.push(row);
        if self.rows.len() > sparse_limit(self.row_count) {
            self.words = vec![0; self.row_count.div_ceil(64) as usize];
            self.rows.drain(..).for_each(|row| self.words[row as usize / 64] |= 1 << (row % 64));
        }
    }

    pub(in crate::store) fn finish(mut self) -> RowSet {
        if !self.words.is_empty() {
            return RowSet::Dense(self.words);
        }
        self.rows.sort_unstable();
        self.rows.dedup();
        RowSet::from_sorted(self.rows)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    fn rows_of(set: &RowSet) -> BTreeSet<u32> {
        let mut words = [0; 8];
        set.add_to(&mut words);
        let rows: Vec<u32> = (0..512).filter(|row| words[*row as usize / 64] >> (row % 64) & 1 == 1).collect();
        assert!(
            set.to_vec() == rows
                && set.len() == rows.len()
                && (0..512).all(|row| set.contains(row) == rows.contains(&row))
        );
        rows.into_iter().collect()
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

        /// The lengths are on both sides of the sparse limit.
        #[test]
        fn operations_agree_with_plain_sets(
            row_count in 190u32..=256,
            lists in [prop::collection::vec(0u32..190, 0..40), prop::collection::vec(0u32..190, 0..40)],
            changes in prop::collection::vec((0u32..512, any::<bool>()), 0..60),
        ) {
            let [a, b] = lists.clone().map(|rows| {
                let mut builder = RowSetBuilder::new(row_count);
                rows.into_iter().for_each(|row| builder.insert(row));
                builder.finish()
            });
            let [mut plain_a, plain_b] = lists.map(BTreeSet::from_iter);
            prop_assert_eq!(rows_of(&a.clone().intersection(b.clone())), &plain_a & &plain_b);
            prop_assert_eq!(rows_of(&a.clone().union(b, row_count)), &plain_a | &plain_b);
            prop_assert_eq!(rows_of(&a.clone().complement(row_count)), &(0..row_count).collect::<BTreeSet<_>>() - &plain_a);
            let mut a = a;
            for (row, present) in changes {
                a.set(row, present);
                _ = if present { plain_a.insert(row) } else { plain_a.remove(&row) };
            }
            prop_assert_eq!(rows_of(&a), plain_a);
        }
    }
}
