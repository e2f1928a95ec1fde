//! The requests that change points.
//!
//! The engine replaces whole records or whole payloads. A change that depends on what is stored therefore reads, edits
//! and writes under its collection's lock, which plain upserts and deletes share.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::Ordering::Relaxed;

use super::context::Context;
use crate::attributes::Attributes;
use crate::error::{Error, Result};
use crate::record::{Id, Ids};
use crate::request::{Operation, Scan};
use crate::runtime::{contain_async, offload};
use crate::server::qdrant::errors::{no_such_point, out_of_range, wrong_input};
use crate::server::qdrant::mapping::{Collection, edited};
use crate::server::qdrant::model::{Filter, PayloadEdit, Point, PointId, Selector, UNNAMED, Update, UpdateMode};

/// Refuses an update that is wrong whatever the collection's points are.
fn check(collection: &Collection, update: &Update) -> Result<()> {
    let check_filter = |filter: Option<&Filter>| collection.clauses(filter)?.parse().map(drop);
    let selector = match update {
        Update::SetVectors { points, .. } if points.is_empty() => {
            return Err(out_of_range("there are no points to update"));
        }
        Update::SetVectors { points, .. } if points.iter().any(|point| point.vector.0.is_empty()) => {
            return Err(out_of_range("a point has no vectors to update"));
        }
        Update::Upsert { points, .. } if points.is_empty() => return Err(wrong_input("Empty update request")),
        Update::Upsert { points, condition, .. } | Update::SetVectors { points, condition } => {
            return collection.check_points(points).and_then(|()| check_filter(condition.as_ref()));
        }
        Update::DeleteVectors(_, names) if names.is_empty() => {
            return Err(out_of_range("there are no names of vectors to delete"));
        }
        Update::DeleteVectors(selector, names) => {
            names.iter().try_for_each(|name| collection.vector(name).map(drop))?;
            selector
        }
        Update::EditPayload(selector, PayloadEdit::Set(payload, _) | PayloadEdit::Overwrite(payload)) => {
            payload.check().map_err(|fault| wrong_input(format_args!("the request {fault}")))?;
            selector
        }
        Update::Delete(selector) | Update::EditPayload(selector, _) => selector,
    };
    match selector {
        Selector::Ids(ids) if ids.is_empty() => Err(wrong_input("Empty update request")),
        Selector::Ids(_) => Ok(()),
        Selector::Filter(filter) => check_filter(Some(filter)),
    }
}

fn depends_on_stored(update: &Update) -> bool {
    !matches!(update, Update::Upsert { condition: None, mode: UpdateMode::Upsert, .. } | Update::Delete(_))
}

/// The memory of the placeholders for the points that `update` upserts without a main vector. The size of the request
/// does not bound it.
fn placeholder_bytes(collection: &Collection, update: &Update) -> usize {
    let Update::Upsert { points, .. } = update else { return 0 };
    let lacking = points.iter().filter(|point| !point.vector.0.contains_key(UNNAMED)).count();
    lacking * collection.space.dim * size_of::<f32>()
}

/// A scan of the ids and payloads of all the selected points.
fn scan_of(collection: &Collection, selector: &Selector) -> Result<Scan> {
    let all = Scan::default().limit(usize::MAX);
    Ok(match selector {
        Selector::Ids(ids) => all.ids(collection.record_ids(ids.iter().copied())),
        Selector::Filter(filter) => Scan { filter: collection.clauses(Some(filter))?.parse()?, ..all },
    })
}

/// The ids that a selector names and that have not been found yet.
struct Missing(HashSet<PointId>);

impl Missing {
    fn new(selector: &Selector) -> Self {
        Self(if let Selector::Ids(ids) = selector { ids.iter().copied().collect() } else { HashSet::new() })
    }

    /// The points that exist have been changed by now, as in Qdrant.
    fn refuse(self) -> Result<()> {
        self.0.into_iter().min().map_or(Ok(()), |id| Err(no_such_point(id)))
    }
}

impl Context {
    pub(super) fn next_operation(&self) -> u64 {
        self.service.operations.fetch_add(1, Relaxed)
    }

    /// Checks all `updates`, and then applies them in order. Returns a number for each, once they are durable.
    pub(crate) async fn update(&self, name: &str, updates: Vec<Update>) -> Result<Vec<u64>> {
        let collection = self.collection(name).await?;
        updates.iter().try_for_each(|update| check(&collection, update))?;
        self.reserve_request(updates.iter().map(|update| placeholder_bytes(&collection, update)).max().unwrap_or(0))?;
        let (lock, mut numbers) = (self.service.lock(&collection.name), Vec::new());
        for update in updates {
            let guard = match depends_on_stored(&update) {
                true => (Some(lock.clone().write_owned().await), None),
                false => (None, Some(lock.clone().read_owned().await)),
            };
            let context = Self::new(self.service.clone(), self.charge.clone(), self.deadline);
            let name = collection.name.clone();
            // A write may still commit after its request is dropped, so a task of its own holds the lock until it ends.
            let task = tokio::spawn(contain_async(async move {
                let _guard = guard;
                // An earlier update may have added a marker to the schema.
                context.apply(&context.open(&name).await?, update).await
            }));
            task.await.unwrap_or(Err(Error::Interrupted))?;
            numbers.push(self.next_operation());
        }
        Ok(numbers)
    }

