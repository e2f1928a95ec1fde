//! Answers a list of query trees. Neighboring trees that are plain dense searches with the same options run as one batch,
//! which a server queues and audits like any other search.

use std::sync::Arc;

use super::candidate::score_of;
use super::leaf::search_options;
use crate::engine::interface::{Caller, Engine};
use crate::error::{Error, Result};
use crate::record::{Id, Record};
use crate::request::{Hit, MAX_HITS, Nearest, Query, QueryTree, Ranking, Scorer};
use crate::vectors::Vectors;

/// The search of a tree that needs nothing but one batch search.
fn plain_search(tree: &QueryTree) -> Option<&Nearest> {
    let is_plain =
        tree.from.is_empty() && tree.grouping.is_none() && tree.diversity.is_none() && !tree.output.with_vectors;
    if let (Scorer::Nearest(nearest), true) = (&tree.scorer, is_plain) { Some(nearest) } else { None }
}

/// Whether both trees are plain searches that can share a batch, or neither is one.
fn run_together(a: &QueryTree, b: &QueryTree) -> bool {
    match (plain_search(a), plain_search(b)) {
        (Some(first), Some(second)) => {
            (&first.field, first.recall, first.vector.len()) == (&second.field, second.recall, second.vector.len())
                && (a.k, a.offset, &a.filter, a.output) == (b.k, b.offset, &b.filter, b.output)
        }
        (first, second) => first.is_none() && second.is_none(),
    }
}

/// `evaluate` answers the trees that are no plain searches.
pub(crate) async fn run_trees<F: Future<Output = Result<Vec<Ranking>>>>(
    engine: Arc<dyn Engine>,
    trees: Vec<QueryTree>,
    caller: Caller,
    evaluate: impl Fn(Vec<QueryTree>) -> F,
) -> Result<Vec<Ranking>> {
    trees.iter().try_for_each(QueryTree::check)?;
    let (mut rankings, mut trees) = (Vec::with_capacity(trees.len()), trees.into_iter().peekable());
    while let Some(first) = trees.next() {
        let (max, mut together) = (MAX_HITS / first.depth(), vec![first]);
        while together.len() < max
            && let Some(next) = trees.next_if(|next| run_together(&together[0], next))
        {
            together.push(next);
        }
        let answers = match plain_search(&together[0]) {
            Some(nearest) => search(engine.clone(), nearest, &together, caller).await,
            None => evaluate(together).await,
        };
        match answers {
            Err(Error::Invalid(fault)) if !rankings.is_empty() => {
                return Err(Error::Invalid(format!("among the queries from number {}: {fault}", rankings.len())));
            }
            answers => rankings.extend(answers?),
        }
    }
    Ok(rankings)
}

/// Answers `trees`, which are plain searches with the options of `first`.
async fn search(engine: Arc<dyn Engine>, first: &Nearest, trees: &[QueryTree], caller: Caller) -> Result<Vec<Ranking>> {
    let (&QueryTree { k, offset, ref filter, output, .. }, searches) =
        (&trees[0], || trees.iter().filter_map(plain_search));
    let space = match &first.field {
        Some(field) => engine.clone().schema(caller).await?.space_of(Some(field), engine.space())?,
        None => engine.space(),
    };
    let values: Vec<f32> = searches().flat_map(|nearest| &nearest.vector).copied().collect();
    let options = search_options(first, filter.clone(), output).offset(offset).with_attributes(output.with_attributes);
    let mut found = engine.search(Query::new(Vectors::new(&values, first.vector.len())?, k, options), caller).await?;
    let mut string_ids = std::mem::take(&mut found.string_ids).into_iter();
    let mut attributes = std::mem::take(&mut found.attributes).into_iter();
    let ranking = |(at, (tree, nearest)): (usize, (&QueryTree, &Nearest))| {
        let hit = |(&id, &distance): (&u64, &f32)| {
            let mut record = Record::new(string_ids.next().map_or(Id::Int(id), Id::Str));
            if let Some(attributes) = attributes.next() {
                record.attributes = attributes;
            }
            Hit {
                record,
                score: score_of(nearest, space.metric, distance),
                distance: Some(distance.into()),
                group: None,
            }
        };
        let hits = found.ids(at).iter().zip(found.distances(at)).map(hit);
        let hits = hits.filter(|hit| tree.min_score.is_none_or(|min| hit.score >= min)).collect();
        Ranking { hits, partial: found.coverage < 1.0 }
    };
    Ok(trees.iter().zip(searches()).enumerate().map(ranking).collect())
}
