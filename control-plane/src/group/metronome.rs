//! Counts Raft's ticks, and lets its thread sleep through those at which nothing can happen.

use std::{sync::LazyLock, time::Duration};

use tokio::time::Instant;

/// All groups count from here. So their heartbeats leave together, and share their packets.
static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);

pub(super) struct Metronome {
    tick: Duration,
    /// The number of the last tick that has been counted or passed over.
    counted: u64,
}

impl Metronome {
    pub(super) fn new(tick: Duration) -> Self {
        let mut metronome = Self { tick, counted: 0 };
        metronome.count(0, Instant::now());
        metronome
    }

    /// How many ticks are left until one whose number is a multiple of `period`.
    pub(super) fn until_multiple_of(&self, period: usize) -> usize {
        period - (self.counted % period as u64) as usize
    }

    /// When so many more ticks will have passed.
    pub(super) fn after(&self, ticks: usize) -> Instant {
        let nanos = self.tick.as_nanos() * u128::from(self.counted + ticks as u64);
        *EPOCH + Duration::from_nanos(nanos as u64)
    }

    /// The ticks since the last count, but no more than the thread `meant` to sleep for. A node that was
    /// itself stalled must not blame its leader.
    pub(super) fn count(&mut self, meant: usize, now: Instant) -> usize {
        let number =
            (now.saturating_duration_since(*EPOCH).as_nanos() / self.tick.as_nanos()) as u64;
        let passed = number - std::mem::replace(&mut self.counted, number);
        passed.min(meant as u64) as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ticks_that_were_slept_through_count_and_those_of_a_stall_do_not() {
        let mut metronome = Metronome::new(Duration::from_millis(50));
        assert_eq!(metronome.count(3, metronome.after(2)), 2);
        assert_eq!(metronome.count(3, metronome.after(100)), 3);
        assert_eq!(metronome.count(3, metronome.after(1) - Duration::from_nanos(1)), 0);
        metronome.count(2, metronome.after(metronome.until_multiple_of(2)));
        assert_eq!(metronome.until_multiple_of(2), 2);
    }
}
