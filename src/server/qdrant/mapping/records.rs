//! Converts points to records, and records to points.

use std::collections::BTreeMap;

use rand::{Rng, SeedableRng};
use rand_xoshiro::SplitMix64;

use super::collection::{ABSENT_MARKER, Collection, field_name, zero_marker};
use super::payload::{excluding, including};
use crate::attributes::Attributes;
use crate::error::Result;
use crate::record::{Alteration, FieldColumn, FieldSpec, FieldValue, Record, SparseVector};
use crate::request::Operation;
use crate::server::qdrant::errors::wrong_input;
use crate::server::qdrant::model::{FoundPoint, NamedVectors, Point, PointId, UNNAMED, WithPayload, WithVector};
use crate::vectors::{Dtype, Metric, Vectors};

/// The parts of points that an answer includes.
pub(crate) struct Selection {
    payload: WithPayload,
    vector: WithVector,
}

impl Selection {
    /// Only the ids.
    pub(crate) const NOTHING: Self = Self { payload: WithPayload::Whole(false), vector: WithVector::All(false) };

    pub(crate) fn has_payload(&self) -> bool {
        self.payload != WithPayload::Whole(false)
    }

    pub(crate) fn has_vectors(&self) -> bool {
        self.vector != WithVector::All(false)
    }

    pub(crate) fn payload(&self, whole: Attributes) -> Option<Attributes> {
        match &self.payload {
            WithPayload::Whole(enabled) => enabled.then_some(whole),
            WithPayload::Include(keys) => Some(including(&whole, keys)),
            WithPayload::Exclude(keys) => Some(excluding(&whole, keys)),
        }
    }
}

/// Values from 1 to 127, which every element type and metric can hold. They depend on the id, so that such records are
/// spread over the lists and the shards.
fn placeholder(id: PointId, dim: usize) -> impl Iterator<Item = f32> {
    let mut random = SplitMix64::seed_from_u64(crc32c::crc32c(id.to_string().as_bytes()).into());
    (0..dim).map(move |_| (1 + random.next_u32() % 127) as f32)
}

impl Collection {
    /// Checks a request's selectors. Without one, the payload is included if `payload_by_default`, and no vector is.
    pub(crate) fn selection(
        &self,
        (payload, vector): (Option<WithPayload>, Option<WithVector>),
        payload_by_default: bool,
    ) -> Result<Selection> {
        if let Some(WithVector::Named(names)) = &vector {
            names.iter().try_for_each(|name| self.vector(name).map(drop))?;
        }
        let payload = payload.unwrap_or(WithPayload::Whole(payload_by_default));
        Ok(Selection { payload, vector: vector.unwrap_or(WithVector::All(false)) })
    }

    pub(crate) fn check_points(&self, points: &[Point]) -> Result<()> {
        points.iter().try_for_each(|Point { id, vector, payload }| {
            self.check_id(*id)?;
            vector.0.iter().try_for_each(|(name, value)| self.check_vector(name, value).map(drop))?;
            payload.check().map_err(|fault| wrong_input(format_args!("the point {id} {fault}")))
        })
    }

