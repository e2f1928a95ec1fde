//! A recursive-descent parser from a predicate's JSON text, in MongoDB's query syntax, to a [`Predicate`] tree.

use std::sync::Arc;

use super::operands::{Subject, types};
use super::place::Place;
use super::predicate::{Condition, External, Predicate, Test, Type};
use super::references::References;
use super::syntax::{Parser, Part};
use super::words::Words;
use crate::attributes::json::members;
use crate::attributes::path::Path;
use crate::attributes::schema::KindSet;
use crate::attributes::term::{TermRange, overlap, tag};
use crate::error::{Result, refuse};

pub(super) const MAX_TEXT_BYTES: usize = 4 << 20;

const NOT_AN_OPERATOR: &str = "is not an operator; use $eq $ne $lt $lte $gt $gte $in $nin $exists $null $type $size \
    $prefix $contains $text $words $geoRadius $geoBox $geoPolygon $elemMatch $any or $not, or a path such as \"a.b\"";

pub(super) fn filter(text: &str) -> Result<(Predicate, References)> {
    if text.len() > MAX_TEXT_BYTES {
        refuse!("the filter has {} bytes, past the limit of 4 MiB", text.len());
    }
    let (mut parser, text) = (Parser::default(), text.trim_start_matches('\u{feff}'));
    Ok((parser.clause(&Part { text, path: "filter".into(), depth: 0 }, None)?, parser.references))
}

/// One of an attribute's operators. What it means for a list depends on where it stands.
enum Operator {
    /// Directly under an attribute, a list passes if any of its elements does.
    Elementwise(Test),
    /// A comparison, which is elementwise too.
    Bound(TermRange),
    /// A list is tested as a whole.
    Whole(Test),
    Text(String),
    /// Not all of these hold.
    Not(Vec<Operator>),
}

/// Whether a member's name is that of an attribute, rather than of an operator.
fn is_attribute(name: &str) -> bool {
    !name.starts_with('$') || name.starts_with("$.")
}

impl Parser {
    /// Parses an object of attribute names and logical operators, all of which must match. They apply to a record, or
    /// to the objects at `outer`.
    fn clause(&mut self, part: &Part, outer: Option<&Place>) -> Result<Predicate> {
        let (mut all, mut members, is_outside_lenient) = (Vec::new(), self.enter(part)?, self.is_lenient);
        if let Some(at) = members.iter().position(|(name, _)| name == "$lenient") {
            self.is_lenient |= members.remove(at).1.boolean()?;
        }
        for (name, part) in members {
            all.push(match name.as_str() {
                _ if is_attribute(&name) => self.attribute(&name, &part, outer)?,
                "$and" => Predicate::And(self.clauses(&part, outer)?),
                "$or" => Predicate::Or(self.clauses(&part, outer)?),
                "$not" => self.clause(&part, outer)?.negated(),
                "$atLeast" => self.at_least(&part, outer)?,
                "$id" | "$has" if outer.is_some() && self.is_lenient => Predicate::never(),
                "$id" | "$has" if outer.is_some() => return Err(part.error("applies to a record, not to an element")),
                "$id" => self.id_condition(&part)?,
                "$has" => {
                    self.references.references_fields = true;
                    Predicate::External(Arc::new(External::HasField(part.string()?)), Box::new(Predicate::never()))
                }
                _ => {
                    return Err(part
                        .error("is not known here; use an attribute's name, $id, $has, $and, $or, $not or $atLeast"));
                }
            });
        }
        self.is_lenient = is_outside_lenient;
        Ok(Predicate::all_of(all))
    }

    fn clauses(&mut self, list: &Part, outer: Option<&Place>) -> Result<Vec<Predicate>> {
        let element = |(at, text)| Part { text, path: format!("{}[{at}]", list.path), depth: list.depth };
        let parts = list.elements()?.into_iter().enumerate().map(element).map(|part| self.clause(&part, outer));
        let parts: Vec<_> = parts.collect::<Result<_>>()?;
        if parts.is_empty() { Err(list.error("must list at least one filter")) } else { Ok(parts) }
    }

    fn at_least(&mut self, part: &Part, outer: Option<&Place>) -> Result<Predicate> {
        let members = self.enter(part)?;
        let member = |wanted: &str| members.iter().find(|(name, _)| name == wanted).map(|member| &member.1);
        let (Some(count), Some(of), 2) = (member("count"), member("of"), members.len()) else {
            return Err(part.error("must have the two members count and of"));
        };
        let count = count.count()? as usize;
        let parts = if self.is_lenient && of.elements()?.is_empty() { Vec::new() } else { self.clauses(of, outer)? };
        Ok(if count == 0 { Predicate::And(Vec::new()) } else { Predicate::AtLeast(count, parts) })
    }

    /// Parses the condition on the attribute `name`: a value to equal, or an object of operators.
    fn attribute(&mut self, name: &str, part: &Part, outer: Option<&Place>) -> Result<Predicate> {
        let path = Arc::new(Path::new(name));
        if name.starts_with('$') && !path.is_strict() {
            return Err(part.error("is not a path of keys, quoted keys, [] and [N]"));
        }
        let subject = Subject { place: Place::new(&path, outer), path, number: self.references.attributes.len() };
        self.references.attributes.push(subject.place.fields.to_vec());
        let operators = if part.is_object() {
            self.operators(&subject, part)?
        } else {
            vec![self.operator(&subject, "$eq", part)?]
        };
        Ok(self.predicate(&subject, operators, outer.is_none()))
    }

