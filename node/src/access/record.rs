//! The log of refusals. A flood of them must neither fill the disk nor hold up the node.

use std::{
    fmt::Display,
    sync::{Mutex, PoisonError},
    time::{Duration, Instant},
};

const PERIOD: Duration = Duration::from_secs(1);
const LINES_A_PERIOD: u64 = 20;

/// When the present period began, and how many refusals it has had.
static RECENT: Mutex<Option<(Instant, u64)>> = Mutex::new(None);

/// Logs a refusal, or only counts it.
pub(crate) fn refused(what: impl Display) {
    let mut recent = RECENT.lock().unwrap_or_else(PoisonError::into_inner);
    let past = recent.take_if(|(began, _)| began.elapsed() >= PERIOD);
    let (_, count) = recent.get_or_insert_with(|| (Instant::now(), 0));
    *count += 1;
    let count = *count;
    drop(recent);
    if let Some((_, all)) = past.filter(|(_, all)| *all > LINES_A_PERIOD) {
        tracing::warn!(event = "refusal", "{} refusals were not logged", all - LINES_A_PERIOD);
    }
    if count <= LINES_A_PERIOD {
        tracing::warn!(event = "refusal", "refused {what}");
    }
}
