//! Writes and reads that wait for a quorum.
//!
//! Raft may lose either without a word, so each is made again under every new leader, and now and
//! then under the same one, until it is answered or its deadline passes. Both times follow progress:
//! a repeat of a large write that is merely slow would only slow it further.

use std::{collections::BTreeMap, time::Duration};

use bytes::Bytes;
use raft::{
    RawNode, ReadState,
    eraftpb::{Entry, Message, MessageType},
};
use tokio::{
    sync::{OwnedSemaphorePermit, oneshot},
    time::Instant,
};

use super::{Kind, Machine, NoQuorum, QUORUM_TIMEOUT, Replica, replica};
use crate::base::Error;

/// An ordinary write is lost only with a connection, and may be large.
const REPEAT_WRITE: Duration = Duration::from_millis(1500);

/// Reads and membership changes are small, and a busy leader drops them.
const REPEAT_SMALL: Duration = Duration::from_millis(150);

/// A request may wait behind this much of other data, beside its own, before it counts as lost.
const DATA_AHEAD_BYTES: usize = 32 << 20;

/// A write that is in a leader's log waits this long at most for the followers to get it.
const LONGEST_REPLICATION: Duration = Duration::from_secs(120);

pub(super) enum Ask<T> {
    Write { kind: Kind, command: Bytes, reply: oneshot::Sender<Result<T, NoQuorum>> },
    Read { index: Option<u64>, reply: oneshot::Sender<Result<(), NoQuorum>> },
}

pub(super) struct Request<T> {
    ask: Ask<T>,
    deadline: Instant,
    /// The term in which it last went to a leader, and when to repeat it in that term.
    sent: Option<(u64, Instant)>,
    /// The term in which it was seen in this node's log, and when.
    logged: Option<(u64, Instant)>,
    /// How much more data may move before that no longer explains its wait.
    excuse_bytes: usize,
    _room: OwnedSemaphorePermit,
}

impl<T> Request<T> {
    pub(super) fn new(ask: Ask<T>, deadline: Instant, room: OwnedSemaphorePermit) -> Self {
        // Its own bytes go to the leader, and come back.
        let own = if let Ask::Write { command, .. } = &ask { 2 * command.len() } else { 0 };
        let excuse_bytes = DATA_AHEAD_BYTES + own;
        Self { ask, deadline, sent: None, logged: None, excuse_bytes, _room: room }
    }

    /// Starts its waits anew, since it is getting on.
    fn excuse(&mut self, now: Instant) {
        self.deadline = self.deadline.max(now + QUORUM_TIMEOUT);
        if let (Some((_, again)), Ask::Write { kind: Kind::Ordinary, .. }) =
            (&mut self.sent, &self.ask)
        {
            *again = now + REPEAT_WRITE;
        }
    }

    fn is_abandoned(&self) -> bool {
        match &self.ask {
            Ask::Write { reply, .. } => reply.is_closed(),
            Ask::Read { reply, .. } => reply.is_closed(),
        }
    }

    pub(super) fn fail(self) {
        let failure = NoQuorum { proposed: self.sent.is_some() };
        match self.ask {
            Ask::Write { reply, .. } => drop(reply.send(Err(failure))),
            Ask::Read { reply, .. } => drop(reply.send(Err(failure))),
        }
    }
}

/// Requests by their key, which travels as the context of an entry or a read.
pub(super) struct Pending<T> {
    requests: BTreeMap<u128, Request<T>>,
    /// Starts at random, so that keys differ between nodes and between runs.
    counter: u128,
}

impl<T> Pending<T> {
    pub(super) fn new() -> Self {
        Self { requests: BTreeMap::new(), counter: uuid::Uuid::new_v4().as_u128() >> 1 }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.requests.is_empty()
    }

    pub(super) fn add(&mut self, request: Request<T>) {
        self.counter += 1;
        self.requests.insert(self.counter, request);
    }

