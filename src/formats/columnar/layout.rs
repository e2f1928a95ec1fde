//! Decides which columns of a Parquet or Arrow table hold the vectors. Struct columns are flattened into their members,
//! so that a nested field can be chosen too. A [`Slice`] is some consecutive rows of one file, as Arrow arrays.

use std::path::Path;

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef};
use arrow_schema::{DataType, FieldRef};

use super::table::Slice;
use super::values::{element_type, number, plain_type};
use crate::error::{Result, quoted};
use crate::formats::common::{
    ReadOptions, column_range, is_index_name, is_label_name, is_vector_name, listed, numbered_series, pick_vectors,
    reject, report_coordinates, sort_series,
};

/// A column that is not a struct, or such a member of a struct column. A Spark ML vector counts as one leaf.
#[derive(Clone)]
pub(super) struct Leaf {
    /// The dotted path, such as `item.embedding`.
    pub name: String,
    /// The name of the top-level column.
    pub column: String,
    /// `column`, and the names of the struct members that lead from it to this leaf.
    pub path: Vec<String>,
    pub kind: DataType,
}

impl Leaf {
    pub fn all(fields: &[FieldRef]) -> Vec<Self> {
        fields.iter().flat_map(|field| Self::flatten(field, &[])).collect()
    }

    /// The leaves of `field`, which is nested in the struct columns named `parents`.
    fn flatten(field: &FieldRef, parents: &[String]) -> Vec<Self> {
        let path = [parents, std::slice::from_ref(field.name())].concat();
        let kind = field.data_type().clone();
        let leaf = Self { name: path.join("."), column: path[0].clone(), path: path.clone(), kind };
        match field.data_type() {
            DataType::Struct(fields) if !leaf.is_spark_vector() => {
                fields.iter().flat_map(|member| Self::flatten(member, &path)).collect()
            }
            _ => vec![leaf],
        }
    }

    pub fn names<'a>(leaves: &[&'a Self]) -> Vec<&'a str> {
        leaves.iter().map(|leaf| leaf.name.as_str()).collect()
    }

    /// Whether the leaf is a Spark ML vector (`VectorUDT`).
    pub fn is_spark_vector(&self) -> bool {
        matches!(&self.kind, DataType::Struct(fields)
            if fields.iter().map(|field| field.name()).eq(["type", "size", "indices", "values"]))
    }

    /// Whether each row is a list of numbers. [`number`] is `Some` for any numeric Arrow type.
    pub fn holds_lists(&self) -> bool {
        self.is_spark_vector() || element_type(&self.kind).and_then(number).is_some()
    }

    /// The leaf's array in `slice`. A null in the leaf, or in a struct that contains it, is an error.
    pub fn values(&self, slice: &Slice) -> Result<ArrayRef> {
        let missing =
            || slice.row_error(0, format!("lacks the column {}; a folder must hold one table", quoted(&self.name)));
        // `slice.columns` maps a name to (field, array).
        let (mut array, mut members) = (&slice.columns.get(&self.column).ok_or_else(missing)?.1, self.path[1..].iter());
        loop {
            if let Some(row) = array.logical_nulls().and_then(|nulls| nulls.iter().position(|valid| !valid)) {
                return Err(slice.row_error(row, self.null_reason()));
            }
            let Some(member) = members.next() else { return Ok(array.clone()) };
            array = array.as_struct_opt().and_then(|object| object.column_by_name(member)).ok_or_else(missing)?;
        }
    }

    /// The leaf's array within the array of its `column`, nulls and all.
    pub fn within(&self, column: ArrayRef) -> Option<ArrayRef> {
        self.path[1..].iter().try_fold(column, |array, member| array.as_struct_opt()?.column_by_name(member).cloned())
    }

    /// The error for a null in this leaf. It completes the sentence "row N ...".
    pub fn null_reason(&self) -> String {
        format!("is empty or holds a null in {}; drop or fill it", quoted(&self.name))
    }
}

/// How a table stores its vectors.
pub(super) enum Layout {
    /// The whole vector in one column: a list, a Spark vector, or text such as `[0.1, 0.2]`.
    SingleColumn(Leaf),
    /// One column for each coordinate.
    MultiColumn(Vec<Leaf>),
}

