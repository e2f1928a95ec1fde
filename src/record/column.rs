//! The values of one dense or sparse field for a batch of records.

use std::collections::BTreeMap;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::field::{FieldSpec, FieldValue, SparseVector};
use crate::error::{Result, quoted, refuse};
use crate::vectors::{Dtype, Vectors};

/// The columns of a batch, by field name.
pub(crate) type Columns<'a> = BTreeMap<String, FieldColumn<'a>>;

/// The values of one field for a batch of records, of which some may lack it. It is made from [`Vectors`], or from a
/// `Vec` of [`SparseVector`].
#[derive(Clone, Debug)]
#[must_use]
pub struct FieldColumn<'a> {
    /// The position in the batch of each value's record, in ascending order. `None` if every record has a value.
    pub(crate) rows: Option<Vec<usize>>,
    pub(crate) values: FieldValues<'a>,
}

#[derive(Clone, Debug)]
pub(crate) enum FieldValues<'a> {
    Dense(Vectors<'a>),
    Sparse(Vec<SparseVector>),
}

impl<'a> From<Vectors<'a>> for FieldColumn<'a> {
    fn from(vectors: Vectors<'a>) -> Self {
        Self { rows: None, values: FieldValues::Dense(vectors) }
    }
}

impl From<Vec<SparseVector>> for FieldColumn<'_> {
    fn from(vectors: Vec<SparseVector>) -> Self {
        Self { rows: None, values: FieldValues::Sparse(vectors) }
    }
}

impl FieldColumn<'_> {
    /// Says that only some records have the field: those at these ascending positions in the batch, one for each value.
    pub fn for_rows(self, rows: Vec<usize>) -> Self {
        Self { rows: Some(rows), ..self }
    }

    /// A column from each record's value, or `None` where it has none. An error names the row.
    pub fn from_rows(values: impl IntoIterator<Item = Option<FieldValue>>) -> Result<FieldColumn<'static>> {
        let (mut rows, mut dense, mut dim, mut sparse) = (Vec::new(), Vec::new(), None, Vec::new());
        for (row, value) in values.into_iter().enumerate() {
            match value {
                None => continue,
                Some(FieldValue::Dense(values)) if sparse.is_empty() => {
                    if values.len() != *dim.get_or_insert(values.len()) {
                        refuse!("row {row} has {} values, unlike the rows before it", values.len());
                    }
                    dense.extend_from_slice(bytemuck::cast_slice(&values));
                }
                Some(FieldValue::Sparse(vector)) if dim.is_none() => sparse.push(vector),
                Some(_) => refuse!("row {row} and the rows before it mix dense and sparse vectors"),
            }
            rows.push(row);
        }
        let column = match dim {
            Some(dim) => FieldColumn::from(Vectors::from_bytes(dense, Dtype::F32, dim)?),
            None => sparse.into(),
        };
        Ok(column.for_rows(rows))
    }

    /// The number of values.
    pub(crate) fn len(&self) -> usize {
        match &self.values {
            FieldValues::Dense(vectors) => vectors.len(),
            FieldValues::Sparse(vectors) => vectors.len(),
        }
    }

    /// The position in the batch of the record of value number `at`.
    pub(crate) fn row_of(&self, at: usize) -> usize {
        self.rows.as_ref().map_or(at, |rows| rows[at])
    }

    /// The number of the value of the record at position `row` in the batch, if it has one.
    fn find(&self, row: usize) -> Option<usize> {
        self.rows.as_ref().map_or(Some(row), |rows| rows.binary_search(&row).ok()).filter(|&at| at < self.len())
    }

    /// The value of the record at position `row` in the batch, if it has one.
    pub(crate) fn get(&self, row: usize) -> Option<FieldValue> {
        self.find(row).map(|at| match &self.values {
            FieldValues::Dense(vectors) => FieldValue::Dense(vectors.decoded_row(at)),
            FieldValues::Sparse(vectors) => FieldValue::Sparse(vectors[at].clone()),
        })
    }

    pub(crate) fn bytes(&self) -> usize {
        match &self.values {
            FieldValues::Dense(vectors) => vectors.bytes().len(),
            FieldValues::Sparse(vectors) => vectors.iter().map(SparseVector::bytes).sum(),
        }
    }

    /// A copy for a batch of only the records at these positions.
    pub(crate) fn pick(&self, rows: impl Iterator<Item = usize>) -> FieldColumn<'static> {
        let (rows, kept): (Vec<_>, Vec<_>) =
            rows.enumerate().filter_map(|(new, row)| Some((new, self.find(row)?))).unzip();
        let values = match &self.values {
            FieldValues::Dense(vectors) => FieldValues::Dense(vectors.pick(kept.into_iter())),
            FieldValues::Sparse(vectors) => FieldValues::Sparse(kept.iter().map(|&at| vectors[at].clone()).collect()),
        };
        FieldColumn { rows: Some(rows), values }
    }

    pub(crate) fn into_owned(self) -> FieldColumn<'static> {
        let values = match self.values {
            FieldValues::Dense(vectors) => FieldValues::Dense(vectors.into_owned()),
            FieldValues::Sparse(vectors) => FieldValues::Sparse(vectors),
        };
        FieldColumn { rows: self.rows, values }
    }

    /// Refuses a column of the field `name` that does not fit a batch of so many `records`.
    pub(crate) fn check_rows(&self, name: &str, records: usize) -> Result<()> {
        let (name, values) = (quoted(name), self.len());
        match &self.rows {
            None if values != records => {
                refuse!("the field {name} has {values} rows for {records} records; give one for each")
            }
            Some(rows) if !self.has_ordered_rows() || rows.last() >= Some(&records) => {
                refuse!("the field {name} needs one ascending position below {records} for each of its {values} values")
            }
            _ => Ok(()),
        }
    }

    /// Whether the positions, if there are any, ascend and are as many as the values.
    fn has_ordered_rows(&self) -> bool {
        self.rows.as_ref().is_none_or(|rows| rows.len() == self.len() && rows.is_sorted_by(|a, b| a < b))
    }

    /// Checks the values against the declaration of the field `name`, and converts dense ones to its element type.
    /// Errors number the batch's records from `first_row`.
    pub(crate) fn conform(&mut self, name: &str, spec: FieldSpec, first_row: usize) -> Result<()> {
        let (name, rows) = (quoted(name), self.rows.as_deref());
        match (&mut self.values, spec) {
            (_, FieldSpec::Text { .. }) => {
                refuse!("{name} is a text field, which takes its text from the attribute of that name")
            }
            (FieldValues::Sparse(_), FieldSpec::Sparse { .. }) => Ok(()),
            (FieldValues::Dense(vectors), FieldSpec::Dense { dim, metric, dtype }) => {
                if vectors.dim() != dim {
                    refuse!("the vectors of the field {name} have dimension {}, but it has {dim}", vectors.dim());
                }
                let name_of = |at| format!("row {} of the field {name}", first_row + rows.map_or(at, |rows| rows[at]));
                let check = |vectors: &Vectors| match vectors.first_invalid_row(metric) {
                    Some((at, fault)) => refuse!("{} {fault}", name_of(at)),
                    None => Ok(()),
                };
                check(vectors)?;
                if vectors.dtype() != dtype {
                    *vectors = vectors.converted_naming_rows(dtype, name_of)?.into_owned();
                    // Rounding can make a value infinite, or a vector all zeros.
                    check(vectors)?;
                }
                Ok(())
            }
            (FieldValues::Dense(_), _) => refuse!("the field {name} is sparse, but dense vectors were given for it"),
            (FieldValues::Sparse(_), _) => refuse!("the field {name} is dense, but sparse vectors were given for it"),
        }
    }
}

