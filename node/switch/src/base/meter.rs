//! Tells from acknowledgements how wide a window its link needs.

use std::time::{Duration, Instant};

/// Acknowledgements come in bursts, so their rate is taken over this long at least.
const SHORTEST_SAMPLE: Duration = Duration::from_millis(10);

#[derive(Default)]
pub(crate) struct Meter {
    /// When the present sample began, and the bytes that have been acknowledged since.
    began: Option<Instant>,
    bytes: usize,
}

impl Meter {
    /// Counts acknowledged bytes. At the end of a sample, gives twice what a round trip of it carried.
    ///
    /// A window of that size doubles for as long as it is what holds the sender back, and stops
    /// growing once the link or the reader does.
    pub(crate) fn count(
        &mut self,
        bytes: usize,
        answer_time: Duration,
        now: Instant,
    ) -> Option<usize> {
        let Some(began) = self.began else {
            self.began = Some(now);
            return None;
        };
        self.bytes += bytes;
        let elapsed = now.saturating_duration_since(began);
        if elapsed < answer_time.max(SHORTEST_SAMPLE) {
            return None;
        }
        let needed = 2.0 * self.bytes as f64 * answer_time.div_duration_f64(elapsed);
        *self = Self { began: Some(now), bytes: 0 };
        Some(needed as usize)
    }
}
