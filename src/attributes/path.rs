//! [`Path`], the name of a value inside a record's attributes, such as `author.name` or `reviews[0].stars`.
//!
//! A name means the top-level key of that very name where a record has one. Otherwise it is a series of steps: keys
//! separated by dots, `[]` for every element of a list, and `[N]` for one. A key in double quotes is a JSON string, and
//! may hold any character. A key that is applied to a list is applied to each of its elements.
//!
//! A name that starts with `$.` is strict: it is only a series of steps, and a key is never applied to a list.

use super::field::Traits;
use super::map::Attributes;
use super::value::{MAX_VALUE_DEPTH, Value, ValueRef};

#[derive(Clone)]
enum Step {
    Key(String),
    Each,
    At(usize),
}

impl Step {
    fn key(&self) -> Option<&str> {
        if let Self::Key(key) = self { Some(key) } else { None }
    }
}

#[derive(Clone)]
pub(crate) struct Path {
    name: String,
    /// Empty if the name is one plain key, or is no valid series of steps.
    steps: Vec<Step>,
    /// The keys of the steps, joined by dots.
    keys: String,
    is_strict: bool,
}

impl Path {
    pub(crate) fn new(name: &str) -> Self {
        let strict = name.strip_prefix("$.").and_then(parse_steps);
        let is_strict = strict.is_some();
        let steps = strict.or_else(|| name.contains(['.', '[', '"']).then(|| parse_steps(name))?).unwrap_or_default();
        let keys: Vec<&str> = steps.iter().filter_map(Step::key).collect();
        Self { name: name[if is_strict { 2 } else { 0 }..].to_owned(), keys: keys.join("."), steps, is_strict }
    }

    /// The name, without the `$.` of a strict path.
    pub(super) fn name(&self) -> &str {
        &self.name
    }

    pub(super) fn is_strict(&self) -> bool {
        self.is_strict
    }

    /// The one or two fields of the attribute index that have the values that the path selects.
    pub(crate) fn fields(&self) -> impl Iterator<Item = &str> {
        let by_steps = (!self.steps.is_empty()).then_some(&*self.keys);
        by_steps.into_iter().chain((!self.is_strict && by_steps != Some(&self.name)).then_some(&*self.name))
    }

    /// The path selects all the values of its field unless that has one of these traits.
    pub(crate) fn inexact_if(&self) -> Traits {
        let are_plain_keys = self.steps.iter().all(|step| step.key().is_some_and(|key| !key.contains('.')));
        Traits::IRREGULAR
            | match self.steps.len() {
                0 => Traits::NESTED,
                _ if !are_plain_keys || self.fields().count() > 1 => Traits::ANY,
                2.. if self.is_strict => Traits::TOP_LEVEL | Traits::IN_LIST,
                _ => Traits::NONE,
            }
    }

    /// Whether `accept` holds for some value that the path selects. A list at the end of the path is one value.
    #[inline]
    pub(crate) fn any<'a>(&self, attributes: &'a Attributes, mut accept: impl FnMut(ValueRef<'a>) -> bool) -> bool {
        match if self.is_strict { None } else { attributes.get(&self.name) } {
            Some(value) => accept(value.view()),
            None => !self.steps.is_empty() && self.follow(&self.steps, ValueRef::Object(attributes), &mut accept),
        }
    }

    fn follow<'a>(&self, steps: &[Step], value: ValueRef<'a>, accept: &mut dyn FnMut(ValueRef<'a>) -> bool) -> bool {
        let Some((step, rest)) = steps.split_first() else { return accept(value) };
        match (step, value) {
            (Step::Key(key), ValueRef::Object(members)) => {
                members.get(key).is_some_and(|value| self.follow(rest, value.view(), accept))
            }
            (Step::Key(_), ValueRef::List(items)) if !self.is_strict => {
                items.iter().any(|item| matches!(item, ValueRef::Object(_)) && self.follow(steps, item, accept))
            }
            (Step::Each, ValueRef::List(items)) => items.iter().any(|item| self.follow(rest, item, accept)),
            (Step::At(at), ValueRef::List(items)) => items.get(*at).is_some_and(|item| self.follow(rest, item, accept)),
            _ => false,
        }
    }

    /// Calls `visit` on each value that the path selects, or on each element if that value is a list.
    pub(crate) fn for_each<'a>(&self, attributes: &'a Attributes, mut visit: impl FnMut(ValueRef<'a>)) {
        self.any(attributes, |value| {
            value.for_each_element(&mut visit);
            false
        });
    }
}

/// Returns `None` if `text` is not a series of steps, or has more than a value can have levels.
fn parse_steps(mut text: &str) -> Option<Vec<Step>> {
    let mut steps = Vec::new();
    loop {
        let (key, length) = if text.starts_with('"') {
            let mut strings = serde_json::Deserializer::from_str(text).into_iter::<String>();
            (strings.next()?.ok()?, strings.byte_offset())
        } else {
            let length = Some(text.find(['.', '[']).unwrap_or(text.len())).filter(|&length| length > 0)?;
            (text[..length].to_owned(), length)
        };
        steps.push(Step::Key(key));
        text = &text[length..];
        while let Some((index, rest)) = text.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
            steps.push(if index.is_empty() { Step::Each } else { Step::At(index.parse().ok()?) });
            text = rest;
        }
        if steps.len() > MAX_VALUE_DEPTH + 1 {
            return None;
        } else if text.is_empty() {
            return Some(steps);
        }
        text = text.strip_prefix('.')?;
    }
}

impl Attributes {
    /// The booleans, numbers and strings at `path`, with a list replaced by its elements.
    pub(crate) fn values_at(&self, path: &str) -> impl Iterator<Item = Value> + use<> {
        let mut values = Vec::new();
        Path::new(path).for_each(self, |value| values.extend(value.to_scalar()));
        values.into_iter()
    }

    /// The strings at `path`, with a list replaced by its elements.
    pub(crate) fn texts_at(&self, path: &str) -> Vec<&str> {
        let mut texts = Vec::new();
        Path::new(path).for_each(self, |value| {
            if let ValueRef::Text(text) = value {
                texts.push(text);
            }
        });
        texts
    }
}
