//! Maps the crate's errors to gRPC and HTTP statuses, and gRPC statuses back to errors.

use std::time::Duration;

use http::{HeaderMap, StatusCode};
use tonic::Status;
use tonic::metadata::MetadataValue;

use crate::error::{Code, Error};

/// The gRPC metadata key for an error's [`Code`], which is more specific than gRPC's status code.
const CODE_KEY: &str = "insitu-code";
/// The gRPC metadata key for the vector id that was not found.
const ABSENT_ID_KEY: &str = "insitu-absent";
/// The same for a string id. Its value is binary, because an id may hold any character.
const ABSENT_STRING_ID_KEY: &str = "insitu-absent-bin";
/// The gRPC metadata key for the number of rows that a bulk upsert stored before it failed.
pub(crate) const STORED_ROWS_KEY: &str = "insitu-stored";

/// Each error code with its gRPC code and HTTP status. If two rows share a gRPC code, a status that has no
/// `insitu-code` metadata is read as the first.
const STATUS_CODES: [(Code, tonic::Code, u16); 16] = [
    (Code::InvalidArgument, tonic::Code::InvalidArgument, 400),
    (Code::Unauthenticated, tonic::Code::Unauthenticated, 401),
    (Code::PermissionDenied, tonic::Code::PermissionDenied, 403),
    (Code::NotFound, tonic::Code::NotFound, 404),
    (Code::MethodNotAllowed, tonic::Code::Unimplemented, 405),
    (Code::AlreadyExists, tonic::Code::AlreadyExists, 409),
    (Code::TooLarge, tonic::Code::OutOfRange, 413),
    (Code::Overloaded, tonic::Code::ResourceExhausted, 429),
    (Code::Internal, tonic::Code::Internal, 500),
    (Code::Damaged, tonic::Code::DataLoss, 500),
    (Code::Unavailable, tonic::Code::Unavailable, 503),
    (Code::DeadlineExceeded, tonic::Code::DeadlineExceeded, 504),
    (Code::TooSlow, tonic::Code::DeadlineExceeded, 408),
    (Code::OutcomeUnknown, tonic::Code::Unknown, 504),
    (Code::Storage, tonic::Code::FailedPrecondition, 507),
    (Code::Cancelled, tonic::Code::Cancelled, 499),
];

fn statuses_of(code: Code) -> (Code, tonic::Code, u16) {
    STATUS_CODES.into_iter().find(|row| row.0 == code).expect("the table has every code")
}

pub(crate) fn http_status(code: Code) -> StatusCode {
    StatusCode::from_u16(statuses_of(code).2).expect("the table's numbers are statuses")
}

impl Error {
    pub(crate) fn into_status(self) -> Status {
        let mut status = Status::new(statuses_of(self.code()).1, self.to_string());
        status.metadata_mut().insert(CODE_KEY, self.code().to_string().parse().expect("codes are ASCII"));
        if let Self::Absent(id) = self {
            status.metadata_mut().insert(ABSENT_ID_KEY, id.into());
        } else if let Self::AbsentString(id) = self {
            status.metadata_mut().insert_bin(ABSENT_STRING_ID_KEY, MetadataValue::from_bytes(id.as_bytes()));
        }
        status
    }

    /// Decodes an error that `peer` sent, or a transport failure on the way to it. `peer` prefixes the message if the
    /// status has no `insitu-code` metadata.
    pub(crate) fn from_status(status: &Status, peer: &str) -> Self {
        if let Some(id) = status.metadata().get_bin(ABSENT_STRING_ID_KEY).and_then(|id| id.to_bytes().ok()) {
            return Self::AbsentString(String::from_utf8_lossy(&id).into_owned());
        }
        let field = |name: &str| status.metadata().get(name)?.to_str().ok();
        let message = crate::error::printable(status.message().as_ref());
        match (field(CODE_KEY).and_then(|code| code.parse().ok()), field(ABSENT_ID_KEY).and_then(|id| id.parse().ok()))
        {
            (_, Some(id)) => Self::Absent(id),
            (Some(Code::InvalidArgument), _) => Self::Invalid(message),
            (Some(code), _) => Self::Service { code, message },
            (None, _) => {
                // A status with a source error was created locally, from a failed connection.
                let cause = std::iter::successors(std::error::Error::source(status), |error| error.source()).last();
                let code = match STATUS_CODES.iter().find(|row| row.1 == status.code()) {
                    Some((Code::Cancelled, ..)) if message == "Timeout expired" => Code::DeadlineExceeded,
                    Some(row) if cause.is_none() && !matches!(row.0, Code::OutcomeUnknown | Code::Cancelled) => row.0,
                    _ => Code::Unavailable,
                };
                Self::Service { code, message: format!("{peer}: {}", cause.map_or(message, ToString::to_string)) }
            }
        }
    }
}

/// Whether the call is known not to have been applied: the server refused it, or was never reached.
pub(super) fn is_refusal(status: &Status) -> bool {
    let mut causes = std::iter::successors(std::error::Error::source(status), |error| error.source());
    let code = status.metadata().get(CODE_KEY).and_then(|code| code.to_str().ok()?.parse().ok());
    code.is_some_and(|code| !matches!(code, Code::OutcomeUnknown | Code::DeadlineExceeded))
        || matches!(status.code(), tonic::Code::OutOfRange | tonic::Code::Unimplemented)
        || causes.any(|cause| cause.is::<tonic::ConnectError>())
}

/// Parses the caller's `grpc-timeout` header, which is an integer followed by a letter for the unit.
pub(crate) fn grpc_timeout(headers: &HeaderMap) -> Option<Duration> {
    let text = headers.get("grpc-timeout")?.to_str().ok()?;
    let (digits, unit) = text.split_at_checked(text.len().checked_sub(1)?)?;
    let unit_nanos = [
        ("H", 3_600_000_000_000),
        ("M", 60_000_000_000),
        ("S", 1_000_000_000),
        ("m", 1_000_000),
        ("u", 1000),
        ("n", 1),
    ];
    Duration::from_nanos(unit_nanos.iter().find(|known| known.0 == unit)?.1).checked_mul(digits.parse().ok()?)
}
