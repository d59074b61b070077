//! Sessions, the processes that they have attached, and the frames that they have yet to read.
//!
//! **Promises.** A session's frames come out in the order in which they went in, except that alarms
//! and notices go first. The driver is woken once for any number of them. A process's name is never
//! given to another. What a client has not read counts against its user's share of the memory.
//!
//! **Owns.** Each session's identity and outboxes, and who each process is. What a process sends or
//! serves belongs to the origin and the destination.
//!
//! **Example.** A worker stops reading, and [`Clients::push`] takes its outbox past a sixteenth of
//! the budget. The output then has [`Event::Clogged`], so the destination stops counting that
//! worker's free slots. Once [`Clients::take_frames`] has brought the outbox down to half of that, a
//! second event makes them count again.

#[cfg(test)]
mod tests;

use std::{mem, sync::Arc};

use rustc_hash::FxHashMap;
use slotmap::SlotMap;
use trunkline_proto::{
    name::{self, CLIENT_CLASS, SpecificName},
    v1::{self as api, Disposition, Failure, NodeFrame, node_frame::Kind},
};

use crate::{
    base::{
        AccountId, ClassId, Identity, Instance, Outbox, Process, Right, SeededMap, SessionId,
        Violation, check, not_attached, saturate, sorted,
    },
    context::{Context, Effect, Event},
};

/// A client that reads at all is seldom further behind than this.
const BEHIND_BYTES: usize = 16 << 10;

/// Half of an audited message's id, which leaves room for its number.
const ID_PREFIX_BYTES: usize = 64;

#[derive(Default)]
pub(crate) struct Clients {
    sessions: SlotMap<SessionId, Session>,
    processes: FxHashMap<Instance, Arc<Process>>,
    last_instance: Instance,
}

pub(crate) struct Session {
    pub(crate) identity: Identity,
    pub(crate) account: AccountId,
    /// It delivers the journal's messages.
    pub(crate) is_dispatcher: bool,
    /// What the ids of its audited messages begin with.
    pub(crate) id_prefix: String,
    /// The client has fallen behind, so its slots do not count.
    pub(crate) is_clogged: bool,
    /// The last message that it was given, or was told the success of, was an audited one.
    pub(crate) uses_journal: bool,
    /// The audited classes of which it was last told.
    audited: Vec<String>,
    /// Its processes, by the client's own numbers.
    processes: SeededMap<u32, Arc<Process>>,
    urgent: Outbox<NodeFrame>,
    outbox: Outbox<NodeFrame>,
    /// The size of the batch that was last taken, which is in memory until the next is asked for.
    writing_bytes: usize,
    /// The driver knows that there are frames to take.
    woken: bool,
}

impl Session {
    pub(crate) fn unread_bytes(&self) -> usize {
        self.urgent.bytes + self.outbox.bytes
    }

    /// The process that the client's number stands for.
    pub(crate) fn process(&self, number: u32) -> Option<&Arc<Process>> {
        self.processes.get(&number)
    }

    /// Its processes, oldest first.
    pub(crate) fn instances(&self) -> Vec<Instance> {
        sorted(self.processes.values().map(|process| process.instance))
    }
}

impl Clients {
    pub(crate) fn open(
        &mut self,
        identity: Identity,
        is_dispatcher: bool,
        cx: &mut Context,
    ) -> SessionId {
        let session = self.sessions.insert(Session {
            account: cx.budget.open_account(&identity, cx.catalog.user(&identity)),
            identity,
            is_dispatcher,
            id_prefix: String::new(),
            is_clogged: false,
            uses_journal: false,
            audited: Vec::new(),
            processes: SeededMap::default(),
            urgent: Outbox::default(),
            outbox: Outbox::default(),
            writing_bytes: 0,
            woken: false,
        });
        let limits = cx.budget.limits();
        let welcome = api::Welcome {
            node: cx.catalog.here().name.to_string(),
            incarnation: cx.catalog.here().incarnation,
            max_body_bytes: saturate(limits.body_bytes),
            max_pending: saturate(limits.pending.count),
            max_pending_bytes: limits.pending.bytes as u64,
            reads_runs: true,
        };
        self.push(session, Kind::Welcome(welcome), cx);
        session
    }

    /// Ends a session whose processes have been removed.
    pub(crate) fn close(&mut self, id: SessionId, cx: &mut Context) {
        let Some(session) = self.sessions.remove(id) else { return };
        let unwritten = session.unread_bytes() + session.writing_bytes;
        cx.budget.release_frames(Some(session.account), unwritten);
        cx.budget.close_account(session.account);
    }

    pub(crate) fn find_session(&self, id: SessionId) -> Option<&Session> {
        self.sessions.get(id)
    }

