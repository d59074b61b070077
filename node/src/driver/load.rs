//! Estimates the CPU time that is spent under the switch's lock.
//!
//! The time of day would also count the waits for a core. A thread's own clock does not, but reading
//! it is a system call, so only some turns are timed.

use std::time::Duration;

use nix::time::{ClockId, clock_gettime};

/// A prime, so that it keeps in step with no pattern of turns.
const TURNS_FOR_EACH_TIMED: u32 = 61;

#[derive(Default)]
pub(super) struct Load {
    turns_since_timed: u32,
    total: Duration,
}

fn thread_time() -> Option<Duration> {
    clock_gettime(ClockId::CLOCK_THREAD_CPUTIME_ID).ok().map(Duration::from)
}

impl Load {
    /// When the turn began, if it is to be timed.
    pub(super) fn begin_turn(&mut self) -> Option<Duration> {
        self.turns_since_timed = (self.turns_since_timed + 1) % TURNS_FOR_EACH_TIMED;
        if self.turns_since_timed == 0 { thread_time() } else { None }
    }

    pub(super) fn end_turn(&mut self, began: Option<Duration>) {
        if let Some(began) = began
            && let (Some(ended), Some(again)) = (thread_time(), thread_time())
        {
            // Reading the clock takes as long as a short turn, and is no part of the untimed ones.
            let turn = ended.saturating_sub(began).saturating_sub(again.saturating_sub(ended));
            self.total += turn * TURNS_FOR_EACH_TIMED;
        }
    }

    pub(super) fn total(&self) -> Duration {
        self.total
    }
}
