//! Lets two idle nodes skip heartbeats, so that an idle node's work does not grow with the cluster.
//!
//! Each heartbeat states its sender's *stride*: it needs only one heartbeat in so many. A trunk uses the
//! shorter of its ends' strides. A node that has work states one, so it notices silence as soon as ever.

use std::time::{Duration, Instant};

pub(super) const HEARTBEAT: Duration = Duration::from_millis(500);

/// An idle node exchanges as many heartbeats as if it had this many trunks.
const TRUNKS_FOR_EACH_STRIDE: usize = 4;

/// With this, the silence of an idle node is still noticed within five seconds.
const LONGEST_STRIDE: usize = 8;

/// The stride of an idle node that has so many trunks.
pub(super) fn idle_stride(trunks: usize) -> u32 {
    trunks.div_ceil(TRUNKS_FOR_EACH_STRIDE).clamp(1, LONGEST_STRIDE) as u32
}

pub(super) struct Rest {
    /// The stride that this node last stated, and the other.
    ours: u32,
    theirs: u32,
    /// The other node's silence counts only from then.
    excused_until: Instant,
}

impl Rest {
    pub(super) fn new(now: Instant) -> Self {
        Self { ours: 1, theirs: 1, excused_until: now }
    }

    fn stride(&self) -> u32 {
        self.ours.min(self.theirs)
    }

    fn skipped(&self) -> Duration {
        HEARTBEAT * (self.stride() - 1)
    }

    pub(super) fn excused_until(&self) -> Instant {
        self.excused_until
    }

    /// Whether to send the heartbeat of this number, given the stride that this node now wants.
    pub(super) fn is_due(&self, number: u32, wanted: u32) -> bool {
        wanted != self.ours || number.is_multiple_of(self.stride())
    }

    /// This node states a stride. It last heard the other at `heard_at`.
    pub(super) fn on_stated(&mut self, stride: u32, heard_at: Instant, now: Instant) {
        let before = self.stride();
        self.ours = stride;
        self.excused_until = match self.stride() > before {
            true => self.excused_until.max(heard_at + self.skipped()),
            false => self.excused_until.min(now + self.skipped()),
        };
    }

    pub(super) fn on_heard(&mut self, stride: u32, now: Instant) {
        self.theirs = stride.max(1);
        self.excused_until = now + self.skipped();
    }

    /// A link has broken, so both ends begin again with every heartbeat.
    pub(super) fn end(&mut self, now: Instant) {
        *self = Self::new(self.excused_until.min(now));
    }
}
