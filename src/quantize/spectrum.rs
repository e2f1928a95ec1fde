//! Allocates the bits of a PQ code to directions, from the variances (the *spectrum*) of the residuals.
//!
//! The error of an estimated distance is proportional to `(query - centroid) . quantization_error`. Along a direction
//! of variance `v`, both factors have a variance proportional to `v`. So with `b` bits the direction adds `v^2 / 4^b`
//! to the squared error, the *distortion*. Reverse water-filling minimizes the total.

use nalgebra::DMatrix;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::points::Points;
use crate::simd::{Matrix, kernels};

/// The most dimensions that are rotated together. The rotation is block-diagonal, so it costs a query at most this many
/// multiply-adds for each dimension. A heuristic: larger blocks remove more correlation, but cost more.
const MAX_SPAN_DIMS: usize = 256;
/// A direction that would get at most this many bits is encoded only if a subspace has room to spare. A heuristic: a
/// lower value drops less of the residual, but makes subspaces deeper and lookup tables slower to fill.
const MIN_DIRECTION_BITS: f64 = 0.25;
/// Residuals whose products are summed in `f32` before they are added to the `f64` covariance. A heuristic that trades
/// precision for speed.
const COVARIANCE_BATCH_ROWS: usize = 128;

/// One block of a block-diagonal rotation, which covers dimensions `start..start + len`.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Span {
    pub(super) start: usize,
    pub(super) len: usize,
    /// Orthonormal vectors of `len` floats each, concatenated.
    pub(super) directions: Vec<f32>,
}

/// An orthonormal basis, and the variance of the residuals along each of its directions.
pub(super) struct Spectrum {
    /// The basis, block by block. Empty for the coordinate axes, which need no rotation.
    pub(super) spans: Vec<Span>,
    /// The variance along each direction, of residuals scaled to unit length.
    pub(super) variances: Vec<f64>,
}

impl Spectrum {
    /// The spectra of `residuals` along the coordinate axes and along their principal components, in that order.
    pub(super) fn measure(residuals: &Points, dim: usize) -> [Self; 2] {
        let len = dim.div_ceil(dim.div_ceil(MAX_SPAN_DIMS));
        let parts: Vec<_> =
            (0..dim).into_par_iter().step_by(len).map(|start| pca(residuals, start, len.min(dim - start))).collect();
        let axes = parts.iter().flat_map(|part| part.1.clone()).collect();
        let principal = parts.iter().flat_map(|part| part.2.clone()).collect();
        [Self::new(Vec::new(), axes), Self::new(parts.into_iter().map(|part| part.0).collect(), principal)]
    }

    fn new(spans: Vec<Span>, variances: Vec<f64>) -> Self {
        Self { spans, variances: variances.into_iter().map(|v| v.max(1e-12)).collect() }
    }

    /// Bisects for the level at which the directions get `bits` in total, when each gets
    /// `max(0, log2(variance / level))`.
    fn water_level(&self, bits: usize) -> f64 {
        // Bounds on log2(level). Residuals have unit length, so no variance exceeds 1.
        let (mut low, mut high) = (-200.0f64, 1.0);
        for _ in 0..40 {
            let middle = (low + high) / 2.0;
            let used: f64 = self.variances.iter().map(|v| (v.log2() - middle).max(0.0)).sum();
            (low, high) = if used > bits as f64 { (middle, high) } else { (low, middle) };
        }
        high.exp2()
    }

    /// The squared error of a distance estimated from a code of `bits`, up to a factor that is the same for all
    /// spectra.
    pub(super) fn distortion(&self, bits: usize) -> f64 {
        let level = self.water_level(bits);
        self.variances.iter().map(|v| v.min(level).powi(2)).sum()
    }

    /// Distributes the directions worth encoding among `count` subspaces of `bits` each, so that all subspaces need
    /// about the same number of bits. Returns the directions of each subspace.
    pub(super) fn allocate(&self, count: usize, bits: usize) -> Vec<Vec<usize>> {
        let level = self.water_level(count * bits);
        let mut needs: Vec<_> = self.variances.iter().map(|v| (v / level).log2()).zip(0..).collect();
        needs.sort_by(|a, b| b.0.total_cmp(&a.0));
        // Directions in each subspace: enough for those worth encoding, or for all of them if none is.
        let depth = needs.iter().filter(|need| need.0 > MIN_DIRECTION_BITS).count().max(1);
        let depth =
            if needs.iter().all(|need| need.0 <= MIN_DIRECTION_BITS) { needs.len() } else { depth }.div_ceil(count);
        needs.truncate(depth * count);
        let mut subspaces = vec![(0.0, Vec::new()); count];
        // In each round, the direction that needs the most bits goes to the subspace that needs the fewest so far.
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

/// Principal component analysis of dimensions `start..start + len`, without centering. Returns the components, the
/// variances along the coordinate axes, and the variances along the components. If the eigendecomposition fails, the
/// axes serve as the components.
fn pca(residuals: &Points, start: usize, len: usize) -> (Span, Vec<f64>, Vec<f64>) {
    let mut covariance = DMatrix::<f64>::zeros(len, len);
    for rows in residuals.values.chunks(COVARIANCE_BATCH_ROWS * residuals.width) {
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
    let axes: Vec<f64> = covariance.diagonal().iter().copied().collect();
    let found =
        covariance.try_symmetric_eigen(1e-10, 100 * len).filter(|e| e.eigenvectors.iter().all(|v| v.is_finite()));
    let (directions, principal) = match found {
        Some(eigen) => (eigen.eigenvectors, eigen.eigenvalues.iter().copied().collect()),
        None => (DMatrix::identity(len, len), axes.clone()),
    };
    (Span { start, len, directions: directions.iter().map(|&v| v as f32).collect() }, axes, principal)
}
