//! Finds where a version keeps the values at a path, for counting rows by them and for sorting rows by them.

use super::Version;
use crate::attributes::{Attributes, Path};
use crate::error::Result;
use crate::store::segment::{AttributeIndex, Coverage, Field, RowAddress};

/// Decoding a row's attributes takes about as long as reading this many postings and testing whether their rows are
/// live. Heuristic.
pub(super) const DECODE_POSTINGS: usize = 32;

/// Where one attribute index has the values at a path.
pub(super) enum Source<'a> {
    Nothing,
    /// Unless it `is_exact`, the field has other values too.
    Field {
        field: &'a Field,
        is_exact: bool,
    },
    /// Only in the rows' attributes.
    Rows,
}

impl<'a> Source<'a> {
    pub(super) fn of(index: &'a AttributeIndex, path: &Path) -> Self {
        path.fields().fold(Self::Nothing, |source, name| match (source, index.coverage(name)) {
            (source, Coverage::Absent) => source,
            (Self::Nothing, Coverage::Indexed(field)) => {
                Self::Field { field, is_exact: !field.traits.intersects(path.inexact_if()) }
            }
            _ => Self::Rows,
        })
    }
}

impl Version {
    /// The segments that have attributes, by number.
    pub(super) fn attribute_indexes(&self) -> impl Iterator<Item = (u32, &AttributeIndex)> {
        self.snapshot
            .attribute_indexes
            .iter()
            .zip(0..)
            .filter_map(|(index, segment)| Some((segment, index.as_deref()?)))
    }

    /// The rows of a filtered version, if they are few.
    pub(super) fn listed_matches(&self) -> Option<&[RowAddress]> {
        self.match_set.as_ref()?.listed()
    }

    /// Whether a row of a segment is live, and still has the attributes in that segment's attribute index.
    #[inline]
    pub(super) fn is_stored(&self, address: RowAddress) -> bool {
        self.ids.is_live(address) && !self.attributes.is_replaced(address)
    }

    /// Decodes the attributes of each [stored](Self::is_stored) row of a segment.
    pub(super) fn for_each_stored_row(
        &self,
        segment: u32,
        index: &AttributeIndex,
        mut visit: impl FnMut(RowAddress, &Attributes),
    ) -> Result<()> {
        let rows = (0..self.snapshot.segments[segment as usize].rows()).map(|row| RowAddress { segment, row });
        let mut stored = rows.filter(|&address| self.is_stored(address));
        stored.try_for_each(|address| index.row(address.row).map(|attributes| visit(address, &attributes)))
    }
}
