//! The formulas of BM25, with the parameters and the rounding of document lengths that Lucene and tantivy use.

/// How slowly a term's score saturates as the term repeats.
pub(super) const K1: f32 = 1.2;
/// How much a document's length counts against it.
const B: f32 = 0.75;
/// A norm below this is the length itself. The rest is the excess as a float with three stored bits of mantissa.
const SMALL_LENGTHS: u32 = 24;

/// The inverse document frequency of a term that `frequency` of all `documents` have.
pub(super) fn idf(frequency: u64, documents: u64) -> f64 {
    ((documents.saturating_sub(frequency) as f64 + 0.5) / (frequency as f64 + 0.5)).ln_1p()
}

/// A document's *norm*: its length in one byte. It is exact up to 40 terms, and else rounded down by under an eighth.
pub(super) fn norm_of(length: u32) -> u8 {
    let Some(excess) = length.checked_sub(SMALL_LENGTHS) else { return length as u8 };
    let shift = (excess | 8).ilog2() - 3;
    (SMALL_LENGTHS + 8 * shift + (excess >> shift)).min(255) as u8
}

fn length_of(norm: u8) -> u32 {
    let Some(code) = u32::from(norm).checked_sub(SMALL_LENGTHS) else { return norm.into() };
    let shift = (code / 8).saturating_sub(1);
    SMALL_LENGTHS + ((code - 8 * shift) << shift)
}

/// The mean length of some documents, or 1 if they have no terms.
pub(super) fn mean_length(total_length: u64, documents: u64) -> f32 {
    if total_length == 0 || documents == 0 { 1.0 } else { (total_length as f64 / documents as f64) as f32 }
}

/// The part of a term's score that depends on the document, in a collection with a given mean length.
pub(crate) struct Bm25 {
    mean_length: f32,
    /// By norm, k1 x (1 - b + b x length / mean length).
    length_penalties: [f32; 256],
}

impl Bm25 {
    pub(super) fn new(mean_length: f32) -> Self {
        let penalty = |norm: usize| K1 * (1.0 - B + B * length_of(norm as u8) as f32 / mean_length);
        Self { mean_length, length_penalties: std::array::from_fn(penalty) }
    }

    /// A number between 0 and 1 for a term that occurs `count` times in the document at `row` of `norms`.
    #[inline(always)]
    pub(crate) fn saturation(&self, count: f32, norms: &[u8], row: usize) -> f32 {
        count / (count + self.length_penalties[usize::from(*norms.get(row).unwrap_or(&0))])
    }

    /// The most that a saturation here can exceed the same posting's under `other_mean_length`, as a factor. It includes
    /// a margin for rounding.
    pub(super) fn bound_factor(&self, other_mean_length: f32) -> f32 {
        (self.mean_length / other_mean_length).max(1.0) * (1.0 + 16.0 * f32::EPSILON)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_norm_is_the_largest_that_does_not_exceed_the_length() {
        assert_eq!([0, 40, 41, 48, 49, 255].map(length_of), [0, 40, 42, 56, 60, 2_013_265_944]);
        for norm in 1..=255 {
            assert_eq!((norm_of(length_of(norm) - 1), norm_of(length_of(norm))), (norm - 1, norm));
        }
        assert_eq!(norm_of(u32::MAX), 255);
    }
}
