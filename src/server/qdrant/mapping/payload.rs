//! Selects and edits the parts of a payload that keys name.

use serde::Deserialize;
use serde_json::{Map, Value as Json};

use crate::attributes::Attributes;
use crate::error::Result;
use crate::server::qdrant::errors::wrong_input;
use crate::server::qdrant::model::{Key, PayloadEdit, Step};

/// The most memory that setting members in one payload may take. It is far more than any payload within the limits needs.
const MAX_SET_BYTES: usize = 64 << 20;

/// Only the values at `keys`, and the objects and lists around them.
pub(super) fn including(payload: &Attributes, keys: &[Key]) -> Attributes {
    pruned(payload, keys, true)
}

pub(super) fn excluding(payload: &Attributes, keys: &[Key]) -> Attributes {
    pruned(payload, keys, false)
}

fn pruned(payload: &Attributes, keys: &[Key], keeps_named: bool) -> Attributes {
    let mut json = payload.to_json();
    prune(&mut json, &keys.iter().map(|key| &key.0[..]).collect::<Vec<_>>(), keeps_named);
    Attributes::deserialize(json).expect("a part of a payload is a payload")
}

/// Removes from `value` what `paths` lead to, or with `keeps_named` everything else.
fn prune(value: &mut Json, paths: &[&[Step]], keeps_named: bool) {
    let keeps = |child: &mut Json, leads_here: &dyn Fn(&Step) -> bool| {
        let rests: Vec<_> = paths.iter().filter(|path| leads_here(&path[0])).map(|path| &path[1..]).collect();
        if rests.is_empty() {
            !keeps_named
        } else if rests.iter().any(|rest| rest.is_empty()) {
            keeps_named
        } else {
            prune(child, &rests, keeps_named);
            true
        }
    };
    match value {
        Json::Object(members) => {
            members.retain(|name, child| keeps(child, &|step| matches!(step, Step::Member(own) if own == name)));
        }
        Json::Array(items) => items.retain_mut(|child| keeps(child, &|step| *step == Step::Each)),
        _ => {}
    }
}

pub(crate) fn edited(payload: &Attributes, edit: &PayloadEdit) -> Result<Attributes> {
    let mut json;
    match edit {
        PayloadEdit::Overwrite(whole) => return Ok(whole.clone()),
        PayloadEdit::Set(members, key) => {
            json = payload.to_json();
            let path = key.as_ref().map_or(&[][..], |key| &key.0);
            let step_bytes = |step: &Step| if let Step::Member(name) = step { 64 + name.len() } else { 0 };
            let bytes_each = members.memory_bytes() + path.iter().map(step_bytes).sum::<usize>();
            // A key with `[]` copies the members into every element of a list.
            if count_targets(&json, path).saturating_mul(bytes_each) > MAX_SET_BYTES {
                return Err(wrong_input(
                    "the payload would be copied into so many elements that the point is too large",
                ));
            }
            set(&mut json, path, members);
        }
        PayloadEdit::Delete(keys) => {
            json = payload.to_json();
            keys.iter().for_each(|key| delete(&mut json, &key.0));
        }
    }
    Attributes::from_payload_value(&json).map_err(|fault| wrong_input(format_args!("the changed point {fault}")))
}

/// At most how many objects [`set`] changes.
fn count_targets(value: &Json, path: &[Step]) -> usize {
    match path {
        [] => 1,
        [Step::Member(name), rest @ ..] => count_targets(&value[name], rest),
        [Step::At(at), rest @ ..] => count_targets(&value[at], rest),
        [Step::Each, rest @ ..] => {
            value.as_array().into_iter().flatten().map(|item| count_targets(item, rest)).sum::<usize>().max(1)
        }
    }
}

/// Sets `members` in the objects at `path`. A value on the way that has the wrong type for its step is replaced by an
/// empty object or list.
fn set(value: &mut Json, path: &[Step], members: &Attributes) {
    let needs_list = matches!(path.first(), Some(Step::At(_) | Step::Each));
    if needs_list && !value.is_array() {
        *value = Json::Array(Vec::new());
    } else if !needs_list && !value.is_object() {
        *value = Json::Object(Map::new());
    }
    match (value, path) {
        (Json::Object(object), [Step::Member(name), rest @ ..]) => {
            set(object.entry(name).or_insert(Json::Null), rest, members);
        }
        (Json::Object(object), _) => {
            for (name, member) in members.iter() {
                match member.to_json() {
                    Json::Null => object.remove(name),
                    member => object.insert(name.to_owned(), member),
                };
            }
        }
        (Json::Array(items), [step, rest @ ..]) => selected(items, step).for_each(|item| set(item, rest, members)),
        _ => {}
    }
}

/// Removes the members at `path`. A path that ends in `[]` empties its list, and one that ends in `[N]` does nothing.
fn delete(value: &mut Json, path: &[Step]) {
    match (value, path) {
        (Json::Object(object), [Step::Member(name)]) => drop(object.remove(name)),
        (Json::Object(object), [Step::Member(name), rest @ ..]) => {
            object.get_mut(name).into_iter().for_each(|member| delete(member, rest));
        }
        (Json::Array(items), [Step::Each]) => items.clear(),
        (Json::Array(items), [step, rest @ ..]) => selected(items, step).for_each(|item| delete(item, rest)),
        _ => {}
    }
}

fn selected<'a>(items: &'a mut [Json], step: &Step) -> impl Iterator<Item = &'a mut Json> + use<'a> {
    let (skipped, taken) = match step {
        Step::Member(_) => (0, 0),
        Step::At(at) => (*at, 1),
        Step::Each => (0, usize::MAX),
    };
    items.iter_mut().skip(skipped).take(taken)
}
