//! Maximal marginal relevance (Carbonell and Goldstein, 1998): chooses hits that are near the query and far from each
//! other.

use super::candidate::Candidate;
use crate::engine::slices::{Parts, Slices, VectorParts};
use crate::error::{Result, refuse};
use crate::record::Record;
use crate::request::Nearest;
use crate::vectors::Metric;

/// The most products of vector elements that one query may need, which is a few seconds of work.
const MAX_PRODUCTS: usize = 1 << 32;

/// Chooses `count` of `ranked`, which are in order of distance. The first is the nearest. Each next one has the lowest
/// `(1 - weight) * its distance from the query - weight * its distance from the nearest chosen hit`.
pub(super) async fn diversify(
    slices: &Slices<'_>,
    nearest: &Nearest,
    weight: f64,
    ranked: Vec<Candidate>,
    count: usize,
) -> Result<Vec<Candidate>> {
    let space = slices.schema().space_of(nearest.field.as_deref(), slices.space())?;
    let products = count.min(ranked.len()) * ranked.len() * space.dim;
    if products > MAX_PRODUCTS {
        refuse!(
            "diversity for {count} hits among {} of dimension {} is too much work; lower k or candidates",
            ranked.len(),
            space.dim
        );
    }
    let parts = Parts { attributes: false, vectors: VectorParts::One(nearest.field.clone()) };
    let records = slices.fetch(ranked.iter().map(|hit| hit.row).collect(), parts).await?;
    let option =
        |(hit, record): (Candidate, Option<Record>)| Some(Unchosen { hit, vector: record?.vector?, gap: None });
    let unchosen = ranked.into_iter().zip(records).filter_map(option).collect();
    slices.compute(4 * products, move || choose(unchosen, space.metric, weight, count)).await
}

struct Unchosen {
    hit: Candidate,
    vector: Vec<f32>,
    /// The distance from the nearest chosen hit, once there is one.
    gap: Option<f64>,
}

fn choose(mut unchosen: Vec<Unchosen>, metric: Metric, weight: f64, count: usize) -> Vec<Candidate> {
    let cost = |option: &Unchosen| {
        option.gap.map_or(0.0, |gap| (1.0 - weight) * f64::from(option.hit.distance.unwrap_or(0.0)) - weight * gap)
    };
    let mut chosen = Vec::new();
    // Of equal costs, `min_by` takes the first, which is the nearest to the query.
    while chosen.len() < count
        && let Some(best) = (0..unchosen.len()).min_by(|&a, &b| cost(&unchosen[a]).total_cmp(&cost(&unchosen[b])))
    {
        let best = unchosen.remove(best);
        for option in &mut unchosen {
            let gap = distance(metric, &best.vector, &option.vector);
            option.gap = Some(option.gap.map_or(gap, |earlier| earlier.min(gap)));
        }
        chosen.push(best.hit);
    }
    chosen
}

fn distance(metric: Metric, a: &[f32], b: &[f32]) -> f64 {
    let sum = |term: fn(f64, f64) -> f64| a.iter().zip(b).map(|(&a, &b)| term(a.into(), b.into())).sum::<f64>();
    match metric {
        Metric::L2 => sum(|a, b| (a - b) * (a - b)),
        Metric::Ip => -sum(|a, b| a * b),
        Metric::Cosine => 1.0 - sum(|a, b| a * b) / (sum(|a, _| a * a) * sum(|_, b| b * b)).sqrt(),
    }
}