    /// A session that is known to be open.
    pub(crate) fn session(&self, id: SessionId) -> &Session {
        &self.sessions[id]
    }

    pub(crate) fn sessions(&self) -> impl Iterator<Item = (SessionId, &Session)> {
        self.sessions.iter()
    }

    /// Takes the settings that a `Materialize` makes for the whole of its stream.
    pub(crate) fn configure(
        &mut self,
        id: SessionId,
        request: &api::Materialize,
        cx: &mut Context,
    ) -> Result<(), Violation> {
        let prefix = &request.id_prefix;
        if prefix.len() > ID_PREFIX_BYTES || prefix.contains(char::is_control) {
            return Err(Violation(format!(
                "an id_prefix is at most {ID_PREFIX_BYTES} bytes of text"
            )));
        }
        let session = &mut self.sessions[id];
        session.outbox.runs |= request.reads_runs;
        if session.id_prefix.is_empty() {
            session.id_prefix.clone_from(prefix);
            self.tell_audited_classes(id, cx);
        }
        Ok(())
    }

    /// Tells a client which of its sends are safe to repeat, if that has changed.
    pub(crate) fn tell_audited_classes(&mut self, id: SessionId, cx: &mut Context) {
        let session = &mut self.sessions[id];
        let user = cx.budget.user(session.account);
        let audited = cx.catalog.audited_classes().iter();
        let callable = audited.filter(|class| check(user, Right::Call(class)).is_ok());
        if !session.id_prefix.is_empty() && !callable.clone().eq(&session.audited) {
            session.audited = callable.cloned().collect();
            let frame = api::AuditedClasses { classes: session.audited.clone() };
            self.push(id, Kind::AuditedClasses(frame), cx);
        }
    }

    /// Decides whether a session may attach a process. Returns the class that it is to serve.
    pub(crate) fn admit(
        &self,
        session: SessionId,
        class: &str,
        cx: &mut Context,
    ) -> Result<Option<String>, Failure> {
        let account = self.sessions[session].account;
        cx.budget.admit_process(account)?;
        if class.is_empty() {
            return Ok(None);
        }
        let bad_name = |message| Failure::refused(Disposition::MyProcessNameBad, message);
        let class = name::class(class).map_err(|error| bad_name(error.to_string()))?;
        if class == CLIENT_CLASS {
            return Err(bad_name(format!(
                "{class:?} names processes with no class; choose another"
            )));
        }
        cx.require(account, Right::Serve(&class))?;
        Ok(Some(class))
    }

    /// Gives an admitted process its name.
    pub(crate) fn attach(
        &mut self,
        id: SessionId,
        request: &api::Materialize,
        class: Option<ClassId>,
        cx: &mut Context,
    ) -> Arc<Process> {
        self.last_instance += 1;
        let session = &mut self.sessions[id];
        let name = SpecificName {
            class: class.map_or(CLIENT_CLASS, |class| &cx.catalog.class(class).name).into(),
            node: cx.catalog.here().name.to_string(),
            incarnation: cx.catalog.here().incarnation,
            instance: self.last_instance,
        };
        let process = Arc::new(Process {
            instance: self.last_instance,
            name: name.to_string().into(),
            class,
            session: id,
            number: request.process,
            account: session.account,
            launch: match session.identity {
                Identity::Launched { launch, .. } if class.is_some() => Some(launch),
                _ => None,
            },
            attached_at: cx.now,
            follows_windows: request.follows_windows,
        });
        cx.budget.charge_process(process.account);
        session.processes.insert(process.number, process.clone());
        self.processes.insert(process.instance, process.clone());
        process
    }

    pub(crate) fn detach(&mut self, process: &Process, cx: &mut Context) {
        self.processes.remove(&process.instance);
        self.sessions[process.session].processes.remove(&process.number);
        cx.budget.release_process(process.account);
    }

    pub(crate) fn process(&self, instance: Instance) -> Option<&Arc<Process>> {
        self.processes.get(&instance)
    }

    /// Every process, in no order.
    pub(crate) fn processes(&self) -> impl ExactSizeIterator<Item = &Arc<Process>> {
        self.processes.values()
    }

    pub(crate) fn oldest_first(&self) -> Vec<Arc<Process>> {
        let mut processes: Vec<_> = self.processes.values().cloned().collect();
        processes.sort_unstable_by_key(|process| process.instance);
        processes
    }

    /// The process that a specific name at this node means.
    pub(crate) fn find_process(
        &self,
        class: &str,
        instance: Instance,
        cx: &Context,
    ) -> Result<&Arc<Process>, Failure> {
        let found = self.processes.get(&instance).filter(|process| process.class_name() == class);
        found.ok_or_else(|| {
            let here = cx.catalog.here();
            not_attached(&format!("{class}@{}/{}/{instance}", here.name, here.incarnation))
        })
    }

