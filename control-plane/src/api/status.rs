//! Checks and refusals that the public services share.

use tonic::Status;
use trunkline_proto::v1::{Disposition, Failure};

use crate::{
    cluster::shared::Shared,
    tables::{Refusal, WriteError},
};

/// Request ids and authors are remembered, so their size is bounded.
pub(super) const LABEL_BYTES: usize = 128;

/// Checks a request's id and author, and gives it an id if it has none.
pub(super) fn label(request_id: &mut String, author: &str) -> Result<(), Status> {
    check_length("request_id", request_id, LABEL_BYTES)?;
    check_length("author", author, LABEL_BYTES)?;
    if request_id.is_empty() {
        *request_id = uuid::Uuid::new_v4().to_string();
    }
    Ok(())
}

pub(super) fn check_length(field: &str, text: &str, most: usize) -> Result<(), Status> {
    if text.len() <= most {
        return Ok(());
    }
    Err(refused(Refusal::new(field, format!("{field} is over {most} bytes long; shorten it"))))
}

pub(super) fn refused(refusal: Refusal) -> Status {
    let mut status = Status::invalid_argument(refusal.message);
    if let Some(change) = refusal.change {
        status.metadata_mut().insert("trunkline-change", change.into());
    }
    if let Some(field) = refusal.field.parse().ok().filter(|_| !refusal.field.is_empty()) {
        status.metadata_mut().insert("trunkline-field", field);
    }
    status
}

pub(super) fn shutting_down() -> Status {
    Failure::refused(Disposition::ShuttingDown, "this node is stopping; ask another").into()
}

/// Why a change was not made.
pub(super) fn unwritten(shared: &Shared, error: WriteError) -> Status {
    match error {
        WriteError::NoQuorum(failure) => shared.no_quorum(failure),
        WriteError::Refused(refusal) => refused(refusal),
    }
}
