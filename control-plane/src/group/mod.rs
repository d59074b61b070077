//! One Raft group, for any state machine.
//!
//! A [`Replica`] is what lies on disk, the driver is the thread that runs raft-rs over it, and a
//! [`Group`] is the handle through which tasks propose and read.

mod driver;
mod log;
mod log_files;
mod logger;
mod metronome;
mod pending;
mod replica;

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use bytes::Bytes;
use raft::eraftpb::Message;
use tokio::{
    sync::{Semaphore, mpsc, oneshot, watch},
    time::{Instant, timeout, timeout_at},
};
use tokio_util::sync::CancellationToken;

pub(crate) use self::replica::Replica;
use self::{
    driver::Driver,
    pending::{Ask, Request},
};
use crate::base::{Error, lock};

/// How long a write or a read waits for a quorum, once nothing shows that it is on its way.
const QUORUM_TIMEOUT: Duration = Duration::from_secs(4);

/// Requests and network events that may wait for the driver. Their senders wait when it is full.
const QUEUE: usize = 256;

/// The KiB that unanswered requests may hold. Further ones wait, within their deadline.
const PENDING_KIB: u32 = 128 << 10;

/// What even the smallest request counts for, so that at most 1,024 are pending.
const REQUEST_KIB: u32 = PENDING_KIB / 1024;

/// The state that a group replicates. It must apply the same commands alike on every node.
pub(crate) trait Machine: Send + 'static {
    /// What a command's proposer is told.
    type Outcome: Send + 'static;

    /// A snapshot is taken after this many bytes of entries, however few they are.
    const SNAPSHOT_BYTES: usize = 16 << 20;

    /// The size of the log's files. Small ones keep an idle node's directory small.
    const LOG_FILE_BYTES: u64 = 1 << 20;

    /// The last index given to `commit` or `restore`.
    fn applied(&self) -> u64;

    /// Each member's Raft id, and whether it votes. Raft's configuration follows this. Only a
    /// command of [`Kind::Membership`] may change it, and for one voter only.
    fn members(&self) -> BTreeMap<u64, bool>;

    /// Applies a command. It may come again, because proposals are repeated until they are seen.
    fn apply(&mut self, command: &Bytes) -> Result<Self::Outcome, Error>;

    /// Stores and publishes the state, now that all up to `index` is applied.
    fn commit(&mut self, index: u64) -> Result<(), Error>;

    /// The level that a node must support in order to read the state.
    fn format(&self) -> u32;

    /// The whole state.
    fn snapshot(&self) -> Vec<u8>;

    /// Replaces the state by a snapshot.
    fn restore(&mut self, index: u64, snapshot: &[u8]) -> Result<(), Error>;

    /// For a machine whose snapshots name files of its own: what must be done around storing one.
    fn chores(&mut self) -> Option<Box<dyn Chores>> {
        None
    }

    /// Whether a snapshot now would give space back.
    fn wants_snapshot(&self) -> bool {
        false
    }
}

/// Slow work that goes with one snapshot. It runs on a thread of its own.
pub(crate) trait Chores: Send {
    /// Syncs the files that the snapshot names.
    fn before(&self) -> Result<(), Error>;

    /// Removes those that only earlier snapshots named.
    fn after(&self);
}

/// The driver's way to the other nodes. Nothing here may block.
pub(crate) trait Outlet: 'static {
    fn send(&mut self, message: Message);

    /// Whether entries are still on their way to a node.
    fn is_busy(&self, to: u64) -> bool;

    /// Says when the driver begins to wait for the disk, and when that is over.
    fn set_at_disk(&mut self, at_disk: bool);
}

/// What a command may do.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Kind {
    Ordinary,
    /// Raft lets only one of these be under way at a time.
    Membership,
}

/// What the network, or the node, tells a group.
pub(crate) enum Event {
    Message(Box<Message>),
    Unreachable(u64),
    /// So many bytes of something large have passed between this node and another.
    Moved {
        peer: u64,
        bytes: usize,
    },
    SnapshotSent {
        to: u64,
        arrived: bool,
    },
    /// Asks the leader to hand over to this voter; or, if this node leads, to any.
    Transfer(Option<u64>),
    /// Asks for Raft's state, in words.
    Describe(oneshot::Sender<String>),
}

/// How a group is doing at this node.
#[derive(Debug, Clone, Default)]
pub struct RaftStats {
    pub has_leader: bool,
    pub leads: bool,
    pub term: u64,
    pub committed: u64,
    pub applied: u64,
    /// How long its log's synced writes have taken.
    pub syncs: trunkline_proto::v1::Histogram,
    /// When the driver last looked at its requests.
    turned_at: Option<Instant>,
}

