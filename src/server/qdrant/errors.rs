//! Errors whose first words matter, because Qdrant's clients and the libraries on top of them look for those words.

use std::fmt::Display;

use crate::error::{Code, Error};

/// Starts the message of a request that is well formed but has a value out of range. Its REST status is 422.
pub(super) const VALIDATION: &str = "Validation error: ";

pub(super) fn out_of_range(reason: impl Display) -> Error {
    Error::Invalid(format!("{VALIDATION}{reason}"))
}

pub(super) fn wrong_input(reason: impl Display) -> Error {
    Error::Invalid(format!("Wrong input: {reason}"))
}

/// `what` is a noun phrase, such as "multivectors".
pub(super) fn unsupported(what: impl Display) -> Error {
    Error::Invalid(format!("insitu does not support {what}"))
}

pub(super) fn not_found(reason: impl Display) -> Error {
    Error::Service { code: Code::NotFound, message: format!("Not found: {reason}") }
}

pub(super) fn no_such_collection(name: &str) -> Error {
    not_found(format_args!("Collection `{}` doesn't exist", name.escape_debug()))
}

pub(super) fn no_such_point(id: impl Display) -> Error {
    not_found(format_args!("No point with id {id} found"))
}

/// `kind` is "Collection" or "Alias".
pub(super) fn already_exists(kind: &str, name: &str) -> Error {
    let message = format!("Wrong input: {kind} `{}` already exists!", name.escape_debug());
    Error::Service { code: Code::AlreadyExists, message }
}
