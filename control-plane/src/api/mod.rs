//! The gRPC services: `control` and `journal` are public, and `peer` answers the other nodes.

mod backup;
pub(crate) mod control;
mod journal;
mod peer;
mod status;

pub(crate) use self::{journal::JournalService, peer::PeerService};
