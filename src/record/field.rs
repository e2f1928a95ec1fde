//! The kinds of field that a record can have beside its main vector, and their values.

use serde::{Deserialize, Serialize};

use crate::error::{Result, refuse};
use crate::quantize::Space;
use crate::text::Language;
use crate::vectors::{Dtype, Metric};

/// The most non-zero elements of one sparse vector.
const MAX_SPARSE_ELEMENTS: usize = 65_536;
/// The largest absolute value in a sparse vector, so that every dot product fits an `f32`.
const MAX_SPARSE_MAGNITUDE: f32 = 1e16;

/// What a field holds. Its JSON form is an object such as `{"type": "dense", "dim": 512, "metric": "ip"}`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case", deny_unknown_fields)]
#[non_exhaustive]
pub enum FieldSpec {
    /// A dense vector, which is indexed and searched as the main vector is.
    Dense {
        /// Elements in each vector.
        dim: usize,
        /// How distance is measured.
        #[serde(default)]
        metric: Metric,
        /// The type in which the elements are stored.
        #[serde(default = "single_precision")]
        dtype: Dtype,
    },
    /// A sparse vector, which is scored by dot product.
    Sparse {
        /// Whether each element of a query is weighted by its inverse document frequency.
        #[serde(default)]
        idf: bool,
    },
    /// The text of the attribute that has the field's name, which is scored by BM25.
    Text {
        /// How words are stemmed.
        #[serde(default)]
        language: Language,
    },
}

fn single_precision() -> Dtype {
    Dtype::F32
}

impl FieldSpec {
    /// The dimension, element type and metric of a dense field.
    pub(crate) fn space(self) -> Option<Space> {
        if let Self::Dense { dim, metric, dtype } = self { Some(Space { dim, dtype, metric }) } else { None }
    }

    /// The field's `type` in JSON.
    pub(crate) fn kind(self) -> &'static str {
        match self {
            Self::Dense { .. } => "dense",
            Self::Sparse { .. } => "sparse",
            Self::Text { .. } => "text",
        }
    }
}

/// The non-zero elements of a vector, in order of index.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Unchecked")]
pub struct SparseVector {
    pub(crate) indices: Vec<u32>,
    pub(crate) values: Vec<f32>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Unchecked {
    indices: Vec<u32>,
    values: Vec<f32>,
}

impl TryFrom<Unchecked> for SparseVector {
    type Error = crate::Error;

    fn try_from(Unchecked { indices, values }: Unchecked) -> Result<Self> {
        Self::new(indices, values)
    }
}

impl SparseVector {
    /// A vector with a value for each index. The indices may be in any order, but must all be different.
    pub fn new(mut indices: Vec<u32>, mut values: Vec<f32>) -> Result<Self> {
        if indices.len() != values.len() {
            refuse!("a sparse vector has {} indices for {} values; give one for each", indices.len(), values.len());
        } else if indices.len() > MAX_SPARSE_ELEMENTS {
            refuse!("a sparse vector has {} elements, past the limit of {MAX_SPARSE_ELEMENTS}", indices.len());
        } else if let Some(value) = values.iter().find(|value| value.is_nan() || value.abs() > MAX_SPARSE_MAGNITUDE) {
            refuse!(
                "a sparse vector holds {value:e}; every value must be finite, and at most {MAX_SPARSE_MAGNITUDE:e}"
            );
        }
        if !indices.is_sorted() {
            let mut pairs: Vec<_> = indices.into_iter().zip(values).collect();
            pairs.sort_unstable_by_key(|pair| pair.0);
            (indices, values) = pairs.into_iter().unzip();
        }
        if let Some(pair) = indices.windows(2).find(|pair| pair[0] == pair[1]) {
            refuse!("a sparse vector has the index {} twice", pair[0]);
        }
        Ok(Self { indices, values })
    }

    /// The indices, in ascending order.
    pub fn indices(&self) -> &[u32] {
        &self.indices
    }

    /// The value at each of the indices.
    pub fn values(&self) -> &[f32] {
        &self.values
    }

    pub(crate) fn bytes(&self) -> usize {
        48 + 8 * self.indices.len()
    }
}

/// One record's value of a dense or sparse field.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged, expecting = "a list of numbers, or an object of different `indices` and as many finite `values`")]
#[non_exhaustive]
pub enum FieldValue {
    /// The vector of a dense field.
    Dense(Vec<f32>),
    /// The vector of a sparse field.
    Sparse(SparseVector),
}

impl FieldValue {
    pub(crate) fn bytes(&self) -> usize {
        match self {
            Self::Dense(values) => 4 * values.len(),
            Self::Sparse(vector) => vector.bytes(),
        }
    }
}