    /// Parses an object of operators, such as `{"$gte": 1, "$lt": 5}`.
    fn operators(&mut self, subject: &Subject, part: &Part) -> Result<Vec<Operator>> {
        self.enter_operators(part)?.iter().map(|(operator, part)| self.operator(subject, operator, part)).collect()
    }

    fn operator(&mut self, subject: &Subject, operator: &str, part: &Part) -> Result<Operator> {
        let (positive, is_wanted) = match operator {
            "$eq" | "$in" | "$ne" | "$nin" => {
                let spans = self.units(subject, &part.operands(operator)?)?;
                (Operator::Elementwise(Test::In(spans.into())), matches!(operator, "$eq" | "$in"))
            }
            "$exists" => (Operator::Whole(Test::All(Vec::new())), part.boolean()?),
            "$null" => (Operator::Elementwise(Test::Type(vec![Type::Null])), part.boolean()?),
            "$lt" | "$lte" | "$gt" | "$gte" => (Operator::Bound(self.bound(subject, operator, part)?), true),
            "$not" => (Operator::Not(self.operators(subject, part)?), true),
            "$type" => (Operator::Whole(Test::Type(types(part)?)), true),
            "$size" => (Operator::Whole(Test::Length(self.lengths(part)?)), true),
            "$any" => (Operator::Whole(Test::Any(Box::new(single_test(self.operators(subject, part)?)))), true),
            "$elemMatch" => {
                let test = match self.is_clause(part) {
                    true => Test::Object(self.clause(part, Some(&subject.place))?),
                    false => single_test(self.operators(subject, part)?),
                };
                (Operator::Whole(Test::Element(Box::new(test))), true)
            }
            "$text" => {
                self.expect(subject, part.path.clone(), KindSet::TEXT, "tests strings");
                (Operator::Text(part.string()?), true)
            }
            _ => match self.typed_test(subject, operator, part)? {
                Some(test) => (Operator::Elementwise(test), true),
                None => return Err(part.error(NOT_AN_OPERATOR)),
            },
        };
        Ok(if is_wanted { positive } else { Operator::Not(vec![positive]) })
    }

    /// Whether the value of `$elemMatch` is a filter, rather than operators. `$not` is both, so its value decides.
    fn is_clause(&self, part: &Part) -> bool {
        let mut text = part.text;
        for _ in part.depth..=self.limits().0 {
            let members = members(text).unwrap_or_default();
            match (members.iter().find(|(name, _)| name != "$not"), members.first()) {
                (Some((name, _)), _) => {
                    return is_attribute(name)
                        || ["$and", "$or", "$atLeast", "$id", "$has", "$lenient"].contains(&name.as_str());
                }
                (None, Some(not)) => text = not.1,
                (None, None) => break,
            }
        }
        true
    }

    /// The predicate that all of `operators` hold, each for some value or element of its own.
    fn predicate(&mut self, subject: &Subject, operators: Vec<Operator>, is_on_record: bool) -> Predicate {
        let condition =
            |tests, cover| Predicate::Condition(Arc::new(Condition { path: subject.path.clone(), tests, cover }));
        let single = |test: Test| {
            let cover = subject.place.cover(&test);
            condition(vec![test], cover)
        };
        let (mut all, mut bounds) = (Vec::new(), Vec::new());
        for operator in operators {
            match operator {
                Operator::Elementwise(test) => all.push(single(Test::Any(Box::new(test)))),
                Operator::Whole(test) => all.push(single(test)),
                Operator::Bound(span) => bounds.push(span),
                Operator::Not(operators) => all.push(self.predicate(subject, operators, is_on_record).negated()),
                Operator::Text(text) if is_on_record => {
                    self.references.references_fields = true;
                    let by_row = Box::new(single(Test::Words(Words::analyzed(&text))));
                    let path = subject.path.clone();
                    all.push(Predicate::External(Arc::new(External::Text { path, text }), by_row));
                }
                Operator::Text(text) => all.push(single(Test::Words(Words::analyzed(&text)))),
            }
        }
        all.extend(by_date(bounds).map(|spans| {
            let tests = spans.chunks(1).map(|span| Test::Any(Box::new(Test::In(span.into())))).collect();
            condition(tests, subject.place.cover_bounds(spans))
        }));
        Predicate::all_of(all)
    }
}

/// The test that one value meets all of `operators`.
fn single_test(operators: Vec<Operator>) -> Test {
    let (mut all, mut bounds) = (Vec::new(), Vec::new());
    for operator in operators {
        match operator {
            Operator::Elementwise(test) | Operator::Whole(test) => all.push(test),
            Operator::Bound(span) => bounds.push(span),
            Operator::Text(text) => all.push(Test::Words(Words::analyzed(&text))),
            Operator::Not(operators) => all.push(Test::Not(Box::new(single_test(operators)))),
        }
    }
    all.extend(
        by_date(bounds).map(|spans| Test::In(overlap(&spans).into_iter().filter(|span| !span.is_empty()).collect())),
    );
    if all.len() == 1 { all.remove(0) } else { Test::All(all) }
}

/// Splits bounds into those on instants and the others. A string that is a date has a term for each of the two.
fn by_date(bounds: Vec<TermRange>) -> impl Iterator<Item = Vec<TermRange>> {
    let groups: (Vec<_>, Vec<_>) = bounds.into_iter().partition(|span| span.start[0] == tag::DATE);
    [groups.0, groups.1].into_iter().filter(|group| !group.is_empty())
}
