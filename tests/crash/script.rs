//! Writes to play against an index and a plain map, and the check that the two agree.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;

use insitu::{BuildOptions, Index, OpenOptions, SearchOptions, Vectors};
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus as Random;

pub const DIM: usize = 8;
pub type Rows = BTreeMap<u64, [f32; DIM]>;
/// A folder's files by name.
pub type Image = BTreeMap<String, Vec<u8>>;

#[derive(Clone, Debug)]
pub enum Step {
    /// The ids, and the seed of their vectors.
    Upsert(Range<u64>, u64),
    Delete(Range<u64>),
    Compact,
    Tune,
}

pub fn random(seed: u64) -> Random {
    Random::seed_from_u64(seed)
}

fn vectors(count: usize, seed: u64) -> Vec<[f32; DIM]> {
    let random = &mut random(seed);
    (0..count).map(|_| std::array::from_fn(|_| random.random())).collect()
}

fn view(rows: &[[f32; DIM]]) -> Vectors<'_> {
    Vectors::new(rows.as_flattened(), DIM).unwrap()
}

impl Step {
    pub fn run(&self, index: &Index) -> insitu::Result<()> {
        match self.clone() {
            Self::Upsert(ids, seed) => {
                index.upsert(&ids.clone().collect::<Vec<_>>(), &view(&vectors(ids.count(), seed)))
            }
            Self::Delete(ids) => index.delete(&ids.collect::<Vec<_>>()).map(drop),
            Self::Compact => index.compact(),
            Self::Tune => index.tune(&view(&vectors(100, 0))),
        }
    }

    pub fn after(&self, rows: &Rows) -> Rows {
        let mut rows = rows.clone();
        match self.clone() {
            Self::Upsert(ids, seed) => rows.extend(ids.clone().zip(vectors(ids.count(), seed))),
            Self::Delete(ids) => rows.retain(|id, _| !ids.contains(id)),
            Self::Compact | Self::Tune => {}
        }
        rows
    }
}

/// Takes an index of 330 rows through a fold, a training and a tuning. Too little for the compactor to start by itself.
pub fn tour() -> Vec<Step> {
    use Step::*;
    vec![
        Upsert(320..350, 1),
        Delete(10..25),
        Compact,
        Upsert(0..5, 2),
        Upsert(340..700, 3),
        Compact,
        Delete(0..3),
        Tune,
    ]
}

pub fn build(folder: &Path, count: u64) -> Rows {
    Index::build(folder, view(&vectors(count as usize, 0)), &BuildOptions::default().threads(1)).unwrap();
    Step::Upsert(0..count, 0).after(&Rows::new())
}

pub fn open(folder: &Path) -> Index {
    Index::open_with(folder, &OpenOptions::default().threads(1)).unwrap()
}

/// Every row that a search finds, with the value that `get` gives it.
pub fn contents(index: &Index) -> Rows {
    let found = index.search(&view(&[[0.0; DIM]]), 16_384, &SearchOptions::default().recall(1.0)).unwrap();
    let values: Vec<f32> = index.get(found.ids(0)).unwrap().to_vec().unwrap();
    let rows: Rows = found.ids(0).iter().copied().zip(values.as_chunks().0.iter().copied()).collect();
    assert_eq!((rows.len(), rows.len() as u64), (found.ids(0).len(), index.len()));
    rows
}

pub fn image(folder: &Path) -> Image {
    let entries = std::fs::read_dir(folder).unwrap().map(Result::unwrap);
    entries.map(|entry| (entry.file_name().into_string().unwrap(), std::fs::read(entry.path()).unwrap())).collect()
}

pub fn restore(image: &Image) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    image.iter().for_each(|(name, bytes)| std::fs::write(folder.path().join(name), bytes).unwrap());
    folder
}

/// Asserts that the folder holds the index's files and no others.
pub fn assert_tidy(index: &Index, folder: &Path) {
    let (info, names) = (index.info(), image(folder).into_keys().collect::<Vec<_>>());
    assert_eq!(names.len(), info.segments + 3 + usize::from(info.tuned), "{names:?}");
}
