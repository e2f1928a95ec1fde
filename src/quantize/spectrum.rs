//! Decides where a code's bits go, from how the residuals spread.
//!
//! A distance errs by `(query - centroid) . error`. Both factors follow the residuals' variance, so
//! a direction of variance `v` matters as `v * v`. Bits go to directions by water-filling on that.

use nalgebra::DMatrix;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::points::Points;
use crate::simd::{Matrix, kernels};

/// The most dimensions rotated together. It bounds the cost of rotating a query at any dimension.
const SPAN: usize = 256;

/// Orthonormal directions within the dimensions from `start` on, `len` floats each.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Span {
    pub(super) start: usize,
    pub(super) len: usize,
    pub(super) directions: Vec<f32>,
}

/// Directions to code: those of `spans` in turn, or the plain dimensions if there are no spans.
pub(super) struct Spectrum {
    pub(super) spans: Vec<Span>,
    /// The variance along each direction, of residuals scaled to unit length.
    pub(super) variances: Vec<f64>,
}

impl Spectrum {
    /// The spectrum along the plain dimensions, and along the principal components.
    pub(super) fn measure(residuals: &Points, dim: usize) -> [Self; 2] {
        let len = dim.div_ceil(dim.div_ceil(SPAN));
        let parts: Vec<_> = (0..dim)
            .into_par_iter()
            .step_by(len)
            .map(|start| analyze(residuals, start, len.min(dim - start)))
            .collect();
        let plain = parts.iter().flat_map(|part| part.1.clone()).collect();
        let principal = parts.iter().flat_map(|part| part.2.clone()).collect();
        [Self::new(Vec::new(), plain), Self::new(parts.into_iter().map(|part| part.0).collect(), principal)]
    }

    fn new(spans: Vec<Span>, variances: Vec<f64>) -> Self {
        Self { spans, variances: variances.into_iter().map(|v| v.max(1e-12)).collect() }
    }

    /// The level at which `bits` are used up: a direction gets `log2(variance / level)` of them.
    fn water_level(&self, bits: usize) -> f64 {
        let (mut low, mut high) = (-200.0f64, 1.0);
        for _ in 0..40 {
            let middle = (low + high) / 2.0;
            let used: f64 = self.variances.iter().map(|v| (v.log2() - middle).max(0.0)).sum();
            (low, high) = if used > bits as f64 { (middle, high) } else { (low, middle) };
        }
        high.exp2()
    }

    /// The squared error that `bits` leave in a distance, up to a factor common to all spectra.
    pub(super) fn error(&self, bits: usize) -> f64 {
        let level = self.water_level(bits);
        self.variances.iter().map(|v| v.min(level).powi(2)).sum()
    }

    /// Deals the directions worth coding to `count` subspaces of `bits` each, so that all need about
    /// as many. Returns the directions of each subspace.
    pub(super) fn deal(&self, count: usize, bits: usize) -> Vec<Vec<usize>> {
        let level = self.water_level(count * bits);
        let mut needs: Vec<_> = self.variances.iter().map(|v| (v / level).log2()).zip(0..).collect();
        needs.sort_by(|a, b| b.0.total_cmp(&a.0));
        let depth = needs.iter().filter(|need| need.0 > 0.25).count().max(1);
        let depth = if needs.iter().all(|need| need.0 <= 0.25) { needs.len() } else { depth }.div_ceil(count);
        needs.truncate(depth * count);
        let mut subspaces = vec![(0.0, Vec::new()); count];
        // Each round gives its neediest direction to the subspace that has needed least.
        for round in needs.chunks(count) {
            subspaces.sort_by(|a: &(f64, _), b| a.0.total_cmp(&b.0));
            for ((load, directions), &(need, direction)) in subspaces.iter_mut().zip(round) {
                *load += need;
                directions.push(direction);
            }
        }
        subspaces.into_iter().map(|subspace| subspace.1).collect()
    }
}

/// A span's principal directions, its variances by dimension, and those by direction.
fn analyze(residuals: &Points, start: usize, len: usize) -> (Span, Vec<f64>, Vec<f64>) {
    let mut covariance = DMatrix::<f64>::zeros(len, len);
    for rows in residuals.values.chunks(128 * residuals.width) {
        let count = rows.len() / residuals.width;
        let columns: Vec<f32> =
            (0..len * count).map(|at| rows[at % count * residuals.width + start + at / count]).collect();
        let matrix = Matrix::new(&columns, count, count);
        let mut products = vec![0.0; len * matrix.columns()];
        kernels().products(&columns, count, &matrix, &mut products, matrix.columns());
        for (mut sums, products) in covariance.column_iter_mut().zip(products.chunks(matrix.columns())) {
            sums.iter_mut().zip(products).for_each(|(sum, &product)| *sum += f64::from(product));
        }
    }
    covariance /= residuals.len().max(1) as f64;
    let plain: Vec<f64> = covariance.diagonal().iter().copied().collect();
    let found =
        covariance.try_symmetric_eigen(1e-10, 100 * len).filter(|e| e.eigenvectors.iter().all(|v| v.is_finite()));
    let (directions, principal) = match found {
        Some(eigen) => (eigen.eigenvectors, eigen.eigenvalues.iter().copied().collect()),
        None => (DMatrix::identity(len, len), plain.clone()),
    };
    (Span { start, len, directions: directions.iter().map(|&v| v as f32).collect() }, plain, principal)
}
