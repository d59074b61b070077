//! The life of a send at its origin. The origin keeps the message until a process has it,
//! keeps the deadline, and gives the sender exactly one disposition.

use std::{
    collections::BTreeSet,
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use rustc_hash::FxHashMap;
use trunkline_proto::{
    DEFAULT_TIMEOUT, Headers, MAX_HEADER_BYTES, message_size,
    name::{self, Address, SpecificName},
    peer::{self as wire, frame::Kind},
    v1::{self as api, Delivered, Disposition, Failure, Order, node_frame},
};

use crate::{
    Amount, Lane, Right, SeededMap, SessionId, Switch, Violation,
    audited::Relayed,
    class::ClassId,
    connection::EndId,
    peer::{NodeIx, bad_incarnation},
    process::Instance,
    timers::Timer,
    trace::Traced,
    unloading::Unloaded,
};

/// A send's number at its origin. Later sends have higher ones.
pub(crate) type OpId = u64;

/// What the records of a send take in memory, beside its message.
const OP_BYTES: usize = 512;

/// A send gets its timer after one or two of these periods. Most end sooner, and never cost one.
const YOUTH: Duration = Duration::from_millis(50);

/// A reply up to this size is passed on whatever the budget: a refusal would be no smaller.
pub(crate) const SMALL_BYTES: usize = 1 << 10;

#[derive(Default)]
pub(crate) struct Origin {
    /// Boxed, so that the table stays small enough for the cache.
    pub(crate) ops: FxHashMap<OpId, Box<Op>>,
    /// The ops that get timers next, and when. `None` while no op lacks one.
    young: Option<(Range<OpId>, Instant)>,
    /// What waits for specific processes. Each class keeps its own.
    pub(crate) backlogs: SeededMap<Arc<SpecificName>, Backlog>,
    pub(crate) bytes: usize,
}

/// The messages that wait at this origin for one class or process.
#[derive(Default)]
pub(crate) struct Backlog {
    pub(crate) ops: BTreeSet<OpId>,
    pub(crate) amount: Amount,
}

pub(crate) struct Op {
    pub(crate) sender: Instance,
    pub(crate) session: SessionId,
    /// The client's number for it.
    pub(crate) id: u64,
    pub(crate) purpose: Purpose,
    pub(crate) target: Target,
    pub(crate) body: Bytes,
    pub(crate) headers: Headers,
    pub(crate) size: usize,
    /// Set if it is for the journal, and if it is from there.
    pub(crate) label: Option<Box<api::Label>>,
    pub(crate) relayed: Option<Box<Relayed>>,
    /// Set once it has let go of a message that the journal has. Its `size` is then zero.
    pub(crate) unloaded: Option<Box<Unloaded>>,
    pub(crate) deadline: Instant,
    timed: bool,
    /// When it began, and when it last left or came back, in the switch's microseconds.
    pub(crate) began: u64,
    pub(crate) moved: u64,
    pub(crate) tally: usize,
    pub(crate) traced: Option<Box<Traced>>,
    pub(crate) no_wait: bool,
    pub(crate) order: Order,
    /// The gravest failure before it on its path.
    pub(crate) behind: Order,
    pub(crate) stage: Stage,
    /// The nodes where it has a place; or, if it will not wait, that it has tried.
    pub(crate) placed: Vec<NodeIx>,
    /// The node that was asked to start a process for it.
    pub(crate) sponsor: Option<NodeIx>,
    /// Since when nothing has been known of its class.
    pub(crate) orphaned_at: Option<Instant>,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Purpose {
    Call,
    OneWay,
    Alarm,
    Connect(EndId),
    /// The switch's own offer of a connection whose other end is being handed over.
    HandOver(EndId),
}

#[derive(Clone)]
pub(crate) enum Target {
    /// `within` is a node or LID; empty for anywhere.
    Class {
        class: ClassId,
        within: Box<str>,
    },
    Process {
        node: NodeIx,
        name: Arc<SpecificName>,
    },
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Stage {
    /// Between the others, and only within one input.
    Unrouted,
    /// In a backlog: certainly not delivered.
    Waiting,
    /// Transferred to a node: perhaps delivered.
    Sent(NodeIx),
    /// Waiting for the journal to take it. If it has been `tried`, it is perhaps stored.
    Unstored {
        tried: bool,
    },
    Storing,
    /// A call, in the journal under this sequence number.
    Stored(u64),
}

pub(crate) fn timeout(milliseconds: u32) -> Duration {
    if milliseconds == 0 { DEFAULT_TIMEOUT } else { Duration::from_millis(milliseconds.into()) }
}

impl Op {
    pub(crate) fn is_waiting(&self) -> bool {
        self.stage == Stage::Waiting
    }

    pub(crate) fn delivered(&self) -> Delivered {
        match self.stage {
            Stage::Unrouted | Stage::Waiting | Stage::Unstored { tried: false } => Delivered::No,
            _ => Delivered::Unknown,
        }
    }
}

impl Origin {
    /// The ops that pass a test, oldest first.
    pub(crate) fn select(&self, test: impl Fn(&Op) -> bool) -> Vec<OpId> {
        crate::sorted(self.ops.iter().filter(|(_, op)| test(op)).map(|(&id, _)| id))
    }

    /// An op that is known not to have ended.
    pub(crate) fn op(&mut self, id: OpId) -> &mut Op {
        self.ops.get_mut(&id).expect("an op is only routed while it lasts")
    }
}

impl Switch {
    pub(crate) fn send(
        &mut self,
        session: SessionId,
        mut send: api::Send,
        relayed: Option<Box<Relayed>>,
    ) -> Result<(), Violation> {
        let Some(sender) = self.requester(session, send.id, send.process)? else { return Ok(()) };
        let order = send.order();
        let size = message_size(&send.body, &send.headers);
        let admitted = self.admit(session, sender, &send, size).and_then(|target| {
            let audited = self.admit_audited(session, &mut send, &target, size)?;
            let purpose = match &send.connect {
                Some(terms) => {
                    let end = self.offer_end(sender, send.id, terms)?;
                    self.keep_station_headers(end, &send.headers);
                    Purpose::Connect(end)
                }
                None if send.one_way => Purpose::OneWay,
                None => Purpose::Call,
            };
            Ok((target, purpose, audited))
        });
        match admitted {
            Ok((target, purpose, audited)) => {
                let order = if matches!(target, Target::Process { .. }) {
                    order
                } else {
                    Order::Unspecified
                };
                let mut op =
                    self.new_op(session, sender, send.id, purpose, target, send.timeout_ms);
                (op.body, op.headers, op.size) = (send.body, send.headers, size);
                (op.no_wait, op.order) = (send.no_wait, order);
                (op.label, op.relayed) = (send.label.filter(|_| audited), relayed);
                op.tally = self.tally_for(&op.target);
                self.trace_send(&mut op);
                let op = self.begin(op);
                if audited { self.post(op, false) } else { self.route(op) }
            }
            Err(failure) => {
                let class = send.to.split('@').next().and_then(|class| name::class(class).ok());
                let class = class.unwrap_or_else(|| "(invalid)".into());
                self.count_refusal(&class, failure.disposition());
                self.trace_refusal(session, &send, &class, &failure);
                if let Ok(name) = send.to.parse() {
                    self.process(sender).paths.fail(&name, order, &failure);
                }
                self.emit_failed(session, send.id, failure);
            }
        }
        Ok(())
    }

    fn admit(
        &mut self,
        session: SessionId,
        sender: Instance,
        send: &api::Send,
        size: usize,
    ) -> Result<Target, Failure> {
        let process = &self.processes[&sender];
        process.paths.check(&send.to, send.order())?;
        self.check_size("message", send.body.len(), size, Delivered::No)?;
        if !process.pending.admits(size, self.config.limits.pending) {
            let message = format!(
                "{} has too many sends pending; wait for some to end, or raise --max-pending",
                process.name
            );
            return Err(Failure::refused(Disposition::DestinationQueueFull, message));
        }
        let wanted = (self.account(session).sends + 1, self.origin.ops.len() + 1);
        let refusal = (Disposition::DestinationQueueFull, "pending sends", "--max-sends");
        self.check_limit(session, wanted, self.config.limits.sends, refusal)?;
        self.check_memory_of(session, size + OP_BYTES)?;
        self.resolve(session, &send.to)
    }

    pub(crate) fn check_size(
        &self,
        what: &str,
        body: usize,
        size: usize,
        delivered: Delivered,
    ) -> Result<(), Failure> {
        let limit = self.config.limits.body_bytes;
        let message = if body > limit {
            format!(
                "the {what} has {body} bytes, and {} takes {limit}; use a connection, or raise \
                 --max-body",
                self.config.node
            )
        } else if size - body > MAX_HEADER_BYTES {
            format!("the {what}'s headers pass {MAX_HEADER_BYTES} bytes; move data to the body")
        } else {
            return Ok(());
        };
        Err(Failure::new(Disposition::MessageTooLong, delivered, message))
    }

    /// What an address means, if the session may send to it now.
    pub(crate) fn resolve(&mut self, session: SessionId, to: &str) -> Result<Target, Failure> {
        // The usual address is the name of a known class, which needs no parsing.
        let (class, within) = match self.classes.find(to) {
            Some(class) => {
                self.require(session, Right::Call(to))?;
                (class, Box::default())
            }
            None => match to.parse::<Address>().map_err(bad_address)? {
                Address::Generic { class, place } => {
                    self.require(session, Right::Call(&class))?;
                    (self.class_named(&class), place.unwrap_or_default().into())
                }
                Address::Specific(name) => {
                    self.require(session, Right::Call(&name.class))?;
                    return Ok(Target::Process { node: self.locate(&name)?, name: name.into() });
                }
            },
        };
        self.check_open(class, &within)?;
        Ok(Target::Class { class, within })
    }

    /// An op with an empty message.
    pub(crate) fn new_op(
        &self,
        session: SessionId,
        sender: Instance,
        id: u64,
        purpose: Purpose,
        target: Target,
        timeout_ms: u32,
    ) -> Box<Op> {
        Box::new(Op {
            sender,
            session,
            id,
            purpose,
            target,
            body: Bytes::new(),
            headers: Headers::new(),
            size: 0,
            label: None,
            relayed: None,
            unloaded: None,
            deadline: self.now + timeout(timeout_ms),
            timed: timeout(timeout_ms) <= 3 * YOUTH,
            began: self.micros,
            moved: self.micros,
            tally: 0,
            traced: None,
            no_wait: false,
            order: Order::Unspecified,
            behind: Order::Unspecified,
            stage: Stage::Unrouted,
            placed: Vec::new(),
            sponsor: None,
            orphaned_at: None,
        })
    }

    /// Enters an op in the books. `end` undoes exactly this.
    pub(crate) fn begin(&mut self, op: Box<Op>) -> OpId {
        let id = self.next_serial();
        match op.purpose {
            Purpose::HandOver(_) => {}
            Purpose::Alarm => self.process(op.sender).alarms.pending += 1,
            _ => self.process(op.sender).pending.add(op.size),
        }
        if !matches!(op.purpose, Purpose::HandOver(_)) {
            self.sessions[op.session].ops.insert(op.id, id);
        }
        if let Target::Class { class, .. } = op.target {
            self.classes[class].ops += 1;
        }
        if op.timed {
            self.timers.set(op.deadline, Timer::Op(id));
        } else if self.origin.young.is_none() {
            self.time_later(id..id + 1, self.now + YOUTH);
        }
        self.origin.bytes += op.size + OP_BYTES;
        let account = self.account_mut(op.session);
        (account.sends, account.bytes) = (account.sends + 1, account.bytes + op.size + OP_BYTES);
        self.origin.ops.insert(id, op);
        id
    }

    /// Takes an op out of the books, and gives up its places.
    pub(crate) fn end(&mut self, id: OpId, failure: Option<&Failure>) -> Option<Box<Op>> {
        let op = self.origin.ops.remove(&id)?;
        self.count_end(&op, failure.map_or(Disposition::Successful, Failure::disposition));
        if op.traced.is_some() || failure.is_some() {
            self.trace_end(&op, failure);
        }
        self.leave_stage(id, op.stage, &op.target, op.size);
        match op.purpose {
            Purpose::HandOver(_) => {}
            Purpose::Alarm => self.process(op.sender).alarms.pending -= 1,
            _ => self.process(op.sender).pending.remove(op.size),
        }
        if !matches!(op.purpose, Purpose::HandOver(_)) {
            self.sessions[op.session].ops.remove(&op.id);
        }
        if let Target::Class { class: id, .. } = op.target {
            let class = &mut self.classes[id];
            class.ops -= 1;
            if class.ops == 0 && class.servers.is_empty() {
                self.dirty.insert(id);
            }
        }
        if op.timed {
            self.timers.clear(op.deadline, Timer::Op(id));
        }
        if !op.no_wait {
            for &node in &op.placed {
                self.tell(node, Lane::Messages, Kind::Cancel(id));
            }
        }
        self.origin.bytes -= op.size + OP_BYTES;
        let account = self.account_mut(op.session);
        (account.sends, account.bytes) = (account.sends - 1, account.bytes - op.size - OP_BYTES);
        Some(op)
    }

    /// Gives timers to the ops that have lasted a whole period, and unloads the couriers'.
    pub(crate) fn time_young_ops(&mut self) {
        let Some((young, due)) = self.origin.young.take() else { return };
        let mut relayed = Vec::new();
        for (&id, op) in self.origin.ops.iter_mut().filter(|(id, _)| young.contains(id)) {
            op.timed = true;
            self.timers.set(op.deadline, Timer::Op(id));
            match op.relayed {
                Some(_) => relayed.push(id),
                None => op.body = crate::outbox::unpinned(&op.body),
            }
        }
        relayed.into_iter().for_each(|id| self.unload(id));
        if self.serial >= young.end {
            self.time_later(young.end..self.serial + 1, due + YOUTH);
        }
    }

    fn time_later(&mut self, ops: Range<OpId>, at: Instant) {
        self.origin.young = Some((ops, at));
        self.timers.set(at, Timer::YoungOps);
    }

    pub(crate) fn on_done(&mut self, node: NodeIx, done: wire::Done) {
        let wire::Done { op, by, body, headers, accepted, replied_unix_us, .. } = done;
        if replied_unix_us != 0 {
            self.trace_return(op, node, Some(replied_unix_us));
        }
        if let Some(joint) = accepted {
            let purpose = self.end(op, None).map(|op| op.purpose);
            return self.on_accepted(node, purpose, by, &joint);
        }
        self.answer(op, api::Answered { by, body, headers, ..api::Answered::default() });
    }

    /// Ends a call with its reply.
    pub(crate) fn answer(&mut self, id: OpId, answered: api::Answered) {
        let (size, by) = (message_size(&answered.body, &answered.headers), &answered.by);
        let is_lost = |op: &Op| !self.has_room_for_reply(op.session, size);
        if size > SMALL_BYTES && self.origin.ops.get(&id).is_some_and(|op| is_lost(op)) {
            let message = format!(
                "{by} replied, but this client has left too much unread for the node to keep \
                 more; make fewer large calls at once, or raise the node's --memory"
            );
            let failure = Failure::new(Disposition::DestinationQueueFull, Delivered::Yes, message);
            return self.fail(id, failure);
        }
        let Some(op) = self.end(id, None) else { return self.destination.late_replies += 1 };
        self.emit(op.session, node_frame::Kind::Answered(api::Answered { id: op.id, ..answered }));
    }

    fn has_room_for_reply(&self, session: SessionId, size: usize) -> bool {
        let (limits, unread) = (&self.config.limits, self.sessions[session].unread_bytes());
        (unread == 0 || unread + size <= limits.unread_reply_bytes())
            && self.account(session).bytes <= self.share(session, limits.memory_bytes)
    }

    pub(crate) fn on_took(&mut self, op: OpId, by: &str) {
        if let Some(op) = self.end(op, None) {
            self.emit_succeeded(op.session, op.id, by);
        }
    }

    pub(crate) fn on_undone(&mut self, node: NodeIx, undone: wire::Undone) {
        let Some(op) = self.origin.ops.get_mut(&undone.op) else { return };
        op.placed.retain(|&placed| placed != node);
        let current = self.peers[node].incarnation;
        let failure = match &op.target {
            Target::Process { name, .. } if name.incarnation != current => {
                bad_incarnation(name, current)
            }
            _ => undone.failure.unwrap_or_default(),
        };
        self.fail(undone.op, failure);
    }

    /// Ends an op with a failure, if it has not ended.
    pub(crate) fn fail(&mut self, id: OpId, failure: Failure) {
        let Some(op) = self.end(id, Some(&failure)) else { return };
        match op.purpose {
            Purpose::HandOver(end) => return self.hand_over_failed(end, failure),
            Purpose::Connect(end) => _ = self.remove_end(end),
            _ => {}
        }
        self.emit_failed(op.session, op.id, failure.clone());
        self.break_path(id, &op, &failure);
    }

    /// Fails an op from this side, and tells the process that may hold it to stop.
    pub(crate) fn withdraw(&mut self, id: OpId, disposition: Disposition, message: String) {
        let Some(op) = self.origin.ops.get(&id) else { return };
        let message = match op.stage {
            Stage::Stored(number) => {
                format!("{message}; as message {number}, it will still be worked")
            }
            _ => message,
        };
        let failure = Failure::new(disposition, op.delivered(), message);
        if let Stage::Sent(node) = op.stage {
            self.tell(node, Lane::Messages, Kind::Cancel(id));
        }
        self.fail(id, failure);
    }

    pub(crate) fn expire(&mut self, id: OpId) {
        let Some(op) = self.origin.ops.get(&id) else { return };
        let Stage::Sent(node) = op.stage else {
            return self.fail(id, self.why_unfinished(op).unwrap_or_else(|| self.why_waiting(op)));
        };
        let message = format!(
            "{} on {} did not {} in time; allow a longer timeout, or look at the worker",
            self.describe(&op.target),
            self.peers[node].name,
            if op.purpose == Purpose::Call { "reply" } else { "take it" },
        );
        self.withdraw(id, Disposition::TimeoutExceeded, message);
    }

    pub(crate) fn rescind(&mut self, session: SessionId, id: u64) {
        match self.sessions[session].ops.get(&id) {
            Some(&op) => self.withdraw(op, Disposition::Rescinded, "the sender withdrew it".into()),
            None => self.rescind_meeting(session, id),
        }
    }

    pub(crate) fn rescind_sends_of(&mut self, leaving: impl Fn(Instance) -> bool) {
        for op in self.origin.select(|op| leaving(op.sender)) {
            self.withdraw(op, Disposition::Rescinded, "the sending process stopped".into());
        }
    }

    /// A trunk has ended: what was sent over it is lost, and places beyond it are gone.
    pub(crate) fn fail_ops_at(&mut self, node: NodeIx) {
        for op in self.origin.ops.values_mut() {
            op.placed.retain(|&placed| placed != node);
            op.sponsor = op.sponsor.filter(|&sponsor| sponsor != node);
            if let Some(unloaded) = &mut op.unloaded {
                unloaded.invitations.retain(|&inviter| inviter != node);
            }
        }
        for op in self.origin.select(|op| op.stage == Stage::Sent(node)) {
            self.fail(op, self.host_died(node));
        }
    }

    /// A target as the sender wrote it.
    pub(crate) fn describe(&self, target: &Target) -> String {
        match target {
            Target::Class { class, within } if within.is_empty() => {
                format!("{:?}", self.classes[*class].name)
            }
            Target::Class { class, within } => {
                format!("\"{}@{within}\"", self.classes[*class].name)
            }
            Target::Process { name, .. } => name.to_string(),
        }
    }
}

pub(crate) fn bad_address(error: trunkline_proto::name::BadName) -> Failure {
    Failure::refused(Disposition::BadGenericName, error.to_string())
}
