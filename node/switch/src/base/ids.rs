//! The names by which parts refer to each other's things.

use std::{sync::Arc, time::Instant};

use trunkline_proto::name;

slotmap::new_key_type! {
    /// One client's stream.
    pub struct SessionId;
    /// A class that some part of this switch refers to.
    pub(crate) struct ClassId;
    /// A user who has a session at this node.
    pub(crate) struct AccountId;
}

/// A node's index in the catalog.
pub(crate) type NodeId = usize;

/// This node.
pub(crate) const HERE: NodeId = 0;

/// A process's number within this incarnation. It is never reused, and never zero.
pub(crate) type Instance = u64;

/// A send's number at its origin. Later sends have higher ones.
pub(crate) type OpId = u64;

/// The number of a connection's end at its node. It is never zero.
pub(crate) type EndId = u64;

/// The number of a message that a process of this node has been given.
pub(crate) type DeliveryId = u64;

/// The number of one run of a class's command.
pub(crate) type LaunchId = u64;

/// A send, as other nodes know it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct OpKey {
    pub(crate) origin: NodeId,
    pub(crate) op: OpId,
}

/// Each lane of a trunk has a connection of its own, so none waits behind another.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Lane {
    /// Alarms and heartbeats.
    Urgent,
    Messages,
    /// Connections.
    Bulk,
}

impl Lane {
    pub const ALL: [Self; 3] = [Self::Urgent, Self::Messages, Self::Bulk];
}

/// One connection that carries a lane.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Link {
    pub(crate) node: NodeId,
    pub(crate) lane: Lane,
    pub(crate) serial: u64,
}

/// Who a process is. This never changes, so every part may keep a reference to it.
#[derive(Debug)]
pub(crate) struct Process {
    pub(crate) instance: Instance,
    /// Its specific name.
    pub(crate) name: Arc<str>,
    /// None if it serves no class.
    pub(crate) class: Option<ClassId>,
    pub(crate) session: SessionId,
    /// The client's own number for it.
    pub(crate) number: u32,
    pub(crate) account: AccountId,
    /// Set if this node started it.
    pub(crate) launch: Option<LaunchId>,
    pub(crate) attached_at: Instant,
    /// Its client lets the windows of its connections be changed.
    pub(crate) follows_windows: bool,
}

impl Process {
    pub(crate) fn class_name(&self) -> &str {
        self.name.split_once('@').map_or("", |(class, _)| class)
    }

    /// Whether it serves a class, other than the node's own.
    pub(crate) fn is_worker(&self) -> bool {
        self.class.is_some() && !name::is_built_in(self.class_name())
    }
}
