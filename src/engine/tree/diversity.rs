//! Maximal marginal relevance (Carbonell and Goldstein, 1998): chooses hits that are near the query and far from each
//! other.

use super::candidate::Candidate;
use crate::engine::slices::{Parts, Slices, VectorParts};
use crate::error::{Result, refuse};
use crate::record::{FieldValue, Record, SparseVector};
use crate::request::{Nearest, Scorer};
use crate::vectors::Metric;

/// The most products of vector elements that one query may need, which is a few seconds of work.
const MAX_PRODUCTS: usize = 1 << 32;

/// Chooses `count` of `ranked`, which `scorer` has put in order. The first is the nearest. Each next one has the lowest
/// `(1 - weight) * its distance from the query - weight * its distance from the nearest chosen hit`. The distance between
/// sparse vectors is minus their dot product.
pub(super) async fn diversify(
    slices: &Slices<'_>,
    scorer: &Scorer,
    weight: f64,
    ranked: Vec<Candidate>,
    count: usize,
) -> Result<Vec<Candidate>> {
    let count = count.min(ranked.len());
    match scorer {
        Scorer::Nearest(Nearest { field, .. }) => {
            let space = slices.schema().space_of(field.as_deref(), slices.space())?;
            let products = checked_products(count, ranked.len() * space.dim)?;
            let option = |(hit, record): (Candidate, Record)| {
                Some(Unchosen { distance: hit.distance?.into(), hit, vector: record.vector?, gap: None })
            };
            let unchosen = with_vectors(slices, field.clone(), ranked).await?.filter_map(option).collect();
            let between = move |a: &Vec<f32>, b: &Vec<f32>| distance(space.metric, a, b);
            slices.compute(4 * products, move || choose(unchosen, between, weight, count)).await
        }
        Scorer::Sparse { field, vector: query } => {
            let option = |(hit, mut record): (Candidate, Record)| {
                let FieldValue::Sparse(vector) = record.fields.remove(field)? else { return None };
                Some(Unchosen { distance: sparse_distance(query, &vector), hit, vector, gap: None })
            };
            let unchosen: Vec<_> =
                with_vectors(slices, Some(field.clone()), ranked).await?.filter_map(option).collect();
            let products =
                checked_products(count, unchosen.iter().map(|option| 2 * option.vector.indices.len()).sum())?;
            slices.compute(4 * products, move || choose(unchosen, sparse_distance, weight, count)).await
        }
        Scorer::Text { .. } | Scorer::Fuse(_) => Ok(ranked),
    }
}

/// The work of choosing `count` hits among candidates that have so many `elements` in all, unless it is too much.
fn checked_products(count: usize, elements: usize) -> Result<usize> {
    if count * elements > MAX_PRODUCTS {
        refuse!("diversity for {count} hits among {elements} vector elements is too much work; lower k or candidates");
    }
    Ok(count * elements)
}

/// Each of `hits` with a record that holds its vector of `field`.
async fn with_vectors(
    slices: &Slices<'_>,
    field: Option<String>,
    hits: Vec<Candidate>,
) -> Result<impl Iterator<Item = (Candidate, Record)> + use<>> {
    let parts = Parts { attributes: false, vectors: VectorParts::One(field) };
    let records = slices.fetch(hits.iter().map(|hit| hit.row).collect(), parts).await?;
    Ok(hits.into_iter().zip(records).filter_map(|(hit, record)| Some((hit, record?))))
}

struct Unchosen<V> {
    hit: Candidate,
    vector: V,
    /// The distance from the query.
    distance: f64,
    /// The distance from the nearest chosen hit, once there is one.
    gap: Option<f64>,
}

fn choose<V>(
    mut unchosen: Vec<Unchosen<V>>,
    between: impl Fn(&V, &V) -> f64,
    weight: f64,
    count: usize,
) -> Vec<Candidate> {
    let cost = |option: &Unchosen<V>| {
        option.gap.map_or(option.distance, |gap| (1.0 - weight) * option.distance - weight * gap)
    };
    let mut chosen = Vec::new();
    // Of equal costs, `min_by` takes the first, which is the nearest to the query.
    while chosen.len() < count
        && let Some(best) = (0..unchosen.len()).min_by(|&a, &b| cost(&unchosen[a]).total_cmp(&cost(&unchosen[b])))
    {
        let best = unchosen.remove(best);
        for option in &mut unchosen {
            let gap = between(&best.vector, &option.vector);
            option.gap = Some(option.gap.map_or(gap, |earlier| earlier.min(gap)));
        }
        chosen.push(best.hit);
    }
    chosen
}

fn sparse_distance(a: &SparseVector, b: &SparseVector) -> f64 {
    let (short, long) = if a.indices.len() <= b.indices.len() { (a, b) } else { (b, a) };
    let product = |(index, &value): (&u32, &f32)| {
        Some(f64::from(value) * f64::from(long.values[long.indices.binary_search(index).ok()?]))
    };
    // Subtracting from 0.0 never gives -0.0.
    0.0 - short.indices.iter().zip(&short.values).filter_map(product).sum::<f64>()
}

fn distance(metric: Metric, a: &[f32], b: &[f32]) -> f64 {
    let sum = |term: fn(f64, f64) -> f64| a.iter().zip(b).map(|(&a, &b)| term(a.into(), b.into())).sum::<f64>();
    match metric {
        Metric::L2 => sum(|a, b| (a - b) * (a - b)),
        Metric::Ip => -sum(|a, b| a * b),
        Metric::Cosine => 1.0 - sum(|a, b| a * b) / (sum(|a, _| a * a) * sum(|_, b| b * b)).sqrt(),
    }
}
