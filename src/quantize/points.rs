//! Vectors in the form that training, routing and coding use.

use serde::{Deserialize, Serialize};

use crate::simd::{Matrix, huge_zeros, kernels, padded};
use crate::vectors::{Dtype, Metric, Vectors};

/// What an index holds, and how its vectors become points.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Space {
    pub(crate) dim: usize,
    pub(crate) dtype: Dtype,
    pub(crate) metric: Metric,
}

impl Space {
    /// Floats in a point.
    pub(crate) fn width(self) -> usize {
        padded(self.dim)
    }

    pub(crate) fn row_bytes(self) -> usize {
        self.dim * self.dtype.size()
    }

    /// Writes the point of `row`, whose elements are `dtype`, over a point whose padding is zero.
    pub(crate) fn embed(self, row: &[u8], dtype: Dtype, point: &mut [f32]) {
        dtype.decode(row, &mut point[..self.dim]);
        if self.metric == Metric::Cosine {
            normalize(point);
        }
    }

    pub(crate) fn points(self, vectors: &Vectors) -> Points {
        let mut points = Points::zeros(vectors.len(), self.width());
        (0..vectors.len()).for_each(|row| self.embed(vectors.row(row), vectors.dtype(), points.row_mut(row)));
        points
    }
}

/// Scales `point` to unit length unless it is zero, and returns the length it had.
pub(super) fn normalize(point: &mut [f32]) -> f32 {
    let squared = kernels().dot(point, point);
    if (1e-30..1e30).contains(&squared) {
        let scale = squared.sqrt().recip();
        point.iter_mut().for_each(|v| *v *= scale);
        return squared.sqrt();
    }
    let length = point.iter().map(|&v| f64::from(v).powi(2)).sum::<f64>().sqrt();
    if length > 0.0 {
        point.iter_mut().for_each(|v| *v = (f64::from(*v) / length) as f32);
    }
    length as f32
}

/// Points of one width, row after row.
#[derive(Clone)]
pub(crate) struct Points {
    pub(crate) values: Vec<f32>,
    pub(crate) width: usize,
}

impl Points {
    pub(crate) fn zeros(count: usize, width: usize) -> Self {
        Self { values: huge_zeros(count * width), width }
    }

    pub(crate) fn len(&self) -> usize {
        self.values.len() / self.width
    }

    pub(crate) fn row(&self, row: usize) -> &[f32] {
        &self.values[row * self.width..][..self.width]
    }

    pub(crate) fn row_mut(&mut self, row: usize) -> &mut [f32] {
        &mut self.values[row * self.width..][..self.width]
    }

    pub(crate) fn rows(&self) -> std::slice::ChunksExact<'_, f32> {
        self.values.chunks_exact(self.width)
    }

    pub(crate) fn prefetch(&self, row: u32) {
        crate::simd::prefetch(bytemuck::cast_slice(self.row(row as usize)));
    }

    pub(crate) fn pick(&self, rows: &[u32]) -> Self {
        let mut values = Vec::with_capacity(rows.len() * self.width);
        for (at, &row) in rows.iter().enumerate() {
            rows.get(at + 2).inspect(|&&ahead| self.prefetch(ahead));
            values.extend_from_slice(self.row(row as usize));
        }
        Self { values, width: self.width }
    }

    /// Writes the mean of `rows`, unless there are none. Summing offsets from the first row keeps
    /// a tight cluster's detail, and makes the mean of equal rows exact.
    pub(crate) fn mean_into(&self, rows: &[u32], mean: &mut [f32]) {
        let Some(&first) = rows.first() else { return };
        let (origin, share) = (self.row(first as usize), (rows.len() as f32).recip());
        mean.fill(0.0);
        for (at, &row) in rows.iter().enumerate().skip(1) {
            rows.get(at + 3).inspect(|&&ahead| self.prefetch(ahead));
            mean.iter_mut().zip(self.row(row as usize)).zip(origin).for_each(|((sum, v), o)| *sum += v - o);
        }
        mean.iter_mut().zip(origin).for_each(|(sum, o)| *sum = *sum * share + o);
    }

    pub(crate) fn mean(&self, rows: &[u32]) -> Vec<f32> {
        let mut mean = vec![0.0; self.width];
        self.mean_into(rows, &mut mean);
        mean
    }

    pub(crate) fn matrix(&self) -> Matrix {
        Matrix::new(&self.values, self.width, self.width)
    }
}
