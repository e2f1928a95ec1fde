//! The index (row labels) of a pandas data frame. pandas stores a `RangeIndex` in the file's metadata, and not as a
//! column.

use std::collections::BTreeMap;
use std::path::Path;

use arrow_schema::FieldRef;

use super::virtual_column::VirtualColumn;
use crate::error::{printable, quoted};
use crate::formats::common::warn;

/// pandas' own name for the column of an unnamed index.
const UNNAMED: &str = "__index_level_0__";

pub(super) struct RangeIndex {
    name: String,
    start: i64,
    stop: i64,
    step: i64,
}

impl RangeIndex {
    /// Reads the `RangeIndex` from a file's metadata. Returns `None` for the default one: unnamed, and counting 0, 1,
    /// 2, ...
    pub fn of(metadata: &BTreeMap<String, String>) -> Option<Self> {
        let pandas: serde_json::Value = serde_json::from_str(metadata.get("pandas")?).ok()?;
        let index = pandas["index_columns"].get(0).filter(|index| index["kind"] == "range")?;
        let (start, stop, step) = (index["start"].as_i64()?, index["stop"].as_i64()?, index["step"].as_i64()?);
        let name = index["name"].as_str().or(((start, step) != (0, 1)).then_some(UNNAMED))?;
        (step != 0).then(|| Self { name: name.to_owned(), start, stop, step })
    }

    /// Converts the index to a named column, if its length equals the file's `rows`. A frame that was split into
    /// several files records its whole range in each of them, and pandas ignores the index then too.
    pub fn into_column(self, rows: u64) -> Option<(String, VirtualColumn)> {
        let Self { name, start, stop, step } = self;
        let span = (i128::from(stop) - i128::from(start)) * i128::from(step.signum());
        let len = (span.max(0) as u128).div_ceil(step.unsigned_abs().into());
        (len == u128::from(rows)).then_some((name, VirtualColumn::Range { start, step }))
    }
}

/// Warns about a pandas index that is not used: an unnamed one, which is usually left over from filtering or sorting,
/// or a named `RangeIndex` whose length does not match the file.
pub(super) fn warn_about_unused_index(path: &Path, fields: &[FieldRef], metadata: &BTreeMap<String, String>) {
    let path = printable(path);
    let has = |name: &str| fields.iter().any(|field| field.name() == name);
    if has(UNNAMED) {
        warn(format!("{path}: the unnamed pandas index is not the ids unless you pass --id-column {UNNAMED}"));
    } else if let Some(index) = RangeIndex::of(metadata).filter(|index| index.name != UNNAMED && !has(&index.name)) {
        let name = quoted(&index.name);
        warn(format!("{path}: the pandas index {name} is lost, as it describes other rows; write it with index=True"));
    }
}
