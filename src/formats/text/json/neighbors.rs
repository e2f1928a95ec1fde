//! Reads a table of neighbors from JSON, one query per row.

use super::parse::{Object, field, float, id, list, parse};
use super::rows::JsonRows;
use crate::error::{At, Result};
use crate::formats::common::{Hits, InputFile, NeighborTable, try_with_capacity};
use crate::formats::text::input::Input;

/// Parses `[7, 8]` or `{"ids": [7, 8], "distances": [0.5, 1]}`. An error completes the sentence "row N ...".
fn hits_in(text: &str) -> Result<Hits, String> {
    let (mut ids, mut distances) = (text, None);
    if !text.starts_with('[') {
        let object: Object = parse(text, "an object with \"ids\"")?;
        (ids, distances) = (field(&object, "ids")?, field(&object, "distances").ok());
    }
    let padded_id = |text| if text == "-1" { Ok(-1) } else { id(text).map(|id| id as i64) };
    let padded_distance = |text| if text == "null" { Ok(f32::INFINITY) } else { float(text) };
    let ids: Vec<i64> = list(ids)?.into_iter().map(padded_id).collect::<Result<_, _>>()?;
    let distances: Option<Vec<f32>> =
        distances.map(|text| list(text)?.into_iter().map(padded_distance).collect()).transpose()?;
    match &distances {
        Some(distances) if distances.len() != ids.len() => {
            Err(format!("has {} ids but {} distances", ids.len(), distances.len()))
        }
        Some(distances) if distances.iter().zip(&ids).any(|(distance, &id)| id >= 0 && !distance.is_finite()) => {
            Err("has a neighbor whose distance is not a finite number".to_owned())
        }
        _ => Ok(Hits { ids, distances }),
    }
}

/// Reads the hits of all queries, and pads each row to the length of the longest.
pub(crate) fn read_neighbors(file: InputFile) -> Result<NeighborTable> {
    let path = &file.path.clone();
    let mut values = JsonRows::open(Input::open(file)?, true)?;
    let mut rows: Vec<Hits> = Vec::new();
    while let Some(value) = values.next()? {
        let hits = hits_in(&value.text).map_err(|reason| value.error(path, &reason))?;
        if rows.first().is_some_and(|first| first.distances.is_some() != hits.distances.is_some()) {
            return Err(value.error(path, "differs from the first row: all must have distances, or none"));
        }
        rows.push(hits);
    }
    // `k` is at least 1, so that the row count survives even if no query has a hit.
    let k = rows.iter().map(|hits| hits.ids.len()).max().unwrap_or(0).max(1);
    let mut ids = try_with_capacity(rows.len() * k).at(path)?;
    let with_distances = rows.first().is_some_and(|first| first.distances.is_some());
    let mut distances = with_distances.then(|| try_with_capacity(rows.len() * k)).transpose().at(path)?;
    for hits in rows {
        ids.extend(hits.ids.into_iter().chain(std::iter::repeat(-1)).take(k));
        if let Some(distances) = &mut distances {
            distances.extend(hits.distances.into_iter().flatten().chain(std::iter::repeat(f32::INFINITY)).take(k));
        }
    }
    Ok(NeighborTable { k, ids, distances })
}
