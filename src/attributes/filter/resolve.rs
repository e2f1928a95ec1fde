//! Replaces the conditions that other parts of an index answer (string ids, text fields and `$has`) with sets of the
//! index's integer ids.

use std::ops::Range;
use std::sync::Arc;

use super::predicate::{External, Predicate};
use crate::error::{Result, refuse};

/// The sets of ids of one filter may take this many bytes, or the second number of times its largest set if that is more.
const MAX_ANSWER_BYTES: [usize; 2] = [256 << 20, 8];

/// A question whose answer is the integer ids of some records.
pub(crate) enum Lookup<'a> {
    /// The records whose string id lies in one of the ranges, which are sorted and disjoint. The range of the one id
    /// `x` ends at `x` followed by a zero byte.
    StringIds(&'a [Range<Vec<u8>>]),
    /// The records whose text field has all the words. Without an answer, each record's attribute is tested.
    Text { field: &'a str, text: &'a str },
    /// The records that have this vector field. Without an answer, none does.
    HasField(&'a str),
}

pub(super) struct Resolver<'a> {
    pub(super) string_ids: bool,
    pub(super) lookup: &'a mut dyn FnMut(Lookup) -> Result<Option<Vec<u64>>>,
    /// The sets of ids that were put in.
    pub(super) answers: Vec<Arc<[Range<u64>]>>,
}

impl Resolver<'_> {
    pub(super) fn resolve(&mut self, predicate: &Predicate) -> Result<Predicate> {
        let mut each = |parts: &[Predicate]| parts.iter().map(|part| self.resolve(part)).collect::<Result<Vec<_>>>();
        Ok(match predicate {
            Predicate::And(parts) => Predicate::And(each(parts)?),
            Predicate::Or(parts) => Predicate::Or(each(parts)?),
            Predicate::AtLeast(count, parts) => Predicate::AtLeast(*count, each(parts)?),
            Predicate::Not(part) => self.resolve(part)?.negated(),
            Predicate::Condition(_) | Predicate::Ids(_) => predicate.clone(),
            Predicate::External(external, otherwise) => {
                let answer = match &**external {
                    External::StringIds(_) if !self.string_ids => None,
                    External::StringIds(ranges) => Some((self.lookup)(Lookup::StringIds(ranges))?.unwrap_or_default()),
                    External::Text { path, text } => (self.lookup)(Lookup::Text { field: path.name(), text })?,
                    External::HasField(field) => (self.lookup)(Lookup::HasField(field))?,
                };
                let Some(ranges) = answer.map(into_ranges) else { return Ok((**otherwise).clone()) };
                self.answers.push(ranges.clone());
                self.check_size()?;
                Predicate::Ids(ranges)
            }
        })
    }

    fn check_size(&self) -> Result<()> {
        let sizes = || self.answers.iter().map(|ranges| size_of_val(&**ranges));
        let limit = MAX_ANSWER_BYTES[0].max(MAX_ANSWER_BYTES[1] * sizes().max().unwrap_or(0));
        if sizes().sum::<usize>() > limit {
            refuse!(
                "the records that the filter's $has, $text and $id conditions match take over {} MiB to list; use fewer of them",
                limit >> 20
            );
        }
        Ok(())
    }
}

/// The fewest ranges that hold `ids`, which may be in any order.
fn into_ranges(mut ids: Vec<u64>) -> Arc<[Range<u64>]> {
    ids.sort_unstable();
    ids.chunk_by(|a, b| b - a <= 1).map(|run| run[0]..run[run.len() - 1] + 1).collect()
}

#[cfg(test)]
mod tests {
    use crate::attributes::Filter;

    #[test]
    fn many_conditions_that_each_match_many_records_are_refused() {
        let resolve = |conditions: usize| {
            let parts: Vec<_> = (0..conditions).map(|at| format!(r#"{{"$has": "f{at}"}}"#)).collect();
            let filter: Filter = format!(r#"{{"$or": [{}]}}"#, parts.join(",")).parse().unwrap();
            filter.resolve(false, &mut |_| Ok(Some((0..1 << 20).map(|id| 2 * id).collect())))
        };
        assert!(resolve(8).is_ok());
        assert!(resolve(1000).unwrap_err().to_string().contains("256 MiB"));
    }
}
