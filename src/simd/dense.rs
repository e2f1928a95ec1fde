//! Float kernels for training and routing: a few rows against many stored ones.

use super::lanes::Lanes;
use super::{BLOCK, padded};

const BAND: usize = 128;

/// Vectors stored for scoring all at once: in blocks of 16, dimension by dimension within a block,
/// so that scores come out in lanes and need no horizontal sums.
#[derive(Clone, Default)]
pub(crate) struct Matrix {
    lines: Vec<Line>,
    dim: usize,
    count: usize,
}

#[derive(Clone, Copy)]
#[repr(align(64))]
struct Line([f32; BLOCK]);

impl Matrix {
    /// From the first `dim` floats of each `stride` of `rows`.
    pub(crate) fn new(rows: &[f32], stride: usize, dim: usize) -> Self {
        let count = rows.len() / stride;
        // Padding is infinitely far from everything.
        let mut lines = vec![Line([f32::INFINITY; BLOCK]); count.div_ceil(BLOCK) * dim];
        for (at, row) in rows.chunks_exact(stride).enumerate() {
            for (line, &value) in lines[at / BLOCK * dim..][..dim].iter_mut().zip(row) {
                line.0[at % BLOCK] = value;
            }
        }
        Self { lines, dim, count }
    }

    /// Scores for each row: the number of vectors, rounded up to whole blocks.
    pub(crate) fn columns(&self) -> usize {
        padded(self.count)
    }
}

/// Dot products of rows, `stride` apart, with every vector of `matrix`. Rows of `out` are `pitch`
/// apart, and say how many there are. Padding columns are not finite.
#[inline(always)]
pub(super) unsafe fn products<L: Lanes>(rows: &[f32], stride: usize, matrix: &Matrix, out: &mut [f32], pitch: usize) {
    score::<L, false>(rows, stride, matrix, out, pitch);
}

/// Squared distances, a row of `out` for each row. They are summed from differences, since the
/// norm identity loses a tight cluster that lies far from the origin. Padding columns are infinite.
#[inline(always)]
pub(super) unsafe fn distances<L: Lanes>(rows: &[f32], stride: usize, matrix: &Matrix, out: &mut [f32]) {
    score::<L, true>(rows, stride, matrix, out, matrix.columns());
}

#[inline(always)]
unsafe fn score<L: Lanes, const DIFFERENCE: bool>(
    rows: &[f32],
    stride: usize,
    matrix: &Matrix,
    out: &mut [f32],
    pitch: usize,
) {
    let Some(last) = out.len().checked_sub(matrix.columns()).and_then(|rest| rest.checked_div(pitch)) else { return };
    assert!(rows.len() >= last * stride + matrix.dim);
    let count = last + 1;
    // A band of columns stays in cache while all the rows pass over it.
    for first in (0..matrix.columns()).step_by(BAND) {
        let (band, mut row) = (first..matrix.columns().min(first + BAND), 0);
        while row < count {
            let (from, to) = (rows.as_ptr().add(row * stride), out.as_mut_ptr().add(row * pitch));
            row += match (count - row >= 4, L::ROOMY) {
                (true, true) => strip::<L, DIFFERENCE, 4, 4>(from, stride, matrix, band.clone(), to, pitch),
                (true, false) => strip::<L, DIFFERENCE, 4, 2>(from, stride, matrix, band.clone(), to, pitch),
                (false, _) => strip::<L, DIFFERENCE, 1, 8>(from, stride, matrix, band.clone(), to, pitch),
            };
        }
    }
}

/// `R` rows against a band of columns, `C` registers of them at a time.
#[inline(always)]
unsafe fn strip<L: Lanes, const DIFFERENCE: bool, const R: usize, const C: usize>(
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
            left if left >= C => block::<L, DIFFERENCE, R, C>(rows, stride, matrix, column, out, pitch),
            2.. => block::<L, DIFFERENCE, R, 2>(rows, stride, matrix, column, out, pitch),
            _ => block::<L, DIFFERENCE, R, 1>(rows, stride, matrix, column, out, pitch),
        };
    }
    R
}

#[inline(always)]
unsafe fn block<L: Lanes, const DIFFERENCE: bool, const R: usize, const C: usize>(
    rows: *const f32,
    stride: usize,
    matrix: &Matrix,
    column: usize,
    out: *mut f32,
    pitch: usize,
) -> usize {
    let columns: [*const f32; C] = std::array::from_fn(|c| {
        let column = column + c * L::N;
        matrix.lines.as_ptr().add(column / BLOCK * matrix.dim).cast::<f32>().add(column % BLOCK)
    });
    let mut sums = [[L::splat(0.0); C]; R];
    for at in 0..matrix.dim {
        for (r, sums) in sums.iter_mut().enumerate() {
            let value = L::splat(*rows.add(r * stride + at));
            for (sum, column) in sums.iter_mut().zip(columns) {
                let stored = L::load(column.add(at * BLOCK));
                let gap = L::sub(value, stored);
                *sum = if DIFFERENCE { L::fma(gap, gap, *sum) } else { L::fma(value, stored, *sum) };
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

/// The position of the first lowest of a whole number of blocks of scores.
#[inline(always)]
pub(super) unsafe fn least<L: Lanes>(scores: &[f32]) -> usize {
    let mut lowest = L::splat(f32::INFINITY);
    for part in scores.chunks_exact(L::N) {
        lowest = L::min(L::load(part.as_ptr()), lowest);
    }
    let lowest = L::splat(-L::largest(L::sub(L::splat(0.0), lowest)));
    for (at, part) in scores.chunks_exact(L::N).enumerate() {
        let lane = L::less(lowest, L::load(part.as_ptr())).trailing_ones() as usize;
        if lane < L::N {
            return at * L::N + lane;
        }
    }
    0
}

/// Appends the squared distances from `point`, a whole number of blocks long, to the picked rows of `table`.
#[inline(always)]
pub(super) unsafe fn distances_to<L: Lanes>(point: &[f32], table: &[f32], picks: &[u32], out: &mut Vec<f32>) {
    let (width, end) = (point.len(), out.len() + picks.len());
    assert!(width % BLOCK == 0);
    for picks in picks.chunks(8) {
        let rows: [*const f32; 8] =
            std::array::from_fn(|r| table[picks[r.min(picks.len() - 1)] as usize * width..][..width].as_ptr());
        let mut sums = [L::splat(0.0); 8];
        for at in (0..width).step_by(L::N) {
            let value = L::load(point.as_ptr().add(at));
            for (sum, row) in sums.iter_mut().zip(rows) {
                let gap = L::sub(value, L::load(row.add(at)));
                *sum = L::fma(gap, gap, *sum);
            }
        }
        for &four in sums.as_chunks().0 {
            out.extend_from_slice(&L::sum4(four));
        }
    }
    out.truncate(end);
}

/// The dot product of two vectors of a whole number of blocks.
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
