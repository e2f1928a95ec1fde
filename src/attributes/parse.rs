//! A recursive-descent parser from a predicate's JSON text, in MongoDB's query syntax, to a [`Predicate`] tree.
//!
//! Each comparison becomes ranges of terms, the order-preserving byte encoding of values. Each error names the path of
//! the offending part, such as `filter.$or[1].year.$gte`.

use std::ops::Range;

use super::json::{array_elements, members, parse_value};
use super::predicate::{Operand, Predicate, References};
use super::schema::KindSet;
use super::term::TermRange;
use super::value::Value;
use crate::error::{Error, Result, quoted, refuse};
use crate::vectors::MAX_ID;

pub(super) const MAX_TEXT_BYTES: usize = 4 << 20;
const MAX_DEPTH: usize = 32;
const MAX_CONDITIONS: usize = 1024;

pub(super) fn filter(text: &str) -> Result<(Predicate, References)> {
    if text.len() > MAX_TEXT_BYTES {
        refuse!("the filter has {} bytes, past the limit of 4 MiB", text.len());
    }
    let mut parser = Parser::default();
    Ok((parser.clause(text.trim_start_matches('\u{feff}'), "filter", 0)?, parser.references))
}

#[derive(Default)]
struct Parser {
    references: References,
    conditions: usize,
}

/// The path of the member `name` of the object at `path`.
fn child_path(path: &str, name: &str) -> String {
    let plain = (1..=40).contains(&name.len()) && name.chars().all(|c| c.is_alphanumeric() || "$_-".contains(c));
    if plain { format!("{path}.{name}") } else { format!("{path}[{}]", quoted(name)) }
}

fn list<'a>(text: &'a str, path: &str) -> Result<Vec<&'a str>> {
    array_elements(text).ok_or_else(|| Error::Invalid(format!("{path} must be a list")))
}

/// The smallest byte string that sorts after `term`.
fn successor(term: &[u8]) -> Vec<u8> {
    [term, &[0]].concat()
}

fn not(node: Predicate) -> Predicate {
    Predicate::Not(Box::new(node))
}

