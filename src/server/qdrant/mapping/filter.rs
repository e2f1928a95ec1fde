//! Translates filters into the engine's predicate language, which `docs/filters.md` describes.

use serde_json::{Map, Value as Json, json};

use super::collection::Collection;
use crate::attributes::Filter as Predicate;
use crate::error::{Result, quoted};
use crate::server::qdrant::errors::{out_of_range, unsupported, wrong_input};
use crate::server::qdrant::model::{Bounds, Condition, Filter, GeoPoint, Key, MinShould, PointId, Step, Test};

/// The types of the values that count as one, unlike a list or a null.
const SINGLE_TYPES: [&str; 4] = ["boolean", "number", "string", "object"];
/// Scripts from Thai on may be written without spaces, which only a multilingual tokenizer splits into words.
const FIRST_UNSPACED_CHARACTER: char = '\u{e00}';

/// Predicates that must all hold.
#[derive(Clone, Default)]
pub(crate) struct Clauses(pub(crate) Vec<Json>);

impl Clauses {
    pub(crate) fn and(&self, more: impl IntoIterator<Item = Json>) -> Self {
        Self(self.0.iter().cloned().chain(more).collect())
    }

    /// `None` if there are no clauses. Under `$lenient`, comparing a value with another type is false and no error.
    pub(crate) fn parse(&self) -> Result<Option<Predicate>> {
        (!self.0.is_empty()).then(|| json!({"$lenient": true, "$and": self.0}).to_string().parse()).transpose()
    }
}

/// The predicate that no record matches.
pub(crate) fn never() -> Json {
    json!({"$not": {}})
}

fn object(key: &str, value: Json) -> Json {
    Json::Object(Map::from_iter([(key.to_owned(), value)]))
}

fn not(predicate: Json) -> Json {
    object("$not", predicate)
}

fn all_of(predicates: Vec<Json>) -> Json {
    if predicates.is_empty() { json!({}) } else { object("$and", predicates.into()) }
}

fn any_of(mut predicates: Vec<Json>) -> Json {
    if predicates.len() > 1 { object("$or", predicates.into()) } else { predicates.pop().unwrap_or_else(never) }
}

impl Collection {
    pub(crate) fn clauses(&self, filter: Option<&Filter>) -> Result<Clauses> {
        filter.map_or(Ok(Vec::new()), |filter| self.translate_filter(filter, &[])).map(Clauses)
    }

    pub(crate) fn has_id(&self, ids: impl IntoIterator<Item = PointId>) -> Json {
        let ids = self.record_ids(ids);
        if ids.is_empty() { never() } else { json!({"$id": {"$in": ids}}) }
    }

    /// `outer` is the path to the objects that a nested filter applies to.
    fn translate_filter(&self, filter: &Filter, outer: &[Step]) -> Result<Vec<Json>> {
        let each = |conditions: &[Condition]| -> Result<Vec<_>> {
            conditions.iter().map(|condition| self.translate_condition(condition, outer)).collect()
        };
        let mut clauses = each(&filter.must)?;
        clauses.extend(each(&filter.must_not)?.into_iter().map(not));
        if !filter.should.is_empty() {
            clauses.push(any_of(each(&filter.should)?));
        }
        if let Some(MinShould { conditions, min_count }) = &filter.min_should {
            let conditions = each(conditions)?;
            clauses.push(match *min_count {
                0 => return Err(out_of_range("min_count is 0; it must be 1 or larger")),
                count if count > conditions.len() as u64 => never(),
                count => json!({"$atLeast": {"count": count, "of": conditions}}),
            });
        }
        Ok(clauses)
    }

