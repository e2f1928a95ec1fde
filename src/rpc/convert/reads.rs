//! Conversions between scans, facets and rankings, and the gRPC messages.

use serde_json::value::RawValue;

use crate::attributes::{Value, parse_value};
use crate::error::{Result, quoted, refuse};
use crate::record::{Id, Ids, Record};
use crate::request::{Facet, FacetRequest, Hit, Page, Ranking, Scan};
use crate::rpc::v1::{self, scan_request::Start};

impl Value {
    fn to_wire(&self) -> String {
        serde_json::to_string(self).expect("plain data always encodes")
    }

    /// Parses JSON text, within the limits on an attribute. An error begins with `what`.
    pub(crate) fn from_wire(what: &str, text: &str) -> Result<Self> {
        let Ok(json) = serde_json::from_str::<&RawValue>(text) else {
            refuse!("{what} is {}, which is not JSON; a string needs its quotes", quoted(text))
        };
        parse_value(json.get()).map(|value| value.unwrap_or(Self::Null)).or_else(|reason| refuse!("{what} is {reason}"))
    }
}

impl Scan {
    /// The request for `index`. The scan must have passed [`Scan::check`], so that it has at most one start.
    pub(crate) fn into_wire(self, index: &str) -> v1::ScanRequest {
        let Self {
            filter,
            ids,
            order_by,
            descending,
            start_id,
            start_value,
            after,
            limit,
            with_attributes,
            with_vectors,
        } = self;
        let start = match start_id {
            Some(Id::Int(id)) => Some(Start::StartId(id)),
            Some(Id::Str(id)) => Some(Start::StartStringId(id)),
            None => start_value.map(|value| Start::StartValue(value.to_wire())),
        };
        v1::ScanRequest {
            index: index.to_owned(),
            filter: filter.map(|filter| filter.to_string()),
            only: ids.map(Ids::into_wire).map(|(ids, string_ids)| v1::IdList { ids, string_ids }),
            order_by,
            descending,
            start,
            after,
            limit: Some(limit as u64),
            without_attributes: !with_attributes,
            with_vectors,
        }
    }

    /// Decodes a request into the name of its index and its scan.
    pub(crate) fn from_wire(request: v1::ScanRequest) -> Result<(String, Self)> {
        let (start_id, start_value) = match request.start {
            Some(Start::StartId(id)) => (Some(Id::Int(id)), None),
            Some(Start::StartStringId(id)) => (Some(Id::Str(id)), None),
            Some(Start::StartValue(text)) => (None, Some(Value::from_wire("start_value", &text)?)),
            None => (None, None),
        };
        let scan = Self {
            filter: request.filter.as_deref().map(str::parse).transpose()?,
            ids: request.only.map(|only| Ids::from_wire(only.ids, only.string_ids)).transpose()?,
            order_by: request.order_by,
            descending: request.descending,
            start_id,
            start_value,
            after: request.after,
            limit: request.limit.map_or(Self::default().limit, |limit| limit as usize),
            with_attributes: !request.without_attributes,
            with_vectors: request.with_vectors,
        };
        Ok((request.index, scan))
    }
}

impl Page {
    pub(crate) fn into_wire(self) -> v1::ScanResponse {
        v1::ScanResponse { records: self.records.into_iter().map(Record::into_wire).collect(), next: self.next }
    }

    pub(crate) fn from_wire(message: v1::ScanResponse) -> Result<Self> {
        let records = message.records.into_iter().map(Record::from_wire).collect::<Result<_>>()?;
        Ok(Self { records, next: message.next })
    }
}

impl FacetRequest {
    pub(crate) fn into_wire(self, index: &str) -> v1::FacetsRequest {
        let Self { attribute, filter, limit } = self;
        let filter = filter.map(|filter| filter.to_string());
        v1::FacetsRequest { index: index.to_owned(), attribute, filter, limit: Some(limit as u64) }
    }

    /// Decodes a request into the name of its index and what it asks for.
    pub(crate) fn from_wire(request: v1::FacetsRequest) -> Result<(String, Self)> {
        let v1::FacetsRequest { index, attribute, filter, limit } = request;
        let filter = filter.as_deref().map(str::parse).transpose()?;
        Ok((index, Self { attribute, filter, limit: limit.map_or(Self::DEFAULT_LIMIT, |limit| limit as usize) }))
    }
}

impl Facet {
    pub(crate) fn to_wire(&self) -> v1::Facet {
        v1::Facet { value: self.value.to_wire(), count: self.count }
    }

    pub(crate) fn from_wire(message: &v1::Facet) -> Result<Self> {
        Ok(Self { value: Value::from_wire("a facet's value", &message.value)?, count: message.count })
    }
}

impl Ranking {
    pub(crate) fn into_wire(self) -> v1::Ranking {
        let hit = |Hit { record, score, distance, group }| v1::Hit {
            record: Some(record.into_wire()),
            score,
            distance,
            group: group.as_ref().map(Value::to_wire),
        };
        v1::Ranking { hits: self.hits.into_iter().map(hit).collect(), partial: self.partial }
    }

    pub(crate) fn from_wire(message: v1::Ranking) -> Result<Self> {
        let hit = |v1::Hit { record, score, distance, group }| {
            let group = group.map(|text| Value::from_wire("a hit's group", &text)).transpose()?;
            Ok(Hit { record: Record::from_wire(record.unwrap_or_default())?, score, distance, group })
        };
        Ok(Self { hits: message.hits.into_iter().map(hit).collect::<Result<_>>()?, partial: message.partial })
    }
}
