//! The engine's types as messages, and back.

use super::v1;
use crate::error::{Error, Result, refuse};
use crate::search::Wish;
use crate::{Attributes, Dtype, Metric, Mode, Neighbors, SearchOptions, Vectors};

/// Converts between one of the engine's enums and the number that stands for it in a message.
macro_rules! wire_enum {
    ($name:ident, $what:literal, { $($ours:ident = $theirs:ident $(| $also:ident)?,)+ }) => {
        impl $name {
            pub(crate) fn to_wire(self) -> i32 {
                match self { $(Self::$ours => v1::$name::$theirs,)+ }.into()
            }

            pub(crate) fn from_wire(number: i32) -> Result<Self> {
                match v1::$name::try_from(number) {
                    $(Ok(v1::$name::$theirs $(| v1::$name::$also)?) => Ok(Self::$ours),)+
                    Err(_) => refuse!("{number} is not a known {}", $what),
                }
            }
        }
    };
}

wire_enum!(Dtype, "element type", { F32 = F32 | Unspecified, F16 = F16, U8 = U8, I8 = I8, });
wire_enum!(Metric, "metric", { L2 = L2 | Unspecified, Cosine = Cosine, Ip = Ip, });
wire_enum!(Mode, "mode", { Auto = Unspecified, Flat = Flat, Pq = Pq, });

impl Vectors<'_> {
    pub(crate) fn into_wire(self) -> v1::Vectors {
        v1::Vectors { dtype: self.dtype().to_wire(), dim: self.dim() as u32, data: self.into_bytes() }
    }

    pub(crate) fn from_wire(message: Option<v1::Vectors>) -> Result<Vectors<'static>> {
        let Some(message) = message else { refuse!("the message has no vectors") };
        Vectors::from_bytes(message.data, Dtype::from_wire(message.dtype)?, message.dim as usize)
    }
}

impl Attributes {
    pub(crate) fn to_wire(rows: &[Self]) -> Vec<String> {
        rows.iter().map(Self::to_string).collect()
    }

    pub(crate) fn from_wire(rows: &[String]) -> Result<Vec<Self>> {
        Self::from_rows(rows.iter().map(String::as_str))
    }
}

impl Neighbors {
    pub(crate) fn into_wire(self) -> v1::SearchResponse {
        let (counts, coverage) = ((0..self.len()).map(|query| self.ids(query).len() as u32).collect(), self.coverage);
        let attributes = Attributes::to_wire(&self.attributes);
        v1::SearchResponse {
            counts,
            ids: self.ids,
            distances: self.distances,
            attributes,
            partial: coverage < 1.0,
            coverage,
        }
    }

    /// Adds the hits of `queries` more queries.
    pub(crate) fn extend_from_wire(&mut self, message: &v1::SearchResponse, queries: usize) -> Result<()> {
        let hits: usize = message.counts.iter().map(|&count| count as usize).sum();
        if (message.counts.len(), message.ids.len(), message.distances.len()) != (queries, hits, hits) {
            return Err(Error::Internal("the server's answer does not add up".into()));
        }
        message.counts.iter().for_each(|&count| self.starts.push(self.starts[self.starts.len() - 1] + count as usize));
        self.ids.extend(&message.ids);
        self.distances.extend(&message.distances);
        self.attributes.extend(Attributes::from_wire(&message.attributes)?);
        self.coverage = self.coverage.min(message.coverage);
        Ok(())
    }
}

pub(super) fn search_request(index: &str, queries: Vectors, k: usize, options: &SearchOptions) -> v1::SearchRequest {
    v1::SearchRequest {
        index: index.to_owned(),
        queries: Some(queries.into_wire()),
        k: Some(k as u64),
        recall: Some(options.wish.recall),
        mode: options.wish.mode.to_wire(),
        probes: options.wish.probes.map(|probes| probes as u64),
        rerank: options.wish.rerank.map(|rerank| rerank as u64),
        radius: options.radius,
        allow_partial: options.allow_partial,
        allow_stale: options.allow_stale,
        filter: options.filter.as_ref().map(ToString::to_string),
        with_attributes: options.with_attributes,
    }
}

/// The k and the options of a request, with their defaults.
pub(crate) fn search_options(request: &v1::SearchRequest) -> Result<(usize, SearchOptions)> {
    let wish = Wish {
        recall: request.recall.unwrap_or(Wish::default().recall),
        mode: Mode::from_wire(request.mode)?,
        probes: request.probes.map(|probes| probes as usize),
        rerank: request.rerank.map(|rerank| rerank as usize),
    };
    let v1::SearchRequest { radius, allow_partial, allow_stale, with_attributes, .. } = *request;
    let filter = request.filter.as_deref().map(str::parse).transpose()?;
    Ok((
        request.k.unwrap_or(10) as usize,
        SearchOptions { wish, radius, filter, with_attributes, allow_partial, allow_stale, ..SearchOptions::default() },
    ))
}
