//! Reads a query tree from JSON. An error names its place, such as `query.from[1].k`.

use std::str::FromStr;

use serde::Deserialize;
use serde_json::value::RawValue;

use super::{Diversity, Fusion, FusionMethod, Grouping, Nearest, QueryTree, Scorer, count_node};
use crate::attributes::{members, without_position};
use crate::error::{Error, Result, quoted, refuse};
use crate::request::query::DEFAULT_K;
use crate::vectors::MAX_DIM;

const MAX_TREE_BYTES: usize = 16 << 20;
const SCORERS: [&str; 4] = ["nearest", "text", "sparse", "fuse"];
const OTHER_KEYS: [&str; 17] = [
    "field",
    "k",
    "offset",
    "recall",
    "filter",
    "from",
    "min_score",
    "group_by",
    "group_size",
    "diversity",
    "candidates",
    "rrf_k",
    "weights",
    "with_attributes",
    "with_vectors",
    "allow_partial",
    "allow_stale",
];

/// The members of one JSON object that have not been read yet. A null counts as left out.
struct Node<'a> {
    path: &'a str,
    members: Vec<(String, &'a str)>,
}

impl<'a> Node<'a> {
    fn raw(&mut self, key: &str) -> Option<&'a str> {
        self.members.iter().position(|member| member.0 == key).map(|at| self.members.remove(at).1)
    }

    fn take<T: Deserialize<'a>>(&mut self, key: &str) -> Result<Option<T>> {
        self.raw(key).map(|text| self.decode(key, text)).transpose()
    }

    fn decode<T: Deserialize<'a>>(&self, key: &str, text: &'a str) -> Result<T> {
        serde_json::from_str(text)
            .map_err(|error| Error::Invalid(format!("{}.{key}: {}", self.path, without_position(&error))))
    }

    fn field(&mut self, scorer: &str) -> Result<String> {
        let Some(field) = self.take("field")? else {
            refuse!("{}.{scorer} needs `field`, the name of a {scorer} field", self.path)
        };
        Ok(field)
    }

    /// The vector of `nearest`: a list of numbers, or the position of one of `vectors`.
    fn vector(&self, text: &'a str, vectors: &[Vec<f32>]) -> Result<Vec<f32>> {
        if let Some(vector) = text.parse().ok().and_then(|at: usize| vectors.get(at)) {
            return Ok(vector.clone());
        } else if text.matches(',').count() >= MAX_DIM {
            refuse!("{}.nearest is past the limit of {MAX_DIM} dimensions", self.path);
        }
        // What is too large for `f32` becomes infinite, and is refused when the query is checked against its index.
        Ok(self.decode::<Vec<f64>>("nearest", text)?.into_iter().map(|value| value as f32).collect())
    }

    fn scorer(&mut self, vectors: &[Vec<f32>]) -> Result<(&'static str, Scorer)> {
        let given: Vec<_> = SCORERS.into_iter().filter_map(|key| Some((key, self.raw(key)?))).collect();
        let [(key, text)] = given[..] else {
            refuse!("{} must have exactly one of `{}`", self.path, SCORERS.join("`, `"));
        };
        let scorer = match key {
            "nearest" => Scorer::Nearest(Nearest {
                vector: self.vector(text, vectors)?,
                field: self.take("field")?,
                recall: self.take("recall")?,
                scores_similarity: false,
            }),
            "text" => Scorer::Text { text: self.decode(key, text)?, field: self.field(key)? },
            "sparse" => Scorer::Sparse { vector: self.decode(key, text)?, field: self.field(key)? },
            _ => {
                let mut fusion = Fusion::from(self.decode::<FusionMethod>(key, text)?);
                if fusion.method == FusionMethod::Rrf {
                    fusion.rrf_k = self.take("rrf_k")?.unwrap_or(fusion.rrf_k);
                }
                Scorer::Fuse(Fusion { weights: self.take("weights")?.unwrap_or_default(), ..fusion })
            }
        };
        Ok((key, scorer))
    }
}

fn parse(text: &str, path: &str, (level, nodes): (usize, &mut usize), vectors: &[Vec<f32>]) -> Result<QueryTree> {
    count_node(path, level, nodes)?;
    let mut members = members(text).map_err(|reason| Error::Invalid(format!("{path} is {reason}")))?;
    let keys = || SCORERS.iter().chain(&OTHER_KEYS).copied();
    if let Some((key, _)) = members.iter().find(|member| !keys().any(|key| key == member.0)) {
        refuse!("{path} has the unknown key {}; use `{}`", quoted(key), keys().collect::<Vec<_>>().join("`, `"));
    }
    members.retain(|member| member.1 != "null");
    let mut node = Node { path, members };
    let (kind, scorer) = node.scorer(vectors)?;
    let mut tree = QueryTree::new(scorer, node.take("k")?.unwrap_or(DEFAULT_K));
    (tree.offset, tree.min_score) = (node.take("offset")?.unwrap_or(0), node.take("min_score")?);
    if let Some(filter) = node.raw("filter") {
        tree.filter = Some(filter.parse().map_err(|error| Error::Invalid(format!("{path}: {error}")))?);
    }
    if let Some(by) = node.take("group_by")? {
        tree.grouping = Some(Grouping { by, size: node.take("group_size")?.unwrap_or(1) });
    }
    if let Some(weight) = node.take("diversity")? {
        tree.diversity = Some(Diversity { weight, candidates: node.take("candidates")? });
    }
    let children = match node.raw("from") {
        Some(one) if one.starts_with('{') => vec![one],
        Some(several) => {
            let children: Vec<&RawValue> = node.decode("from", several)?;
            if children.is_empty() {
                refuse!("{path}.from is empty; give at least one query, or leave it out");
            }
            children.into_iter().map(RawValue::get).collect()
        }
        None => Vec::new(),
    };
    for (at, child) in children.into_iter().enumerate() {
        tree.from.push(parse(child, &format!("{path}.from[{at}]"), (level + 1, nodes), vectors)?);
    }
    let output = &mut tree.output;
    for (key, flag) in [
        ("with_attributes", &mut output.with_attributes),
        ("with_vectors", &mut output.with_vectors),
        ("allow_partial", &mut output.allow_partial),
        ("allow_stale", &mut output.allow_stale),
    ] {
        if level == 1 {
            *flag = node.take(key)?.unwrap_or(*flag);
        } else if node.raw(key).is_some() {
            refuse!("{path}.{key} applies only to the outermost query");
        }
    }
    match node.members.first().map(|member| &*member.0) {
        Some("group_size") => refuse!("{path}.group_size needs `group_by`"),
        Some("candidates") => refuse!("{path}.candidates needs `diversity`"),
        Some(key) => refuse!("{path}.{key} does not apply to this `{kind}` query"),
        None => Ok(tree),
    }
}

impl QueryTree {
    /// Parses JSON in which the value of a `nearest` may be a position in `vectors`. That lets the Python module and gRPC
    /// pass vectors without printing them.
    #[doc(hidden)]
    pub fn parse_with(text: &str, vectors: &[Vec<f32>]) -> Result<Self> {
        if text.len() > MAX_TREE_BYTES {
            refuse!("the query has {} bytes of JSON, past the limit of 16 MiB", text.len());
        }
        let tree = parse(text, "query", (1, &mut 0), vectors)?;
        tree.check().map(|()| tree)
    }
}

impl FromStr for QueryTree {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::parse_with(text, &[])
    }
}
