//! Containers for things that are due later.

use std::{
    collections::BTreeSet,
    hash::Hash,
    time::{Duration, Instant},
};

use rustc_hash::FxHashMap;

/// At most one deadline for each key, in order of time.
pub(crate) struct Deadlines<K> {
    by_time: BTreeSet<(Instant, K)>,
    by_key: FxHashMap<K, Instant>,
}

impl<K> Default for Deadlines<K> {
    fn default() -> Self {
        Self { by_time: BTreeSet::new(), by_key: FxHashMap::default() }
    }
}

impl<K: Copy + Ord + Hash> Deadlines<K> {
    pub(crate) fn set(&mut self, key: K, at: Instant) {
        if let Some(earlier) = self.by_key.insert(key, at) {
            self.by_time.remove(&(earlier, key));
        }
        self.by_time.insert((at, key));
    }

    /// Keeps an earlier deadline, if the key has one. Its owner must then ask again when that passes.
    pub(crate) fn set_no_later(&mut self, key: K, at: Instant) {
        if self.by_key.get(&key).is_none_or(|&set| at < set) {
            self.set(key, at);
        }
    }

    pub(crate) fn clear(&mut self, key: K) {
        if let Some(at) = self.by_key.remove(&key) {
            self.by_time.remove(&(at, key));
        }
    }

    pub(crate) fn first(&self) -> Option<Instant> {
        self.by_time.first().map(|&(at, _)| at)
    }

    /// Removes the earliest deadline, if it has passed.
    pub(crate) fn pop_due(&mut self, now: Instant) -> Option<K> {
        let &(_, key) = self.by_time.first().filter(|&&(at, _)| at <= now)?;
        self.clear(key);
        Some(key)
    }

    pub(crate) fn len(&self) -> usize {
        self.by_key.len()
    }
}

/// Paces a search through the nodes: a few at first, and four times as many in each round.
/// So it usually costs a few frames, and yet reaches a hundred nodes within four rounds.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Widening {
    pub(crate) next_round_at: Instant,
    width: usize,
}

impl Widening {
    const FIRST_WIDTH: usize = 2;

    /// Timers are no finer than this.
    const SHORTEST_ROUND: Duration = Duration::from_millis(1);

    pub(crate) fn new(now: Instant) -> Self {
        Self { next_round_at: now, width: Self::FIRST_WIDTH }
    }

    /// How many more nodes to try now, given how long their answers take.
    pub(crate) fn advance(&mut self, now: Instant, round: Duration) -> usize {
        if now < self.next_round_at {
            return 0;
        }
        let width = self.width;
        self.width = width.saturating_mul(4);
        self.next_round_at = now + round.max(Self::SHORTEST_ROUND);
        width
    }
}
