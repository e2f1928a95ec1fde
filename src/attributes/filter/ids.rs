//! Parses conditions on `$id`. The parser does not know whether the index has integer or string ids, so it reads each
//! operand both ways.

use std::ops::Range;
use std::sync::Arc;

use super::predicate::{External, Predicate};
use super::syntax::{Operands, Parser, Part, compared, intersection, sorted_units};
use crate::attributes::term::unit_span;
use crate::error::{Error, Result};
use crate::vectors::MAX_ID;

/// The same ranges of ids in an index of integers and in one of strings.
#[derive(Default)]
struct IdRanges {
    numbers: Vec<Range<u64>>,
    strings: Vec<Range<Vec<u8>>>,
}

impl From<IdRanges> for Predicate {
    fn from(IdRanges { mut numbers, mut strings }: IdRanges) -> Self {
        numbers.retain(|range| !range.is_empty());
        strings.retain(|range| !range.is_empty());
        Self::External(Arc::new(External::StringIds(strings)), Box::new(Self::Ids(numbers.into())))
    }
}

pub(super) fn not_an_integer_id(path: &str) -> Error {
    Error::Invalid(format!("{path} must be an id: a whole number from 0 to {MAX_ID}"))
}

impl Parser {
    /// Parses the value of `$id`: an id, or an object of operators.
    pub(super) fn id_condition(&mut self, part: &Part) -> Result<Predicate> {
        if !part.is_object() {
            return self.ids(&part.operands("$eq")?).map(Predicate::from);
        }
        let (mut all, mut bounds) = (Vec::new(), None::<IdRanges>);
        for (operator, part) in self.enter_operators(part)? {
            match operator.as_str() {
                "$eq" | "$in" => all.push(self.ids(&part.operands(&operator)?)?.into()),
                "$ne" | "$nin" => all.push(Predicate::from(self.ids(&part.operands(&operator)?)?).negated()),
                "$not" if part.is_object() => all.push(self.id_condition(&part)?.negated()),
                "$not" => return Err(part.error("is not a JSON object")),
                "$exists" => all.extend((!part.boolean()?).then(Predicate::never)),
                "$lt" | "$lte" | "$gt" | "$gte" => {
                    let id = self.ids(&part.operands(&operator)?)?;
                    // No string in UTF-8 has the byte 0xFF.
                    let every_id = || IdRanges {
                        numbers: std::iter::once(0..u64::MAX).collect(),
                        strings: vec![vec![]..vec![0xFF]],
                    };
                    let earlier = bounds.unwrap_or_else(every_id);
                    bounds = Some(IdRanges {
                        numbers: narrowed(&operator, id.numbers, earlier.numbers),
                        strings: narrowed(&operator, id.strings, earlier.strings),
                    });
                }
                _ => {
                    return Err(part.error("is not an operator on ids; use $eq $ne $lt $lte $gt $gte $in $nin or $not"));
                }
            }
        }
        all.extend(bounds.map(Predicate::from));
        Ok(Predicate::all_of(all))
    }

    /// A range of one id for each operand.
    fn ids(&mut self, operands: &Operands) -> Result<IdRanges> {
        let (mut ids, references) = (IdRanges::default(), &mut self.references);
        for (at, &text) in operands.texts.iter().enumerate() {
            let string: Option<String> = if text.starts_with('"') { serde_json::from_str(text).ok() } else { None };
            let number = string.as_deref().unwrap_or(text).parse().ok().filter(|&id: &u64| id <= MAX_ID);
            match (&string, number) {
                (None, None) => return Err(not_an_integer_id(&operands.path(at))),
                (None, Some(_)) => _ = references.number_id.get_or_insert_with(|| operands.path(at)),
                (Some(_), None) => _ = references.text_id.get_or_insert_with(|| operands.path(at)),
                (Some(_), Some(_)) => {}
            }
            references.references_ids = true;
            ids.numbers.extend(number.map(|id| id..id + 1));
            ids.strings.extend(string.map(|id| unit_span(id.into_bytes())));
        }
        Ok(IdRanges { numbers: sorted_units(ids.numbers), strings: sorted_units(ids.strings) })
    }
}

/// The part of the range in `earlier` that a comparison with the id in `operand` selects. Either may be missing.
fn narrowed<T: Ord + Clone>(operator: &str, operand: Vec<Range<T>>, earlier: Vec<Range<T>>) -> Vec<Range<T>> {
    let both = operand.into_iter().zip(earlier);
    both.map(|(operand, earlier)| intersection(compared(operator, operand, earlier.clone()), earlier)).collect()
}
