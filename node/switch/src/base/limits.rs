//! The limits of a switch. Each says what happens past it.

use std::time::Duration;

use trunkline_proto::v1::User;

/// So many messages, holding so many bytes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Amount {
    pub count: usize,
    pub bytes: usize,
}

impl Amount {
    /// Whether one more message stays within `limit`. One alone always does, whatever its size.
    pub(crate) fn admits(self, size: usize, limit: Self) -> bool {
        self.count == 0 || (self.count < limit.count && self.bytes + size <= limit.bytes)
    }

    pub(crate) fn plus(self, other: Self) -> Self {
        Self { count: self.count + other.count, bytes: self.bytes + other.bytes }
    }

    pub(crate) fn add(&mut self, size: usize) {
        self.count += 1;
        self.bytes += size;
    }

    pub(crate) fn remove(&mut self, size: usize) {
        self.count -= 1;
        self.bytes -= size;
    }
}

#[derive(Debug, Clone)]
pub struct Limits {
    /// A larger body is `MESSAGE_TOO_LONG`.
    pub body_bytes: usize,
    /// N1: a process's pending sends. Its client holds back the next.
    pub pending: Amount,
    /// N2: unanswered messages in a process's inbox. Further ones are held at their origins.
    pub inbox: Amount,
    /// N3: messages that this node holds for one process or class. The next is refused.
    pub held: Amount,
    /// All messages and connection windows together. New sends are refused.
    pub memory_bytes: usize,
    /// Pending sends of all processes. The next is refused.
    pub sends: usize,
    /// Attached processes, those of no class included. The next is refused.
    pub attached: usize,
    /// How much of each limit of the node one user may have, in percent. An admin may have all.
    pub user_percent: usize,
    /// Connections of one process. The next is `NO_RESOURCES_FOR_CONN`.
    pub connections: usize,
    /// Processes that this node may have started. Messages wait; zero forbids starting any.
    pub launches: usize,
    /// A trunk that has been broken or silent for this long ends.
    pub dead_after: Duration,
    /// A connection with no blocks for this long is told so.
    pub inactive_after: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            body_bytes: 8 << 20,
            pending: Amount { count: 4096, bytes: 32 << 20 },
            inbox: Amount { count: 1024, bytes: 8 << 20 },
            held: Amount { count: 16_384, bytes: 64 << 20 },
            memory_bytes: 256 << 20,
            sends: 262_144,
            attached: 131_072,
            user_percent: 50,
            connections: 1024,
            launches: 1024,
            dead_after: Duration::from_secs(4),
            inactive_after: Duration::from_secs(600),
        }
    }
}

impl Limits {
    /// How much of a limit of the node this user may have.
    pub fn share(&self, user: &User, limit: usize) -> usize {
        if user.admin { limit } else { limit.saturating_mul(self.user_percent).div_ceil(100) }
    }

    /// Keeps any one sender or receiver from filling a small budget alone.
    pub(crate) fn fitted(mut self) -> Self {
        self.pending.bytes = self.pending.bytes.min(self.memory_bytes / 8);
        self.inbox.bytes = self.inbox.bytes.min(self.memory_bytes / 8);
        self.held.bytes = self.held.bytes.min(self.memory_bytes / 4);
        self
    }

    /// A client with this much unread gets no generic work until it catches up.
    pub(crate) fn clogged_bytes(&self) -> usize {
        self.memory_bytes / 16
    }

    /// With this much queued on its streams, a node waits to be asked for each specific message.
    pub(crate) fn congested_bytes(&self) -> usize {
        self.memory_bytes / 4
    }

    /// A client with this much unread loses further large replies, and is told so.
    pub(crate) fn unread_reply_bytes(&self) -> usize {
        self.memory_bytes / 2
    }

    /// With this much in use, a message from the journal that must wait is unloaded at once.
    pub(crate) fn unloading_bytes(&self) -> usize {
        self.memory_bytes / 16
    }

    /// What may wait at this node for a slot that is about to come free. More is returned.
    pub(crate) fn staged_bytes(&self) -> usize {
        self.memory_bytes / 16
    }

    /// What the windows of all connections may add up to. Windows shrink as it fills.
    pub(crate) fn window_bytes(&self) -> usize {
        self.memory_bytes / 3
    }

    /// What those windows may be stretched by, in all, to fill long links. Past it, they are not.
    pub(crate) fn stretch_bytes(&self) -> usize {
        self.memory_bytes / 6
    }
}
