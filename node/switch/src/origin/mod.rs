//! The switch as an origin: it owns each send of its own processes until that has its disposition.
//!
//! **Promises.** Every op ends exactly once, by its deadline, and what it says of its delivery is
//! true. A message is at one node at most, and is sent again only after that node has returned it,
//! so it runs at most once. Messages for a class leave oldest first. Messages for one process never
//! overtake each other.
//!
//! **Owns.** The ops, the backlogs in which they wait, each sender's shut paths, and what it has
//! asked of other nodes. A message waits here, and not at its destination, until it is about to run.
//!
//! **Example.** `n2` has the only slot of `embed`, and two calls are made here.
//!
//! 1. The first is transferred at once, on the guess that the slot is free.
//! 2. The second joins the backlog, and [`Origin::plan`] sends `n2` a `Demand`.
//! 3. `n2` answers the first with `Done`, and [`Event::Ended`] carries that to the caller. A `Grant`
//!    comes in the same batch, and is filled from the head of the backlog.
//! 4. The backlog is now empty, so the next plan withdraws the demand.

mod backlog;
mod demand;
mod explain;
mod inbox;
mod journal;
mod order;
mod route;
mod starts;
#[cfg(test)]
mod tests;

use std::{
    mem,
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};

use rustc_hash::FxHashMap;
use slotmap::SecondaryMap;
use trunkline_proto::{
    name::SpecificName,
    peer::{self as wire, frame::Kind},
    v1::{self as api, Delivered, Disposition, Failure},
};

pub use self::journal::{Posted, Postings};
use self::{backlog::Backlog, journal::Journalled, order::Paths, route::Route};
use crate::{
    base::{
        Amount, ClassId, Deadlines, Instance, Lane, NodeId, Op, OpId, Outcome, Process, Purpose,
        SeededMap, SessionId, Stage, Target, saturate, sorted, unpinned,
    },
    catalog::bad_incarnation,
    context::{Context, Event},
};

/// A send gets its timer after one or two of these periods. Most end sooner, and never cost one.
const TIMER_DELAY: Duration = Duration::from_millis(50);

/// Each alarm ends within a round trip, so only a flood has this many pending. The next is refused.
const PENDING_ALARMS: usize = 1024;

#[derive(Default)]
pub(crate) struct Origin {
    /// Boxed, so that the table stays small enough for the cache.
    ops: FxHashMap<OpId, Box<Op>>,
    last_op: OpId,
    /// What the clients' own numbers stand for.
    requests: SeededMap<Request, OpId>,
    senders: FxHashMap<Instance, Sender>,
    routes: SecondaryMap<ClassId, Route>,
    /// What waits for room in each inbox.
    inboxes: SeededMap<Arc<SpecificName>, Backlog>,
    journalled: Journalled,
    /// The ops that get their timers next. `None` while no op lacks one.
    untimed: Option<Range<OpId>>,
    deadlines: Deadlines<Timer>,
    late_replies: u64,
}

#[derive(PartialEq, Eq, Hash)]
struct Request {
    session: SessionId,
    number: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
enum Timer {
    Untimed,
    Op(OpId),
    Plan(ClassId),
}

/// A process, as a sender.
#[derive(Default)]
pub(crate) struct Sender {
    pub(crate) pending: Amount,
    pub(crate) paths: Paths,
    pending_alarms: usize,
}

impl Origin {
    pub(crate) fn op(&self, id: OpId) -> Option<&Op> {
        self.ops.get(&id).map(|op| &**op)
    }

    /// The op that a client's own number stands for.
    pub(crate) fn find_request(&self, session: SessionId, number: u64) -> Option<&Op> {
        self.op(*self.requests.get(&Request { session, number })?)
    }

    /// The ops that pass a test, oldest first.
    pub(crate) fn select(&self, test: impl Fn(&Op) -> bool) -> Vec<OpId> {
        sorted(self.ops.values().filter(|op| test(op)).map(|op| op.id))
    }

    pub(crate) fn pending(&self) -> usize {
        self.ops.len()
    }

    pub(crate) fn late_replies(&self) -> u64 {
        self.late_replies
    }

    pub(crate) fn attach(&mut self, process: Instance) {
        self.senders.insert(process, Sender::default());
    }

