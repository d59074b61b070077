//! The journal's time, which no clock can move.
//!
//! Retention, the window for ids and retries all go by a queue's own time. That follows the
//! calendar while the calendar keeps pace with the *steady* time, which counts how long the cluster
//! has run. When the calendar jumps, the queue's time goes on steadily, and the jump is noted as a
//! correction, by which stored times are shown as dates again.

use std::time::{Duration, Instant};

use super::records::{Correction, Moment, Queue};
use crate::base::clock::millis;

/// A difference up to this is taken for jitter between nodes, and not for a jump.
const TOLERANCE_MS: u64 = 2000;

/// The corrections that a queue keeps. Entries older than all of them are shown uncorrected.
const CORRECTIONS: usize = 256;

/// The stopwatch is read more often than this, so a longer gap is a fault of the machine's.
const LONGEST_GAP: Duration = Duration::from_secs(15);

/// This node's count of the steady time. It catches up with any node that has counted further.
pub(super) struct Stopwatch {
    counted: Duration,
    read_at: Instant,
}

impl Stopwatch {
    pub(super) fn new() -> Self {
        Self { counted: Duration::ZERO, read_at: Instant::now() }
    }

    pub(super) fn steady_ms(&mut self) -> u64 {
        let now = Instant::now();
        self.counted += now.duration_since(self.read_at).min(LONGEST_GAP);
        self.read_at = now;
        millis(self.counted)
    }

    pub(super) fn catch_up(&mut self, steady_ms: u64) {
        if self.steady_ms() < steady_ms {
            self.counted = Duration::from_millis(steady_ms);
        }
    }
}

fn difference(a: u64, b: u64) -> i64 {
    a.wrapping_sub(b).cast_signed()
}

impl Queue {
    /// The queue's time at a moment, and whether the calendar has jumped by then.
    fn reckon(&self, now: Moment) -> (u64, bool) {
        let offset = self.corrections.last().map_or(0, |last| last.offset_ms);
        let by_calendar = now.unix_ms.saturating_add_signed(offset.saturating_neg());
        let expected = match (now.steady_ms, self.lead_ms) {
            (Some(steady_ms), Some(lead_ms)) => steady_ms.saturating_add_signed(lead_ms),
            // There is no telling how long ago a queue from a backup, or from level 1, last ran.
            (Some(_), None) if self.unix_ms != 0 => self.unix_ms,
            _ => by_calendar,
        };
        match by_calendar.abs_diff(expected) <= TOLERANCE_MS {
            true => (by_calendar.max(self.unix_ms), false),
            false => (expected.max(self.unix_ms + 1), true),
        }
    }

    /// What the queue's time would be, if it had a command at this moment.
    pub(super) fn time_at(&self, now: Moment) -> u64 {
        self.reckon(now).0
    }

    /// Moves the queue's time on to a command's.
    pub(super) fn advance(&mut self, now: Moment) {
        let (time, has_jumped) = self.reckon(now);
        self.unix_ms = time;
        if has_jumped {
            let offset_ms = difference(now.unix_ms, time);
            self.corrections.push(Correction { from_ms: time, offset_ms });
            self.corrections.drain(..self.corrections.len().saturating_sub(CORRECTIONS));
        }
        if has_jumped || self.lead_ms.is_none() {
            self.lead_ms = now.steady_ms.map(|steady_ms| difference(time, steady_ms));
        }
    }

    /// What the calendar said at one of the queue's times.
    pub(super) fn date_of(&self, time: u64) -> u64 {
        date_of(&self.corrections, time)
    }

    /// A time of the queue's before which every date was earlier than this one.
    pub(super) fn time_before(&self, unix_ms: u64) -> u64 {
        let mut earliest = unix_ms;
        for correction in &self.corrections {
            if earliest < correction.from_ms {
                break;
            }
            let reached = unix_ms.saturating_add_signed(correction.offset_ms.saturating_neg());
            earliest = reached.max(correction.from_ms);
        }
        earliest
    }
}

pub(super) fn date_of(corrections: &[Correction], time: u64) -> u64 {
    let before = &corrections[..corrections.partition_point(|next| next.from_ms <= time)];
    time.saturating_add_signed(before.last().map_or(0, |last| last.offset_ms))
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*};

    use super::*;

    const DAY_MS: i64 = 86_400_000;
    const START_MS: u64 = 1_800_000_000_000;

    fn error() -> impl Strategy<Value = i64> {
        prop_oneof![3 => Just(0), 1 => -900 * DAY_MS..900 * DAY_MS, 1 => -5000..5000i64]
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn time_passes_steadily_and_dates_follow_the_calendar_however_it_is_set(
            commands in vec((0..100_000u64, error()), 1..40),
        ) {
            let (mut queue, mut steady_ms, mut stored) = (Queue::default(), 0, Vec::new());
            for (passed, error) in commands {
                steady_ms += passed;
                let unix_ms = (START_MS + steady_ms).saturating_add_signed(error);
                let before = queue.unix_ms;
                queue.advance(Moment { unix_ms, steady_ms: Some(steady_ms) });
                if before != 0 {
                    prop_assert!(queue.unix_ms >= before);
                    prop_assert!((queue.unix_ms - before).abs_diff(passed) <= 2 * TOLERANCE_MS);
                }
                stored.push((queue.unix_ms, queue.date_of(queue.unix_ms)));
                prop_assert!(queue.date_of(queue.unix_ms).abs_diff(unix_ms) <= 2 * TOLERANCE_MS);
            }
            for &(time, date) in &stored {
                prop_assert_eq!(queue.date_of(time), date);
                prop_assert!(queue.time_before(date) <= time);
            }
        }
    }

    #[test]
    fn a_queue_that_a_fast_clock_has_put_ahead_at_level_1_recovers_at_level_2() {
        let mut queue = Queue::default();
        queue.advance(Moment { unix_ms: START_MS + 8 * DAY_MS as u64, steady_ms: None });
        queue.advance(Moment { unix_ms: START_MS, steady_ms: Some(0) });
        let before = queue.unix_ms;
        queue.advance(Moment { unix_ms: START_MS + 60_000, steady_ms: Some(60_000) });
        assert_eq!(queue.unix_ms - before, 60_000);
        assert_eq!(queue.date_of(queue.unix_ms), START_MS + 60_000);
    }
}
