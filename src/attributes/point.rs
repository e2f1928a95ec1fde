//! Geographic points, and their cells on a Z-order curve, by which the attribute index finds the points in an area.

use std::ops::Range;

use serde::Deserialize;

use super::map::Attributes;
use super::value::Value;

/// The grid has 2^24 cells along each axis, so a cell is about 2 metres wide.
const AXIS_BITS: u32 = 24;
/// An area is covered by at most this many squares of cells. More would fit it closer, and take more lookups.
const MAX_SQUARES: u64 = 32;

/// A latitude and a longitude in degrees.
#[derive(Clone, Copy, Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with lat and lon")]
pub(super) struct Point {
    pub(super) lat: f64,
    pub(super) lon: f64,
}

impl Point {
    /// The point that an object is, if it has numbers under `lat` and `lon`.
    pub(super) fn of(object: &Attributes) -> Option<Self> {
        let degrees = |key| match object.get(key)? {
            Value::Float(degrees) => Some(*degrees),
            Value::Int(degrees) => Some(*degrees as f64),
            _ => None,
        };
        Some(Self { lat: degrees("lat")?, lon: degrees("lon")? })
    }

    pub(super) fn is_in_range(self) -> bool {
        self.lat.abs() <= 90.0 && self.lon.abs() <= 180.0
    }

    /// The row and column of the nearest cell.
    fn grid(self) -> [u64; 2] {
        let step = |share: f64| ((share * f64::from(1 << AXIS_BITS)) as u64).min((1 << AXIS_BITS) - 1);
        [step((self.lat + 90.0) / 180.0), step((self.lon + 180.0) / 360.0)]
    }

    /// The position of the point's cell on the curve, which is below 2^48.
    pub(super) fn cell(self) -> u64 {
        let [row, column] = self.grid();
        interleave(row, column)
    }

    /// Ranges of cells that include every point from `south_west` to `north_east`.
    pub(super) fn cells_between(south_west: Self, north_east: Self) -> impl Iterator<Item = Range<u64>> {
        let (low, high) = (south_west.grid(), north_east.grid());
        // An aligned square with a side of 2^shift cells is one range of the curve.
        let side = move |axis: usize, shift: u32| low[axis] >> shift..(high[axis] >> shift) + 1;
        let squares = |shift| [0, 1].map(|axis| side(axis, shift).count() as u64).iter().product::<u64>();
        let shift = (0..AXIS_BITS).find(|&shift| squares(shift) <= MAX_SQUARES).unwrap_or(AXIS_BITS);
        let corners = side(0, shift).flat_map(move |row| side(1, shift).map(move |column| interleave(row, column)));
        corners.map(move |corner| corner << (2 * shift)..(corner + 1) << (2 * shift))
    }
}

fn interleave(row: u64, column: u64) -> u64 {
    (0..AXIS_BITS).fold(0, |code, bit| code | (row >> bit & 1) << (2 * bit + 1) | (column >> bit & 1) << (2 * bit))
}