    /// Rescinds the sends of processes that are leaving, given in order.
    pub(crate) fn rescind_sends_of(&mut self, leaving: &[Instance], cx: &mut Context) {
        let has_sends = |sender: &Sender| sender.pending.count + sender.pending_alarms > 0;
        // This searches every op, so it is skipped where it would find nothing.
        if leaving.iter().any(|process| has_sends(&self.senders[process])) {
            for op in self.select(|op| leaving.binary_search(&op.sender.instance).is_ok()) {
                self.withdraw(op, Disposition::Rescinded, "the sending process stopped", cx);
            }
        }
    }

    pub(crate) fn detach(&mut self, process: Instance) {
        self.senders.remove(&process);
    }

    pub(crate) fn sender(&self, process: Instance) -> &Sender {
        &self.senders[&process]
    }

    fn sender_mut(&mut self, process: Instance) -> &mut Sender {
        self.senders.get_mut(&process).expect("a sender outlives its ops")
    }

    /// An op that is known not to have ended.
    fn op_mut(&mut self, id: OpId) -> &mut Op {
        self.ops.get_mut(&id).expect("an op is only routed while it lasts")
    }

    /// Decides whether a process may send one more message, of this size.
    pub(crate) fn admit(
        &self,
        sender: &Process,
        send: &api::Send,
        size: usize,
        cx: &Context,
    ) -> Result<(), Failure> {
        let Sender { paths, pending, .. } = self.sender(sender.instance);
        paths.check(&send.to, send.order())?;
        cx.budget.check_size("message", send.body.len(), size, Delivered::No)?;
        if !pending.admits(size, cx.budget.limits().pending) {
            let message = format!(
                "{} has too many sends pending; wait for some to end, or raise --max-pending",
                sender.name
            );
            return Err(Failure::refused(Disposition::DestinationQueueFull, message));
        }
        cx.budget.admit_send(sender.account, size)
    }

    /// The number that the next op is to have.
    pub(crate) fn next_id(&mut self) -> OpId {
        self.last_op += 1;
        self.last_op
    }

    /// Takes an op that has been admitted, and sends it on its way.
    pub(crate) fn start(&mut self, op: Box<Op>, cx: &mut Context) {
        let id = op.id;
        let is_audited = op.label.is_some();
        self.begin(op, cx);
        if is_audited { self.post(id, false, cx) } else { self.dispatch(id, cx) }
    }

    /// Sends an alarm, which overtakes every queue and ignores flow control.
    pub(crate) fn send_alarm(
        &mut self,
        sender: &Arc<Process>,
        name: SpecificName,
        alarm: &api::SendAlarm,
        cx: &mut Context,
    ) -> Result<(), Failure> {
        cx.budget.check_memory_of(sender.account, 0)?;
        if self.sender(sender.instance).pending_alarms >= PENDING_ALARMS {
            let message = "this process has too many alarms pending; wait for some to end";
            return Err(Failure::refused(Disposition::AlarmQueued, message));
        }
        let node = cx.catalog.locate_reachable(&name)?;
        let frame = wire::Alarm {
            op: self.next_id(),
            class: name.class.clone(),
            instance: name.instance,
            from: sender.name.to_string(),
            user: cx.budget.user(sender.account).name.clone(),
            code: alarm.code,
        };
        let target = Target::Process { node, name: name.into() };
        let mut op = Op::new(sender.clone(), alarm.id, target, cx.now, alarm.timeout_ms);
        op.id = frame.op;
        op.purpose = Purpose::Alarm;
        op.stage = Stage::Sent(node);
        self.begin(op, cx);
        cx.out.send_on(Lane::Urgent, node, Kind::Alarm(frame));
        Ok(())
    }

    /// Enters an op in every count. `end` undoes exactly this.
    fn begin(&mut self, mut op: Box<Op>, cx: &mut Context) {
        let sender = self.sender_mut(op.sender.instance);
        match op.purpose {
            Purpose::Alarm => sender.pending_alarms += 1,
            // Its client does not know of it, and so could not keep within N1.
            Purpose::HandOver(_) => {}
            _ => sender.pending.add(op.size),
        }
        if !matches!(op.purpose, Purpose::HandOver(_)) {
            self.requests.insert(Request { session: op.sender.session, number: op.request }, op.id);
        }
        if let Target::Class { class, .. } = op.target {
            self.route(class).ops += 1;
        }
        op.has_timer = op.deadline <= op.began + 3 * TIMER_DELAY;
        if op.has_timer {
            self.deadlines.set(Timer::Op(op.id), op.deadline);
        } else if self.untimed.is_none() {
            self.time_later(op.id..op.id + 1, cx.now);
        }
        cx.budget.charge_send(op.sender.account, op.size);
        self.ops.insert(op.id, op);
    }

