//! The journal: the messages of audited classes, in a Raft group of its own.
//!
//! Applying a command appends to a class's `reel`, in `files`, and updates its `queue`, which
//! notes only what is unfinished. So a snapshot is small, and names files; `transfer` fetches
//! those. The log is cut behind a snapshot, whatever is still unfinished.
//!
//! `scrub` looks for damage in the files, and `mending` replaces it from other nodes. What no node
//! has becomes one of the `holes`. `time` keeps each queue's time.
//!
//! Each node has one `writer`. The leader's `dispatcher` decides what to deliver next, and
//! `members` keeps the group's members those of the tables.

pub(crate) mod archive;
mod dispatcher;
mod files;
mod gauges;
mod heads;
mod holes;
mod ids;
mod machine;
pub(crate) mod members;
pub(crate) mod mending;
mod queue;
mod ranges;
pub(crate) mod reading;
mod records;
mod reel;
pub(crate) mod scrub;
mod staging;
mod state;
#[cfg(test)]
mod tests;
mod time;
pub(crate) mod transfer;
mod writer;

use std::{
    collections::BTreeSet,
    ops::Range,
    path::Path,
    sync::{Arc, OnceLock},
    time::Duration,
};

use bytes::Bytes;
use prost::Message;
use tokio::{
    sync::{mpsc, watch},
    time::{Instant, timeout_at},
};
use trunkline_proto::{
    level::Feature,
    v1::{ChangeQueueRequest, Class, JournalEntry},
};

pub use self::{
    dispatcher::{Attempt, Dispatcher, Room, Round},
    gauges::FileStats,
};
use self::{
    files::{Chunk, Span},
    gauges::Gauges,
    machine::Store,
    records::{Action, Command, Moment, Policy, Postings, Seating, Step},
    state::Receipt,
    writer::Write,
};
pub(crate) use self::{machine::JournalMachine, writer::Writer};
use crate::{
    base::{Clock, Error, lock},
    disk::{self, sealed},
    group::{Group, Inbox, NoQuorum, Replica},
    tables::{Refusal, View, WriteError},
};

/// The number and name of the journal's Raft group.
const GROUP: (u64, &str) = (2, "journal");

/// The journal has many more entries than the tables, and a snapshot of it costs more.
const ENTRIES_PER_TABLES_ENTRY: u64 = 8;

/// How often the leader looks for what retention can drop.
const TIDY_EVERY: Duration = Duration::from_secs(1);

/// How long a reader waits for damage to be mended.
const MENDING_TIMEOUT: Duration = Duration::from_secs(10);

/// An idle journal stores the steady time this often, so that a restart loses little of the count.
const STORE_TIME_EVERY_MS: u64 = 60_000;

/// What became of a message that was to be stored.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Storage {
    /// With its sequence number.
    Stored(u64),
    /// With the sequence number of the message that had its id.
    Repeated(u64),
    /// The class is at its `max_bytes`.
    Full,
}

/// How a message has ended.
#[derive(Debug, Clone, PartialEq)]
pub enum Ending {
    /// With an encoded `JournalEntry`.
    Replied(Bytes),
    Parked {
        attempts: u32,
        reason: String,
    },
    /// It is finished, and no reply was kept.
    Unanswered,
    /// It was unfinished, and no node has a sound copy of it.
    Damaged,
}

/// A node's share of the journal. It is a handle: clones are cheap, and all alike.
#[derive(Clone)]
pub struct Journal(Arc<Inner>);

struct Inner {
    group: Group<JournalMachine>,
    store: Arc<Store>,
    writes: mpsc::Sender<Write>,
    /// This node's Raft id, once the driver runs.
    me: OnceLock<u64>,
    tables: watch::Receiver<View>,
    clock: Arc<Clock>,
    gauges: Gauges,
}

/// Opens the journal's files in a data directory.
pub(crate) fn open_replica(
    data: &Path,
    snapshot_every: u64,
    room: disk::Room,
) -> Result<Replica<JournalMachine>, Error> {
    let directory = data.join(GROUP.1);
    let made = sealed::private_folder(&directory).and_then(|()| sealed::sync_parent(&directory));
    made.map_err(|error| Error::disk(&directory, error))?;
    let machine = JournalMachine::open(&directory, room.clone())?;
    let snapshot_every = snapshot_every.saturating_mul(ENTRIES_PER_TABLES_ENTRY);
    Replica::open(&directory, GROUP, machine, snapshot_every, room)
}

/// The command that makes a node the journal's only member.
pub(crate) fn founding(raft_id: u64) -> Vec<u8> {
    let seating = Some(Seating { raft_id, alone: true, ..Seating::default() });
    Command { seating, ..Command::default() }.encode_to_vec()
}

