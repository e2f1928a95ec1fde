//! Dense `f32` kernels for k-means and routing: dot products and squared distances between a few input rows and many
//! stored vectors, as in a small matrix multiplication.

use half::f16;

use super::block::{BLOCK, padded};
use super::element::{F16, F32, StoredElement};
use super::lanes::{Lanes, reduce_min};

/// Stored vectors that all input rows are scored against before the next ones are read (cache blocking). A heuristic: a
/// wider band reads the input rows fewer times, and a narrower one stays in cache at higher dimensions.
const BAND_COLUMNS: usize = 128;

/// Vectors transposed in blocks of 16: a block holds dimension 0 of its 16 vectors, then dimension 1, and so on. Each
/// SIMD lane then scores one vector, with no horizontal sums. Each vector is a *column* of the output.
#[derive(Clone, Default)]
pub(crate) struct Matrix {
    lines: Vec<Line>,
    /// Whether the elements are `f16`. Each `Line` then holds two dimensions.
    is_half: bool,
    dim: usize,
    count: usize,
}

#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C, align(64))]
struct Line([f32; BLOCK]);

impl Matrix {
    /// Copies the vectors that start every `stride` floats in `rows`, taking `dim` floats of each.
    pub(crate) fn new(rows: &[f32], stride: usize, dim: usize) -> Self {
        let count = rows.len() / stride;
        // Padding vectors are infinite, so that they are never the nearest.
        let mut lines = vec![Line([f32::INFINITY; BLOCK]); count.div_ceil(BLOCK) * dim];
        for (at, row) in rows.chunks_exact(stride).enumerate() {
            for (line, &value) in lines[at / BLOCK * dim..][..dim].iter_mut().zip(row) {
                line.0[at % BLOCK] = value;
            }
        }
        Self { lines, is_half: false, dim, count }
    }

    /// A copy with `f16` elements, which is quicker to multiply by a single row. The values must be in that type's range.
    pub(crate) fn to_half(&self) -> Self {
        let mut lines = vec![Line([0.0; BLOCK]); self.lines.len().div_ceil(2)];
        let halves = bytemuck::cast_slice_mut::<_, f16>(&mut lines).iter_mut();
        halves.zip(self.lines.iter().flat_map(|line| line.0)).for_each(|(half, value)| *half = f16::from_f32(value));
        Self { lines, is_half: true, ..*self }
    }

    pub(crate) fn bytes(&self) -> usize {
        size_of_val(&self.lines[..])
    }

    /// The number of scores written for each input row: the number of vectors, rounded up to a multiple of 16.
    pub(crate) fn columns(&self) -> usize {
        padded(self.count)
    }
}

/// Writes the dot product of input row `r`, at `rows[r * stride]`, with vector `c` of `matrix` to `out[r * pitch + c]`.
/// The length of `out` determines the number of rows. Padding columns are not finite.
#[inline(always)]
pub(super) unsafe fn products<L: Lanes>(rows: &[f32], stride: usize, matrix: &Matrix, out: &mut [f32], pitch: usize) {
    if matrix.is_half {
        score::<L, F16, false>(rows, stride, matrix, out, pitch);
    } else {
        score::<L, F32, false>(rows, stride, matrix, out, pitch);
    }
}

/// Writes the squared distance from input row `r`, at `rows[r * stride]`, to vector `c` of `matrix` to
/// `out[r * matrix.columns() + c]`. Padding columns are infinite. It sums squared differences, because
/// `|a|^2 - 2 a.b + |b|^2` cancels catastrophically for a tight cluster far from the origin.
#[inline(always)]
pub(super) unsafe fn distances<L: Lanes>(rows: &[f32], stride: usize, matrix: &Matrix, out: &mut [f32]) {
    assert!(!matrix.is_half);
    score::<L, F32, true>(rows, stride, matrix, out, matrix.columns());
}

/// Computes squared distances if `DIFFERENCE`, and otherwise dot products.
#[inline(always)]
unsafe fn score<L: Lanes, S: StoredElement, const DIFFERENCE: bool>(
    rows: &[f32],
    stride: usize,
    matrix: &Matrix,
    out: &mut [f32],
    pitch: usize,
) {
    // The number of the last input row. Its output need not be a whole `pitch` long.
    let Some(last) = out.len().checked_sub(matrix.columns()).and_then(|rest| rest.checked_div(pitch)) else { return };
    assert!(rows.len() >= last * stride + matrix.dim);
    let count = last + 1;
    for first in (0..matrix.columns()).step_by(BAND_COLUMNS) {
        let (band, mut row) = (first..matrix.columns().min(first + BAND_COLUMNS), 0);
        while row < count {
            let (from, to) = (rows.as_ptr().add(row * stride), out.as_mut_ptr().add(row * pitch));
            // The last two parameters multiply to the number of accumulators, which must leave registers to spare.
            row += match (count - row >= 4, L::HAS_32_REGISTERS) {
                (true, true) => strip::<L, S, DIFFERENCE, 4, 4>(from, stride, matrix, band.clone(), to, pitch),
                (true, false) => strip::<L, S, DIFFERENCE, 4, 2>(from, stride, matrix, band.clone(), to, pitch),
                (false, _) => strip::<L, S, DIFFERENCE, 1, 8>(from, stride, matrix, band.clone(), to, pitch),
            };
        }
    }
}