/// No quorum answered in time.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct NoQuorum {
    /// The command went to a leader, and may yet take effect.
    pub(crate) proposed: bool,
}

/// A group's driver, as tasks see it.
pub(crate) struct Group<M: Machine> {
    requests: mpsc::Sender<Request<M::Outcome>>,
    room: Arc<Semaphore>,
    pub(crate) events: mpsc::Sender<Event>,
    /// The Raft id of the leader, while there is a quorum.
    pub(crate) leader: watch::Receiver<Option<u64>>,
    pub(crate) stats: Arc<Mutex<RaftStats>>,
}

/// The driver's ends of a group's channels.
pub(crate) struct Inbox<M: Machine> {
    requests: mpsc::Receiver<Request<M::Outcome>>,
    events: mpsc::Receiver<Event>,
    leader: watch::Sender<Option<u64>>,
    stats: Arc<Mutex<RaftStats>>,
}

impl<M: Machine> Group<M> {
    pub(crate) fn new() -> (Self, Inbox<M>) {
        let (requests, events) = (mpsc::channel(QUEUE), mpsc::channel(QUEUE));
        let (leader, stats) = (watch::channel(None), Arc::<Mutex<_>>::default());
        let room = Arc::new(Semaphore::new(PENDING_KIB as usize));
        (
            Self {
                requests: requests.0,
                room,
                events: events.0,
                leader: leader.1,
                stats: stats.clone(),
            },
            Inbox { requests: requests.1, events: events.1, leader: leader.0, stats },
        )
    }

    /// Returns once this node has applied the command.
    pub(crate) async fn write(&self, kind: Kind, command: Vec<u8>) -> Result<M::Outcome, NoQuorum> {
        let (size, (reply, answer)) = (command.len(), oneshot::channel());
        self.ask(size, Ask::Write { kind, command: command.into(), reply }, answer).await
    }

    /// Returns once this node has applied all that was committed before the call.
    pub(crate) async fn catch_up(&self) -> Result<(), NoQuorum> {
        let (reply, answer) = oneshot::channel();
        let caught_up = self.ask(0, Ask::Read { index: None, reply }, answer).await;
        caught_up.map_err(|_| NoQuorum { proposed: false })
    }

    async fn ask<T>(
        &self,
        size: usize,
        ask: Ask<M::Outcome>,
        mut answer: oneshot::Receiver<Result<T, NoQuorum>>,
    ) -> Result<T, NoQuorum> {
        let deadline = Instant::now() + QUORUM_TIMEOUT;
        let kib = u32::try_from(size >> 10).unwrap_or(u32::MAX).clamp(REQUEST_KIB, PENDING_KIB);
        let submit = async {
            let room = self.room.clone().acquire_many_owned(kib).await.ok()?;
            self.requests.send(Request::new(ask, deadline, room)).await.ok()
        };
        timeout_at(deadline, submit).await.ok().flatten().ok_or(NoQuorum { proposed: false })?;
        // Only the driver knows how the request is getting on, so it decides, unless it is stuck.
        loop {
            if let Ok(answer) = timeout(QUORUM_TIMEOUT / 4, &mut answer).await {
                return answer.unwrap_or(Err(NoQuorum { proposed: true }));
            }
            let is_stuck =
                lock(&self.stats).turned_at.is_none_or(|at| at.elapsed() > QUORUM_TIMEOUT);
            if is_stuck && Instant::now() > deadline {
                return Err(NoQuorum { proposed: true });
            }
        }
    }
}

/// Runs a group on the calling thread, until `stop` or a fatal error.
pub(crate) fn drive<M: Machine>(
    id: u64,
    tick: Duration,
    replica: Replica<M>,
    inbox: Inbox<M>,
    outlet: impl Outlet,
    stop: CancellationToken,
) -> Result<(), Error> {
    // A runtime of its own lets the thread wait on channels and a timer at once.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build();
    let driver = Driver::new(id, tick, replica, inbox, Box::new(outlet), stop)?;
    runtime.map_err(Error::internal)?.block_on(driver.run())
}

/// The text of a caught panic. The storage libraries panic on some disk errors.
pub(crate) fn panic_text(panic: &(dyn std::any::Any + Send)) -> &str {
    let text = panic.downcast_ref::<String>().map(String::as_str);
    text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("a panic")
}
