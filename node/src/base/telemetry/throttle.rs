//! Keeps a flood of one kind of log line from filling the disk, or holding up the node.

use std::{
    sync::{Mutex, PoisonError},
    time::{Duration, Instant},
};

const PERIOD: Duration = Duration::from_secs(1);
const LINES_A_PERIOD: u64 = 20;

/// Holds when the present period began, and how many lines have been asked for in it.
pub(crate) struct Throttle(&'static str, Mutex<Option<(Instant, u64)>>);

impl Throttle {
    /// `what` names the lines, for the one that says how many were left out.
    pub(crate) const fn new(what: &'static str) -> Self {
        Self(what, Mutex::new(None))
    }

    pub(crate) fn allows(&self) -> bool {
        let mut recent = self.1.lock().unwrap_or_else(PoisonError::into_inner);
        let past = recent.take_if(|(began, _)| began.elapsed() >= PERIOD);
        let (_, count) = recent.get_or_insert_with(|| (Instant::now(), 0));
        *count += 1;
        let allows = *count <= LINES_A_PERIOD;
        drop(recent);
        if let Some((_, all)) = past.filter(|(_, all)| *all > LINES_A_PERIOD) {
            tracing::warn!("{} {} were not logged", all - LINES_A_PERIOD, self.0);
        }
        allows
    }
}
