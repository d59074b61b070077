//! The guard's two verdicts on a request: admitted, or refused.

use std::sync::Arc;

use bytes::Bytes;
use tonic::{Code, Status};
use trunkline_proto::v1::{Delivered, Disposition, Failure};

use super::credential::Credential;
use crate::{
    base::telemetry::refused,
    state::{Node, Ticket},
};

/// A buffer up to this size is not counted: the limit on streams bounds those.
const SMALL_BYTES: usize = 8 << 10;

/// Why a request was turned away.
pub(crate) struct Refusal {
    pub(crate) failure: Failure,
    /// It showed no good credential, as opposed to one that is not enough.
    pub(crate) is_unauthenticated: bool,
}

impl From<Failure> for Refusal {
    fn from(failure: Failure) -> Self {
        Self { failure, is_unauthenticated: false }
    }
}

impl Refusal {
    pub(super) fn unauthenticated(failure: Failure) -> Self {
        Self { is_unauthenticated: failure.disposition() == Disposition::NotPermitted, failure }
    }
}

impl From<Refusal> for Status {
    fn from(Refusal { failure, is_unauthenticated }: Refusal) -> Self {
        let status = Self::from(failure);
        let code = if is_unauthenticated { Code::Unauthenticated } else { status.code() };
        Self::with_metadata(code, status.message(), status.metadata().clone())
    }
}

/// A socket's place among the node's clients, from its first good credential on.
pub(crate) struct Seat {
    pub(crate) credential: Credential,
    pub(super) _ticket: Ticket,
}

/// A request that has been let in. Handlers find it among the request's extensions.
#[derive(Clone)]
pub(crate) struct Admitted {
    pub(crate) node: Arc<Node>,
    pub(crate) credential: Credential,
}

impl Admitted {
    /// Counts a message that is part way in or out, and refuses one that there is no room for.
    pub(crate) async fn buffer(&self, bytes: usize) -> Result<Option<Ticket>, Failure> {
        if bytes <= SMALL_BYTES {
            return Ok(None);
        }
        let ticket = self.node.access.buffers.wait_for(&self.credential.user, bytes).await;
        ticket.map(Some).inspect_err(|failure| refused(format_args!("a message: {failure}")))
    }

    /// Counts a reply until its client has read it.
    pub(crate) fn counted(&self, reply: Bytes) -> Result<Bytes, Failure> {
        struct Counted(Bytes, #[expect(dead_code, reason = "kept for its drop")] Ticket);
        impl AsRef<[u8]> for Counted {
            fn as_ref(&self) -> &[u8] {
                &self.0
            }
        }
        if reply.len() <= SMALL_BYTES {
            return Ok(reply);
        }
        let ticket = self.node.access.buffers.take(&self.credential.user, reply.len());
        let ticket = ticket.map_err(|failure| {
            let message = format!("the reply was lost: {}", failure.message);
            Failure::new(Disposition::DestinationQueueFull, Delivered::Yes, message)
        })?;
        Ok(Bytes::from_owner(Counted(reply, ticket)))
    }
}