    fn translate_condition(&self, condition: &Condition, outer: &[Step]) -> Result<Json> {
        Ok(match condition {
            Condition::Filter(filter) => all_of(self.translate_filter(filter, outer)?),
            Condition::Field(_, tests) if tests.is_empty() => {
                return Err(out_of_range("a condition has a key, but no match, range or other test"));
            }
            Condition::Field(key, tests) => {
                any_of(tests.iter().map(|test| self.translate_test(key, test, outer)).collect::<Result<_>>()?)
            }
            Condition::Nested(key, filter) => {
                let list = key.0.strip_suffix(&[Step::Each]).unwrap_or(&key.0);
                let inner = self.translate_filter(filter, &[outer, list, &[Step::Each]].concat())?;
                object(&Key(list.to_vec()).path(), object("$elemMatch", all_of(inner)))
            }
            Condition::HasId(_) | Condition::HasVector(_) if !outer.is_empty() => never(),
            Condition::HasId(ids) => self.has_id(ids.iter().copied()),
            Condition::HasVector(name) => self.has_vector(name).unwrap_or_else(never),
        })
    }

    fn translate_test(&self, key: &Key, test: &Test, outer: &[Step]) -> Result<Json> {
        let path = key.path();
        let at = |operators: Json| object(&path, operators);
        let element = |operators: Json| at(object("$any", operators));
        let words = |mode: &str, text: &str| -> Result<Json> {
            let text = self.indexed_words(&Key([outer, &key.0].concat()), text, mode == "phrase")?;
            Ok(at(object("$words", object(mode, text.into()))))
        };
        let equals = |values: &[Json]| match self.has_uuid_index(&Key([outer, &key.0].concat())) {
            true => equals_any(&with_uuid_spellings(values)),
            false => equals_any(values),
        };
        let expecting = |expected: bool, predicate: Json| if expected { predicate } else { not(predicate) };
        Ok(match test {
            Test::AnyOf(values) => equals(values)?.map_or_else(never, element),
            Test::Except(values) => element(match equals(values)? {
                Some(listed) => json!({"$not": listed, "$null": false}),
                None => json!({"$null": false}),
            }),
            Test::AllWords(text) => words("all", text)?,
            Test::AnyWord(text) => words("any", text)?,
            Test::Phrase(text) => words("phrase", text)?,
            Test::Prefix(text) => element(json!({"$prefix": text})),
            Test::Substring(text) => element(json!({"$contains": text})),
            Test::Numbers(bounds) => {
                element(range(bounds, "number", |bound| bound.is_number().then(|| bound.clone()))?)
            }
            Test::Times(bounds) => element(range(bounds, "date", |bound| Some(json!({"$date": bound.as_str()?})))?),
            Test::ValuesCount(bounds) => any_of(counts_within(bounds).into_iter().map(at).collect()),
            Test::GeoRadius { center, radius } => {
                check_geo([center])?;
                at(json!({"$geoRadius": {"center": center, "radius": radius}}))
            }
            Test::GeoBox { top_left, bottom_right } => {
                check_geo([top_left, bottom_right])?;
                at(json!({"$geoBox": {"top_left": top_left, "bottom_right": bottom_right}}))
            }
            Test::GeoPolygon { exterior, interiors } => {
                for ring in interiors.iter().chain([exterior]) {
                    if ring.len() < 4 || ring.first() != ring.last() {
                        return Err(out_of_range("a polygon's ring has at least 4 points, and ends where it starts"));
                    }
                    check_geo(ring)?;
                }
                at(json!({"$geoPolygon": {"exterior": exterior, "interiors": interiors}}))
            }
            Test::IsEmpty(expected) => {
                let filled = [json!({"$size": {"$gte": 1}}), json!({"$type": SINGLE_TYPES})];
                expecting(!expected, any_of(filled.map(at).into()))
            }
            Test::IsNull(expected) => expecting(*expected, at(json!({"$null": true}))),
        })
    }

    /// Whether strings at `key` are compared as UUIDs.
    pub(crate) fn has_uuid_index(&self, key: &Key) -> bool {
        self.payload_index(key).is_some_and(|index| index["data_type"] == "uuid")
    }

