//! Pending requests, from their start to their one disposition.

use std::{
    mem,
    sync::Arc,
    task::{Context, Poll, Waker},
    time::{Duration, Instant},
};

use slotmap::{Key, KeyData};
use trunkline_proto::{
    message_size,
    name::Address,
    v1::{Rescind, Send, client_frame::Kind},
};

use super::{State, outbox::Item, processes::Life};
use crate::{Delivered, Disposition, Error, Order, Reply};

/// How long a stopping node has to end the stream, before it is asked again.
const PAUSE: Duration = Duration::from_secs(2);

const FIRST_REST: Duration = Duration::from_millis(20);
const LONGEST_REST: Duration = Duration::from_millis(500);

/// No valid address is longer. Shorter ones are left for the node to judge.
const ADDRESS_BYTES: usize = 256;

slotmap::new_key_type! {
    /// A request's place in the slab, and its id on the wire.
    pub(crate) struct OpKey;
}

impl OpKey {
    pub(crate) fn of(id: u64) -> Self {
        KeyData::from_ffi(id).into()
    }

    pub(crate) fn id(self) -> u64 {
        self.data().as_ffi()
    }
}

pub(crate) enum Outcome {
    Answered(Reply),
    Taken(Arc<str>),
    Stored {
        sequence: u64,
        repeated: bool,
    },
    /// The connection keeps the request's place in the slab, and so its number.
    Opened(u64),
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Stage {
    /// In its process's queue, behind N1 or until the process is attached.
    Held,
    /// In the outbox.
    Queued,
    /// Handed to the stream.
    Sent,
    /// Between two attempts.
    Resting {
        until: Instant,
    },
    Over,
}

pub(super) struct Op {
    pub(super) process: u32,
    /// Kept for another attempt. An acceptance has none: its frame is a Reply.
    frame: Option<Kind>,
    pub(super) stage: Stage,
    pub(super) serial: u64,
    /// The serial of the first resync of its path since it started, if there has been one.
    pub(super) resync: Option<u64>,
    pub(super) timeout: Duration,
    /// Fixed when the clock is next read, which saves a reading for each request.
    deadline: Option<Instant>,
    retries: u32,
    rests: u32,
    rescinded: bool,
    pub(super) last_failure: Option<Box<Error>>,
    caller: Caller,
}

enum Caller {
    Waiting(Option<Waker>),
    Told(Result<Outcome, Error>),
    Gone,
}

impl Op {
    pub(super) fn send(&self) -> Option<&Send> {
        match &self.frame {
            Some(Kind::Send(send)) => Some(send),
            _ => None,
        }
    }

    pub(super) fn order(&self) -> Order {
        self.send().map_or(Order::Unspecified, Send::order)
    }

    pub(super) fn queued_frame(&self) -> Option<&Kind> {
        self.frame.as_ref().filter(|_| self.stage == Stage::Queued)
    }

    pub(super) fn awaits_connection(&self) -> bool {
        let opens = match &self.frame {
            Some(Kind::Send(send)) => send.connect.is_some(),
            Some(Kind::SendAlarm(_)) => false,
            _ => true,
        };
        opens && self.stage == Stage::Sent
    }

    pub(super) fn is_awaited(&self) -> bool {
        matches!(self.caller, Caller::Waiting(_))
    }

    /// What it counts for under N1, if it counts.
    fn size(&self) -> Option<u64> {
        self.send().map(|send| message_size(&send.body, &send.headers) as u64)
    }

