//! Writes a query tree as the JSON that `parse` reads.

use std::fmt;

use serde::Serialize;

use super::{FusionMethod, Output, QueryTree, Scorer};

fn json(value: impl Serialize) -> String {
    serde_json::to_string(&value).expect("plain data always encodes")
}

impl QueryTree {
    /// The JSON for [`QueryTree::parse_with`]. Each dense vector is appended to `vectors`, and its position is written.
    pub(crate) fn to_json_with<'a>(&'a self, vectors: &mut Vec<&'a [f32]>) -> String {
        self.print(true, &mut |vector| {
            vectors.push(vector);
            json(vectors.len() - 1)
        })
    }

    fn print<'a>(&'a self, is_root: bool, vector: &mut dyn FnMut(&'a [f32]) -> String) -> String {
        let mut members = match &self.scorer {
            Scorer::Nearest(nearest) => {
                vec![
                    ("nearest", vector(&nearest.vector)),
                    ("field", json(&nearest.field)),
                    ("recall", json(nearest.recall)),
                ]
            }
            Scorer::Sparse { field, vector } => vec![("sparse", json(vector)), ("field", json(field))],
            Scorer::Text { field, text } => vec![("text", json(text)), ("field", json(field))],
            Scorer::Fuse(fusion) => vec![
                ("fuse", json(fusion.method)),
                ("rrf_k", json((fusion.method == FusionMethod::Rrf).then_some(fusion.rrf_k))),
                ("weights", json(&fusion.weights)),
            ],
        };
        members.extend([("k", json(self.k)), ("offset", json(self.offset)), ("min_score", json(self.min_score))]);
        members.extend(self.filter.as_ref().map(|filter| ("filter", filter.to_string())));
        if let Some(grouping) = &self.grouping {
            members.extend([("group_by", json(&grouping.by)), ("group_size", json(grouping.size))]);
        }
        if let Some(diversity) = self.diversity {
            members.extend([("diversity", json(diversity.weight)), ("candidates", json(diversity.candidates))]);
        }
        if !self.from.is_empty() {
            let children: Vec<_> = self.from.iter().map(|child| child.print(false, vector)).collect();
            members.push(("from", format!("[{}]", children.join(","))));
        }
        if is_root {
            let Output { with_attributes, with_vectors, allow_partial, allow_stale } = self.output;
            members.extend([
                ("with_attributes", json(with_attributes)),
                ("with_vectors", json(with_vectors)),
                ("allow_partial", json(allow_partial)),
                ("allow_stale", json(allow_stale)),
            ]);
        }
        let given = members.iter().filter(|member| member.1 != "null");
        format!("{{{}}}", given.map(|(key, value)| format!("\"{key}\":{value}")).collect::<Vec<_>>().join(","))
    }
}

impl fmt::Display for QueryTree {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.print(true, &mut |vector| json(vector)))
    }
}