    /// Ends what is overdue, and hands Raft what is due.
    pub(super) fn submit<M: Machine>(
        &mut self,
        node: &mut RawNode<Replica<M>>,
        has_leader: bool,
    ) -> Result<(), Error> {
        let (now, term) = (Instant::now(), node.raft.term);
        let over =
            |_: &u128, request: &mut Request<T>| request.deadline <= now || request.is_abandoned();
        self.requests.extract_if(.., over).for_each(|(_, request)| request.fail());
        if !has_leader {
            return Ok(());
        }
        for (key, request) in &mut self.requests {
            // A leader that has a quorum commits all that is in its log.
            if let Some((_, since)) = request.logged.filter(|(logged_in, _)| *logged_in == term) {
                if now < since + LONGEST_REPLICATION {
                    request.excuse(now);
                }
                continue;
            }
            if request.sent.is_some_and(|(sent_in, again)| sent_in == term && now < again) {
                continue;
            }
            let wait = match &request.ask {
                Ask::Read { index: Some(_), .. } => continue,
                Ask::Read { .. } => {
                    // With a repeated context, late answers to one attempt would count for the next.
                    self.counter += 1;
                    node.read_index([key.to_be_bytes(), self.counter.to_be_bytes()].concat());
                    REPEAT_SMALL
                }
                Ask::Write { kind, command, .. } => {
                    let mut entry = replica::entry(*kind, command.clone())?;
                    entry.context = Bytes::copy_from_slice(&key.to_be_bytes());
                    let proposal = Message {
                        msg_type: MessageType::MsgPropose,
                        from: node.raft.id,
                        entries: vec![entry].into(),
                        ..Default::default()
                    };
                    if node.step(proposal).is_err() {
                        continue;
                    }
                    if *kind == Kind::Ordinary { REPEAT_WRITE } else { REPEAT_SMALL }
                }
            };
            request.sent = Some((term, now + wait));
        }
        Ok(())
    }

    /// Notes that data is moving between this node and its leader.
    pub(super) fn moved(&mut self, bytes: usize) {
        let now = Instant::now();
        for request in self.requests.values_mut().filter(|request| request.excuse_bytes > 0) {
            request.excuse_bytes = request.excuse_bytes.saturating_sub(bytes);
            request.excuse(now);
        }
    }

    /// Notes that an entry has come into this node's log.
    pub(super) fn logged(&mut self, entry: &Entry) {
        if let Some(request) = key(&entry.context).and_then(|key| self.requests.get_mut(&key)) {
            request.logged = Some((entry.term, Instant::now()));
        }
    }

    /// Notes that a snapshot has replaced the log. The writes that it held will not be seen again.
    pub(super) fn log_replaced(&mut self) {
        self.requests.values_mut().for_each(|request| request.logged = None);
    }

    /// Answers the write whose entry had this context, if it was made here.
    pub(super) fn applied(&mut self, context: &[u8], outcome: T) {
        let request = key(context).and_then(|key| self.requests.remove(&key));
        if let Some(Request { ask: Ask::Write { reply, .. }, .. }) = request {
            let _ = reply.send(Ok(outcome));
        }
    }

    /// Notes which index a read must wait for.
    pub(super) fn read_at(&mut self, state: &ReadState) {
        let request = key(&state.request_ctx).and_then(|key| self.requests.get_mut(&key));
        if let Some(Request { ask: Ask::Read { index, .. }, .. }) = request {
            index.get_or_insert(state.index);
        }
    }

    /// Answers the reads that wait for no more than `applied`.
    pub(super) fn release_reads(&mut self, applied: u64) {
        let reached = |_: &u128, request: &mut Request<T>| match request.ask {
            Ask::Read { index: Some(index), .. } => index <= applied,
            _ => false,
        };
        for (_, request) in self.requests.extract_if(.., reached) {
            if let Ask::Read { reply, .. } = request.ask {
                let _ = reply.send(Ok(()));
            }
        }
    }

    pub(super) fn fail_all(&mut self) {
        std::mem::take(&mut self.requests).into_values().for_each(Request::fail);
    }
}

fn key(context: &[u8]) -> Option<u128> {
    context.first_chunk().copied().map(u128::from_be_bytes)
}