    pub(super) fn deadline(&mut self, now: Instant) -> Instant {
        *self.deadline.get_or_insert_with(|| now + self.timeout)
    }
}

/// A timeout as the wire has it, where zero would mean the default.
pub(crate) fn millis(timeout: Duration) -> u32 {
    let whole = timeout.as_secs().saturating_mul(1000);
    let rest = timeout.subsec_nanos().div_ceil(1_000_000);
    u32::try_from(whole).unwrap_or(u32::MAX).saturating_add(rest).max(1)
}

impl State {
    /// Starts a Send, SendAlarm or Meet. Its id and timeout are filled in when it leaves.
    pub(crate) fn submit(
        &mut self,
        process: u32,
        frame: Kind,
        timeout: Duration,
        retries: u32,
    ) -> OpKey {
        let verdict = self.check(process, &frame);
        let key = self.insert_op(process, Some(frame), timeout, retries);
        match verdict {
            Ok(()) => self.enqueue(process, Item::Op(key)),
            Err(error) => self.fail(key, error),
        }
        key
    }

    pub(super) fn insert_op(
        &mut self,
        process: u32,
        frame: Option<Kind>,
        timeout: Duration,
        retries: u32,
    ) -> OpKey {
        if !mem::replace(&mut self.sweeping, true) {
            self.bell.notify_one();
        }
        let serial = self.next_serial();
        self.ops.insert(Op {
            process,
            stage: if frame.is_some() { Stage::Held } else { Stage::Sent },
            frame,
            serial,
            resync: None,
            timeout: timeout.min(Duration::from_millis(u32::MAX.into())),
            deadline: None,
            retries,
            rests: 0,
            rescinded: false,
            last_failure: None,
            caller: Caller::Waiting(None),
        })
    }

    fn check(&self, process: u32, frame: &Kind) -> Result<(), Error> {
        let entry = self.running(process)?;
        let to = match frame {
            Kind::Send(send) => {
                if send
                    .label
                    .as_ref()
                    .is_some_and(|label| label.id.len() + label.key.len() > 2 * ADDRESS_BYTES)
                {
                    return Err(Error::refused(
                        Disposition::MessageTooLong,
                        "the id or the key is too long; shorten it",
                    ));
                }
                entry.paths.check(send)?;
                self.check_size(&send.body, &send.headers)?;
                &send.to
            }
            Kind::SendAlarm(alarm) => &alarm.to,
            Kind::Meet(meet) => &meet.to,
            _ => return Ok(()),
        };
        if to.len() <= ADDRESS_BYTES {
            return Ok(());
        }
        let cause = to.parse::<Address>().err().map(|bad| bad.to_string());
        let cause = cause.unwrap_or_else(|| "the address is too long; shorten it".into());
        Err(Error::refused(Disposition::BadGenericName, cause))
    }

    /// Puts a held request, or a frame that must keep its place among them, on its way.
    pub(super) fn enqueue(&mut self, process: u32, item: Item) {
        let open = self.may_send();
        let Some(entry) = self.processes.get_mut(&process) else { return };
        if let Item::Op(key) = item {
            let Some(op) = self.ops.get_mut(key).filter(|op| op.stage == Stage::Held) else {
                return;
            };
            let size = op.size();
            let passes = entry.life == Life::Attached
                && size.is_none_or(|size| {
                    open && entry.held.is_empty() && entry.quota.take(size, &self.welcome)
                });
            if passes {
                op.stage = Stage::Queued;
                return match op.frame {
                    Some(Kind::SendAlarm(_)) => self.outbox.urgent.push_back(item),
                    _ => self.outbox.bulk.push_back(item),
                };
            }
            op.deadline(Instant::now());
        }
        entry.held.push_back(item);
        self.admit(process);
    }

    /// Moves a process's held sends to the outbox, as far as N1 allows.
    pub(super) fn admit(&mut self, process: u32) {
        if self.may_send() {
            self.let_go(process);
        }
    }

    /// The same, even to a node that is stopping.
    pub(super) fn let_go(&mut self, process: u32) {
        let Some(entry) = self.processes.get_mut(&process) else { return };
        let open = entry.life == Life::Attached;
        while let Some(item) = entry.held.front().filter(|_| open) {
            if let Item::Op(key) = item
                && let Some(op) = self.ops.get_mut(*key).filter(|op| op.stage == Stage::Held)
            {
                if op.size().is_some_and(|size| !entry.quota.take(size, &self.welcome)) {
                    return;
                }
                op.stage = Stage::Queued;
            }
            self.outbox.bulk.extend(entry.held.pop_front());
        }
    }

