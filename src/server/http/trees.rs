//! The body of the route `query`: one query tree, or a list of them. The outermost object of each may also have the keys
//! of [`Delivery`].

use std::sync::Arc;

use serde::de::IgnoredAny;
use serde_json::value::RawValue;

use super::delivery::Delivery;
use crate::attributes::members;
use crate::error::{Error, Result, quoted, refuse};
use crate::request::QueryTree;
use crate::rpc::listener::Charge;
use crate::runtime::offload;
use crate::server::api::{check_query_count, parse_trees};

pub(super) struct Trees {
    pub(super) trees: Vec<QueryTree>,
    /// One for each tree.
    pub(super) deliveries: Vec<Delivery>,
    /// Whether the body was a list, so that the answer is one too.
    pub(super) is_list: bool,
}

impl Trees {
    pub(super) async fn parse(body: String, charge: &Arc<Charge>) -> Result<Self> {
        let is_list = body.trim_ascii_start().starts_with('[');
        let texts = if is_list { offload(body.len(), move || split(&body)).await? } else { vec![body] };
        let (trees, deliveries) = parse_trees(texts, parse_tree, charge).await?;
        Ok(Self { trees, deliveries, is_list })
    }
}

fn split(list: &str) -> Result<Vec<String>> {
    let not_json = |error| Error::Invalid(format!("the body is not valid JSON: {error}"));
    // Counting the elements allocates nothing.
    check_query_count(serde_json::from_str::<Vec<IgnoredAny>>(list).map_err(not_json)?.len())?;
    Ok(serde_json::from_str::<Vec<&RawValue>>(list)
        .map_err(not_json)?
        .iter()
        .map(|tree| tree.get().to_owned())
        .collect())
}

fn parse_tree(text: &str) -> Result<(QueryTree, Delivery)> {
    let mut delivery = Delivery::default();
    let tree = if Delivery::KEYS.iter().any(|key| text.contains(key)) {
        take_delivery(text, &mut delivery)?.parse()
    } else {
        text.parse()
    };
    match tree {
        // The message lists the keys of a tree alone.
        Err(Error::Invalid(fault)) if fault.starts_with("query has the unknown key") => {
            refuse!("{fault}, `{}`", Delivery::KEYS.join("`, `"))
        }
        tree => Ok((tree?, delivery)),
    }
}

/// Reads the keys of `delivery` from a JSON object, and returns the object without them.
fn take_delivery(object: &str, delivery: &mut Delivery) -> Result<String> {
    let mut kept = Vec::new();
    for (key, value) in members(object).or_else(|reason| refuse!("query is {reason}"))? {
        let wrong = |expected: &str| Error::Invalid(format!("query.{key} is {}; it must be {expected}", quoted(value)));
        match &*key {
            "timeout_ms" | "string_ids" if value == "null" => {}
            "timeout_ms" => {
                delivery.timeout_ms = serde_json::from_str(value).map_err(|_| wrong("a number of milliseconds"))?
            }
            "string_ids" => delivery.string_ids = serde_json::from_str(value).map_err(|_| wrong("true or false"))?,
            _ => kept.push(format!("{}:{value}", serde_json::Value::from(key))),
        }
    }
    Ok(format!("{{{}}}", kept.join(",")))
}
