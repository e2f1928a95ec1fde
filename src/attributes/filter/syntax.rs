//! The parser's state and its helpers for single JSON values. Each error names the path of the offending part, such as
//! `filter.$or[1].year.$gte`.

use std::ops::Range;

use super::references::References;
use crate::attributes::json::{array_elements, members};
use crate::error::{Error, Result, quoted, refuse};

/// The limits on levels of nesting and on conditions.
const LIMITS: (usize, usize) = (32, 1024);
/// A lenient filter is translated from another language, which takes several levels and conditions for each of its own.
const LENIENT_LIMITS: (usize, usize) = (96, 16_384);

#[derive(Default)]
pub(super) struct Parser {
    pub(super) references: References,
    /// Whether the parser is inside an object with `"$lenient": true`, and whether it ever was.
    pub(super) is_lenient: bool,
    pub(super) was_lenient: bool,
    conditions: usize,
}

/// A JSON value in the filter, and where it is.
pub(super) struct Part<'a> {
    pub(super) text: &'a str,
    pub(super) path: String,
    /// How many objects enclose it.
    pub(super) depth: usize,
}

impl Parser {
    pub(super) fn limits(&self) -> (usize, usize) {
        if self.was_lenient { LENIENT_LIMITS } else { LIMITS }
    }

    /// Splits an object into its members, and enforces the limits on depth and on conditions. Each member counts as one
    /// condition.
    pub(super) fn enter<'a>(&mut self, object: &Part<'a>) -> Result<Vec<(String, Part<'a>)>> {
        let (Part { text, path, depth }, max_depth) = (object, self.limits().0);
        if *depth > max_depth {
            refuse!("{path} is nested past the limit of {max_depth} levels");
        }
        let members = members(text).map_err(|reason| object.error(&format!("is {reason}")))?;
        self.was_lenient |= members.iter().any(|(name, text)| name == "$lenient" && *text == "true");
        self.conditions += members.len().max(1);
        let max_conditions = self.limits().1;
        if self.conditions > max_conditions {
            refuse!("{path} is past the limit of {max_conditions} conditions; $in takes many values as one");
        }
        let part = |name: &str, text| Part { text, path: member_path(path, name), depth: depth + 1 };
        Ok(members.into_iter().map(|(name, text)| (part(&name, text), name)).map(|(part, name)| (name, part)).collect())
    }

    /// [`Self::enter`] for an object of operators, which must have one.
    pub(super) fn enter_operators<'a>(&mut self, object: &Part<'a>) -> Result<Vec<(String, Part<'a>)>> {
        let members = self.enter(object)?;
        if members.is_empty() { Err(object.error("has no operator")) } else { Ok(members) }
    }
}

fn member_path(path: &str, name: &str) -> String {
    let plain = (1..=40).contains(&name.len()) && name.chars().all(|c| c.is_alphanumeric() || "$_-".contains(c));
    if plain { [path, ".", name].concat() } else { format!("{path}[{}]", quoted(name)) }
}

impl<'a> Part<'a> {
    /// `problem` completes a sentence whose subject is this part.
    pub(super) fn error(&self, problem: &str) -> Error {
        Error::Invalid(format!("{} {problem}", self.path))
    }

    pub(super) fn is_object(&self) -> bool {
        self.text.starts_with('{')
    }

    pub(super) fn elements(&self) -> Result<Vec<&'a str>> {
        array_elements(self.text).ok_or_else(|| self.error("must be a list"))
    }

    /// The operands of `$in` and `$nin`, or the one operand of any other operator.
    pub(super) fn operands(&self, operator: &str) -> Result<Operands<'_>> {
        let is_list = matches!(operator, "$in" | "$nin");
        Ok(Operands { texts: if is_list { self.elements()? } else { vec![self.text] }, path: &self.path, is_list })
    }

    pub(super) fn boolean(&self) -> Result<bool> {
        self.text.parse().map_err(|_| self.error("must be true or false"))
    }

    pub(super) fn string(&self) -> Result<String> {
        serde_json::from_str(self.text).map_err(|_| self.error("must be a string"))
    }

    pub(super) fn count(&self) -> Result<u64> {
        self.text.parse().map_err(|_| self.error("must be a whole number, 0 or more"))
    }
}

/// Some constants. Their paths are made only when needed, since there may be very many.
pub(super) struct Operands<'a> {
    pub(super) texts: Vec<&'a str>,
    path: &'a str,
    is_list: bool,
}

impl Operands<'_> {
    pub(super) fn path(&self, at: usize) -> String {
        if self.is_list { format!("{}[{at}]", self.path) } else { self.path.into() }
    }
}

/// The part of `all` that a comparison such as `$gte` selects, given the range that holds only its operand.
pub(super) fn compared<T>(operator: &str, operand: Range<T>, all: Range<T>) -> Range<T> {
    match operator {
        "$lt" => all.start..operand.start,
        "$lte" => all.start..operand.end,
        "$gt" => operand.end..all.end,
        "$gte" => operand.start..all.end,
        _ => operand,
    }
}

pub(super) fn intersection<T: Ord>(a: Range<T>, b: Range<T>) -> Range<T> {
    a.start.max(b.start)..a.end.min(b.end)
}

/// Sorts ranges of one value each, and removes repeats.
pub(super) fn sorted_units<T: Ord>(mut units: Vec<Range<T>>) -> Vec<Range<T>> {
    units.sort_unstable_by(|a, b| a.start.cmp(&b.start));
    units.dedup();
    units
}
