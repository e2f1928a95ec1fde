//! What the crash tests share: operations that can be applied to both an index and a model of it (a `BTreeMap`),
//! reading an index back for comparison, and copying a folder's files.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;

use insitu::{Attributes, BuildOptions, Filter, Index, Mode, OpenOptions, SearchOptions, Source, Vectors};
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus as Random;

pub const DIM: usize = 8;
/// The model: each id's vector and attributes.
pub type Rows = BTreeMap<u64, ([f32; DIM], Attributes)>;
/// A disk image: the contents of a folder's files, by name.
pub type Image = BTreeMap<String, Vec<u8>>;

/// One operation on an index.
#[derive(Clone, Debug)]
pub enum Step {
    /// Upserts these ids, with vectors and attributes generated from this seed.
    Upsert(Range<u64>, u64),
    /// Replaces the attributes of those of the ids that exist, with ones generated from this seed.
    SetAttributes(Range<u64>, u64),
    Delete(Range<u64>),
    /// Deletes by filter those of the ids whose attribute `group` has this value.
    DeleteGroup(Range<u64>, i64),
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

/// A row's attributes. A fifth of the rows have none, and the others have a `group` from 0 to 3.
fn attributes(id: u64, seed: u64) -> Attributes {
    match (id + seed) % 5 {
        4 => Attributes::default(),
        group => Attributes::default().with("group", group as i64).with("seed", format!("s{seed}")),
    }
}

fn is_in(group: i64, attributes: &Attributes) -> bool {
    attributes.get("group") == Some(&group.into())
}

fn attributes_of(ids: &[u64], seed: u64) -> Vec<Attributes> {
    ids.iter().map(|&id| attributes(id, seed)).collect()
}

impl Step {
    /// Applies the step to an index.
    pub fn run(&self, index: &Index) -> insitu::Result<()> {
        match self.clone() {
            Self::Upsert(ids, seed) => {
                let ids: Vec<u64> = ids.collect();
                index.upsert_with(&ids, &view(&vectors(ids.len(), seed)), &attributes_of(&ids, seed))
            }
            Self::SetAttributes(ids, seed) => {
                let ids: Vec<u64> = ids.filter(|&id| index.get(&[id]).is_ok()).collect();
                index.set_attributes(&ids, &attributes_of(&ids, seed))
            }
            Self::Delete(ids) => index.delete(&ids.collect::<Vec<_>>()).map(drop),
            Self::DeleteGroup(Range { start, end }, group) => {
                let filter = format!(r#"{{"group": {group}, "$id": {{"$gte": {start}, "$lt": {end}}}}}"#);
                index.delete_matching(&filter.parse()?).map(drop)
            }
            Self::Compact => index.compact(),
            Self::Tune => index.tune(&view(&vectors(100, 0))),
        }
    }

    /// Applies the step to the model: returns what `rows` become.
    pub fn after(&self, rows: &Rows) -> Rows {
        let mut rows = rows.clone();
        match self.clone() {
            Self::Upsert(ids, seed) => {
                let new = ids.clone().zip(vectors(ids.count(), seed));
                rows.extend(new.map(|(id, vector)| (id, (vector, attributes(id, seed)))));
            }
            Self::SetAttributes(ids, seed) => rows.range_mut(ids).for_each(|(&id, row)| row.1 = attributes(id, seed)),
            Self::Delete(ids) => rows.retain(|id, _| !ids.contains(id)),
            Self::DeleteGroup(ids, group) => rows.retain(|id, row| !(ids.contains(id) && is_in(group, &row.1))),
            Self::Compact | Self::Tune => {}
        }
        rows
    }
}

/// Steps that take an index of 330 rows through every kind of write, a merge, a retrain, a tuning and stored tombstones. They write too
/// little to trigger a background compaction, so the sequence of system calls is repeatable.
pub fn standard_steps() -> Vec<Step> {
    use Step::*;
    vec![
        Upsert(320..350, 1),
        Delete(10..25),
        SetAttributes(0..60, 4),
        DeleteGroup(40..80, 1),
        Compact,
        Upsert(0..5, 2),
        Upsert(340..700, 3),
        Compact,
        Delete(0..3),
        SetAttributes(300..400, 5),
        Tune,
        Delete(400..410),
        Compact,
    ]
}

/// Builds an index of `count` rows in `folder`, and returns its model.
pub fn build(folder: &Path, count: u64) -> Rows {
    let (vectors, attributes) = (vectors(count as usize, 0), attributes_of(&Vec::from_iter(0..count), 0));
    Index::build(folder, Source::from(view(&vectors)).attributes(&attributes), &BuildOptions::default().threads(1))
        .unwrap();
    Step::Upsert(0..count, 0).after(&Rows::new())
}

pub fn open(folder: &Path) -> Index {
    Index::open_with(folder, &OpenOptions::default().threads(1)).unwrap()
}

/// Reads back every row that an exact search finds, with its vector and attributes. It also asserts that filtered
/// counts and searches agree with those rows.
pub fn contents(index: &Index) -> Rows {
    let search = |options: SearchOptions| index.search(&view(&[[0.0; DIM]]), 16_384, &options).unwrap();
    let found = search(SearchOptions::default().recall(1.0));
    let (ids, values) = (found.ids(0), index.get(found.ids(0)).unwrap().to_vec::<f32>().unwrap());
    let rows = values.as_chunks().0.iter().copied().zip(index.attributes(ids).unwrap());
    let rows: Rows = ids.iter().copied().zip(rows).collect();
    assert_eq!((rows.len(), rows.len() as u64), (ids.len(), index.len()));
    for (group, mode) in [(1, Mode::Auto), (2, Mode::Flat)] {
        let filter: Filter = format!(r#"{{"group": {group}}}"#).parse().unwrap();
        let wanted: Vec<u64> = ids.iter().copied().filter(|id| is_in(group, &rows[id].1)).collect();
        assert_eq!(index.count(&filter).unwrap(), wanted.len() as u64);
        let found = search(SearchOptions::default().mode(mode).filter(filter).with_attributes(true));
        assert_eq!(found.ids(0), wanted);
        assert!(wanted.iter().map(|id| &rows[id].1).eq(found.attributes(0)));
    }
    rows
}

pub fn image(folder: &Path) -> Image {
    let entries = std::fs::read_dir(folder).unwrap().map(Result::unwrap);
    entries.map(|entry| (entry.file_name().into_string().unwrap(), std::fs::read(entry.path()).unwrap())).collect()
}

/// Writes the files of `image` into a new temporary folder.
pub fn restore(image: &Image) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    image.iter().for_each(|(name, bytes)| std::fs::write(folder.path().join(name), bytes).unwrap());
    folder
}

/// Asserts that the folder holds the index's files and no others.
pub fn assert_no_stray_files(index: &Index, folder: &Path) {
    let (info, names) =
        (index.info(), image(folder).into_keys().filter(|name| name != "write.lock").collect::<Vec<_>>());
    // Two files for each segment (vectors and attributes), the manifest, model and log, and any tuning queries and
    // tombstones.
    let has_tombstones = names.iter().any(|name| name.starts_with("tombstones-"));
    assert_eq!(names.len(), 2 * info.segments + 3 + usize::from(info.tuned) + usize::from(has_tombstones), "{names:?}");
}
