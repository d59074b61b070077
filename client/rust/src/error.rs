//! The one error type.

use std::{fmt, fmt::Write, io};

use tonic::{Code, Status};
use trunkline_proto::v1::{Delivered, Disposition, Failure};

/// Why something failed, whether it was delivered all the same, and whether a retry can help.
///
/// It prints on one line, as `DISPOSITION: cause and cure`.
#[derive(Debug, Clone, PartialEq)]
pub struct Error(Failure);

impl Error {
    pub(crate) fn new(
        disposition: Disposition,
        delivered: Delivered,
        message: impl Into<String>,
    ) -> Self {
        Self(Failure::new(disposition, delivered, message))
    }

    pub(crate) fn refused(disposition: Disposition, message: impl Into<String>) -> Self {
        Self(Failure::refused(disposition, message))
    }

    /// The last attempt of a request was refused, but an earlier one may have run.
    pub(crate) fn after(mut self, earlier: Option<&Self>) -> Self {
        if let Some(earlier) = earlier.filter(|_| self.delivered() == Delivered::No) {
            self.0.set_delivered(earlier.delivered());
        }
        self
    }

    /// What kind of failure it is. It is `Unspecified` for a gRPC status that names none.
    pub fn disposition(&self) -> Disposition {
        self.0.disposition()
    }

    /// Whether the message reached a process. Only after `No` can the work not have run.
    pub fn delivered(&self) -> Delivered {
        match self.0.delivered() {
            Delivered::Unspecified => Delivered::Unknown,
            known => known,
        }
    }

    /// Whether the same request may succeed later, unchanged.
    pub fn is_retryable(&self) -> bool {
        self.0.retryable
    }

    /// Cause and cure. It may hold a worker's own text, control characters included.
    pub fn message(&self) -> &str {
        &self.0.message
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.disposition() != Disposition::Unspecified {
            write!(f, "{}: ", self.disposition().name())?;
        }
        self.message().chars().try_for_each(|c| match c.is_control() {
            true => write!(f, "{}", c.escape_default()),
            false => f.write_char(c),
        })
    }
}

impl std::error::Error for Error {}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        Self(failure)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        error.0
    }
}

impl From<Status> for Error {
    fn from(status: Status) -> Self {
        if let Some(failure) = Failure::from_status(&status) {
            return Self(failure);
        }
        let (disposition, delivered) = match status.code() {
            Code::Unauthenticated | Code::PermissionDenied => {
                (Disposition::NotPermitted, Delivered::No)
            }
            Code::DeadlineExceeded => (Disposition::TimeoutExceeded, Delivered::Unknown),
            Code::InvalidArgument
            | Code::NotFound
            | Code::AlreadyExists
            | Code::FailedPrecondition
            | Code::Unimplemented => (Disposition::Unspecified, Delivered::No),
            _ => (Disposition::TransmissionError, Delivered::Unknown),
        };
        let message = match std::error::Error::source(&status) {
            Some(source) => root_cause(source),
            None if status.message().is_empty() => status.code().description().into(),
            None => status.message().into(),
        };
        Self::new(disposition, delivered, message)
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        let kind = match error.disposition() {
            Disposition::ConnectionAborted => io::ErrorKind::ConnectionAborted,
            Disposition::ProcessRequestedClose => io::ErrorKind::BrokenPipe,
            Disposition::NoSuchConnection => io::ErrorKind::NotConnected,
            Disposition::TimeoutExceeded => io::ErrorKind::TimedOut,
            Disposition::NotPermitted => io::ErrorKind::PermissionDenied,
            _ => io::ErrorKind::Other,
        };
        Self::new(kind, error)
    }
}

/// The innermost error, since the layers around it say only "transport error".
pub(crate) fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}