    pub(super) fn hand_to_stream(&mut self, key: OpKey, now: Instant) -> Option<Kind> {
        let op = self.ops.get_mut(key)?;
        let mut frame = op.queued_frame()?.clone();
        op.stage = Stage::Sent;
        let left =
            op.deadline.map_or(op.timeout, |deadline| deadline.saturating_duration_since(now));
        op.deadline(now);
        let stamp = (key.id(), millis(left));
        match &mut frame {
            Kind::Send(send) => (send.id, send.timeout_ms) = stamp,
            Kind::SendAlarm(alarm) => (alarm.id, alarm.timeout_ms) = stamp,
            Kind::Meet(meet) => (meet.id, meet.timeout_ms) = stamp,
            _ => {}
        }
        Some(frame)
    }

    /// Moves a request on to a stage that does not count under N1.
    fn leave(&mut self, key: OpKey, next: Stage) {
        let Some(op) = self.ops.get_mut(key) else { return };
        let counted = matches!(mem::replace(&mut op.stage, next), Stage::Queued | Stage::Sent);
        let (process, size) = (op.process, op.size().filter(|_| counted));
        let Some(entry) = self.processes.get_mut(&process) else { return };
        if let Some(size) = size {
            entry.quota.give_back(size);
        }
        if !entry.held.is_empty() {
            self.admit(process);
        }
    }

    /// Gives the caller its result, unless it has one or has gone.
    pub(super) fn tell(&mut self, key: OpKey, result: Result<Outcome, Error>) {
        let Some(op) = self.ops.get_mut(key) else { return };
        match &mut op.caller {
            Caller::Waiting(waker) => {
                self.wakes.extend(waker.take());
                op.caller = Caller::Told(result.map_err(|e| e.after(op.last_failure.as_deref())));
            }
            Caller::Gone if op.stage == Stage::Over => drop(self.ops.remove(key)),
            _ => {}
        }
    }

    pub(super) fn succeed(&mut self, key: OpKey, outcome: Outcome) {
        if self.ops.get(key).is_some_and(|op| op.stage == Stage::Sent) {
            self.leave(key, Stage::Over);
            self.tell(key, Ok(outcome));
        }
    }

    /// Fails a request, and those that it takes with it on an ordered path.
    pub(super) fn fail(&mut self, key: OpKey, error: Error) {
        if self.ops.get(key).is_some_and(|op| op.stage != Stage::Over) {
            self.break_path(key, &error);
            self.fail_alone(key, error);
        }
    }

    pub(super) fn fail_alone(&mut self, key: OpKey, error: Error) {
        self.leave(key, Stage::Over);
        self.tell(key, Err(error));
    }

    /// Fails a request that was sent, or lets it rest before another attempt.
    pub(super) fn attempt_failed(&mut self, key: OpKey, error: Error) {
        let Some(op) = self.ops.get_mut(key).filter(|op| op.stage == Stage::Sent) else { return };
        let runs = self.processes.get(&op.process).is_some_and(|entry| entry.is_running());
        let repeatable =
            runs && op.frame.is_some() && !op.rescinded && op.order() == Order::Unspecified;
        let now = Instant::now();
        let until = if self.reconnects
            && error.disposition() == Disposition::ShuttingDown
            && error.delivered() == Delivered::No
        {
            Some(op.deadline(now).min(*self.paused_until.get_or_insert(now + PAUSE)))
        } else if op.retries > 0 && error.is_retryable() {
            let until = now + (FIRST_REST * (1 << op.rests.min(8))).min(LONGEST_REST);
            (op.retries, op.rests) = (op.retries - 1, op.rests + 1);
            (until < op.deadline(now)).then_some(until)
        } else {
            None
        };
        if let Some(until) = until.filter(|_| repeatable) {
            op.last_failure = Some(Box::new(error.after(op.last_failure.as_deref())));
            return self.leave(key, Stage::Resting { until });
        }
        self.fail(key, error);
    }