/// Scores `R` rows against the columns in `band`, up to `C` registers of columns at a time. Returns `R`.
#[inline(always)]
unsafe fn strip<L: Lanes, S: StoredElement, const DIFFERENCE: bool, const R: usize, const C: usize>(
    rows: *const f32,
    stride: usize,
    matrix: &Matrix,
    band: std::ops::Range<usize>,
    out: *mut f32,
    pitch: usize,
) -> usize {
    let mut column = band.start;
    while column < band.end {
        column += match (band.end - column) / L::N {
            left if left >= C => block::<L, S, DIFFERENCE, R, C>(rows, stride, matrix, column, out, pitch),
            6.. if C > 6 => block::<L, S, DIFFERENCE, R, 6>(rows, stride, matrix, column, out, pitch),
            4.. if C > 4 => block::<L, S, DIFFERENCE, R, 4>(rows, stride, matrix, column, out, pitch),
            2.. => block::<L, S, DIFFERENCE, R, 2>(rows, stride, matrix, column, out, pitch),
            _ => block::<L, S, DIFFERENCE, R, 1>(rows, stride, matrix, column, out, pitch),
        };
    }
    R
}

/// The micro-kernel: scores `R` rows against `C` registers of columns from `column`. Returns the number of columns.
#[inline(always)]
unsafe fn block<L: Lanes, S: StoredElement, const DIFFERENCE: bool, const R: usize, const C: usize>(
    rows: *const f32,
    stride: usize,
    matrix: &Matrix,
    column: usize,
    out: *mut f32,
    pitch: usize,
) -> usize {
    let columns: [*const u8; C] = std::array::from_fn(|c| {
        let column = column + c * L::N;
        matrix.lines.as_ptr().cast::<u8>().add((column / BLOCK * matrix.dim * BLOCK + column % BLOCK) * S::SIZE)
    });
    let mut sums = [[L::splat(0.0); C]; R];
    for at in 0..matrix.dim {
        for (r, sums) in sums.iter_mut().enumerate() {
            let value = L::splat(*rows.add(r * stride + at));
            for (sum, column) in sums.iter_mut().zip(columns) {
                let stored = S::load::<L>(column.add(at * BLOCK * S::SIZE));
                let difference = L::sub(value, stored);
                *sum = if DIFFERENCE { L::fma(difference, difference, *sum) } else { L::fma(value, stored, *sum) };
            }
        }
    }
    for (r, sums) in sums.into_iter().enumerate() {
        for (c, sum) in sums.into_iter().enumerate() {
            L::store(out.add(r * pitch + column + c * L::N), sum);
        }
    }
    C * L::N
}

/// Argmin: the first position of the lowest score. The number of scores must be a multiple of 16.
#[inline(always)]
pub(super) unsafe fn least<L: Lanes>(scores: &[f32]) -> usize {
    let mut lowest = L::splat(f32::INFINITY);
    for part in scores.chunks_exact(L::N) {
        lowest = L::min(L::load(part.as_ptr()), lowest);
    }
    let lowest = L::splat(reduce_min::<L>(lowest));
    for (at, part) in scores.chunks_exact(L::N).enumerate() {
        let lane = L::less_mask(lowest, L::load(part.as_ptr())).trailing_ones() as usize;
        if lane < L::N {
            return at * L::N + lane;
        }
    }
    0
}

/// Appends to `out` the squared distance from `point` to each row of `table` that `indices` names. `table` is
/// row-major, and its rows are as long as `point`: a multiple of 16.
#[inline(always)]
pub(super) unsafe fn distances_to<L: Lanes>(point: &[f32], table: &[f32], indices: &[u32], out: &mut Vec<f32>) {
    let (width, end) = (point.len(), out.len() + indices.len());
    assert!(width % BLOCK == 0);
    for indices in indices.chunks(8) {
        let rows: [*const f32; 8] =
            std::array::from_fn(|r| table[indices[r.min(indices.len() - 1)] as usize * width..][..width].as_ptr());
        let mut sums = [L::splat(0.0); 8];
        for at in (0..width).step_by(L::N) {
            let value = L::load(point.as_ptr().add(at));
            for (sum, row) in sums.iter_mut().zip(rows) {
                let difference = L::sub(value, L::load(row.add(at)));
                *sum = L::fma(difference, difference, *sum);
            }
        }
        for &four in sums.as_chunks().0 {
            out.extend_from_slice(&L::sum4(four));
        }
    }
    out.truncate(end);
}

/// The dot product of two vectors whose length is a multiple of 16.
#[inline(always)]
pub(super) unsafe fn dot<L: Lanes>(a: &[f32], b: &[f32]) -> f32 {
    assert!(a.len() == b.len() && a.len().is_multiple_of(BLOCK));
    let mut sums = [L::splat(0.0); 4];
    for block in (0..a.len()).step_by(BLOCK) {
        for part in 0..BLOCK / L::N {
            let at = block + part * L::N;
            sums[part % 4] = L::fma(L::load(a.as_ptr().add(at)), L::load(b.as_ptr().add(at)), sums[part % 4]);
        }
    }
    L::sum4(sums).iter().sum()
}