    /// The writes that store `points`: one for each marker that the index lacks, and then the upsert.
    pub(crate) fn writes(&self, points: Vec<Point>) -> Result<Vec<Operation<'static>>> {
        self.check_points(&points)?;
        let ids = self.record_ids(points.iter().map(|point| point.id));
        let (mut main, mut payloads) = (Vec::<u8>::new(), Vec::with_capacity(points.len()));
        let mut columns = BTreeMap::<String, (Vec<usize>, Vec<FieldValue>)>::new();
        let marker = || FieldValue::Sparse(SparseVector { indices: vec![0], values: vec![1.0] });
        for (row, Point { id, vector, payload }) in points.into_iter().enumerate() {
            let mut store = |field: String, value| {
                let (rows, values) = columns.entry(field).or_default();
                rows.push(row);
                values.push(value);
            };
            if self.has_main_vector() && !vector.0.contains_key(UNNAMED) {
                store(ABSENT_MARKER.to_owned(), marker());
            }
            let main_end = main.len() + size_of::<f32>() * self.space.dim;
            for (name, mut value) in vector.0 {
                let is_zero = self.vector(&name)?.space().is_some_and(|space| match &mut value {
                    FieldValue::Dense(values) => {
                        if space.dtype == Dtype::U8 {
                            // Qdrant truncates and saturates, where the engine would refuse.
                            values.iter_mut().for_each(|value| *value = value.clamp(0.0, 255.0).trunc());
                        }
                        space.metric == Metric::Cosine && values.iter().all(|&value| value == 0.0)
                    }
                    FieldValue::Sparse(_) => false,
                });
                match (self.field(&name), value) {
                    _ if is_zero => store(zero_marker(&name), marker()),
                    (None, FieldValue::Dense(values)) => main.extend_from_slice(bytemuck::cast_slice(&values)),
                    (_, value) => store(field_name(&name).to_owned(), value),
                }
            }
            if main.len() < main_end {
                main.extend(placeholder(id, self.space.dim).flat_map(f32::to_ne_bytes));
            }
            payloads.push(payload);
        }
        let add = |name: &String| Alteration::AddField { name: name.clone(), spec: FieldSpec::Sparse { idf: false } };
        let new_markers = columns.keys().filter(|field| !self.schema.fields.contains_key(*field));
        let mut writes: Vec<_> = new_markers.map(add).map(Operation::Alter).collect();
        let fields = columns.into_iter().map(|(field, (rows, values))| {
            Ok((field, FieldColumn::from_rows(values.into_iter().map(Some))?.for_rows(rows)))
        });
        let (vectors, fields) =
            (Vectors::from_bytes(main, Dtype::F32, self.space.dim)?, fields.collect::<Result<_>>()?);
        writes.push(Operation::Upsert { ids, vectors, attributes: payloads.into(), fields });
        Ok(writes)
    }

    /// The point of a record that was read with its vectors. They are as they were written, and not normalized.
    pub(crate) fn point(&self, record: Record) -> Result<Point> {
        let (mut main, mut fields) = (record.vector, record.fields);
        let vectors = self.vectors().filter_map(|(name, spec)| {
            let value = match (spec, self.field(name)) {
                (FieldSpec::Dense { dim, .. }, _) if fields.contains_key(&zero_marker(name)) => {
                    FieldValue::Dense(vec![0.0; dim])
                }
                (_, None) => FieldValue::Dense(main.take().filter(|_| !fields.contains_key(ABSENT_MARKER))?),
                (_, Some(field)) => fields.remove(field)?,
            };
            Some((name.to_owned(), value))
        });
        Ok(Point {
            id: self.point_id(&record.id)?,
            vector: NamedVectors(vectors.collect()),
            payload: record.attributes,
        })
    }

    /// The selected parts of a record. Vectors of floats have unit length under cosine, as Qdrant stores them.
    pub(crate) fn found(&self, record: Record, selection: &Selection) -> Result<FoundPoint> {
        let (id, payload, vector) = if selection.has_vectors() {
            let Point { id, payload, mut vector } = self.point(record)?;
            if let WithVector::Named(names) = &selection.vector {
                vector.0.retain(|name, _| names.contains(name));
            }
            for (name, value) in &mut vector.0 {
                if let (FieldSpec::Dense { metric: Metric::Cosine, dtype, .. }, FieldValue::Dense(values)) =
                    (self.vector(name)?, value)
                    && dtype != Dtype::U8
                {
                    normalize(values);
                }
            }
            (id, payload, Some(vector))
        } else {
            (self.point_id(&record.id)?, record.attributes, None)
        };
        Ok(FoundPoint { id, score: None, payload: selection.payload(payload), vector, order_value: None })
    }
}

fn normalize(values: &mut [f32]) {
    let length = values.iter().map(|&value| f64::from(value).powi(2)).sum::<f64>().sqrt();
    if length > 0.0 {
        values.iter_mut().for_each(|value| *value = (f64::from(*value) / length) as f32);
    }
}