impl Journal {
    /// The handle, and what its driver and its writer need.
    pub(crate) fn new(
        replica: &Replica<JournalMachine>,
        tables: watch::Receiver<View>,
        clock: Arc<Clock>,
    ) -> (Self, Inbox<JournalMachine>, Writer) {
        let ((group, inbox), (writes, writer)) = (Group::new(), Writer::new());
        let (store, me) = (replica.machine().store.clone(), OnceLock::new());
        (
            Self(
                Inner { group, store, writes, me, tables, clock, gauges: Gauges::default() }.into(),
            ),
            inbox,
            writer,
        )
    }

    pub(crate) fn group(&self) -> &Group<JournalMachine> {
        &self.0.group
    }

    pub(crate) fn set_raft_id(&self, raft_id: u64) {
        self.0.me.get_or_init(|| raft_id);
    }

    /// Stores messages, in order within each class, and returns once a quorum has synced them.
    /// After `None` they may or may not be stored, and it is safe to try again.
    pub async fn append(
        &self,
        classes: &[(Arc<Class>, Vec<JournalEntry>)],
    ) -> Option<Vec<Vec<Storage>>> {
        let steps = classes.iter().map(|(class, entries)| {
            let fingerprints =
                entries.iter().flat_map(|entry| ids::fingerprint(&entry.user, &entry.id));
            let postings =
                Postings { entries: encode_all(entries), fingerprints: fingerprints.collect() };
            let (policy, action) = (Some(Policy::of(class)), Some(Action::Append(postings)));
            Step { class: class.name.clone(), policy, action }
        });
        let receipts = self.write(steps.collect()).await.ok()?;
        let results = receipts.into_iter().map(|receipt| match receipt {
            Receipt::Appended(results) => Some(results),
            _ => None,
        });
        results.collect()
    }

    /// Has `listener` told, on Raft's thread, of the messages that end from now on. It must be quick.
    pub fn on_endings(
        &self,
        listener: impl Fn(&[(String, Range<u64>, Ending)]) + Send + Sync + 'static,
    ) {
        _ = self.0.store.listener.set(Box::new(listener));
    }

    /// How those of these messages that have already ended did so.
    pub async fn endings(
        &self,
        messages: Vec<(String, u64)>,
    ) -> Result<Vec<(String, Range<u64>, Ending)>, Error> {
        self.patiently(move |journal| {
            let (state, mut endings) = (journal.0.store.state(), Vec::new());
            for (class, sequence) in messages.clone() {
                let Some((queue, ids)) = state.image.queues.get(&class).zip(state.ids.get(&class))
                else {
                    continue;
                };
                let ending = queue.ending(sequence, ids, &state.disk.folder)?;
                endings.extend(ending.map(|ending| (class, sequence..sequence + 1, ending)));
            }
            Ok(endings)
        })
        .await
    }

    /// Resolves when the journal has a leader.
    pub async fn is_led(&self) {
        if self.0.group.leader.clone().wait_for(Option::is_some).await.is_err() {
            std::future::pending().await
        }
    }

    /// Resolves when this node leads the journal, and knows all that earlier leaders did. Says
    /// whether another node led meanwhile.
    pub async fn leads(&self) -> bool {
        let (mut leader, mut succeeds) = (self.0.group.leader.clone(), false);
        loop {
            let led_by = *leader.borrow_and_update();
            if led_by.is_none() || led_by != self.0.me.get().copied() {
                succeeds |= led_by.is_some();
                if leader.changed().await.is_err() {
                    return std::future::pending().await;
                }
            } else if self.0.group.catch_up().await.is_ok() {
                return succeeds;
            }
        }
    }

    /// Does the leader's housekeeping, and resolves when this node leads no longer.
    pub async fn lead(&self) {
        let (mut leader, me) = (self.0.group.leader.clone(), self.0.me.get().copied());
        let tidy = async {
            loop {
                _ = self.classes().wait_for(|classes| !classes.is_empty()).await;
                tokio::time::sleep(TIDY_EVERY).await;
                if let Ok(Some(steps)) = self.blocking(|journal| Ok(journal.untidy())).await {
                    _ = self.write(steps).await;
                }
            }
        };
        tokio::select! {
            _ = leader.wait_for(|leader| *leader != me) => {}
            never = tidy => never,
        }
    }

    /// If a command is due, a step for each queue that has a new policy, or something to drop or forget.
    fn untidy(&self) -> Option<Vec<Step>> {
        let (state, moment) = (self.0.store.state(), self.now());
        let steps = state.image.queues.iter().filter_map(|(class, queue)| {
            let (policy, now) = (self.policy(class).unwrap_or(queue.policy), queue.time_at(moment));
            let newest = state.ids.get(class).and_then(|ids| ids.newest());
            let forgets = newest.is_some_and(|id| id.unix_ms + policy.id_window_ms < now);
            // Its time stands still until it has had a command with the steady time.
            let is_unwound = moment.steady_ms.is_some() && queue.lead_ms.is_none();
            let due =
                policy != queue.policy || forgets || is_unwound || queue.expendable(now, 0) > 0;
            due.then(|| Step { class: class.clone(), policy: Some(policy), action: None })
        });
        let steps: Vec<_> = steps.collect();
        let stored = state.image.moment.and_then(|latest| latest.steady_ms).unwrap_or(0);
        let is_stale = moment.steady_ms.is_some_and(|now| now >= stored + STORE_TIME_EVERY_MS);
        let has_history = || state.image.queues.values().any(|queue| queue.bytes() > 0);
        (!steps.is_empty() || (is_stale && has_history())).then_some(steps)
    }