    pub(crate) fn poll_op(
        &mut self,
        key: OpKey,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Outcome, Error>> {
        let Some(op) = self.ops.get_mut(key) else { return Poll::Pending };
        match mem::replace(&mut op.caller, Caller::Gone) {
            Caller::Told(result) => {
                if op.stage == Stage::Over && !matches!(result, Ok(Outcome::Opened(_))) {
                    self.ops.remove(key);
                }
                return Poll::Ready(result);
            }
            Caller::Waiting(known) => {
                let known = known.filter(|known| known.will_wake(cx.waker()));
                op.caller = Caller::Waiting(known.or_else(|| Some(cx.waker().clone())));
            }
            Caller::Gone => {}
        }
        Poll::Pending
    }

    pub(crate) fn rescind(&mut self, key: OpKey) {
        let Some(op) = self.ops.get_mut(key) else { return };
        let again = mem::replace(&mut op.rescinded, true);
        match op.stage {
            Stage::Sent if !again && op.frame.is_some() => {
                self.outbox.push_urgent(Kind::Rescind(Rescind { id: key.id() }));
            }
            Stage::Sent | Stage::Over => {}
            _ => self.fail(key, Error::refused(Disposition::Rescinded, "the sender withdrew it")),
        }
    }

    /// The caller no longer wants the result.
    pub(crate) fn abandon(&mut self, key: OpKey) {
        let Some(op) = self.ops.get_mut(key) else { return };
        match mem::replace(&mut op.caller, Caller::Gone) {
            Caller::Told(Ok(Outcome::Opened(connection))) => self.release_connection(connection),
            _ if op.stage == Stage::Over => drop(self.ops.remove(key)),
            _ => self.rescind(key),
        }
    }

    /// The requests that have not ended and pass `filter`, oldest first.
    pub(super) fn pending_ops(&self, filter: impl Fn(&Op) -> bool) -> Vec<OpKey> {
        let pending = self.ops.iter().filter(|(_, op)| op.stage != Stage::Over && filter(op));
        let mut keys: Vec<_> = pending.map(|(key, _)| key).collect();
        keys.sort_unstable_by_key(|key| self.ops[*key].serial);
        keys
    }

    /// Whether it is for the journal, which knows it by its id.
    fn is_safe_to_repeat(&self, op: &Op) -> bool {
        let Some(send) = op.send().filter(|send| send.connect.is_none()) else { return false };
        let is_audited = |class| self.audited.binary_search(&class).is_ok();
        let runs = self.processes.get(&op.process).is_some_and(|entry| entry.is_running());
        runs && !op.rescinded
            && matches!(send.to.parse(), Ok(Address::Generic { class, .. }) if is_audited(class.clone()))
    }

    /// Sorts out the requests of a broken stream: fails them, or holds them for the next.
    pub(super) fn recall_ops(&mut self, cause: &str) {
        let message = format!("{cause}; the work may have run, so repeat it only if that is safe");
        let lost = Error::new(Disposition::TransmissionError, Delivered::Unknown, message);
        // Unsent ones are queued again oldest first, so that they keep their order.
        let unsent = self.pending_ops(|op| op.stage != Stage::Sent || self.is_safe_to_repeat(op));
        for &key in &unsent {
            if self.ops[key].stage == Stage::Sent {
                self.ops[key].last_failure = Some(lost.clone().into());
            }
            self.leave(key, Stage::Held);
            self.enqueue(self.ops[key].process, Item::Op(key));
        }
        for key in self.pending_ops(|op| op.stage == Stage::Sent) {
            self.attempt_failed(key, lost.clone());
        }
        // A client that left in good order has left no gap.
        if self.has_left() {
            return;
        }
        let message = format!("{cause} before this ordered message left; resync and send it again");
        for key in unsent {
            if self.ops.get(key).is_some_and(|op| op.order() != Order::Unspecified) {
                self.fail(key, Error::refused(Disposition::MustResync, &message));
            }
        }
    }
}
