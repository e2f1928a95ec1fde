//! Errors as gRPC and HTTP give them, and back.

use std::time::Duration;

use http::{HeaderMap, StatusCode};
use tonic::Status;

use crate::error::{Code, Error};

/// Metadata: the finer code, the id that was absent, and the rows that a bulk upsert stored before it failed.
const CODE: &str = "insitu-code";
const ABSENT: &str = "insitu-absent";
pub(crate) const STORED: &str = "insitu-stored";

/// Where two codes share a gRPC one, the first is what that means without the finer code.
const TABLE: [(Code, tonic::Code, u16); 16] = [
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

fn row(code: Code) -> (Code, tonic::Code, u16) {
    TABLE.into_iter().find(|row| row.0 == code).expect("the table has every code")
}

pub(crate) fn http_status(code: Code) -> StatusCode {
    StatusCode::from_u16(row(code).2).expect("the table's numbers are statuses")
}

impl Error {
    pub(crate) fn into_status(self) -> Status {
        let mut status = Status::new(row(self.code()).1, self.to_string());
        status.metadata_mut().insert(CODE, self.code().to_string().parse().expect("codes are ASCII"));
        if let Self::Absent(id) = self {
            status.metadata_mut().insert(ABSENT, id.into());
        }
        status
    }

    /// The error that a server at `place` sent, or that befell the call on its way.
    pub(crate) fn from_status(status: &Status, place: &str) -> Self {
        let field = |name: &str| status.metadata().get(name)?.to_str().ok();
        let message = crate::error::shown(status.message().as_ref());
        match (field(CODE).and_then(|code| code.parse().ok()), field(ABSENT).and_then(|id| id.parse().ok())) {
            (_, Some(id)) => Self::Absent(id),
            (Some(Code::InvalidArgument), _) => Self::Invalid(message),
            (Some(code), _) => Self::Service { code, message },
            (None, _) => {
                // An error with a source was made here, of a connection that failed.
                let cause = std::iter::successors(std::error::Error::source(status), |error| error.source()).last();
                let code = match TABLE.iter().find(|row| row.1 == status.code()) {
                    Some((Code::Cancelled, ..)) if message == "Timeout expired" => Code::DeadlineExceeded,
                    Some(row) if cause.is_none() && !matches!(row.0, Code::OutcomeUnknown | Code::Cancelled) => row.0,
                    _ => Code::Unavailable,
                };
                Self::Service { code, message: format!("{place}: {}", cause.map_or(message, ToString::to_string)) }
            }
        }
    }
}

/// Whether the call is known not to have been acted on: the server refused it, or was never reached.
pub(super) fn is_refusal(status: &Status) -> bool {
    let mut causes = std::iter::successors(std::error::Error::source(status), |error| error.source());
    let code = status.metadata().get(CODE).and_then(|code| code.to_str().ok()?.parse().ok());
    code.is_some_and(|code| !matches!(code, Code::OutcomeUnknown | Code::DeadlineExceeded))
        || status.code() == tonic::Code::OutOfRange
        || causes.any(|cause| cause.is::<tonic::ConnectError>())
}

/// The time that a caller allows, from its `grpc-timeout` header.
pub(crate) fn grpc_timeout(headers: &HeaderMap) -> Option<Duration> {
    let text = headers.get("grpc-timeout")?.to_str().ok()?;
    let (digits, unit) = text.split_at_checked(text.len().checked_sub(1)?)?;
    let units = [
        ("H", 3_600_000_000_000),
        ("M", 60_000_000_000),
        ("S", 1_000_000_000),
        ("m", 1_000_000),
        ("u", 1000),
        ("n", 1),
    ];
    Duration::from_nanos(units.iter().find(|known| known.0 == unit)?.1).checked_mul(digits.parse().ok()?)
}
