//! Parses the JSON text inside requests. The memory for each result is charged before it is spent, and long text is
//! parsed off the async threads.

use std::sync::Arc;

use crate::attributes::{Attributes, Patch};
use crate::error::{Code, Error, Result, fail, refuse};
use crate::request::{QueryTree, Scorer};
use crate::rpc::listener::Charge;
use crate::runtime::offload;

/// The most query vectors or query trees in one request.
const MAX_QUERIES: usize = 65_536;
/// Upper estimates of memory: for a parsed attribute value, for a member of an object in a query tree, and for a node of
/// the tree without its vector.
const BYTES_PER_ATTRIBUTE_VALUE: usize = 96;
const BYTES_PER_TREE_MEMBER: usize = 128;
const BYTES_PER_TREE_NODE: usize = 512;
/// The most memory for the parsed trees of one request. Its size does not bound that, because any number of nodes may
/// refer to one vector.
const MAX_TREE_MEMORY: usize = 256 << 20;

pub(in crate::server) fn check_query_count(count: usize) -> Result<()> {
    if count > MAX_QUERIES {
        fail!(Code::TooLarge, "{count} queries are past the limit of {MAX_QUERIES} in one request; send them in parts");
    }
    Ok(())
}

/// Parses one JSON object of attributes for each row.
pub(in crate::server) async fn parse_attributes(rows: Vec<String>, charge: &Charge) -> Result<Vec<Attributes>> {
    parse_rows(rows, Attributes::from_json, charge).await
}

/// As [`parse_attributes`], but keeps null members and allows any name.
pub(in crate::server) async fn parse_payloads(rows: Vec<String>, charge: &Charge) -> Result<Vec<Attributes>> {
    parse_rows(rows, Attributes::from_payload, charge).await
}

/// Parses one JSON merge patch for each row.
pub(in crate::server) async fn parse_patches(rows: Vec<String>, charge: &Charge) -> Result<Vec<Patch>> {
    parse_rows(rows, Patch::from_json, charge).await
}

async fn parse_rows<T: Send + 'static>(
    rows: Vec<String>,
    parse: fn(&str) -> Result<T, String>,
    charge: &Charge,
) -> Result<Vec<T>> {
    let values = |row: &String| 2 + row.bytes().filter(|byte| b",[{".contains(byte)).count();
    let bytes = rows.iter().map(|row| row.len() + BYTES_PER_ATTRIBUTE_VALUE * values(row)).sum();
    charge.add(bytes)?;
    let parse_row = move |(row, text): (usize, &String)| parse(text).or_else(|reason| refuse!("row {row} {reason}"));
    offload(bytes, move || rows.iter().enumerate().map(parse_row).collect()).await
}

/// Parses each of `texts` with `parse`, which returns its tree and whatever else the protocol reads from it.
pub(in crate::server) async fn parse_trees<T: Send + 'static>(
    texts: Vec<String>,
    parse: impl Fn(&str) -> Result<(QueryTree, T)> + Send + 'static,
    charge: &Arc<Charge>,
) -> Result<(Vec<QueryTree>, Vec<T>)> {
    check_query_count(texts.len())?;
    let bytes = texts.iter().map(|text| text.len() + BYTES_PER_TREE_MEMBER * text.matches(':').count()).sum();
    charge.add(bytes)?;
    let (charge, mut total) = (charge.clone(), 0);
    offload(bytes, move || {
        let parse_tree = |(row, text): (usize, &String)| {
            let (tree, rest) = parse(text).map_err(|error| match error {
                Error::Invalid(fault) if texts.len() > 1 => Error::Invalid(format!("row {row}: {fault}")),
                other => other,
            })?;
            let bytes = tree_bytes(&tree);
            total += bytes;
            if total > MAX_TREE_MEMORY {
                fail!(Code::TooLarge, "the queries are past the limit of 256 MiB when parsed; send them in parts");
            }
            charge.add(bytes).map(|()| (tree, rest))
        };
        texts.iter().enumerate().map(parse_tree).collect()
    })
    .await
}

fn tree_bytes(tree: &QueryTree) -> usize {
    let vector = if let Scorer::Nearest(nearest) = &tree.scorer { size_of_val(&*nearest.vector) } else { 0 };
    BYTES_PER_TREE_NODE + vector + tree.from.iter().map(tree_bytes).sum::<usize>()
}
