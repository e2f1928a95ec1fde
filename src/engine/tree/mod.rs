//! Evaluates query trees, bottom up. Each slice ranks its own rows for a leaf. Fusion, grouping and diversity run here,
//! after the slices' hits have been merged.

mod batch;
mod candidate;
mod diversity;
mod fusion;
mod grouping;
mod leaf;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

pub(crate) use self::batch::run_trees;
use self::candidate::Candidate;
use self::leaf::Leaf;
use super::slices::{Parts, Slices};
use crate::attributes::Filter;
use crate::error::Result;
use crate::record::Record;
use crate::request::{Hit, QueryTree, Ranking, Scorer};

/// Answers `tree`, which has been checked.
pub(crate) async fn evaluate(slices: &Slices<'_>, tree: &QueryTree) -> Result<Ranking> {
    let found = candidates(slices, tree, tree, None).await?;
    let parts = Parts::new(tree.output.with_attributes, tree.output.with_vectors);
    let records = slices.fetch(found.iter().map(|hit| hit.row).collect(), parts).await?;
    let hit = |(Candidate { score, distance, group, .. }, record): (_, Option<Record>)| {
        Some(Hit { record: record?, score, distance: distance.map(f64::from), group })
    };
    Ok(Ranking { hits: found.into_iter().zip(records).filter_map(hit).collect(), partial: slices.coverage() < 1.0 })
}

/// The hits of `node` among the records that match the filters above it.
fn candidates<'a>(
    slices: &'a Slices<'_>,
    root: &'a QueryTree,
    node: &'a QueryTree,
    filter_above: Option<Filter>,
) -> BoxFuture<'a, Result<Vec<Candidate>>> {
    let evaluate = async move {
        let filter = Filter::both(filter_above, node.filter.clone())?;
        let mut inputs = Vec::with_capacity(node.from.len());
        for child in &node.from {
            inputs.push(candidates(slices, root, child, filter.clone()).await?);
        }
        let leaf = Leaf { slices, node, output: root.output };
        let mut ranked = match (&node.scorer, &node.grouping) {
            (Scorer::Fuse(fusion), _) => fusion::fuse(fusion, &inputs),
            _ if !inputs.is_empty() => leaf.rank_again(&inputs).await?,
            (_, Some(grouping)) => return grouping::search(&leaf, grouping, filter).await,
            _ => leaf.search(node.depth(), filter).await?,
        };
        ranked.retain(|hit| node.min_score.is_none_or(|min| hit.score >= min));
        if let Some(grouping) = &node.grouping {
            return grouping::group(&leaf, grouping, ranked).await;
        }
        ranked.truncate(node.depth());
        if let Some(diversity) = node.diversity {
            ranked = diversity::diversify(slices, &node.scorer, diversity.weight, ranked, node.offset + node.k).await?;
        }
        Ok(ranked.into_iter().skip(node.offset).take(node.k).collect())
    };
    evaluate.boxed()
}
