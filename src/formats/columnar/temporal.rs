//! Converts Arrow dates, times and durations to attribute values.
//!
//! Each type has one form, whatever its unit and time zone. Durations become seconds. The others become text of a fixed
//! width, so that they sort chronologically. `python/insitu/_values.py` writes the same forms.

use arrow_schema::{DataType, TimeUnit};
use chrono::{DateTime, Datelike};

use crate::attributes::Value;

const NANOSECONDS: i128 = 1_000_000_000;

/// Converts a value of the temporal type `kind`, stored as `count` of its units. The error describes a value that is
/// out of range.
pub(super) fn value(kind: &DataType, count: i64) -> Result<Value, String> {
    let (unit_nanoseconds, format) = match kind {
        DataType::Duration(unit) => return Ok(Value::Float(count as f64 / (NANOSECONDS / nanoseconds(unit)) as f64)),
        // Arrow counts from the epoch in UTC whatever the zone. A timestamp without one is taken as UTC.
        DataType::Timestamp(unit, _) => (nanoseconds(unit), "%Y-%m-%dT%H:%M:%S%.9fZ"),
        DataType::Time32(unit) | DataType::Time64(unit) => (nanoseconds(unit), "%H:%M:%S%.9f"),
        DataType::Date32 => (86_400 * NANOSECONDS, "%Y-%m-%d"),
        _ => (nanoseconds(&TimeUnit::Millisecond), "%Y-%m-%d"),
    };
    let total = i128::from(count) * unit_nanoseconds;
    let seconds = i64::try_from(total.div_euclid(NANOSECONDS)).ok();
    let time = seconds.and_then(|seconds| DateTime::from_timestamp(seconds, total.rem_euclid(NANOSECONDS) as u32));
    match time.filter(|time| (0..=9999).contains(&time.year())) {
        Some(time) => Ok(Value::Text(time.format(format).to_string())),
        None => Err("a date outside the years 0 to 9999".to_owned()),
    }
}

fn nanoseconds(unit: &TimeUnit) -> i128 {
    match unit {
        TimeUnit::Second => NANOSECONDS,
        TimeUnit::Millisecond => 1_000_000,
        TimeUnit::Microsecond => 1_000,
        TimeUnit::Nanosecond => 1,
    }
}
