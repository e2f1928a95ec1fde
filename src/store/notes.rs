//! The attributes of a version's rows: those written since its snapshot, and else the snapshot's.

use std::sync::Arc;

use super::place::Place;
use super::version::Version;
use crate::attributes::{Attributes, Filter, Schema};
use crate::error::{Result, refuse};

/// The most memory for the attributes that one call returns.
const MOST_RETURNED: usize = 1 << 30;

/// A row was given these attributes.
#[derive(Clone)]
pub(super) struct Note {
    pub(super) place: Place,
    pub(super) id: u64,
    pub(super) attributes: Attributes,
}

#[derive(Clone, Default)]
pub(super) struct Notes {
    /// In the order of writing, so that a selection catches up by reading on.
    pub(super) all: imbl::Vector<Note>,
    latest: imbl::HashMap<Place, Attributes>,
    /// The snapshot's and all since, once a write has added to it.
    schema: Option<Arc<Schema>>,
}

impl Version {
    /// Every attribute that was stored, and is not known to be gone.
    pub(crate) fn schema(&self) -> &Schema {
        self.notes.schema.as_deref().unwrap_or(&self.snapshot.manifest.schema)
    }

    /// Gives the row with this id, if there is one, new attributes. A shard learns their kinds either way.
    pub(super) fn note(&mut self, id: u64, attributes: &Attributes) {
        if !attributes.are_within(self.schema()) {
            let schema = self.notes.schema.get_or_insert_with(|| Arc::new(self.snapshot.manifest.schema.clone()));
            attributes.extend_schema(Arc::make_mut(schema));
        }
        if let Some(place) = self.find(id) {
            self.notes.all.push_back(Note { place, id, attributes: attributes.clone() });
            self.notes.latest.insert(place, attributes.clone());
            self.backlog.noted += 1;
        }
    }

    pub(crate) fn attributes(&self, place: Place) -> Result<Attributes> {
        match (self.notes.latest.get(&place), self.snapshot.columns.get(place.segment as usize)) {
            (Some(attributes), _) => Ok(attributes.clone()),
            (None, Some(Some(columns))) => columns.row(place.row),
            _ => Ok(Attributes::default()),
        }
    }

    /// Those of several rows, for a caller.
    pub(crate) fn gather_attributes(&self, places: impl Iterator<Item = Place>) -> Result<Vec<Attributes>> {
        let mut bytes = 0;
        let each = places.map(|place| {
            let attributes = self.attributes(place)?;
            bytes += attributes.footprint();
            if bytes > MOST_RETURNED {
                refuse!("the attributes are past the limit of 1 GiB in one call; ask in parts");
            }
            Ok(attributes)
        });
        each.collect()
    }

    /// The live rows whose attributes were written since the snapshot.
    pub(crate) fn noted(&self) -> impl Iterator<Item = (Place, &Attributes)> {
        self.notes.latest.iter().map(|(&place, attributes)| (place, attributes)).filter(|row| self.is_live(row.0))
    }

    /// Whether there is a row with this id that `filter` selects. One that cannot be read is not.
    pub(super) fn is_selected(&self, id: u64, filter: &Filter) -> bool {
        self.find(id).is_some_and(|place| self.attributes(place).is_ok_and(|found| filter.matches(id, &found)))
    }
}
