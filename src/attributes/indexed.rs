//! [`IndexedAttributes`], the user's choice of the attributes that the attribute index covers.

use serde::{Deserialize, Serialize};

use super::path::Path;

/// Which attributes are indexed. A path stands for everything inside it too. Filters give the same results whatever is
/// chosen, but a condition on an attribute that is not indexed reads the records that the other conditions leave.
///
/// In JSON it is `"all"`, `{"only": [PATH, ...]}` or `{"except": [PATH, ...]}`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum IndexedAttributes {
    /// Every attribute. Of a string of 127 bytes or more, only a two-byte hash is kept in the index.
    #[default]
    All,
    /// Only these paths.
    Only(Vec<String>),
    /// All but these paths.
    Except(Vec<String>),
}

impl IndexedAttributes {
    /// The same choice by the names of fields (keys joined by dots), as [`Self::covers`] needs it.
    pub(crate) fn by_field(&self) -> Self {
        let fields = |paths: &[String]| {
            paths.iter().flat_map(|path| Path::new(path).fields().map(String::from).collect::<Vec<_>>()).collect()
        };
        match self {
            Self::All => Self::All,
            Self::Only(paths) => Self::Only(fields(paths)),
            Self::Except(paths) => Self::Except(fields(paths)),
        }
    }

    pub(crate) fn covers(&self, field: &str) -> bool {
        match self {
            Self::All => true,
            Self::Only(chosen) => chosen.iter().any(|outer| is_within(field, outer)),
            Self::Except(chosen) => !chosen.iter().any(|outer| is_within(field, outer)),
        }
    }

    /// Whether `field` or some field inside it is covered.
    pub(crate) fn covers_part_of(&self, field: &str) -> bool {
        self.covers(field) || matches!(self, Self::Only(chosen) if chosen.iter().any(|inner| is_within(inner, field)))
    }
}

fn is_within(inner: &str, outer: &str) -> bool {
    inner.strip_prefix(outer).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
}