    /// Ends an op, if it has not ended, and gives it up to the output.
    fn end(&mut self, id: OpId, outcome: Outcome, cx: &mut Context) {
        let Some(op) = self.ops.remove(&id) else { return };
        self.leave_stage(&op, cx);
        let sender = self.sender_mut(op.sender.instance);
        match op.purpose {
            Purpose::Alarm => sender.pending_alarms -= 1,
            Purpose::HandOver(_) => {}
            _ => sender.pending.remove(op.size),
        }
        if !matches!(op.purpose, Purpose::HandOver(_)) {
            self.requests.remove(&Request { session: op.sender.session, number: op.request });
        }
        match op.target {
            Target::Class { class, .. } => self.route(class).count_end(class, cx),
            Target::Process { node, .. } if op.has_ticket => cx.out.send(node, Kind::Cancel(id)),
            Target::Process { .. } => {}
        }
        if op.has_timer {
            self.deadlines.clear(Timer::Op(id));
        }
        cx.budget.release_send(op.sender.account, op.size);
        let stopped = outcome.failure().map(|failure| self.shut_path(&op, failure));
        cx.out.event(Event::Ended { op, outcome });
        for later in stopped.into_iter().flatten() {
            self.fail_behind_gap(later, cx);
        }
    }

    /// Undoes what an op's stage has counted.
    fn leave_stage(&mut self, op: &Op, cx: &mut Context) {
        match (&op.target, op.stage) {
            (_, Stage::Unstored { .. } | Stage::Stored(_)) => self.journalled.remove(op),
            (Target::Class { class, .. }, _) => self.route(*class).leave_stage(*class, op, cx),
            (Target::Process { name, .. }, Stage::Waiting) => self.leave_inbox_backlog(name, op),
            (Target::Process { .. }, _) => {}
        }
    }

    /// Takes an op out of its stage, so that it can be given another.
    fn unroute(&mut self, id: OpId, cx: &mut Context) {
        let Some(mut op) = self.ops.remove(&id) else { return };
        self.leave_stage(&op, cx);
        op.stage = Stage::Unrouted;
        self.ops.insert(id, op);
    }

    /// Transfers an op that is between stages, or has it wait.
    fn dispatch(&mut self, id: OpId, cx: &mut Context) {
        match self.ops[&id].target {
            Target::Class { class, .. } => self.dispatch_to_class(id, class, cx),
            Target::Process { node, .. } => self.dispatch_to_inbox(id, node, cx),
        }
    }

    fn transfer(&mut self, id: OpId, node: NodeId, granted: bool, cx: &mut Context) {
        let op = self.op_mut(id);
        let has_message = op.unloaded.is_none_or(|body_bytes| body_bytes == op.body.len());
        debug_assert!(has_message, "an unloaded op is transferred only once it has been supplied");
        op.stage = Stage::Sent(node);
        op.moved = cx.now;
        let (from, user) = match &op.relayed {
            Some(first) => (&*first.from, &first.user),
            None => (&*op.sender.name, &cx.budget.user(op.sender.account).name),
        };
        let transfer = wire::Transfer {
            op: id,
            class: cx.catalog.class_name(&op.target).into(),
            instance: inbox::wire_instance(&op.target, cx),
            from: from.into(),
            user: user.clone(),
            audit: op.relayed.as_ref().map(|first| first.audit.clone().into()),
            body: op.body.clone(),
            headers: op.headers.clone(),
            timeout_ms: saturate(op.deadline.saturating_duration_since(cx.now).as_millis().max(1)),
            one_way: op.purpose == Purpose::OneWay,
            order: op.order.into(),
            connect: match &op.purpose {
                Purpose::Connect(endpoint) | Purpose::HandOver(endpoint) => Some(endpoint.clone()),
                _ => None,
            },
            granted,
            no_wait: op.no_wait,
            run: None,
        };
        if let Target::Class { class, .. } = op.target {
            self.route(class).peer(node).sent += 1;
        }
        cx.out.send(node, Kind::Transfer(transfer));
    }

    pub(crate) fn on_done(&mut self, node: NodeId, done: wire::Done, cx: &mut Context) {
        let wire::Done { op, by, body, headers, accepted, .. } = done;
        let outcome = match accepted {
            Some(endpoint) => Outcome::Accepted { node, by, endpoint },
            None => Outcome::Answered(api::Answered { by, body, headers, ..Default::default() }),
        };
        if !self.ops.contains_key(&op) {
            self.late_replies += 1;
        }
        self.end(op, outcome, cx);
    }