    fn allows(&self, feature: Feature) -> bool {
        self.0.tables.borrow().tables.allows(feature)
    }

    fn now(&self) -> Moment {
        let steady_ms = self.allows(Feature::STEADY_TIME).then(|| self.count_time());
        Moment { unix_ms: self.0.clock.unix_ms(), steady_ms }
    }

    /// The steady time. It counts only if this is called every few seconds.
    pub(crate) fn count_time(&self) -> u64 {
        lock(&self.0.store.stopwatch).steady_ms()
    }

    /// Follows the classes that have a queue.
    pub fn classes(&self) -> watch::Receiver<BTreeSet<String>> {
        self.0.store.classes.subscribe()
    }

    /// Changes when a class may have something new to deliver.
    pub fn bell(&self, class: &str) -> watch::Receiver<()> {
        self.0.store.bell(class)
    }

    /// What the tables say of a class, if it is audited.
    fn policy(&self, class: &str) -> Option<Policy> {
        self.0.tables.borrow().tables.class(class).filter(|row| row.audited).map(Policy::of)
    }

    /// Whether a class is audited, or has been.
    pub(crate) fn knows(&self, class: &str) -> bool {
        self.policy(class).is_some() || self.classes().borrow().contains(class)
    }

    /// Finishes a class's messages up to a sequence number. Gives how many that were.
    pub(crate) async fn acknowledge(&self, class: &str, through: u64) -> Result<u64, WriteError> {
        self.count_step(class, Action::Acknowledge(through)).await
    }

    /// Carries out an operator's change. Gives how many messages it concerned.
    pub(crate) async fn change(
        &self,
        class: &str,
        request: ChangeQueueRequest,
    ) -> Result<u64, WriteError> {
        self.count_step(class, Action::Change(request)).await
    }

    async fn count_step(&self, class: &str, action: Action) -> Result<u64, WriteError> {
        let why = match self.step(class, action).await? {
            Receipt::Done(messages) => return Ok(messages),
            Receipt::Refused(why) => why,
            Receipt::Appended(_) => "the receipt does not fit the step".into(),
        };
        Err(WriteError::Refused(Refusal::new("", why)))
    }

    async fn step(&self, class: &str, action: Action) -> Result<Receipt, NoQuorum> {
        let step = Step { class: class.into(), policy: self.policy(class), action: Some(action) };
        self.write(vec![step]).await?.pop().ok_or(NoQuorum { proposed: true })
    }

    /// Runs work that takes the state or reads the disk.
    async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let journal = self.clone();
        crate::base::blocking(move || work(&journal)).await
    }

    /// As [`Self::blocking`], for a reader: work that meets damage waits a while for its mending.
    pub(crate) async fn patiently<T: Send + 'static>(
        &self,
        work: impl Fn(&Self) -> Result<T, Error> + Send + Sync + 'static,
    ) -> Result<T, Error> {
        let (work, give_up_at) = (Arc::new(work), Instant::now() + MENDING_TIMEOUT);
        loop {
            let (work, mut suspects) = (work.clone(), self.0.store.folder.suspects().subscribe());
            let done = self.blocking(move |journal| work(journal)).await;
            let is_damage = matches!(done, Err(Error::Mending { .. }));
            if !is_damage || timeout_at(give_up_at, suspects.changed()).await.is_err() {
                return done;
            }
        }
    }

    /// As `Folder::read`. The chunk is empty if retention has dropped the file meanwhile.
    fn read(&self, span: Span, budget: usize) -> Result<Chunk, Error> {
        self.unless_dropped(span, self.0.store.folder.read(span, budget))
            .map(Option::unwrap_or_default)
    }

    /// Tells a file that is damaged from one that is rightly gone.
    fn unless_dropped<T>(&self, span: Span, read: Result<T, Error>) -> Result<Option<T>, Error> {
        let is_kept = || {
            let state = self.0.store.state();
            state
                .image
                .reels()
                .any(|reel| reel.id == span.file.reel && reel.span_at(span.from).is_some())
        };
        match read {
            Err(_) if !is_kept() => Ok(None),
            read => read.map(Some),
        }
    }
}

/// Encodes entries into one allocation.
fn encode_all(entries: &[JournalEntry]) -> Vec<Bytes> {
    let mut all = bytes::BytesMut::with_capacity(entries.iter().map(Message::encoded_len).sum());
    let encode = |entry: &JournalEntry| {
        entry.encode_raw(&mut all);
        all.split().freeze()
    };
    entries.iter().map(encode).collect()
}
