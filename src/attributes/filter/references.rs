//! What a predicate refers to, as the parser collects it, and the type check that rests on that.

use crate::attributes::schema::{KindSet, Schema, may_be_unlisted};
use crate::error::{Result, quoted, refuse};

/// A constant or an operator that only suits some kind of value.
#[derive(Clone)]
pub(super) struct Operand {
    /// Where it is in the predicate, such as `filter.year.$gte`.
    pub(super) path: String,
    /// The position of its attribute in [`References::attributes`].
    pub(super) attribute: usize,
    pub(super) kinds: KindSet,
    /// Completes a sentence whose subject is `path`, such as "is a string".
    pub(super) description: &'static str,
}

#[derive(Clone, Default)]
pub(super) struct References {
    /// The first operand of each kind in each condition.
    pub(super) operands: Vec<Operand>,
    /// For each mention of an attribute, the fields that it may mean.
    pub(super) attributes: Vec<Vec<String>>,
    /// Whether the result depends on a row's id.
    pub(super) references_ids: bool,
    /// Where the predicate first has an id that is written as a number, and one that is text other than digits.
    pub(super) number_id: Option<String>,
    pub(super) text_id: Option<String>,
    /// Whether it has `$text` or `$has`.
    pub(super) references_fields: bool,
}

impl References {
    pub(super) fn check_types(&self, schema: &Schema) -> Result<()> {
        for Operand { path, attribute, kinds, description } in &self.operands {
            let fields = &self.attributes[*attribute];
            let stored =
                fields.iter().filter_map(|field| schema.get(field).copied()).fold(KindSet::default(), KindSet::with);
            if stored.excludes(*kinds) && !fields.iter().any(|field| may_be_unlisted(schema, field)) {
                let name = fields.iter().find(|field| schema.contains_key(*field)).map_or("", String::as_str);
                let stored = stored.names().join("s and ");
                refuse!("{path} {description}, but the attribute {} holds {stored}s", quoted(name));
            }
        }
        Ok(())
    }
}
