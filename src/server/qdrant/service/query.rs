//! The requests that score points: queries, batches of them, and queries for groups.

use serde_json::json;

use super::context::Context;
use super::run::{Source, root};
use crate::attributes::Value;
use crate::error::Result;
use crate::request::{Grouping, QueryTree};
use crate::server::qdrant::errors::{out_of_range, unsupported, wrong_input};
use crate::server::qdrant::mapping::{Clauses, Collection, Selection};
use crate::server::qdrant::model::{FoundPoint, Group, Lookup, PointId, QueryRequest};
use crate::vectors::MAX_K;

const DEFAULT_GROUP_SIZE: usize = 3;
/// The fewest hits of a prefetch under a query for groups. Qdrant too looks past a prefetch's limit to fill groups.
const MIN_GROUP_PREFETCH: usize = 4096;

impl Context {
    /// The points of each request, best first.
    pub(crate) async fn query(&self, name: &str, requests: Vec<QueryRequest>) -> Result<Vec<Vec<FoundPoint>>> {
        let collection = self.collection(name).await?;
        if requests.iter().any(|request| request.with_prefetch_scores == Some(true)) {
            return Err(unsupported("with_prefetch_scores"));
        } else if let Some(answers) = self.dense_batch(&collection, &requests).await? {
            return Ok(answers);
        }
        let (mut plans, mut outputs) = (Vec::new(), Vec::new());
        for mut request in requests {
            let selection = collection.selection((request.with_payload.take(), request.with_vector.take()), false)?;
            let offset = request.offset.unwrap_or(0);
            let mut plan = self.plan(&collection, request, &Clauses::default(), 0).await?;
            plan.limit = plan.limit.saturating_add(offset);
            outputs.push((selection, plan.zero_vectors.take(), offset, plan.limit));
            plans.push(plan);
        }
        let plans = plans.into_iter().zip(outputs.iter().map(|output| &output.0)).collect();
        let mut answers = self.run(&collection, plans).await?;
        for (points, (selection, zeros, offset, limit)) in answers.iter_mut().zip(&outputs) {
            if let Some(zeros) = zeros {
                self.insert_zero_vectors(&collection, points, (zeros, *limit), selection).await?;
            }
            points.drain(..points.len().min(*offset));
        }
        Ok(answers)
    }

    /// Inserts the points that match `clauses` with the score 0, as far as they are among the best `limit`.
    async fn insert_zero_vectors(
        &self,
        collection: &Collection,
        points: &mut Vec<FoundPoint>,
        (clauses, limit): (&Clauses, usize),
        selection: &Selection,
    ) -> Result<()> {
        let better = points.partition_point(|point| point.score >= Some(0.0));
        let zeros = self.list_by_id(collection, clauses, (None, limit.saturating_sub(better)), selection).await?;
        points.splice(better..better, zeros.into_iter().map(|point| FoundPoint { score: Some(0.0), ..point }));
        points.truncate(limit);
        Ok(())
    }

    pub(crate) async fn query_groups(&self, name: &str, mut request: QueryRequest) -> Result<Vec<Group>> {
        let by = request.group_by.take().ok_or_else(|| wrong_input("a query for groups needs group_by"))?.path();
        let (size, lookup) = (request.group_size.unwrap_or(DEFAULT_GROUP_SIZE), request.with_lookup.take());
        if size == 0 {
            return Err(out_of_range("group_size is 0; it must be 1 or larger"));
        }
        let collection = self.collection(name).await?;
        let selection = collection.selection((request.with_payload.take(), request.with_vector.take()), false)?;
        let plan = self.plan(&collection, request, &Clauses::default(), MIN_GROUP_PREFETCH).await?;
        let Source::Tree { tree, is_distance } = plan.source else {
            return Err(unsupported("groups of points that have no scores"));
        };
        // Only strings and integers name groups.
        let others = json!({&by: {"$any": {"$type": ["boolean", "float"]}}});
        let clauses = plan.clauses.and(tree.from.is_empty().then(|| json!({"$not": others})));
        let (mut groups, mut size) = (plan.limit, size);
        if groups.saturating_mul(size) > MAX_K {
            let count = (self.api().count(&collection.name, clauses.parse()?).await? as usize).max(1);
            (groups, size) = (groups.min(count), size.min(count));
        }
        let tree = QueryTree { grouping: Some(Grouping { by, size }), ..root(*tree, groups, &clauses, &selection)? };
        let rankings = self.api().query(&collection.name, vec![tree], self.deadline, &self.charge).await?;
        let mut groups = Vec::<Group>::new();
        for mut hit in rankings.into_iter().flat_map(|ranking| ranking.hits) {
            let Some(id @ (Value::Text(_) | Value::Int(_) | Value::UInt(_))) = hit.group.take() else { continue };
            let point = self.scored(&collection, hit, is_distance, &selection)?;
            match groups.last_mut().filter(|group| group.id == id) {
                Some(group) => group.hits.push(point),
                None => groups.push(Group { id, hits: vec![point], lookup: None }),
            }
        }
        if let Some(lookup) = lookup {
            self.look_up(&mut groups, *lookup).await?;
        }
        Ok(groups)
    }

    /// Gives each group the point that has its id in another collection, if there is one.
    async fn look_up(&self, groups: &mut [Group], lookup: Lookup) -> Result<()> {
        let collection = self.collection(&lookup.collection).await?;
        let selection = collection.selection((lookup.with_payload, lookup.with_vector), true)?;
        let id_of = |group: &Group| match &group.id {
            Value::Int(int) => u64::try_from(*int).ok().map(PointId::Number),
            Value::UInt(int) => Some(PointId::Number(*int)),
            Value::Text(text) => text.parse().ok(),
            _ => None,
        };
        let ids: Vec<_> = groups.iter().map(id_of).collect();
        let records = self.records_by_id(&collection, ids.iter().flatten().copied().collect(), &selection).await?;
        for (group, id) in groups.iter_mut().zip(ids) {
            let record = id.and_then(|id| records.get(&id)).cloned();
            group.lookup = record.map(|record| collection.found(record, &selection)).transpose()?;
        }
        Ok(())
    }
}
