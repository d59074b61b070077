//! Leaving a node that drains, with nothing cut off.
//!
//! The client stays until its sends have ended and it has answered all that it was given. It keeps
//! new sends for the next node, unless it has work in hand, which may depend on them.

use std::time::Instant;

use trunkline_proto::v1::{StopMe, client_frame::Kind};

use super::{State, ops::Stage, processes::Life};

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Moving {
    #[default]
    No,
    /// It has been told to.
    Soon,
    /// Its processes have been stopped at this node, and the stream is ending.
    Now,
}

impl State {
    pub(super) fn told_to_move(&mut self) {
        if self.moving == Moving::No {
            (self.moving, self.sweeping) = (Moving::Soon, true);
            self.bell.notify_one();
        }
    }

    /// Whether the stream is ending, or has just ended, because the client left.
    pub(crate) fn has_left(&self) -> bool {
        self.moving == Moving::Now
    }

    /// Whether sends may go to the node.
    #[inline]
    pub(super) fn may_send(&self) -> bool {
        match self.moving {
            Moving::No => self.paused_until.is_none(),
            _ => self.has_work_in_hand(),
        }
    }

    fn has_work_in_hand(&self) -> bool {
        !self.deliveries.is_empty() || self.connections.values().any(|end| !end.has_ended())
    }

    /// Lets held sends go to this node after all, if one has waited half its time for the next.
    pub(super) fn hurry(&mut self, now: Instant) {
        let mut held = self.ops.values_mut().filter(|op| op.stage == Stage::Held);
        if held.any(|op| now + op.timeout / 2 >= op.deadline(now)) || self.may_send() {
            self.process_numbers().into_iter().for_each(|process| self.let_go(process));
        }
        self.wakes.extend(self.outbox.writer.take());
    }

    /// Stops the processes at this node, if that cuts nothing off. Says whether it did.
    /// A delivery that crosses this is declined by it, and goes to another process.
    pub(super) fn leave_if_free(&mut self) -> bool {
        let is_out = |stage| matches!(stage, Stage::Queued | Stage::Sent);
        if self.has_work_in_hand() || self.ops.values().any(|op| is_out(op.stage)) {
            return false;
        }
        self.moving = Moving::Now;
        for (&process, entry) in self.processes.iter_mut().filter(|(_, e)| e.is_on_stream()) {
            entry.life = Life::Detached;
            self.outbox.push(Kind::StopMe(StopMe { process, decline_unanswered: true }));
        }
        true
    }
}