    pub(crate) fn on_took(&mut self, op: OpId, by: Arc<str>, cx: &mut Context) {
        self.end(op, Outcome::Taken(by), cx);
    }

    pub(crate) fn on_failed(&mut self, node: NodeId, failed: wire::Failed, cx: &mut Context) {
        let Some(op) = self.ops.get_mut(&failed.op) else { return };
        op.has_ticket = false;
        let current = cx.catalog.node(node).incarnation;
        let failure = match &op.target {
            Target::Process { name, .. } if name.incarnation != current => {
                bad_incarnation(name, current)
            }
            _ => failed.failure.unwrap_or_default(),
        };
        self.fail(failed.op, failure, cx);
    }

    /// Ends an op with a failure, if it has not ended.
    pub(crate) fn fail(&mut self, id: OpId, failure: Failure, cx: &mut Context) {
        self.end(id, Outcome::Failed(failure), cx);
    }

    /// Fails an op from this side, and tells the process that may hold it to stop.
    pub(crate) fn withdraw(&mut self, id: OpId, why: Disposition, message: &str, cx: &mut Context) {
        let Some(op) = self.ops.get(&id) else { return };
        let mut message = message.to_owned();
        match op.stage {
            Stage::Sent(node) => cx.out.send(node, Kind::Cancel(id)),
            Stage::Stored(number) => {
                message += &format!("; as message {number}, it will still be worked");
            }
            _ => {}
        }
        self.fail(id, Failure::new(why, op.delivered(), message), cx);
    }

    /// A trunk has ended: what was sent over it is lost, and what was asked beyond it is void.
    pub(crate) fn on_trunk_ended(&mut self, node: NodeId, cx: &mut Context) {
        for op in self.ops.values_mut() {
            op.has_ticket &= !matches!(op.target, Target::Process { node: at, .. } if at == node);
        }
        for id in self.select(|op| op.stage == Stage::Loading(node)) {
            self.stop_loading(id, cx);
        }
        for id in self.select(|op| op.stage == Stage::Sent(node)) {
            let message = format!(
                "{} restarted or fell silent before it answered; send again if that is safe",
                cx.catalog.node(node).name
            );
            self.fail(
                id,
                Failure::new(Disposition::DestinationHostDied, Delivered::Unknown, message),
                cx,
            );
        }
        self.routes.values_mut().for_each(|route| route.forget_node(node));
    }

    pub(crate) fn wake_at(&self) -> Option<Instant> {
        self.deadlines.first()
    }

    pub(crate) fn timers(&self) -> usize {
        self.deadlines.len()
    }

    /// Acts on one deadline that has passed, and says whether there was one.
    pub(crate) fn tick(&mut self, cx: &mut Context) -> bool {
        let Some(due) = self.deadlines.first().filter(|&at| at <= cx.now) else { return false };
        match self.deadlines.pop_due(cx.now) {
            Some(Timer::Untimed) => self.give_timers(due, cx),
            Some(Timer::Op(id)) => self.expire(id, cx),
            Some(Timer::Plan(class)) => self.replan(class, cx),
            None => {}
        }
        true
    }

    fn expire(&mut self, id: OpId, cx: &mut Context) {
        let failure = explain::timeout(&self.ops[&id], cx.catalog);
        if let Stage::Sent(node) = self.ops[&id].stage {
            cx.out.send(node, Kind::Cancel(id));
        }
        self.fail(id, failure, cx);
    }

    /// Gives timers to the ops that have lasted a whole period, and shrinks what they keep alive.
    fn give_timers(&mut self, due: Instant, cx: &mut Context) {
        let Some(untimed) = self.untimed.take() else { return };
        let mut relayed = Vec::new();
        for op in self.ops.values_mut().filter(|op| untimed.contains(&op.id)) {
            if !mem::replace(&mut op.has_timer, true) {
                self.deadlines.set(Timer::Op(op.id), op.deadline);
            }
            match op.relayed {
                Some(_) => relayed.push(op.id),
                None => op.body = unpinned(&op.body),
            }
        }
        relayed.into_iter().for_each(|id| self.unload(id, cx));
        if self.last_op >= untimed.end {
            self.time_later(untimed.end..self.last_op + 1, due);
        }
    }

    fn time_later(&mut self, ops: Range<OpId>, from: Instant) {
        self.untimed = Some(ops);
        self.deadlines.set(Timer::Untimed, from + TIMER_DELAY);
    }
}