    /// Whether a client is behind with its reading, and its user so far past its share of the
    /// memory that even refusals cannot be kept for it.
    pub(crate) fn is_slow_consumer(&self, id: SessionId, cx: &Context) -> bool {
        let session = &self.sessions[id];
        session.unread_bytes() > BEHIND_BYTES
            && cx.budget.overdraft(session.account) > cx.budget.limits().memory_bytes / 4
    }

    pub(crate) fn has_room_for_reply(&self, id: SessionId, size: usize, cx: &Context) -> bool {
        let session = &self.sessions[id];
        let unread = session.unread_bytes();
        (unread == 0 || unread + size <= cx.budget.limits().unread_reply_bytes())
            && cx.budget.overdraft(session.account) == 0
    }

    pub(crate) fn push(&mut self, id: SessionId, kind: Kind, cx: &mut Context) {
        self.push_frame(id, &mut NodeFrame { kind: Some(kind) }, cx);
    }

    pub(crate) fn push_frame(&mut self, id: SessionId, frame: &mut NodeFrame, cx: &mut Context) {
        let session = &mut self.sessions[id];
        session.uses_journal = match &frame.kind {
            Some(Kind::Deliver(deliver)) => deliver.audit.is_some(),
            Some(Kind::Answered(answered)) => answered.sequence > 0,
            _ => session.uses_journal,
        };
        let bytes = match frame.kind {
            Some(Kind::Welcome(_) | Kind::Alarm(_) | Kind::Move(_) | Kind::AuditedClasses(_)) => {
                session.urgent.push(frame)
            }
            _ => session.outbox.push(frame),
        };
        self.pushed(id, bytes, cx);
    }

    /// Says that the process `by` took a request's message. Neighbours of this share one frame.
    pub(crate) fn push_succeeded(
        &mut self,
        id: SessionId,
        request: u64,
        by: &str,
        cx: &mut Context,
    ) {
        let add = |last: &mut NodeFrame| match &mut last.kind {
            Some(Kind::Succeeded(list)) if list.by == by => {
                list.ids.push(request);
                true
            }
            _ => false,
        };
        let new_list = || {
            let list = api::Succeeded { ids: vec![request], by: by.into() };
            NodeFrame { kind: Some(Kind::Succeeded(list)) }
        };
        self.sessions[id].uses_journal = false;
        let bytes = self.sessions[id].outbox.push_id(add, new_list);
        self.pushed(id, bytes, cx);
    }

    /// Says that the journal has a request's message. Neighbours of this share one frame too.
    pub(crate) fn push_stored(
        &mut self,
        id: SessionId,
        request: u64,
        sequence: u64,
        repeated: bool,
        cx: &mut Context,
    ) {
        let add = |last: &mut NodeFrame| {
            let Some(Kind::Stored(list)) = &mut last.kind else { return false };
            list.ids.push(request);
            list.sequences.push(sequence);
            list.repeated.extend(repeated.then_some(request));
            true
        };
        let new_list = || {
            let mut frame = NodeFrame { kind: Some(Kind::Stored(Box::default())) };
            add(&mut frame);
            frame
        };
        self.sessions[id].uses_journal = true;
        let bytes = self.sessions[id].outbox.push_id(add, new_list);
        self.pushed(id, bytes, cx);
    }

    fn pushed(&mut self, id: SessionId, bytes: usize, cx: &mut Context) {
        let session = &mut self.sessions[id];
        cx.budget.charge_frames(Some(session.account), bytes);
        if !mem::replace(&mut session.woken, true) {
            cx.out.effect(Effect::Session(id));
        }
        if !session.is_clogged && session.outbox.bytes > cx.budget.limits().clogged_bytes() {
            session.is_clogged = true;
            cx.out.event(Event::Clogged { session: id, clogged: true });
        }
    }

    /// The session's next batch. After `None`, [`Effect::Session`] tells of the next.
    pub(crate) fn take_frames(
        &mut self,
        id: SessionId,
        cx: &mut Context,
    ) -> Option<Vec<NodeFrame>> {
        let session = self.sessions.get_mut(id)?;
        cx.budget.release_frames(Some(session.account), mem::take(&mut session.writing_bytes));
        let chunk = session.urgent.take().or_else(|| session.outbox.take());
        session.woken = chunk.is_some();
        let chunk = chunk?;
        session.writing_bytes = chunk.bytes;
        if session.is_clogged && session.outbox.bytes <= cx.budget.limits().clogged_bytes() / 2 {
            session.is_clogged = false;
            cx.out.event(Event::Clogged { session: id, clogged: false });
        }
        Some(chunk.frames)
    }
}
