//! The record of one send. The origin owns it, and gives it up with its outcome when it ends.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use trunkline_proto::{
    DEFAULT_TIMEOUT, Headers,
    name::SpecificName,
    peer as wire,
    v1::{self as api, Delivered, Failure, Order},
};

use super::{ClassId, EndId, NodeId, OpId, OpKey, Process};

/// A message, an alarm or an offer of a connection, from its admission to its disposition.
#[derive(Debug)]
pub(crate) struct Op {
    /// Zero until the origin has admitted it.
    pub(crate) id: OpId,
    pub(crate) sender: Arc<Process>,
    /// The client's own number for it.
    pub(crate) request: u64,
    pub(crate) purpose: Purpose,
    pub(crate) target: Target,
    pub(crate) body: Bytes,
    pub(crate) headers: Headers,
    /// What its message counts for in the limits.
    pub(crate) size: usize,
    pub(crate) no_wait: bool,
    pub(crate) order: Order,
    /// Set if it is on its way into the journal.
    pub(crate) label: Option<Box<api::Label>>,
    /// Set if it comes out of the journal.
    pub(crate) relayed: Option<Box<Relayed>>,
    pub(crate) began: Instant,
    pub(crate) deadline: Instant,
    pub(crate) stage: Stage,
    /// When it last left for a node, or came back.
    pub(crate) moved: Instant,
    /// The length of its body, once it has left that to the journal. Its `size` is then zero.
    pub(crate) unloaded: Option<usize>,
    pub(crate) has_timer: bool,
    /// It waits in the queue of an inbox.
    pub(crate) has_ticket: bool,
    /// The gravest kind of ordered message that has failed before it on its path.
    pub(crate) behind: Order,
    /// The nodes that have turned it away, if it will not wait.
    pub(crate) tried: Vec<NodeId>,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Purpose {
    Call,
    OneWay,
    Alarm,
    /// Offers a connection to this end.
    Connect(Box<wire::Endpoint>),
    /// The switch's own offer of a connection to this end, whose other end is being handed over.
    HandOver(Box<wire::Endpoint>),
}

#[derive(Debug, Clone)]
pub(crate) enum Target {
    /// Any process of a class. The place is a node or a LID, or empty for anywhere.
    Class {
        class: ClassId,
        place: Box<str>,
    },
    Process {
        node: NodeId,
        name: Arc<SpecificName>,
    },
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Stage {
    /// Between two of the others, and only within one call.
    Unrouted,
    /// In a backlog, and so certainly not delivered.
    Waiting,
    /// It has a grant from this node, and waits for its message to be read from the journal.
    Loading(NodeId),
    /// Transferred to this node, and so perhaps delivered.
    Sent(NodeId),
    /// Waiting for the journal to take it. If it has been `tried`, it is perhaps stored.
    Unstored {
        tried: bool,
    },
    Storing,
    /// A call, in the journal under this sequence number.
    Stored(u64),
}

/// What a message from the journal says in place of its dispatcher's names.
#[derive(Debug)]
pub(crate) struct Relayed {
    pub(crate) audit: api::Audit,
    pub(crate) from: String,
    pub(crate) user: String,
}

/// How an op has ended.
#[derive(Debug)]
pub(crate) enum Outcome {
    Answered(api::Answered),
    /// The process of this name took a one-way message or an alarm.
    Taken(Arc<str>),
    /// A process at `node` accepted the connection.
    Accepted {
        node: NodeId,
        by: String,
        endpoint: Box<wire::Endpoint>,
    },
    /// The journal has a one-way message. If it is `repeated`, an earlier one had the same id.
    Stored {
        sequence: u64,
        repeated: bool,
    },
    Failed(Failure),
}

/// A connection that a process has been offered.
pub(crate) struct Offer {
    pub(crate) to: Arc<Process>,
    pub(crate) key: OpKey,
    /// The sender's name and end.
    pub(crate) from: String,
    pub(crate) endpoint: wire::Endpoint,
}

/// The time that a request's `timeout_ms` stands for.
pub(crate) fn timeout(milliseconds: u32) -> Duration {
    if milliseconds == 0 { DEFAULT_TIMEOUT } else { Duration::from_millis(milliseconds.into()) }
}

impl Op {
    /// A call with an empty message.
    pub(crate) fn new(
        sender: Arc<Process>,
        request: u64,
        target: Target,
        now: Instant,
        timeout_ms: u32,
    ) -> Box<Self> {
        Box::new(Self {
            id: 0,
            sender,
            request,
            purpose: Purpose::Call,
            target,
            body: Bytes::new(),
            headers: Headers::new(),
            size: 0,
            no_wait: false,
            order: Order::Unspecified,
            label: None,
            relayed: None,
            began: now,
            deadline: now + timeout(timeout_ms),
            stage: Stage::Unrouted,
            moved: now,
            unloaded: None,
            has_timer: false,
            has_ticket: false,
            behind: Order::Unspecified,
            tried: Vec::new(),
        })
    }

    /// Whether it waits at its origin for a slot, or for room in an inbox.
    pub(crate) fn is_waiting(&self) -> bool {
        matches!(self.stage, Stage::Waiting | Stage::Loading(_))
    }

    /// What its sender would be told of its delivery, were it to fail now.
    pub(crate) fn delivered(&self) -> Delivered {
        match self.stage {
            Stage::Unrouted | Stage::Waiting | Stage::Loading(_) => Delivered::No,
            Stage::Unstored { tried: false } => Delivered::No,
            _ => Delivered::Unknown,
        }
    }

    /// The end to which it offers a connection, if it does.
    pub(crate) fn end(&self) -> Option<EndId> {
        match &self.purpose {
            Purpose::Connect(endpoint) | Purpose::HandOver(endpoint) => Some(endpoint.end),
            _ => None,
        }
    }
}

impl Outcome {
    pub(crate) fn failure(&self) -> Option<&Failure> {
        match self {
            Self::Failed(failure) => Some(failure),
            _ => None,
        }
    }
}