impl Parser {
    /// Splits an object into its members, and enforces the limits on depth and on conditions. Each member counts as one
    /// condition.
    fn enter<'a>(&mut self, text: &'a str, path: &str, depth: usize) -> Result<Vec<(String, &'a str)>> {
        if depth > MAX_DEPTH {
            refuse!("{path} is nested past the limit of {MAX_DEPTH} levels");
        }
        let members = members(text).map_err(|reason| Error::Invalid(format!("{path} is {reason}")))?;
        self.conditions += members.len().max(1);
        if self.conditions > MAX_CONDITIONS {
            refuse!("{path} is past the limit of {MAX_CONDITIONS} conditions; $in takes many values as one");
        }
        Ok(members)
    }

    /// Parses an object of attribute names and logical operators, all of which must match.
    fn clause(&mut self, text: &str, path: &str, depth: usize) -> Result<Predicate> {
        let mut all = Vec::new();
        for (name, text) in self.enter(text, path, depth)? {
            let path = child_path(path, &name);
            if !name.starts_with('$') {
                self.references.attribute_names.insert(name.clone());
            }
            all.push(match name.as_str() {
                "$and" | "$or" => {
                    let part = |(at, text)| self.clause(text, &format!("{path}[{at}]"), depth + 1);
                    let parts: Vec<_> = list(text, &path)?.into_iter().enumerate().map(part).collect::<Result<_>>()?;
                    if parts.is_empty() {
                        refuse!("{path} must list at least one filter");
                    }
                    if name == "$and" { Predicate::And(parts) } else { Predicate::Or(parts) }
                }
                "$not" => not(self.clause(text, &path, depth + 1)?),
                _ if name.starts_with('$') && name != "$id" => {
                    refuse!("{path} is not known here; use an attribute's name, $id, $and, $or or $not")
                }
                _ if text.starts_with('{') => self.operators(&name, text, &path, depth + 1)?,
                _ => self.equals_any(&name, &[text], &path, false)?,
            });
        }
        Ok(Predicate::And(all))
    }

    /// Parses an object of operators on the attribute `name` (or `$id`), such as `{"$gte": 1, "$lt": 5}`.
    fn operators(&mut self, name: &str, text: &str, path: &str, depth: usize) -> Result<Predicate> {
        let members = self.enter(text, path, depth)?;
        let (mut all, mut bounds) = (Vec::new(), Vec::new());
        if members.is_empty() {
            refuse!("{path} has no operator");
        }
        for (operator, text) in members {
            let path = child_path(path, &operator);
            match operator.as_str() {
                "$eq" => all.push(self.equals_any(name, &[text], &path, false)?),
                "$ne" => all.push(not(self.equals_any(name, &[text], &path, false)?)),
                "$in" => all.push(self.equals_any(name, &list(text, &path)?, &path, true)?),
                "$nin" => all.push(not(self.equals_any(name, &list(text, &path)?, &path, true)?)),
                "$not" => all.push(not(self.operators(name, text, &path, depth + 1)?)),
                "$exists" => {
                    // This range covers every term, since a term's first byte is a small tag. Every row has an id.
                    let everything = vec![Vec::new()..vec![u8::MAX]];
                    let exists = if name == "$id" {
                        Predicate::And(Vec::new())
                    } else {
                        Predicate::InAnyRange(name.into(), everything)
                    };
                    let Ok(wanted) = text.parse() else { refuse!("{path} must be true or false") };
                    all.push(if wanted { exists } else { not(exists) });
                }
                "$lt" | "$lte" | "$gt" | "$gte" => {
                    // Ranges are half-open, so `$lte` and `$gt` are bounded by the successor of their operand.
                    let (upper, use_successor) = (operator.starts_with("$l"), matches!(&*operator, "$lte" | "$gt"));
                    if name == "$id" {
                        let bound = self.id(text, || path.clone())? + u64::from(use_successor);
                        all.push(Predicate::Ids(vec![if upper { 0..bound } else { bound..u64::MAX }]));
                    } else {
                        let term = self.term(name, text, || path.clone(), &mut KindSet::default())?;
                        let (kind, bound) = (term[0], if use_successor { successor(&term) } else { term });
                        // A term's first byte is its kind (boolean, number or text). The open end stays in that kind.
                        bounds.push(if upper { vec![kind]..bound } else { bound..vec![kind + 1] });
                    }
                }
                _ => refuse!("{path} is not an operator; use $eq $ne $lt $lte $gt $gte $in $nin $exists or $not"),
            }
        }
        all.extend((!bounds.is_empty()).then(|| Predicate::InAllRanges(name.into(), bounds)));
        Ok(Predicate::And(all))
    }

    /// Parses a test for equality with any of `texts`. If `is_list`, they came from a JSON list, and errors give their
    /// index.
    fn equals_any(&mut self, name: &str, texts: &[&str], path: &str, is_list: bool) -> Result<Predicate> {
        let path = |at| move || if is_list { format!("{path}[{at}]") } else { path.into() };
        let mut seen = KindSet::default();
        if name == "$id" {
            let ids = texts.iter().enumerate().map(|(at, text)| self.id(text, path(at)));
            return Ok(Predicate::Ids(unit_ranges(ids.collect::<Result<_>>()?, |id| id + 1)));
        }
        let terms = texts.iter().enumerate().map(|(at, text)| self.term(name, text, path(at), &mut seen));
        let spans: Vec<TermRange> = unit_ranges(terms.collect::<Result<_>>()?, |term| successor(term));
        Ok(Predicate::InAnyRange(name.into(), spans))
    }

    fn id(&mut self, text: &str, path: impl Fn() -> String) -> Result<u64> {
        self.references.references_ids = true;
        let id = text.trim_matches('"').parse().ok().filter(|&id| id <= MAX_ID);
        id.ok_or_else(|| Error::Invalid(format!("{} must be an id: a whole number from 0 to {MAX_ID}", path())))
    }

    /// Parses an operand and encodes it as a term. `seen` has the kinds of the condition's earlier operands, and the
    /// first operand of each kind is recorded for type checking.
    fn term(&mut self, name: &str, text: &str, path: impl Fn() -> String, seen: &mut KindSet) -> Result<Vec<u8>> {
        let mut term = Vec::new();
        match parse_value(text) {
            _ if text.starts_with('[') => refuse!("{} is a list; match any of several values with $in", path()),
            // Called for its side effect: it leaves the scalar's one term in `term`.
            Ok(Some(value)) => Value::any_term(&value, &mut term, |_| true),
            Ok(None) => refuse!("{} is null; match a missing attribute with {{\"$exists\": false}}", path()),
            Err(reason) => refuse!("{} is {reason}", path()),
        };
        let kinds = KindSet::of_term(&term);
        if std::mem::replace(seen, seen.with(kinds)) != *seen {
            self.references.operands.push(Operand { path: path(), name: name.into(), kinds });
        }
        Ok(term)
    }
}

/// The sorted ranges `value..next(value)`, one for each distinct value.
fn unit_ranges<T: Ord>(mut values: Vec<T>, next: impl Fn(&T) -> T) -> Vec<Range<T>> {
    values.sort_unstable();
    values.dedup();
    values.into_iter().map(|start| Range { end: next(&start), start }).collect()
}
