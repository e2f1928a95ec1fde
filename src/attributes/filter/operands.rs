//! Parses what an attribute's operators compare with, and records its kind for the type check.

use std::ops::Range;
use std::sync::Arc;

use super::area::Area;
use super::place::Place;
use super::predicate::{Test, Type};
use super::references::Operand;
use super::syntax::{Operands, Parser, Part, compared, intersection, sorted_units};
use super::words::Words;
use crate::attributes::date::Instant;
use crate::attributes::json::{members, parse_value};
use crate::attributes::path::Path;
use crate::attributes::schema::KindSet;
use crate::attributes::term::{TermRange, encode_date, tag, unit_span};
use crate::attributes::value::Value;
use crate::error::{Error, Result};

const NOT_A_DATE: &str = "must be a date in RFC 3339, such as \"2024-05-01T12:00:00+02:00\" or \"2024-05-01\"";

/// The attribute that some operators apply to.
pub(super) struct Subject {
    pub(super) path: Arc<Path>,
    pub(super) place: Place,
    /// Its position among the attributes that the filter mentions.
    pub(super) number: usize,
}

impl Parser {
    /// Records that the operand at `path` suits only attributes with one of `kinds`.
    pub(super) fn expect(&mut self, subject: &Subject, path: String, kinds: KindSet, description: &'static str) {
        if !self.is_lenient {
            self.references.operands.push(Operand { path, attribute: subject.number, kinds, description });
        }
    }

    /// A span of one term for each operand, in order.
    pub(super) fn units(&mut self, subject: &Subject, operands: &Operands) -> Result<Vec<TermRange>> {
        let (mut units, mut seen) = (Vec::with_capacity(operands.texts.len()), KindSet::default());
        for (at, text) in operands.texts.iter().enumerate() {
            let (term, kinds) = term(text).map_err(|reason| Error::Invalid(operands.path(at) + &reason))?;
            if seen.with(kinds) != seen {
                seen = seen.with(kinds);
                let description = match term[0] {
                    tag::BOOLEAN => "is a boolean",
                    tag::NUMBER => "is a number",
                    tag::TEXT => "is a string",
                    _ => "is a date",
                };
                self.expect(subject, operands.path(at), kinds, description);
            }
            units.push(unit_span(term));
        }
        Ok(sorted_units(units))
    }

    /// The span of a comparison such as `$gte`. Its open end stays within the operand's kind.
    pub(super) fn bound(&mut self, subject: &Subject, operator: &str, part: &Part) -> Result<TermRange> {
        let operand = self.units(subject, &part.operands(operator)?)?.remove(0);
        let kind = tag::span(operand.start[0]);
        Ok(compared(operator, operand, kind))
    }

    /// Parses an operator on single strings or points. Returns `None` if `operator` is no such one.
    pub(super) fn typed_test(&mut self, subject: &Subject, operator: &str, part: &Part) -> Result<Option<Test>> {
        let area = |parse: fn(&str) -> Result<Area, String>| {
            parse(part.text).map(|area| Test::Within(Box::new(area))).map_err(|reason| part.error(&reason))
        };
        let test = match operator {
            "$date" => Test::In([unit_span(date_term(part.text).ok_or_else(|| part.error(NOT_A_DATE))?)].into()),
            "$prefix" => {
                // No string in UTF-8 has the byte 0xFF.
                let start = [&[tag::TEXT], part.string()?.as_bytes()].concat();
                Test::In([Range { end: [&start[..], &[0xFF]].concat(), start }].into())
            }
            "$contains" => Test::Contains(part.string()?),
            "$words" => {
                let words = match &self.enter(part)?[..] {
                    [(form, text)] => Words::new(form, &text.string()?),
                    _ => None,
                };
                Test::Words(words.ok_or_else(|| part.error("must have one member: all, any or phrase"))?)
            }
            "$geoRadius" => area(Area::parse_circle)?,
            "$geoBox" => area(Area::parse_box)?,
            "$geoPolygon" => area(Area::parse_polygon)?,
            _ => return Ok(None),
        };
        match test {
            Test::Within(_) => {
                self.expect(subject, part.path.clone(), KindSet::OBJECT, "tests objects with lat and lon")
            }
            _ => self.expect(subject, part.path.clone(), KindSet::TEXT, "tests strings"),
        }
        Ok(Some(test))
    }

    /// Parses the value of `$size`: a length, or an object of comparisons.
    pub(super) fn lengths(&mut self, part: &Part) -> Result<Range<u64>> {
        let unit = |part: &Part| part.count().map(|length| length..length.saturating_add(1));
        if !part.is_object() {
            return unit(part);
        }
        self.enter_operators(part)?.iter().try_fold(0..u64::MAX, |lengths, (operator, part)| match operator.as_str() {
            "$eq" | "$lt" | "$lte" | "$gt" | "$gte" => {
                Ok(intersection(compared(operator, unit(part)?, 0..u64::MAX), lengths))
            }
            _ => Err(part.error("is not a comparison of lengths; use $eq $lt $lte $gt or $gte")),
        })
    }
}

/// Parses the value of `$type`: a name, or a list of names.
pub(super) fn types(part: &Part) -> Result<Vec<Type>> {
    let names = if part.text.starts_with('[') { part.elements()? } else { vec![part.text] };
    let mut types = Vec::new();
    for name in names {
        let problem = "must name types among null, boolean, integer, float, number, string, date, list and object";
        let kind = serde_json::from_str(name).map_err(|_| part.error(problem))?;
        types.extend((!types.contains(&kind)).then_some(kind));
    }
    Ok(types)
}

/// The term of a JSON string that is a date.
fn date_term(text: &str) -> Option<Vec<u8>> {
    let mut term = Vec::new();
    encode_date(Instant::parse(&serde_json::from_str::<String>(text).ok()?)?, &mut term);
    Some(term)
}

/// The term of a constant, and the kind of the values that it compares with. An error continues the constant's path.
fn term(text: &str) -> Result<(Vec<u8>, KindSet), String> {
    if text.starts_with('[') {
        return Err(" is a list; match any of several values with $in".into());
    } else if text.starts_with('{') {
        return match members(text).as_deref() {
            Ok([(name, text)]) if name == "$date" => {
                Ok((date_term(text).ok_or_else(|| format!(".$date {NOT_A_DATE}"))?, KindSet::TEXT))
            }
            _ => Err(" is an object; compare a value inside it by its path, such as \"a.b\"".into()),
        };
    }
    let value: Value = parse_value(text).map_err(|reason| format!(" is {reason}"))?.ok_or(
        " is null; match a missing attribute with {\"$exists\": false}, and a nested null with {\"$null\": true}",
    )?;
    let mut term = Vec::new();
    value.view().scalar_term(&mut term);
    Ok((term, KindSet::of(value.view())))
}