impl Layout {
    /// Uses `--column` if it is given, or else a column of numeric lists, or else a guess. `id` is never chosen.
    pub fn find(path: &Path, leaves: &[Leaf], id: Option<&Leaf>, options: &ReadOptions) -> Result<Self> {
        let leaves: Vec<&Leaf> = leaves.iter().filter(|leaf| id.is_none_or(|id| id.name != leaf.name)).collect();
        let names = Leaf::names(&leaves);
        let lists: Vec<&Leaf> = leaves.iter().copied().filter(|leaf| leaf.holds_lists()).collect();
        let columns = match options.column.as_deref() {
            Some(wanted) => {
                // The values of a Spark vector may be named as well as the vector itself.
                let spark = lists.iter().find(|l| l.is_spark_vector() && wanted == format!("{}.values", l.name));
                let wanted = spark.map_or(wanted, |leaf| &leaf.name);
                // `|_| None`: unlike in a text table, a column cannot be given by its position.
                let (first, last) = column_range(path, &names, wanted, |_| None)?;
                (first..=last).collect()
            }
            None if !lists.is_empty() => {
                return Ok(Self::SingleColumn(lists[pick_vectors(path, &Leaf::names(&lists), None)?].clone()));
            }
            // Only a read that takes attributes warns. Reads of queries, or of the vectors alone, are silent.
            None => guess(path, &leaves, options.attributes)?,
        };
        // A text column spells whole vectors. `plain_type` is the type behind any dictionary encoding.
        if let [at] = columns[..]
            && (leaves[at].holds_lists() || plain_type(&leaves[at].kind).is_string())
        {
            return Ok(Self::SingleColumn(leaves[at].clone()));
        }
        if let Some(&at) = columns.iter().find(|&&at| number(&leaves[at].kind).is_none()) {
            let (name, kind) = (quoted(names[at]), quoted(&leaves[at].kind.to_string()));
            reject!(path, "the column {name} holds {kind}, not numbers or lists of them; convert it, or pass --column");
        }
        Ok(Self::MultiColumn(columns.into_iter().map(|at| leaves[at].clone()).collect()))
    }

    pub fn leaves(&self) -> &[Leaf] {
        match self {
            Self::SingleColumn(leaf) => std::slice::from_ref(leaf),
            Self::MultiColumn(leaves) => leaves,
        }
    }
}

/// Guesses the vector columns of a table that has no column of numeric lists. In order of preference: a numbered series
/// (`x0, x1, ...`), a text column with a name such as `embedding`, or the numeric columns. With `report`, it warns in
/// the last case, and if a series leaves numeric columns out.
fn guess(path: &Path, leaves: &[&Leaf], report: bool) -> Result<Vec<usize>> {
    let names = Leaf::names(leaves);
    // Labels (`id`, `class`, ...) and a saved pandas index (`is_index_name`) are never coordinates.
    let is_candidate =
        |at: &usize| number(&leaves[*at].kind).is_some() && !is_label_name(names[*at]) && !is_index_name(names[*at]);
    let numeric: Vec<usize> = (0..leaves.len()).filter(is_candidate).collect();
    let mut columns = numbered_series(&names, &numeric);
    if columns.is_empty() {
        if let Some(at) = names.iter().position(|name| is_vector_name(name)).filter(|at| !numeric.contains(at)) {
            return Ok(vec![at]);
        }
        // Integer columns next to float columns, such as a year, are taken to be attributes and not coordinates.
        let has_floats = numeric.iter().any(|&at| !leaves[at].kind.is_integer());
        columns = numeric.iter().copied().filter(|&at| !has_floats || !leaves[at].kind.is_integer()).collect();
        if columns.len() < 2 {
            reject!(path, "no column holds lists of numbers (found: {}); put each vector in one", listed(names));
        }
    } else {
        sort_series(&names, &mut columns);
        if columns.len() == numeric.len() {
            return Ok(columns);
        }
    }
    if report {
        report_coordinates(path, &names, &columns);
    }
    Ok(columns)
}
