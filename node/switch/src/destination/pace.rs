//! How quickly a class's slots come free at this node.

use std::time::{Duration, Instant};

/// The estimate rests on between half this many messages and this many.
const REMEMBERED: f64 = 64.0;

/// The mean time for which a message keeps a slot: all the time that slots were in use, over the
/// messages finished. A slot that hangs adds time and no message, so the estimate follows at once.
#[derive(Default)]
pub(super) struct Pace {
    busy_seconds: f64,
    finished: f64,
    /// The slots in use, and since when that has been so.
    used: u64,
    since: Option<Instant>,
}

impl Pace {
    /// Follows the number of slots in use. Each that is given up counts as a message finished.
    pub(super) fn set_used(&mut self, used: u64, now: Instant) {
        if self.since != Some(now) {
            self.busy_seconds = self.busy_seconds_at(now);
            self.since = Some(now);
        }
        self.finished += self.used.saturating_sub(used) as f64;
        self.used = used;
        // Messages that are under way have added their time already, so many slots need a longer memory.
        if self.finished >= REMEMBERED + 4.0 * used as f64 {
            self.finished /= 2.0;
            self.busy_seconds /= 2.0;
        }
    }

    /// Starts afresh, since the past has proved a bad guide.
    pub(super) fn forget(&mut self, now: Instant) {
        self.busy_seconds = 0.0;
        self.since = Some(now);
        self.finished = 0.0;
    }

    /// How many messages so many slots are expected to finish within a time.
    pub(super) fn finished_within(&self, time: Duration, slots: u64, now: Instant) -> f64 {
        let busy_seconds = self.busy_seconds_at(now);
        if time.is_zero() || busy_seconds == 0.0 {
            return 0.0;
        }
        slots as f64 * time.as_secs_f64() * self.finished / busy_seconds
    }

    /// Whether the mean is known, and is under this time.
    pub(super) fn is_quicker_than(&self, time: Duration, now: Instant) -> bool {
        self.finished_within(time, 1, now) > 1.0
    }

    fn busy_seconds_at(&self, now: Instant) -> f64 {
        let elapsed =
            self.since.map_or(Duration::ZERO, |since| now.saturating_duration_since(since));
        self.busy_seconds + self.used as f64 * elapsed.as_secs_f64()
    }
}
