//! Deadlines, in order.

use std::{collections::BTreeSet, time::Instant};

use crate::{class::ClassId, connection::EndId, origin::OpId};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Timer {
    Trunks,
    YoungOps,
    Op(OpId),
    Class(ClassId),
    End(EndId),
    Lease(u64),
}

#[derive(Default)]
pub(crate) struct Timers(BTreeSet<(Instant, Timer)>);

impl Timers {
    pub(crate) fn set(&mut self, at: Instant, timer: Timer) {
        self.0.insert((at, timer));
    }

    pub(crate) fn clear(&mut self, at: Instant, timer: Timer) {
        self.0.remove(&(at, timer));
    }

    pub(crate) fn first(&self) -> Option<Instant> {
        self.0.first().map(|&(at, _)| at)
    }

    pub(crate) fn due(&mut self, now: Instant) -> Option<Timer> {
        self.first().filter(|&at| at <= now)?;
        self.0.pop_first().map(|(_, timer)| timer)
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }
}
