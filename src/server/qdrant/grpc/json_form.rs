//! [`JsonForm`], which converts a message of settings to and from the JSON that the REST routes have for it.

use std::collections::HashMap;

use serde::Deserialize;
use serde_json::Value as Json;

pub(super) trait JsonForm {
    /// A field that is not set becomes null.
    fn into_json(self) -> Json;
    /// A value that is missing or has the wrong type becomes the default.
    fn from_json(json: &Json) -> Self;
}

macro_rules! scalars {
    ($($type:ty),+) => {$(
        impl JsonForm for $type {
            fn into_json(self) -> Json {
                // Through text, the `f32` 0.99 stays 0.99.
                serde_json::to_string(&self).and_then(|text| text.parse()).unwrap_or_default()
            }

            fn from_json(json: &Json) -> Self {
                Self::deserialize(json).unwrap_or_default()
            }
        }
    )+};
}
scalars!(bool, u32, u64, f32, f64, String, Vec<String>);

impl<T: JsonForm> JsonForm for Option<T> {
    fn into_json(self) -> Json {
        self.map_or(Json::Null, T::into_json)
    }

    fn from_json(json: &Json) -> Self {
        (!json.is_null()).then(|| T::from_json(json))
    }
}

impl<T: JsonForm> JsonForm for HashMap<String, T> {
    fn into_json(self) -> Json {
        self.into_iter().map(|(name, value)| (name, value.into_json())).collect()
    }

    fn from_json(json: &Json) -> Self {
        json.as_object().into_iter().flatten().map(|(name, value)| (name.clone(), T::from_json(value))).collect()
    }
}

/// A field that holds an enum's number. `names` has the JSON name of each number, or "" for one that means "not set".
pub(super) trait EnumField {
    fn name(self, names: &[&str]) -> Json;
    fn named(json: &Json, names: &[&str]) -> Self;
}

impl EnumField for Option<i32> {
    fn name(self, names: &[&str]) -> Json {
        self.and_then(|number| names.get(usize::try_from(number).ok()?)).copied().filter(|name| !name.is_empty()).into()
    }

    fn named(json: &Json, names: &[&str]) -> Self {
        names.iter().position(|name| json == name).map(|number| number as i32)
    }
}

impl EnumField for i32 {
    fn name(self, names: &[&str]) -> Json {
        Some(self).name(names)
    }

    fn named(json: &Json, names: &[&str]) -> Self {
        Option::named(json, names).unwrap_or(0)
    }
}

/// Implements [`JsonForm`] for messages. A field has its own name in JSON, unless another follows `as`. The fields after
/// the semicolon hold enums, each with its names.
macro_rules! json_objects {
    ($($message:ident { $($field:ident $(as $key:literal)?),* $(; $($choice:ident $(as $choice_key:literal)?: $names:expr),+)? })+) => {$(
        impl JsonForm for qdrant_client::qdrant::$message {
            fn into_json(self) -> serde_json::Value {
                serde_json::Value::from_iter::<[(&str, serde_json::Value); _]>([
                    $(([$($key,)? stringify!($field)][0], self.$field.into_json()),)*
                    $($(([$($choice_key,)? stringify!($choice)][0], self.$choice.name(&$names)),)+)?
                ])
            }

            #[allow(clippy::needless_update)]
            fn from_json(json: &serde_json::Value) -> Self {
                Self {
                    $($field: JsonForm::from_json(&json[[$($key,)? stringify!($field)][0]]),)*
                    $($($choice: EnumField::named(&json[[$($choice_key,)? stringify!($choice)][0]], &$names),)+)?
                    ..Self::default()
                }
            }
        }
    )+};
}
pub(super) use json_objects;
