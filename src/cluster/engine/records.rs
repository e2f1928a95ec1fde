//! A coordinator's reads of whole records: searches with their hits' ids and attributes, query trees, and records by id.
//!
//! In an index of string ids, searches and lookups on shards work with internal ids, and translating them takes one more
//! round trip at the same version.

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt};

use super::index::{ClusterEngine, lookup_request};
use super::lookup::attributes_in;
use super::slices::PinnedSlices;
use crate::cluster::metadata::records::State;
use crate::engine::{Fields, Locate, Parts, Records, evaluate};
use crate::error::{Code, Error, Result, fail};
use crate::record::{IdType, Ids, RecordSchema};
use crate::request::{Neighbors, Query, QueryTree, Ranking};
use crate::rpc::shard;
use crate::store::RowRef;
use crate::vectors::{MAX_ID, Vectors};

/// The trees of one call that are evaluated at once.
const CONCURRENT_TREES: usize = 8;

impl ClusterEngine {
    /// The schema of the current generation. With `stale`, of the last one that this node has seen.
    pub(super) async fn record_schema(&self, stale: bool) -> Result<RecordSchema> {
        let read = |state: Arc<State>| async move {
            Ok(self.routing_table(&state.current.generation).await?.version.record_schema().clone())
        };
        self.read_with_retry(stale, read).await
    }

    pub(super) async fn search_at(self: &Arc<Self>, state: Arc<State>, query: &Query<'_>) -> Result<Neighbors> {
        let (mut pinned, options) = (PinnedSlices::new(self, state.clone()).await?, &query.options);
        (pinned.allow_partial, pinned.allow_stale) = (options.allow_partial, options.allow_stale);
        let slices = pinned.slices();
        let mut found = slices.search(query, None).await?;
        if slices.schema().id_type == IdType::Str {
            let rows = found.ids.iter().map(|&id| RowRef { id, address: None }).collect();
            for record in slices.fetch(rows, Parts::new(options.with_attributes, false)).await? {
                let Some(record) = record else { fail!(Code::Unavailable, "a hit has moved, or its replica has gone") };
                found.string_ids.push(record.id.to_string());
                found.attributes.extend(options.with_attributes.then_some(record.attributes));
            }
        } else if options.with_attributes {
            found.attributes = self.attributes_of(&state, &found.ids, options.allow_stale).await?;
        }
        Ok(found)
    }

    pub(super) async fn evaluate_trees(self: &Arc<Self>, trees: Vec<QueryTree>) -> Result<Vec<Ranking>> {
        let one = |tree: QueryTree| async move {
            let (tree, output) = (&tree, tree.output);
            let read = |state| async move {
                let mut pinned = PinnedSlices::new(self, state).await?;
                (pinned.allow_partial, pinned.allow_stale) = (output.allow_partial, output.allow_stale);
                evaluate(&pinned.slices(), tree).await
            };
            self.read_with_retry(output.allow_stale, read).await
        };
        futures_util::stream::iter(trees).map(one).buffered(CONCURRENT_TREES).try_collect().await
    }

    /// Sends `request` for `ids` to every slice at the latest version, with retries. Returns that state and all answers.
    pub(super) async fn lookup_ids(
        self: &Arc<Self>,
        ids: &Ids<'_>,
        request: shard::LookupRequest,
    ) -> Result<(Arc<State>, Vec<shard::LookupResponse>)> {
        let request = &request;
        let read = |state: Arc<State>| async move {
            let pinned = PinnedSlices::new(self, state.clone()).await?;
            ids.check_type(pinned.slices().schema().id_type)?;
            let ids = match ids {
                Ids::Int(ids) => ids.to_vec(),
                Ids::Str(ids) => {
                    // Internal ids count up from 0, so no record has the largest.
                    let mut internal = vec![MAX_ID; ids.len()];
                    for (at, id) in pinned.slices().read(Locate(ids.to_vec())).await?.into_iter().flatten() {
                        internal.get_mut(at).into_iter().for_each(|slot| *slot = id);
                    }
                    internal
                }
            };
            let answers = self.lookup_at(&state, shard::LookupRequest { ids, ..request.clone() }, false).await;
            Ok((state, answers.into_iter().collect::<Result<_>>()?))
        };
        self.read_with_retry(false, read).await
    }

    /// The `fields` of `ids`, in the order given, and the state that they were read at. Fails if an id is absent.
    pub(super) async fn records(self: &Arc<Self>, ids: &Ids<'_>, fields: Fields) -> Result<(Arc<State>, Records)> {
        let (with_vectors, with_attributes) = (fields.vectors, fields.attributes);
        let request = shard::LookupRequest { with_vectors, with_attributes, ..lookup_request(&[]) };
        let ((state, answers), mut rows) = (self.lookup_ids(ids, request).await?, vec![None; ids.len()]);
        for answer in &answers {
            let mut vectors = answer.vectors.chunks_exact(self.space.row_bytes());
            for &at in &answer.found {
                let vector = if with_vectors { vectors.next() } else { Some(&[][..]) };
                rows.get_mut(at as usize).into_iter().for_each(|slot| *slot = vector);
            }
        }
        let absent = |at: usize| -> Error { ids.get(at).absent() };
        let rows = rows.into_iter().enumerate().map(|(at, row)| row.ok_or_else(|| absent(at)));
        let vectors =
            Vectors::from_bytes(rows.collect::<Result<Vec<_>>>()?.concat(), self.space.dtype, self.space.dim)?;
        let attributes = if with_attributes { attributes_in(&answers, ids)? } else { Vec::new() };
        Ok((state, Records { vectors, attributes }))
    }
}
