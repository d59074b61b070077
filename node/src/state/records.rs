//! How each path that this node dials has fared: its counters and its error log.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use trunkline_proto::v1::{PathError, PathState, PathStatus};

use trunkline_proto::unix_ms;

/// The length of a path's error log. Repeats of one error share an entry.
const ERRORS: usize = 16;

#[derive(Default)]
pub(crate) struct Records {
    /// By the names of their NADs.
    paths: Mutex<BTreeMap<[String; 3], Arc<Record>>>,
    /// What this node has passed on, as a relay.
    relayed_bytes: AtomicU64,
}

#[derive(Default)]
pub(crate) struct Record {
    pub(crate) sent: AtomicU64,
    pub(crate) received: AtomicU64,
    log: Mutex<Log>,
}

#[derive(Default)]
struct Log {
    active: bool,
    uses: u64,
    failures: u64,
    errors: VecDeque<PathError>,
    /// The path has not been used since the last error.
    failing: bool,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn nads(path: &PathStatus) -> [&String; 3] {
    [&path.from_nad, &path.to_nad, &path.via]
}

impl Records {
    pub(crate) fn of(&self, path: &PathStatus) -> Arc<Record> {
        lock(&self.paths).entry(nads(path).map(String::clone)).or_default().clone()
    }

    /// Forgets all other paths.
    pub(crate) fn keep(&self, paths: &[PathStatus]) {
        let kept: BTreeSet<_> = paths.iter().map(nads).collect();
        lock(&self.paths).retain(|key, _| kept.contains(&key.each_ref()));
    }

    pub(crate) fn count_relayed(&self, bytes: usize) {
        self.relayed_bytes.fetch_add(bytes as u64, Relaxed);
    }

    pub(crate) fn relayed_bytes(&self) -> u64 {
        self.relayed_bytes.load(Relaxed)
    }
}

/// Marks a path as active while it lasts.
pub(crate) struct InUse<'a>(&'a Record);

impl Drop for InUse<'_> {
    fn drop(&mut self) {
        lock(&self.0.log).active = false;
    }
}

impl Record {
    pub(crate) fn is_failing(&self) -> bool {
        lock(&self.log).failing
    }

    pub(crate) fn begin_use(&self) -> InUse<'_> {
        let mut log = lock(&self.log);
        (log.active, log.failing, log.uses) = (true, false, log.uses + 1);
        InUse(self)
    }

    /// Notes a failure, and says whether it is news.
    pub(crate) fn fail(&self, text: &str) -> bool {
        let mut log = lock(&self.log);
        log.failures += 1;
        let repeated = log.errors.pop_back_if(|last| last.text == text);
        if log.errors.len() == ERRORS {
            log.errors.pop_front();
        }
        let count = repeated.map_or(1, |last| last.count + 1);
        log.errors.push_back(PathError { unix_ms: unix_ms(), count, text: text.into() });
        !std::mem::replace(&mut log.failing, true) || count == 1
    }

    /// Adds what is recorded to a path's description.
    pub(crate) fn fill_in(&self, path: &mut PathStatus) {
        let log = lock(&self.log);
        if log.active {
            path.set_state(PathState::Active);
        }
        (path.uses, path.failures) = (log.uses, log.failures);
        (path.frames_sent, path.frames_received) =
            (self.sent.load(Relaxed), self.received.load(Relaxed));
        path.errors = log.errors.iter().cloned().collect();
    }
}
