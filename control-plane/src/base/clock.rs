//! The time that a cluster agrees on, so that one wrong clock misleads nobody.

use std::{
    collections::BTreeMap,
    sync::Mutex,
    time::{Duration, Instant},
};

use crate::base::lock;

/// A node keeps to its own clock while that is this near the agreed time, since the others'
/// readings are late by their time on the way.
const NEAR_MS: u64 = 500;

/// What one voter's clock said.
struct Reading {
    unix_ms: u64,
    taken_at: Instant,
}

/// The median of the voters' clocks. Of two in the middle it takes the earlier, which expires less.
#[derive(Default)]
pub struct Clock(Mutex<Voters>);

#[derive(Default)]
struct Voters {
    includes_this_node: bool,
    /// By Raft id. That of a voter which is down stays, and runs on.
    others: BTreeMap<u64, Reading>,
}

impl Clock {
    /// The agreed time, as the API's `unix_ms` fields have it.
    pub fn unix_ms(&self) -> u64 {
        let own = trunkline_proto::unix_ms();
        let median = lock(&self.0).median(own, Instant::now());
        if own.abs_diff(median) <= NEAR_MS { own } else { median }
    }

    /// How far this node's own clock is ahead of the agreed time.
    pub fn skew_ms(&self) -> i64 {
        let own = trunkline_proto::unix_ms();
        own.wrapping_sub(lock(&self.0).median(own, Instant::now())).cast_signed()
    }

    /// Notes what another voter's clock says now.
    pub(crate) fn hear(&self, raft_id: u64, unix_ms: u64) {
        lock(&self.0).others.insert(raft_id, Reading { unix_ms, taken_at: Instant::now() });
    }

    /// Counts the clocks of these nodes only. This node is `me`.
    pub(crate) fn set_voters(&self, voters: &[u64], me: u64) {
        let mut known = lock(&self.0);
        known.includes_this_node = voters.contains(&me);
        known.others.retain(|raft_id, _| voters.contains(raft_id));
    }
}

impl Voters {
    fn median(&self, own: u64, now: Instant) -> u64 {
        let run_on = |reading: &Reading| {
            reading.unix_ms.saturating_add(millis(now.duration_since(reading.taken_at)))
        };
        let mut times: Vec<_> = self.others.values().map(run_on).collect();
        // With one other voter to go by, a learner's own clock is a better second than none.
        if self.includes_this_node || times.len() < 2 {
            times.push(own);
        }
        times.sort_unstable();
        times[(times.len() - 1) / 2]
    }
}

pub(crate) fn millis(time: Duration) -> u64 {
    time.as_millis().try_into().unwrap_or(u64::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_wrong_clock_of_three_changes_nothing_and_of_two_expires_nothing() {
        let then = Instant::now();
        let median = |own, others: &[u64]| {
            let reading = |&unix_ms| Reading { unix_ms, taken_at: then };
            let others = (2..).zip(others.iter().map(reading)).collect();
            Voters { includes_this_node: true, others }.median(own, then + Duration::from_secs(1))
        };
        for wrong in [0, 900_000_000] {
            assert_eq!(median(wrong, &[5000, 5000]), 6000);
            assert_eq!(median(6000, &[wrong, 5000]), 6000);
            assert!(median(6000, &[wrong]) <= 6000 && median(wrong, &[5000]) <= 6000);
            assert_eq!(median(wrong, &[]), wrong);
        }
    }
}
