//! A client's stream: the frames that come in on it, and those that wait to go out.

use std::time::Instant;

use trunkline_proto::{
    Runs,
    v1::{self as api, Disposition, Failure, node_frame},
};

use crate::{
    Effect, Identity, SeededMap, Switch, account::AccountId, connection::EndId, debug::Taps,
    origin::OpId, outbox::Outbox, process::Instance, sorted,
};

slotmap::new_key_type! {
    /// One client's stream.
    pub struct SessionId;
}

/// A client that reads at all is seldom further behind than this.
const BEHIND_BYTES: usize = 16 << 10;

/// A client broke the protocol, and its session has been closed.
#[derive(Debug)]
pub struct Violation(pub String);

pub(crate) struct Session {
    pub(crate) identity: Identity,
    pub(crate) account: AccountId,
    /// It delivers the journal's messages.
    pub(crate) courier: bool,
    /// The messages that a courier must read again, by sequence number.
    pub(crate) wanted: std::collections::BTreeSet<u64>,
    /// What the ids of its audited messages begin with, and the classes that it knows to be audited.
    pub(crate) id_prefix: String,
    pub(crate) audited: Vec<String>,
    /// What the client's own numbers stand for.
    pub(crate) processes: SeededMap<u32, Instance>,
    pub(crate) ops: SeededMap<u64, OpId>,
    pub(crate) ends: SeededMap<u64, EndId>,
    urgent: Outbox<api::NodeFrame>,
    outbox: Outbox<api::NodeFrame>,
    /// The size of the batch that was last taken, which is in memory until the next is asked for.
    writing: usize,
    /// The client has fallen behind, so its slots do not count.
    pub(crate) clogged: bool,
    /// The driver knows that there are frames to take.
    woken: bool,
    pub(crate) taps: Taps,
}

impl Session {
    pub(crate) fn unread_bytes(&self) -> usize {
        self.urgent.bytes + self.outbox.bytes
    }
}

impl Switch {
    pub fn open_session(&mut self, now: Instant, identity: Identity) -> Result<SessionId, Failure> {
        self.check_welcome(&identity)?;
        let account = self.open_account(&identity);
        let session = self.sessions.insert(Session {
            identity,
            account,
            courier: false,
            wanted: Default::default(),
            id_prefix: String::new(),
            audited: Vec::new(),
            processes: SeededMap::default(),
            ops: SeededMap::default(),
            ends: SeededMap::default(),
            urgent: Outbox::default(),
            outbox: Outbox::default(),
            writing: 0,
            clogged: false,
            woken: false,
            taps: Taps::default(),
        });
        let limits = &self.config.limits;
        let welcome = api::Welcome {
            node: self.config.node.clone(),
            incarnation: self.config.incarnation,
            max_body_bytes: limits.body_bytes.try_into().unwrap_or(u32::MAX),
            max_pending: limits.pending.count.try_into().unwrap_or(u32::MAX),
            max_pending_bytes: limits.pending.bytes as u64,
            reads_runs: true,
        };
        self.input(now, |switch| switch.emit_urgent(session, node_frame::Kind::Welcome(welcome)));
        Ok(session)
    }

    /// Ends a session, and its processes die. Closing one twice is harmless.
    pub fn close_session(&mut self, now: Instant, session: SessionId) {
        self.input(now, |switch| switch.drop_session(session));
    }

    /// Handles a batch from a client.
    pub fn client_frames(
        &mut self,
        now: Instant,
        session: SessionId,
        frames: Vec<api::ClientFrame>,
    ) -> Result<(), Violation> {
        self.input(now, |switch| {
            let result = frames.into_iter().try_for_each(|frames| {
                if !frames.has_sound_run() {
                    return Err(Violation(
                        "a run needs a valid address, and a body for each id".into(),
                    ));
                }
                frames.split(|frame| {
                    switch.client_frame(session, frame)?;
                    switch.pump();
                    Ok(())
                })
            });
            result.inspect_err(|_| switch.drop_session(session))
        })
    }

    /// The session's next batch. After `None`, [`Effect::Session`] tells of the next.
    pub fn take_frames(&mut self, now: Instant, id: SessionId) -> Option<Vec<api::NodeFrame>> {
        let session = self.sessions.get_mut(id)?;
        let chunk = session.urgent.take().or_else(|| session.outbox.take());
        session.woken = chunk.is_some();
        let writing = chunk.as_ref().map_or(0, |chunk| chunk.bytes);
        let written = std::mem::replace(&mut session.writing, writing);
        self.queued_bytes -= written;
        self.accounts.all[session.account].bytes -= written;
        let chunk = chunk?;
        if session.clogged && session.outbox.bytes <= self.config.limits.clogged_bytes() / 2 {
            self.input(now, |switch| switch.set_clogged(id, false));
        }
        Some(chunk.frames)
    }

