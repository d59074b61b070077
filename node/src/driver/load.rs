//! Estimates the CPU time that is spent under the switch's lock.
//!
//! The time of day also counts the waits for a core. A thread's own clock does not, but reading it is
//! a system call that takes longer than a short turn. So some turns are timed by both, and the less counts.

use std::time::{Duration, Instant};

use nix::time::{ClockId, clock_gettime};

/// A prime, so that it keeps in step with no pattern of turns.
const TURNS_FOR_EACH_TIMED: u32 = 61;

#[derive(Default)]
pub(super) struct Load {
    turns_since_timed: u32,
    total: Duration,
}

/// When a timed turn began.
pub(super) struct Timing {
    thread_time: Duration,
    at: Instant,
}

fn thread_time() -> Option<Duration> {
    clock_gettime(ClockId::CLOCK_THREAD_CPUTIME_ID).ok().map(Duration::from)
}

impl Load {
    pub(super) fn begin_turn(&mut self) -> Option<Timing> {
        self.turns_since_timed = (self.turns_since_timed + 1) % TURNS_FOR_EACH_TIMED;
        if self.turns_since_timed > 0 {
            return None;
        }
        Some(Timing { thread_time: thread_time()?, at: Instant::now() })
    }

    pub(super) fn end_turn(&mut self, timing: Option<Timing>) {
        let Some(began) = timing else { return };
        let elapsed = began.at.elapsed();
        let on_core = thread_time().map_or(elapsed, |now| now.saturating_sub(began.thread_time));
        self.total += elapsed.min(on_core) * TURNS_FOR_EACH_TIMED;
    }

    pub(super) fn total(&self) -> Duration {
        self.total
    }
}