    async fn apply(&self, collection: &Collection, update: Update) -> Result<()> {
        match update {
            Update::Upsert { points, condition: None, mode: UpdateMode::Upsert } => {
                self.store(collection, points).await
            }
            Update::Upsert { mut points, condition, mode } => {
                let existing = self.matching(collection, &points, None).await?;
                let replaceable = match mode {
                    UpdateMode::InsertOnly => HashSet::new(),
                    _ => self.matching(collection, &points, condition.as_ref()).await?,
                };
                let is_new = |id| mode != UpdateMode::UpdateOnly && !existing.contains(&id);
                points.retain(|point| is_new(point.id) || replaceable.contains(&point.id));
                self.store(collection, points).await
            }
            Update::Delete(Selector::Ids(ids)) => {
                self.write(&collection.name, Operation::Delete(collection.record_ids(ids))).await
            }
            Update::Delete(Selector::Filter(filter)) => {
                let predicate = collection.clauses(Some(&filter))?.parse()?.map_or_else(|| "{}".parse(), Ok)?;
                self.write(&collection.name, Operation::DeleteMatching(predicate)).await
            }
            Update::EditPayload(selector, edit) => self.edit_payloads(collection, &selector, &edit).await,
            Update::SetVectors { points, condition } => {
                let allowed = self.matching(collection, &points, condition.as_ref()).await?;
                let selector = Selector::Ids(points.iter().map(|point| point.id).collect());
                let mut changes = HashMap::<_, Vec<_>>::new();
                for point in points.into_iter().filter(|point| allowed.contains(&point.id)) {
                    changes.entry(point.id).or_default().extend(point.vector.0);
                }
                let edit =
                    |point: &mut Point| changes.remove(&point.id).map(|new| point.vector.0.extend(new)).is_some();
                self.edit_vectors(collection, &selector, edit).await
            }
            Update::DeleteVectors(selector, names) => {
                let edit = |point: &mut Point| names.iter().filter_map(|name| point.vector.0.remove(name)).count() > 0;
                self.edit_vectors(collection, &selector, edit).await
            }
        }
    }

    async fn store(&self, collection: &Collection, points: Vec<Point>) -> Result<()> {
        if points.is_empty() {
            return Ok(());
        }
        let (bytes, owned) = (points.len() * collection.space.row_bytes(), collection.clone());
        for operation in offload(bytes, move || owned.writes(points)).await? {
            self.write(&collection.name, operation).await?;
        }
        Ok(())
    }

    /// The ids of those `points` that are stored and match `filter`.
    async fn matching(
        &self,
        collection: &Collection,
        points: &[Point],
        filter: Option<&Filter>,
    ) -> Result<HashSet<PointId>> {
        let filter = collection.clauses(filter)?.parse()?;
        let ids = Some(collection.record_ids(points.iter().map(|point| point.id)));
        let scan = Scan { ids, filter, limit: usize::MAX, with_attributes: false, ..Scan::default() };
        self.records(collection, scan).await?.iter().map(|record| collection.point_id(&record.id)).collect()
    }

    async fn edit_payloads(&self, collection: &Collection, selector: &Selector, edit: &PayloadEdit) -> Result<()> {
        let (mut pages, mut missing) = (self.pages(collection, scan_of(collection, selector)?), Missing::new(selector));
        while let Some(records) = pages.next().await? {
            let (mut changed, mut bytes) = (Vec::new(), 0);
            for record in records {
                missing.0.remove(&collection.point_id(&record.id)?);
                let payload = edited(&record.attributes, edit)?;
                if payload != record.attributes {
                    bytes += payload.memory_bytes();
                    changed.push((record.id, payload));
                }
                if bytes > self.api().max_body {
                    self.set_payloads(collection, std::mem::take(&mut changed)).await?;
                    bytes = 0;
                }
            }
            self.set_payloads(collection, changed).await?;
        }
        missing.refuse()
    }

    async fn set_payloads(&self, collection: &Collection, changed: Vec<(Id, Attributes)>) -> Result<()> {
        if changed.is_empty() {
            return Ok(());
        }
        let (ids, payloads): (Vec<_>, Vec<_>) = changed.into_iter().unzip();
        let ids = Ids::collect(collection.schema.id_type, ids.into_iter());
        self.write(&collection.name, Operation::SetAttributes { ids, attributes: payloads.into() }).await
    }

    /// Stores each selected point again, if `edit` returns true for it.
    async fn edit_vectors(
        &self,
        collection: &Collection,
        selector: &Selector,
        mut edit: impl FnMut(&mut Point) -> bool,
    ) -> Result<()> {
        let scan = scan_of(collection, selector)?.with_vectors(true);
        let (mut pages, mut missing) = (self.pages(collection, scan), Missing::new(selector));
        while let Some(records) = pages.next().await? {
            let mut points = records.into_iter().map(|record| collection.point(record)).collect::<Result<Vec<_>>>()?;
            points.retain_mut(|point| {
                missing.0.remove(&point.id);
                edit(point)
            });
            // An earlier page may have added a marker to the schema.
            self.store(&self.open(&collection.name).await?, points).await?;
        }
        missing.refuse()
    }
}