    fn client_frame(&mut self, id: SessionId, frame: api::ClientFrame) -> Result<(), Violation> {
        use api::client_frame::Kind;
        let session =
            self.sessions.get(id).ok_or_else(|| Violation("the stream has ended".into()))?;
        if self.is_deaf(id) {
            return Err(Violation("the client sends but does not read its stream".into()));
        }
        let Some(kind) = frame.kind else {
            let message = "a frame is empty, or of a kind that this node's version lacks";
            return Err(Violation(message.into()));
        };
        if session.taps.is_on() {
            self.tap_client(id, &kind);
        }
        match kind {
            Kind::Send(send) => self.send(id, send, None)?,
            Kind::Reply(reply) => self.reply(id, reply)?,
            Kind::Taken(taken) => self.taken(id, &taken.deliveries)?,
            Kind::Refuse(refuse) => self.refuse(id, refuse)?,
            Kind::Extend(extend) => self.extend(id, extend)?,
            Kind::Offer(offer) => self.offer(id, offer),
            Kind::Signal(signal) => self.signal(id, signal),
            Kind::Materialize(materialize) => {
                self.sessions[id].outbox.runs |= materialize.reads_runs;
                self.set_id_prefix(id, &materialize.id_prefix)?;
                self.materialize(id, materialize)?;
            }
            Kind::StopMe(stop) => self.stop_me(id, stop),
            Kind::Rescind(rescind) => self.rescind(id, rescind.id),
            Kind::Resync(resync) => self.resync(id, &resync),
            Kind::SendAlarm(alarm) => self.send_alarm(id, &alarm)?,
            Kind::ArmAlarms(arm) => self.arm_alarms(id, arm),
            Kind::AlarmRead(read) => self.alarm_read(id, read),
            Kind::Meet(meet) => self.meet(id, *meet)?,
        }
        Ok(())
    }

    fn drop_session(&mut self, id: SessionId) {
        let Some(session) = self.sessions.get(id) else { return };
        self.detach(&sorted(session.processes.values().copied()), false);
        if let Some(session) = self.sessions.remove(id) {
            let unwritten = session.unread_bytes() + session.writing;
            self.queued_bytes -= unwritten;
            self.accounts.all[session.account].bytes -= unwritten;
            self.close_account(session.account);
        }
    }

    /// Whether a client is behind with its reading, and its user so far past its share of the
    /// memory that even refusals cannot be kept for it.
    pub(crate) fn is_deaf(&self, id: SessionId) -> bool {
        self.sessions[id].unread_bytes() > BEHIND_BYTES && {
            let budget = self.config.limits.memory_bytes;
            self.account(id).bytes > self.share(id, budget) + budget / 4
        }
    }

    /// The process that a client's number stands for.
    pub(crate) fn instance(&self, session: SessionId, process: u32) -> Option<Instance> {
        self.sessions[session].processes.get(&process).copied()
    }

    /// Begins a request: checks its number, and finds its process or fails it.
    pub(crate) fn requester(
        &mut self,
        session: SessionId,
        id: u64,
        process: u32,
    ) -> Result<Option<Instance>, Violation> {
        self.check_unused(session, id)?;
        let instance = self.instance(session, process);
        if instance.is_none() {
            let message = format!("process {process} is not attached; materialize it first");
            self.emit_failed(session, id, Failure::refused(Disposition::MyProcessNameBad, message));
        }
        Ok(instance)
    }

    pub(crate) fn check_unused(&self, session: SessionId, id: u64) -> Result<(), Violation> {
        let session = &self.sessions[session];
        if session.ops.contains_key(&id) || session.ends.contains_key(&id) {
            return Err(Violation(format!("the id {id} is still in use; give each its own")));
        }
        Ok(())
    }

    pub(crate) fn emit(&mut self, session: SessionId, kind: node_frame::Kind) {
        if self.sessions[session].taps.is_on() {
            self.tap_node(session, &kind);
        }
        let bytes = self.sessions[session].outbox.push(api::NodeFrame { kind: Some(kind) });
        self.emitted(session, bytes);
    }

    /// Goes ahead of everything that `emit` has queued.
    pub(crate) fn emit_urgent(&mut self, session: SessionId, kind: node_frame::Kind) {
        if self.sessions[session].taps.is_on() {
            self.tap_node(session, &kind);
        }
        let bytes = self.sessions[session].urgent.push(api::NodeFrame { kind: Some(kind) });
        self.emitted(session, bytes);
    }

    pub(crate) fn emit_succeeded(&mut self, session: SessionId, id: u64, by: &str) {
        if self.sessions[session].taps.is_on() {
            let succeeded = api::Succeeded { ids: vec![id], by: by.into() };
            self.tap_node(session, &node_frame::Kind::Succeeded(succeeded));
        }
        let bytes = self.sessions[session].outbox.push_id(id, by);
        self.emitted(session, bytes);
    }

    pub(crate) fn emit_failed(&mut self, session: SessionId, id: u64, failure: Failure) {
        self.emit(session, node_frame::Kind::Failed(api::Failed { id, failure: Some(failure) }));
    }

    fn emitted(&mut self, id: SessionId, bytes: usize) {
        self.queued_bytes += bytes;
        let session = &mut self.sessions[id];
        self.accounts.all[session.account].bytes += bytes;
        if !std::mem::replace(&mut session.woken, true) {
            self.effects.push_back(Effect::Session(id));
        }
        if !session.clogged && session.outbox.bytes > self.config.limits.clogged_bytes() {
            self.set_clogged(id, true);
        }
    }

    fn set_clogged(&mut self, id: SessionId, clogged: bool) {
        self.sessions[id].clogged = clogged;
        for instance in sorted(self.sessions[id].processes.values().copied()) {
            self.recount(instance);
        }
    }
}
