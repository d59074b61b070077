//! Failures: how to make one, print one, and carry one in a gRPC status.

use std::fmt;

use tonic::{Code, Status, metadata::MetadataValue};

use crate::v1::{Delivered, Disposition, Failure};

impl Disposition {
    /// The name that people see, such as `BAD_HOST`.
    pub fn name(self) -> &'static str {
        self.as_str_name().trim_start_matches("DISPOSITION_")
    }

    /// Whether the same request, unchanged, may succeed later.
    fn passes(self) -> bool {
        use Disposition::*;
        matches!(
            self,
            AlarmQueued
                | NoReceivePending
                | TimeoutExceeded
                | DestinationQueueFull
                | NoResourcesToStart
                | DestinationHostDied
                | NoResourcesForConn
                | ConnectionAborted
                | TransmissionError
                | ProcessDied
                | StartFailed
                | NoPath
                | NoQuorum
                | ShuttingDown
                | LimitReached
        )
    }

    /// The gRPC code for a failure of something that was not delivered.
    fn code(self) -> Code {
        use Disposition::*;
        match self {
            BadHost | BadIncarnation | BadInstance | BadGenericName => Code::NotFound,
            MessageTooLong | MyProcessNameBad => Code::InvalidArgument,
            TimeoutExceeded => Code::DeadlineExceeded,
            Rescinded => Code::Cancelled,
            NotPermitted => Code::PermissionDenied,
            NoReceivePending | DestinationQueueFull | NoResourcesToStart | LimitReached => {
                Code::ResourceExhausted
            }
            NoPath | NoQuorum | ShuttingDown | StartFailed => Code::Unavailable,
            ProcessDied | DestinationHostDied | TransmissionError => Code::Aborted,
            WorkerFailed => Code::Unknown,
            _ => Code::FailedPrecondition,
        }
    }
}

impl Delivered {
    /// `no`, `yes` or `unknown`.
    pub fn name(self) -> &'static str {
        match self {
            Self::No => "no",
            Self::Yes => "yes",
            Self::Unknown | Self::Unspecified => "unknown",
        }
    }
}

impl Failure {
    /// A failure whose `message` names cause and cure.
    pub fn new(disposition: Disposition, delivered: Delivered, message: impl Into<String>) -> Self {
        Self {
            disposition: disposition.into(),
            message: message.into(),
            delivered: delivered.into(),
            retryable: disposition.passes(),
        }
    }

    /// A failure of something that was certainly not delivered.
    pub fn refused(disposition: Disposition, message: impl Into<String>) -> Self {
        Self::new(disposition, Delivered::No, message)
    }

    /// Clients and proxies retry some codes by themselves, so work that may have run gets none of those.
    fn code(&self) -> Code {
        let code = self.disposition().code();
        let invites_retry =
            matches!(code, Code::Unavailable | Code::ResourceExhausted | Code::Cancelled);
        if invites_retry && self.delivered() != Delivered::No { Code::Aborted } else { code }
    }

    /// The failure's facts as gRPC metadata or HTTP headers.
    pub fn metadata(&self) -> [(&'static str, &'static str); 3] {
        [
            ("trunkline-disposition", self.disposition().name()),
            ("trunkline-delivered", self.delivered().name()),
            ("trunkline-retryable", if self.retryable { "true" } else { "false" }),
        ]
    }

    /// The failure that a status carries, if a node made it from one.
    pub fn from_status(status: &Status) -> Option<Self> {
        let text = |key| status.metadata().get(key)?.to_str().ok();
        let name = text("trunkline-disposition")?;
        let disposition = Disposition::from_str_name(&format!("DISPOSITION_{name}"));
        let delivered = [Delivered::No, Delivered::Yes]
            .into_iter()
            .find(|delivered| Some(delivered.name()) == text("trunkline-delivered"));
        let message = status.message();
        Some(Self {
            disposition: disposition.unwrap_or_default().into(),
            message: message.strip_prefix(&format!("{name}: ")).unwrap_or(message).into(),
            delivered: delivered.unwrap_or(Delivered::Unknown).into(),
            retryable: text("trunkline-retryable") == Some("true"),
        })
    }
}

impl From<Failure> for Status {
    fn from(failure: Failure) -> Self {
        let mut status = Self::new(failure.code(), failure.to_string());
        for (key, value) in failure.metadata() {
            status.metadata_mut().insert(key, MetadataValue::from_static(value));
        }
        status
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.disposition().name(), self.message)
    }
}

impl std::error::Error for Failure {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_was_not_delivered_gets_a_code_that_invites_a_retry() {
        let retried = [Code::Unavailable, Code::ResourceExhausted, Code::Cancelled];
        for disposition in (0..1000).filter_map(|number| Disposition::try_from(number).ok()) {
            for delivered in [Delivered::Yes, Delivered::Unknown, Delivered::Unspecified] {
                let code = Status::from(Failure::new(disposition, delivered, "")).code();
                assert!(!retried.contains(&code), "{disposition:?} {delivered:?}");
            }
        }
        let refused = Failure::refused(Disposition::ShuttingDown, "");
        assert_eq!(Status::from(refused).code(), Code::Unavailable);
    }

    #[test]
    fn a_failure_survives_a_status() {
        let failure = Failure::new(Disposition::ProcessDied, Delivered::Unknown, "gone: é");
        assert_eq!(Failure::from_status(&failure.clone().into()), Some(failure));
        assert_eq!(Failure::from_status(&Status::internal("not ours")), None);
    }
}
