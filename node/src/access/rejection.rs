//! Failures, as HTTP tells of them.

use axum::{
    http::{StatusCode, header},
    response::{IntoResponse, Response},
};
use trunkline_proto::v1::{self as api, Disposition, Failure};

use super::admitted::Refusal;

/// A failure, with the status that fits it.
pub(crate) struct Rejection(pub(crate) StatusCode, pub(crate) Failure);

pub(crate) fn bad_request(message: String) -> Rejection {
    let failure = Failure::refused(Disposition::TransmissionError, message);
    Rejection(StatusCode::BAD_REQUEST, Failure { retryable: false, ..failure })
}

impl From<Refusal> for Rejection {
    fn from(Refusal { failure, is_unauthenticated }: Refusal) -> Self {
        if is_unauthenticated { Self(StatusCode::UNAUTHORIZED, failure) } else { failure.into() }
    }
}

impl From<Failure> for Rejection {
    fn from(failure: Failure) -> Self {
        use Disposition::*;
        let status = match failure.disposition() {
            BadGenericName | BadHost => StatusCode::NOT_FOUND,
            BadIncarnation | BadInstance => StatusCode::GONE,
            NotPermitted => StatusCode::FORBIDDEN,
            MessageTooLong if failure.delivered() == api::Delivered::No => {
                StatusCode::PAYLOAD_TOO_LARGE
            }
            TimeoutExceeded => StatusCode::GATEWAY_TIMEOUT,
            // 429 and 503 invite a retry, so they are kept for what certainly did not run.
            _ if failure.delivered() != api::Delivered::No => StatusCode::BAD_GATEWAY,
            StartFailed => StatusCode::BAD_GATEWAY,
            DestinationQueueFull | LimitReached => StatusCode::TOO_MANY_REQUESTS,
            _ => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self(status, failure)
    }
}

impl IntoResponse for Rejection {
    fn into_response(self) -> Response {
        let Self(status, failure) = self;
        let challenge =
            (status == StatusCode::UNAUTHORIZED).then_some([(header::WWW_AUTHENTICATE, "Bearer")]);
        (status, challenge, failure.metadata(), format!("{failure}\n")).into_response()
    }
}
