//! What the tables' log, snapshots and store hold. These are stored formats: never reuse a tag.

use prost::{Message, Oneof};
use trunkline_proto::{
    level::FIRST_LEVEL,
    v1::{ApplyRequest, ChangeMemberRequest, Difference, Revision, Tables},
};

use super::secrets::{SecretRequest, Secrets};

/// An entry of the log.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Command {
    #[prost(oneof = "Action", tags = "1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12")]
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
    #[prost(message, tag = "11")]
    Raise(Raising),
    /// Raises the number from which incarnations count. It is of level 2.
    #[prost(uint64, tag = "12")]
    Rebase(u64),
}

impl Action {
    /// A cluster begins at the level of its founder.
    pub(crate) fn found(cluster_id: String, founder: Member) -> Self {
        let is_first = founder.level <= FIRST_LEVEL;
        Self::Found(Founding {
            cluster_id,
            level: if is_first { 0 } else { founder.level },
            incarnation_base: if is_first { 0 } else { incarnation_base_now() },
            founder: Some(founder),
        })
    }

    pub(crate) fn recover(cluster_id: String, survivor: Member) -> Self {
        Self::Recover(Founding { cluster_id, founder: Some(survivor), ..Founding::default() })
    }

    pub(crate) fn rebase() -> Self {
        Self::Rebase(incarnation_base_now())
    }

    /// The command that `node` gives now, while it has nobody to agree on the time with.
    pub(crate) fn into_command(self, node: &str) -> Vec<u8> {
        self.into_command_of("", node, trunkline_proto::unix_ms())
    }

    /// The command that `node` proposes for a user; or by itself, if that is empty.
    pub(crate) fn into_command_of(self, user: &str, node: &str, unix_ms: u64) -> Vec<u8> {
        Command { action: Some(self), user: user.into(), unix_ms, node: node.into() }
            .encode_to_vec()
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

/// A cluster that is founded, or started alone, may stand in for one that ran on after its backup
/// was taken. Only the time tells the two apart.
fn incarnation_base_now() -> u64 {
    /// The start of 2026. Counting from there keeps names short.
    const EPOCH_MS: u64 = 1_767_225_600_000;
    trunkline_proto::unix_ms().saturating_sub(EPOCH_MS)
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Raising {
    #[prost(uint32, tag = "1")]
    pub(crate) level: u32,
    /// The Raft ids of those that have said that they support it. No other may have joined since.
    #[prost(uint64, repeated, tag = "2")]
    pub(crate) members: Vec<u64>,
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
    /// As in the tables.
    #[prost(uint32, tag = "3")]
    pub(super) level: u32,
    #[prost(uint64, tag = "4")]
    pub(super) incarnation_base: u64,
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
    /// The highest level that it supports. It is checked when the node joins, and is not kept.
    #[prost(uint32, tag = "5")]
    pub(crate) level: u32,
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
    #[prost(uint64, tag = "8")]
    pub(super) incarnation_base: u64,
}