/// In JSON, a column is a list with each record's value or null. Nulls at the end are left out.
impl Serialize for FieldColumn<'_> {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        if !self.has_ordered_rows() {
            return Err(serde::ser::Error::custom("a field column needs one ascending position for each value"));
        }
        let records = self.len().checked_sub(1).map_or(0, |last| self.row_of(last) + 1);
        to.collect_seq((0..records).map(|row| self.get(row)))
    }
}

impl<'de> Deserialize<'de> for FieldColumn<'_> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        FieldColumn::from_rows(Vec::deserialize(from)?).map_err(serde::de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_column_is_serialized_only_if_its_positions_fit_its_values() {
        let column = FieldColumn::from(Vectors::new(&[1.0f32, 2.0], 1).unwrap());
        let json = |rows: Vec<usize>| serde_json::to_string(&column.clone().for_rows(rows));
        assert_eq!(json(vec![0, 2]).unwrap(), "[[1.0],null,[2.0]]");
        assert!(json(vec![0]).is_err() && json(vec![2, 0]).is_err());
    }

    #[test]
    fn a_value_that_its_field_cannot_hold_is_reported_with_the_row_of_its_record() {
        let mut column = FieldColumn::from(Vectors::new(&[1.0f32, 2.5], 1).unwrap()).for_rows(vec![0, 7]);
        let spec = FieldSpec::Dense { dim: 1, metric: crate::Metric::L2, dtype: Dtype::U8 };
        let error = column.conform("image", spec, 100).unwrap_err().to_string();
        assert!(error.contains("row 107 of the field \"image\" holds 2.5"), "{error}");
    }
}
