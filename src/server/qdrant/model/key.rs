//! A payload key, such as `country.cities[].name`: the path to some values inside a payload.

use std::fmt::Write;
use std::str::FromStr;

use serde::Deserialize;

use crate::error::{Error, Result, quoted};
use crate::server::qdrant::errors::wrong_input;

/// The most steps in a key. No stored value is nested more deeply.
const MAX_STEPS: usize = 64;
/// The longest key. That of a `nested` condition is copied into each condition inside it.
const MAX_KEY_BYTES: usize = 4096;

#[derive(Clone, PartialEq)]
pub(crate) enum Step {
    Member(String),
    /// `[N]`
    At(usize),
    /// `[]`
    Each,
}

/// It starts with a [`Step::Member`].
#[derive(Clone, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Key(pub(crate) Vec<Step>);

fn is_plain(character: char) -> bool {
    character.is_alphanumeric() || character == '_' || character == '-'
}

impl Key {
    /// The same path in the engine's language. The leading `$.` keeps a member's name from being applied to a list.
    pub(crate) fn path(&self) -> String {
        let mut path = String::from("$");
        for step in &self.0 {
            let written = match step {
                Step::Member(name) if !name.is_empty() && name.chars().all(is_plain) => write!(path, ".{name}"),
                Step::Member(name) => write!(path, ".{}", serde_json::Value::from(name.as_str())),
                Step::At(at) => write!(path, "[{at}]"),
                Step::Each => write!(path, "[]"),
            };
            written.expect("a string takes any text");
        }
        path
    }

    fn parse(mut rest: &str) -> Option<Self> {
        let mut steps = Vec::new();
        while steps.len() < MAX_STEPS {
            let (name, after) = match rest.strip_prefix('"') {
                Some(inside) => inside.split_once('"')?,
                None => Some(rest.split_at(rest.find(|c| !is_plain(c)).unwrap_or(rest.len())))
                    .filter(|(name, _)| !name.is_empty())?,
            };
            steps.push(Step::Member(name.to_owned()));
            rest = after;
            while let Some(inside) = rest.strip_prefix('[').filter(|_| steps.len() < MAX_STEPS) {
                let (digits, after) = inside.split_once(']').filter(|(digits, _)| !digits.starts_with('+'))?;
                steps.push(if digits.is_empty() { Step::Each } else { Step::At(digits.parse().ok()?) });
                rest = after;
            }
            if rest.is_empty() {
                return Some(Self(steps));
            }
            rest = rest.strip_prefix('.')?;
        }
        None
    }
}

impl FromStr for Key {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        if text.len() > MAX_KEY_BYTES {
            return Err(wrong_input(format_args!("a payload key is past the limit of {MAX_KEY_BYTES} bytes")));
        }
        Self::parse(text).ok_or_else(|| {
            wrong_input(format_args!(
                "{} is not a payload key of at most {MAX_STEPS} steps, such as a.b[].c; put a name with other signs in double quotes",
                quoted(text)
            ))
        })
    }
}

impl TryFrom<String> for Key {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
}
