//! Selects and edits the parts of a payload that keys name.

use serde::Deserialize;
use serde_json::{Map, Value as Json};

use crate::attributes::Attributes;
use crate::error::Result;
use crate::server::qdrant::errors::wrong_input;
use crate::server::qdrant::model::{Key, PayloadEdit, Step};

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
            set(&mut json, key.as_ref().map_or(&[], |key| &key.0), members);
        }
        PayloadEdit::Delete(keys) => {
            json = payload.to_json();
            keys.iter().for_each(|key| delete(&mut json, &key.0));
        }
    }
    Attributes::from_payload_value(&json).map_err(|fault| wrong_input(format_args!("the changed point {fault}")))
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
