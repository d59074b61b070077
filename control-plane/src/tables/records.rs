//! What the tables' log, snapshots and store hold. These are stored formats: never reuse a tag.

use prost::{Message, Oneof};
use trunkline_proto::v1::{ApplyRequest, ChangeMemberRequest, Difference, Revision, Tables};

use super::secrets::{SecretRequest, Secrets};

/// An entry of the log.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Command {
    #[prost(oneof = "Action", tags = "1, 2, 3, 4, 5, 6, 7, 8, 9, 10")]
    pub(super) action: Option<Action>,
    /// By whom, when and where it was proposed. A node's own commands have no user.
    #[prost(string, tag = "13")]
    pub(super) user: String,
    #[prost(uint64, tag = "14")]
    pub(super) unix_ms: u64,
    #[prost(string, tag = "15")]
    pub(super) node: String,
}

/// What a command does. Each is harmless when repeated.
#[derive(Clone, PartialEq, Oneof)]
pub(crate) enum Action {
    /// Begins a cluster, with one voter.
    #[prost(message, tag = "1")]
    Found(Founding),
    /// Adds a learner, under a new Raft id.
    #[prost(message, tag = "2")]
    Join(Member),
    /// Renews a member's addresses.
    #[prost(message, tag = "3")]
    Register(Member),
    /// Makes the learner of this Raft id a voter, if there are too few.
    #[prost(uint64, tag = "4")]
    Promote(u64),
    #[prost(message, tag = "5")]
    Edit(ApplyRequest),
    /// Removes, promotes or demotes a member for an operator.
    #[prost(message, tag = "6")]
    Reseat(Reseating),
    /// Joins a node in place of the member that has its name.
    #[prost(message, tag = "7")]
    Replace(Replacement),
    #[prost(message, tag = "8")]
    Restore(Restoration),
    /// Makes a new cluster of one survivor. It is written straight into that node's log.
    #[prost(message, tag = "9")]
    Recover(Founding),
    #[prost(message, tag = "10")]
    Secret(SecretRequest),
}

impl Action {
    pub(crate) fn found(cluster_id: String, founder: Member) -> Self {
        Self::Found(Founding { cluster_id, founder: Some(founder) })
    }

    pub(crate) fn recover(cluster_id: String, survivor: Member) -> Self {
        Self::Recover(Founding { cluster_id, founder: Some(survivor) })
    }

    /// The command that `node` proposes now, by itself.
    pub(crate) fn into_command(self, node: &str) -> Vec<u8> {
        self.into_command_of("", node)
    }

    /// The command that `node` proposes now, for a user.
    pub(crate) fn into_command_of(self, user: &str, node: &str) -> Vec<u8> {
        let (user, unix_ms) = (user.into(), trunkline_proto::unix_ms());
        Command { action: Some(self), user, unix_ms, node: node.into() }.encode_to_vec()
    }

    /// The id and the author of an operator's request.
    pub(super) fn labels(&self) -> Option<(&str, &str)> {
        match self {
            Self::Edit(request) | Self::Restore(Restoration { request, .. }) => {
                Some((&request.request_id, &request.author))
            }
            Self::Reseat(Reseating { request, .. }) => Some((&request.request_id, &request.author)),
            Self::Secret(request) => Some((&request.request_id, &request.author)),
            _ => None,
        }
    }
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Reseating {
    #[prost(message, required, tag = "1")]
    pub(crate) request: ChangeMemberRequest,
    /// The names of the members that answered just before.
    #[prost(string, repeated, tag = "2")]
    pub(crate) live: Vec<String>,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Replacement {
    #[prost(message, required, tag = "1")]
    pub(crate) member: Member,
    /// The member that was found not to answer.
    #[prost(uint64, tag = "2")]
    pub(crate) raft_id: u64,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Restoration {
    #[prost(message, required, tag = "1")]
    pub(crate) request: ApplyRequest,
    #[prost(uint64, tag = "2")]
    pub(super) ancestors: u64,
    /// Taken only for users that the restore adds, so that no revoked token comes back to life.
    #[prost(message, required, tag = "3")]
    pub(super) secrets: Secrets,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Founding {
    #[prost(string, tag = "1")]
    pub(super) cluster_id: String,
    #[prost(message, optional, tag = "2")]
    pub(super) founder: Option<Member>,
}

/// What a node says of itself.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Member {
    #[prost(string, tag = "1")]
    pub(crate) name: String,
    #[prost(string, tag = "2")]
    pub(crate) directory_id: String,
    #[prost(string, repeated, tag = "3")]
    pub(crate) addresses: Vec<String>,
    #[prost(string, tag = "4")]
    pub(crate) platform: String,
}

/// How a command ended.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Receipt {
    #[prost(string, tag = "1")]
    pub(super) request_id: String,
    #[prost(uint64, tag = "2")]
    pub(crate) revision: u64,
    #[prost(message, repeated, tag = "3")]
    pub(crate) differences: Vec<Difference>,
    #[prost(message, optional, tag = "4")]
    pub(crate) refusal: Option<Refusal>,
}

/// Which rule a command broke.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Refusal {
    /// Cause and cure.
    #[prost(string, tag = "1")]
    pub(crate) message: String,
    /// The index of the change at fault.
    #[prost(uint64, optional, tag = "2")]
    pub(crate) change: Option<u64>,
    /// The field at fault, or empty.
    #[prost(string, tag = "3")]
    pub(crate) field: String,
}

impl Refusal {
    pub(crate) fn new(field: &str, message: impl Into<String>) -> Self {
        Self { message: message.into(), change: None, field: field.into() }
    }
}

/// The whole state, or a part of it. Protobuf merges the parts, in order, into the whole.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Image {
    #[prost(message, optional, tag = "1")]
    pub(super) tables: Option<Tables>,
    #[prost(uint64, tag = "2")]
    pub(super) last_raft_id: u64,
    #[prost(btree_map = "uint64, message", tag = "3")]
    pub(super) members: std::collections::BTreeMap<u64, Member>,
    /// Numbered in the order of their making.
    #[prost(btree_map = "uint64, message", tag = "4")]
    pub(super) receipts: std::collections::BTreeMap<u64, Receipt>,
    #[prost(btree_map = "uint64, message", tag = "5")]
    pub(super) history: std::collections::BTreeMap<u64, Revision>,
    #[prost(uint64, tag = "6")]
    pub(super) ancestors: u64,
    #[prost(message, optional, tag = "7")]
    pub(super) secrets: Option<Secrets>,
}
