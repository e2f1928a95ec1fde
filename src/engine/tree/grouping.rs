//! Groups hits by the values of an attribute, and ranks each group by its best hit.
//!
//! One group may fill any number of the first places. So a search over the whole index is repeated, first without the
//! groups that it has found until there are enough, and then within the groups that are not yet full.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use super::candidate::Candidate;
use super::leaf::Leaf;
use crate::attributes::{Filter, Value};
use crate::engine::slices::Parts;
use crate::error::Result;
use crate::request::Grouping;
use crate::vectors::MAX_K;

/// The fewest hits that one search asks for. Fewer would save little, and often take another search.
const MIN_DEPTH: usize = 32;

struct Group {
    value: Value,
    /// Best first, and never empty.
    hits: Vec<Candidate>,
    /// Whether `hits` has as many as it can.
    is_complete: bool,
}

/// The groups of `ranked`, in order of their first hits. `is_everything` says that no other record is in any of them.
async fn groups_of(leaf: &Leaf<'_>, by: &Grouping, ranked: Vec<Candidate>, is_everything: bool) -> Result<Vec<Group>> {
    let records = leaf.slices.fetch(ranked.iter().map(|hit| hit.row).collect(), Parts::new(true, false)).await?;
    let (mut groups, mut numbers) = (Vec::<Group>::new(), HashMap::new());
    for (hit, record) in ranked.into_iter().zip(&records) {
        for value in record.iter().flat_map(|record| record.attributes.values_at(&by.by)) {
            let Some(identity) = value.identity() else { continue };
            let number = match numbers.entry(identity) {
                Entry::Occupied(known) => *known.get(),
                Entry::Vacant(new) => {
                    groups.push(Group { value, hits: Vec::new(), is_complete: is_everything });
                    *new.insert(groups.len() - 1)
                }
            };
            let group = &mut groups[number];
            if group.hits.len() < by.size && group.hits.last().is_none_or(|last| last.row.id != hit.row.id) {
                group.hits.push(hit.clone());
                group.is_complete |= group.hits.len() == by.size;
            }
        }
    }
    Ok(groups)
}

/// The hits of the groups that the node's `offset` and `k` select, group by group.
fn flatten(leaf: &Leaf, groups: Vec<Group>) -> Vec<Candidate> {
    let hits =
        |Group { value, hits, .. }| hits.into_iter().map(move |hit| Candidate { group: Some(value.clone()), ..hit });
    groups.into_iter().skip(leaf.node.offset).take(leaf.node.k).flat_map(hits).collect()
}

/// Groups `ranked`, which are all the records to consider.
pub(super) async fn group(leaf: &Leaf<'_>, by: &Grouping, ranked: Vec<Candidate>) -> Result<Vec<Candidate>> {
    Ok(flatten(leaf, groups_of(leaf, by, ranked, true).await?))
}

/// The groups of the `depth` best records that match `filter`, and whether those were all that match.
async fn search_once(
    leaf: &Leaf<'_>,
    by: &Grouping,
    depth: usize,
    filter: Option<Filter>,
) -> Result<(Vec<Group>, bool)> {
    let mut ranked = leaf.search(depth, filter).await?;
    ranked.retain(|hit| leaf.node.min_score.is_none_or(|min| hit.score >= min));
    let is_everything = ranked.len() < depth;
    Ok((groups_of(leaf, by, ranked, is_everything).await?, is_everything))
}

/// The best groups among all records that match `filter`.
pub(super) async fn search(leaf: &Leaf<'_>, by: &Grouping, filter: Option<Filter>) -> Result<Vec<Candidate>> {
    let wanted = leaf.node.offset + leaf.node.k;
    let (mut groups, mut depth) = (Vec::<Group>::new(), (2 * leaf.node.depth()).clamp(MIN_DEPTH, MAX_K));
    let mut condition = None;
    while groups.len() < wanted {
        let (mut found, is_everything) = search_once(leaf, by, depth, Filter::both(filter.clone(), condition)?).await?;
        let known = by_identity(&groups);
        found.retain(|group| !known.contains_key(&group.value.identity()));
        if is_everything || (found.is_empty() && depth == MAX_K) {
            groups.extend(found);
            break;
        }
        groups.extend(found);
        // The searches grow, so that many large groups do not take a search each.
        (condition, depth) = (Some(in_another_group(&by.by, &groups)?), (2 * depth).min(MAX_K));
    }
    groups.truncate(wanted);
    let mut depth = 0;
    loop {
        let open: Vec<_> = groups.iter().skip(leaf.node.offset).filter(|group| !group.is_complete).collect();
        if open.is_empty() {
            return Ok(flatten(leaf, groups));
        }
        // With this many hits, at least one of the groups is filled.
        depth = (open.len() * by.size).max(2 * depth).clamp(MIN_DEPTH, MAX_K);
        let (count, condition) = (open.len(), in_any_group(&by.by, &open)?);
        let (found, is_everything) =
            search_once(leaf, by, depth, Filter::both(filter.clone(), Some(condition))?).await?;
        let (numbers, mut filled) = (by_identity(&groups), 0);
        for new in found {
            let Some(&number) = numbers.get(&new.value.identity()).filter(|&&at| at >= leaf.node.offset) else {
                continue;
            };
            let group = &mut groups[number];
            if !group.is_complete {
                group.hits.extend(new.hits);
                group.hits.sort_by(Candidate::compare);
                group.hits.dedup_by_key(|hit| hit.row.id);
                group.hits.truncate(by.size);
                group.is_complete = new.is_complete;
                filled += usize::from(new.is_complete);
            }
        }
        if is_everything || filled == count || (filled == 0 && depth == MAX_K) {
            return Ok(flatten(leaf, groups));
        }
    }
}

fn by_identity(groups: &[Group]) -> HashMap<Option<Vec<u8>>, usize> {
    groups.iter().map(|group| group.value.identity()).zip(0..).collect()
}

fn in_any_group(path: &str, groups: &[&Group]) -> Result<Filter> {
    let values: Vec<_> = groups.iter().map(|group| &group.value).collect();
    serde_json::json!({"$lenient": true, path: {"$in": values}}).to_string().parse()
}

/// Matches the records that have a boolean, number or string at `path` which is the value of none of `groups`.
fn in_another_group(path: &str, groups: &[Group]) -> Result<Filter> {
    let values: Vec<_> = groups.iter().map(|group| &group.value).collect();
    let is_another = serde_json::json!({"$type": ["boolean", "number", "string"], "$nin": values});
    serde_json::json!({"$lenient": true, path: {"$any": is_another}}).to_string().parse()
}
