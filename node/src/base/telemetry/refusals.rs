//! The record of refusals.

use std::{
    fmt::Display,
    sync::atomic::{AtomicU64, Ordering},
};

use super::throttle::Throttle;

static LINES: Throttle = Throttle::new("refusals");
static COUNT: AtomicU64 = AtomicU64::new(0);

/// Counts a refusal, and logs it unless there are too many.
pub(crate) fn refused(what: impl Display) {
    COUNT.fetch_add(1, Ordering::Relaxed);
    if LINES.allows() {
        tracing::warn!(event = "refusal", "refused {what}");
    }
}

pub(crate) fn refusals() -> u64 {
    COUNT.load(Ordering::Relaxed)
}
