//! What the guard counts and remembers from one request to the next.

use std::sync::Arc;

use trunkline_switch::Limits;

use super::{logins::Logins, passes::Passes, quota::Quota};
use crate::base::{settings::Capacity, transport::batch_bytes};

/// Requests to look at the cluster that run at once. Each may ask every other node.
const INQUIRIES: usize = 32;

/// Streams that wait for a buffer. Each may have a whole window of HTTP/2 in memory meanwhile.
const WAITING_FOR_BUFFERS: usize = 32;

/// Inquiries that wait their turn.
const WAITING_INQUIRIES: usize = 1024;

pub(crate) struct Access {
    pub(crate) clients: Arc<Quota>,
    pub(crate) streams: Arc<Quota>,
    pub(crate) inquiries: Arc<Quota>,
    /// Bytes of messages that are part way in or out, and so are not in the switch's budget.
    pub(crate) buffers: Arc<Quota>,
    pub(crate) logins: Logins,
    pub(crate) passes: Passes,
    /// The names by which clients may know this node.
    pub(crate) hosts: Vec<String>,
}

impl Access {
    pub(crate) fn new(capacity: &Capacity, limits: &Limits, hosts: Vec<String>) -> Self {
        let quota = |what, flag, limit, waiters| Quota::new(what, flag, limit, waiters, limits);
        let buffer_bytes = (limits.memory_bytes / 2).max(2 * batch_bytes(limits));
        Self {
            clients: quota("client sockets", "--max-clients", capacity.clients, 0),
            streams: quota("streams and requests", "--max-streams", capacity.streams, 0),
            inquiries: quota("inquiries", "", INQUIRIES, WAITING_INQUIRIES),
            buffers: quota("network buffers", "--memory", buffer_bytes, WAITING_FOR_BUFFERS),
            logins: Logins::default(),
            passes: Passes::default(),
            hosts,
        }
    }

    /// The name of each limit, how much of it is in use, and how much there is.
    pub(crate) fn quotas(&self) -> impl Iterator<Item = (&'static str, usize, usize)> + Clone {
        let all = [
            ("sockets", &self.clients),
            ("streams", &self.streams),
            ("buffer_bytes", &self.buffers),
        ];
        all.map(|(name, quota)| (name, quota.in_use(), quota.limit)).into_iter()
    }
}
