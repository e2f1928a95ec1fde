//! Parquet: a list column of vectors and a column of ids, in one file or a folder of them.

mod attributes;
mod column;
mod files;
mod write;

use std::path::Path;

pub(super) use self::attributes::AttributeFiles;
use self::column::{Column, Leaf};
use self::files::Files;
pub(super) use self::write::TableWriter;
use super::attributes::CellSource;
use super::columns::{WITHOUT_IDS, checked_id, parse_id, pick_ids, pick_only_ids, pick_vectors};
use super::message::{invalid, listed, quoted, reject};
use super::source::{Batch, IdSource, Shape, Source};
use super::{ReadOptions, Role};
use crate::error::Result;
use crate::vectors::check_dim;

/// About how many values are decoded at once.
const STEP_VALUES: usize = 1 << 18;

pub(super) struct VectorFiles {
    vectors: Column,
    ids: Option<IdFiles>,
    others: Option<AttributeFiles>,
    shape: Shape,
}

impl VectorFiles {
    pub fn open(path: &Path, role: Role, options: &ReadOptions) -> Result<Self> {
        let files = Files::open(path)?;
        let (lists, others): (Vec<&Leaf>, Vec<&Leaf>) =
            files.leaves.iter().partition(|leaf| leaf.depth == 1 && leaf.number.is_some());
        if lists.is_empty() {
            reject!(
                path,
                "no column holds lists of numbers (found: {}); put each vector in one",
                listed(names(&others))
            );
        }
        let leaf = lists[pick_vectors(path, &names(&lists), options.column.as_deref())?];
        let ids = pick_ids(path, &names(&others), role, options)?;
        let taken: Vec<&str> = ids.map(|at| others[at]).into_iter().chain([leaf]).map(|leaf| &*leaf.name).collect();
        let rest = (options.attributes && files.leaves.len() > taken.len()).then(|| AttributeFiles::open(path, &taken));
        let ids = ids.map(|at| IdFiles::new(path, &files, others[at], WITHOUT_IDS)).transpose()?;
        let (Some(number), Some(first)) = (leaf.number, Column::new(&files, leaf).read(1)?) else {
            reject!(path, "there are no rows, so the dimension is unknown");
        };
        let dim = first.lengths[0];
        check_dim(dim).map_err(|error| invalid(path, error))?;
        let shape = Shape { dim, dtype: number.dtype(), has_ids: ids.is_some(), rows: Some(files.rows) };
        Ok(Self { vectors: Column::new(&files, leaf), ids, others: rest.transpose()?, shape })
    }
}

impl Source for VectorFiles {
    fn shape(&self) -> Shape {
        self.shape
    }

    fn has_attributes(&self) -> bool {
        self.others.is_some()
    }

    fn read(&mut self, max: usize) -> Result<Batch> {
        let (dim, mut batch, mut rows) = (self.shape.dim, Batch::default(), 0);
        while let Some(mut run) = self.vectors.read((max - rows).min(STEP_VALUES / dim))? {
            if let Some(at) = run.lengths.iter().position(|&len| len != dim) {
                return Err(run.refusal(at, format!("has {} values, but the first row has {dim}", run.lengths[at])));
            }
            let stored = std::mem::take(&mut run.bytes);
            if let Some(number) = self.vectors.leaf.number {
                batch.bytes.extend(number.elements(stored).map_err(|(at, fault)| run.refusal(at / dim, fault))?);
            }
            rows += run.lengths.len();
        }
        if let Some(ids) = &mut self.ids {
            batch.ids = ids.read_ids(rows)?;
        }
        if let Some(others) = &mut self.others {
            batch.others = (0..rows).map_while(|_| others.next().transpose()).collect::<Result<_>>()?;
        }
        Ok(batch)
    }
}

pub(super) struct IdFiles {
    column: Column,
    /// Ends the message about a bad id.
    fix: &'static str,
}

impl IdFiles {
    pub fn open(path: &Path) -> Result<Self> {
        let files = Files::open(path)?;
        let leaves: Vec<&Leaf> = files.leaves.iter().collect();
        Self::new(path, &files, leaves[pick_only_ids(path, &names(&leaves))?], "")
    }

    fn new(path: &Path, files: &Files, leaf: &Leaf, fix: &'static str) -> Result<Self> {
        if !leaf.can_hold_ids() {
            reject!(
                path,
                "the column {} holds neither integers nor strings, so it is not ids{fix}",
                quoted(&leaf.name)
            );
        }
        Ok(Self { column: Column::new(files, leaf), fix })
    }
}

impl IdSource for IdFiles {
    fn read_ids(&mut self, max: usize) -> Result<Vec<u64>> {
        let mut ids = Vec::new();
        while let Some(run) = self.column.read((max - ids.len()).min(STEP_VALUES))? {
            let parsed: Vec<_> = match self.column.leaf.number {
                Some(number) => number.integers(&run.bytes).map(checked_id).collect(),
                None => run.strings.iter().map(|text| parse_id(text)).collect(),
            };
            for (at, id) in parsed.into_iter().enumerate() {
                ids.push(id.map_err(|fault| run.refusal(at, fault + self.fix))?);
            }
        }
        Ok(ids)
    }
}

fn names<'a>(leaves: &[&'a Leaf]) -> Vec<&'a str> {
    leaves.iter().map(|leaf| leaf.name.as_str()).collect()
}
