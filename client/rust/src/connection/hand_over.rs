//! Giving one end of a live connection to another process.

use std::{fmt, time::Duration};

use futures_util::future::BoxFuture;
use trunkline_proto::{name::Address, v1};

use crate::{Bytes, Connection, Disposition, Error, state::millis};

const GREETING_BYTES: usize = 64 << 10;

/// A hand-over, not yet begun. Awaiting it yields the specific name of the new owner.
///
/// Dropping it, or its future, aborts the connection.
#[derive(Debug)]
#[must_use = "dropping it aborts the connection"]
pub struct HandOver {
    connection: Connection,
    request: v1::HandOver,
}

impl HandOver {
    pub(super) fn new(connection: Connection, to: String) -> Self {
        Self { connection, request: v1::HandOver { to, ..v1::HandOver::default() } }
    }

    /// Gives the offer a body, of up to 64 KiB.
    pub fn greeting(mut self, body: impl Into<Bytes>) -> Self {
        self.request.body = body.into();
        self
    }

    /// Gives up after this long, and not after 30 seconds.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.request.timeout_ms = millis(timeout);
        self
    }
}

async fn hand_over(connection: &Connection, request: v1::HandOver) -> Result<String, Error> {
    (request.to.parse::<Address>())
        .map_err(|bad| Error::refused(Disposition::BadGenericName, bad.to_string()))?;
    if request.body.len() > GREETING_BYTES {
        let message = format!("the greeting is over {GREETING_BYTES} bytes; shorten it");
        return Err(Error::refused(Disposition::MessageTooLong, message));
    }
    connection.with(|end| end.begin_hand_over(request))?;
    connection.wait(|end| end.handed_over()).await
}

impl IntoFuture for HandOver {
    type Output = Result<String, HandOverError>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        let Self { connection, request } = self;
        Box::pin(async move {
            let result = hand_over(&connection, request).await;
            result.map_err(|error| HandOverError { error, connection })
        })
    }
}

/// A hand-over that failed.
#[derive(Debug)]
#[non_exhaustive]
pub struct HandOverError {
    /// Why it failed.
    pub error: Error,
    /// The connection, as it was.
    pub connection: Connection,
}

impl fmt::Display for HandOverError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.error.fmt(f)
    }
}

impl std::error::Error for HandOverError {}

impl From<HandOverError> for Error {
    fn from(failed: HandOverError) -> Self {
        failed.error
    }
}