    /// The text to match at `key`, without the words that the key's text index leaves out for their length. The engine
    /// splits at other signs than letters and digits and ignores case, so an index that does otherwise is refused.
    fn indexed_words(&self, key: &Key, text: &str, is_phrase: bool) -> Result<String> {
        let Some(index) = self.payload_index(key).filter(|index| index["data_type"] == "text") else {
            return Ok(text.to_owned());
        };
        let params = &index["params"];
        let differs = |option: &&str| match (*option, &params[option]) {
            (_, Json::Null) => false,
            ("tokenizer", name) if name == "multilingual" => text.chars().any(|c| c >= FIRST_UNSPACED_CHARACTER),
            ("tokenizer", name) => name != "word",
            ("lowercase", enabled) => enabled == false,
            ("stemmer", stemmer) => stemmer["type"] != "none",
            (_, value) => value != false,
        };
        if let Some(option) =
            ["tokenizer", "lowercase", "ascii_folding", "stemmer", "stopwords"].into_iter().find(differs)
        {
            let (value, key) = (&params[option], quoted(&key.path()[2..]));
            return Err(unsupported(format_args!("matching text under the {option} {value} of the index on {key}")));
        }
        let lengths =
            params["min_token_len"].as_u64().unwrap_or(0)..=params["max_token_len"].as_u64().unwrap_or(u64::MAX);
        let is_indexed = |word: &&str| is_phrase || lengths.contains(&(word.chars().count() as u64));
        Ok(text.split(|c: char| !c.is_alphanumeric()).filter(is_indexed).collect::<Vec<_>>().join(" "))
    }
}

/// `values`, and each UUID among them with and without hyphens, in lower and in upper case.
fn with_uuid_spellings(values: &[Json]) -> Vec<Json> {
    let uuids = values.iter().filter_map(|value| value.as_str()?.parse::<PointId>().ok()).map(|uuid| uuid.to_string());
    let spellings = uuids.flat_map(|text| [text.replace('-', ""), text]).flat_map(|text| [text.to_uppercase(), text]);
    values.iter().cloned().chain(spellings.map(Json::from)).collect()
}

/// The operators for a value that is one of `values`, unless there are none. The integer 1 does not match the float 1.0.
fn equals_any(values: &[Json]) -> Result<Option<Json>> {
    if values.is_empty() {
        Ok(None)
    } else if values.iter().all(Json::is_i64) {
        Ok(Some(json!({"$in": values, "$type": "integer"})))
    } else if values.iter().all(Json::is_string) || matches!(values, [Json::Bool(_)]) {
        Ok(Some(json!({"$in": values})))
    } else {
        Err(wrong_input("a match takes a string, an integer or a boolean, or a list of only strings or only integers"))
    }
}

fn range(bounds: &Bounds<Json>, kind: &str, operand: impl Fn(&Json) -> Option<Json>) -> Result<Json> {
    let operators = bounds.given().map(|(operator, bound)| Some((operator.to_owned(), operand(bound)?)));
    let operators: Map<_, _> = (operators.collect::<Option<_>>())
        .ok_or_else(|| wrong_input("the bounds of a range must be all finite numbers or all times"))?;
    Ok(if operators.is_empty() { json!({"$type": kind}) } else { operators.into() })
}

/// The alternatives for a value whose count is within `bounds`. A list counts its elements, and a null or nothing is 0.
fn counts_within(bounds: &Bounds<u64>) -> Vec<Json> {
    let min = bounds.gte.unwrap_or(0).max(bounds.gt.map_or(0, |bound| bound.saturating_add(1)));
    let end = bounds.lt.unwrap_or(u64::MAX).min(bounds.lte.map_or(u64::MAX, |bound| bound.saturating_add(1)));
    let (counts, mut alternatives) = (min..end.min(u32::MAX.into()), Vec::new());
    if !counts.is_empty() {
        alternatives.push(json!({"$size": {"$gte": counts.start, "$lt": counts.end}}));
    }
    if counts.contains(&1) {
        alternatives.push(json!({"$type": SINGLE_TYPES}));
    }
    if counts.contains(&0) {
        alternatives.extend([json!({"$type": "null"}), json!({"$exists": false})]);
    }
    alternatives
}

fn check_geo<'a>(points: impl IntoIterator<Item = &'a GeoPoint>) -> Result<()> {
    match points.into_iter().find(|point| !(point.lat.abs() <= 90.0 && point.lon.abs() <= 180.0)) {
        Some(GeoPoint { lat, lon }) => Err(wrong_input(format_args!("there is no place at lat {lat}, lon {lon}"))),
        None => Ok(()),
    }
}
