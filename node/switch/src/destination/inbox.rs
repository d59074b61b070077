//! Messages and alarms for one process.
//!
//! An inbox holds up to N2 unanswered messages. Further ones stay at their origins, and each has a
//! ticket here. They are called for first in, first out, so none overtakes another.

use std::collections::BTreeMap;

use trunkline_proto::{
    message_size,
    peer::{self as wire, frame::Kind},
    v1::{self as api, Disposition, Failure, node_frame},
};

use super::{Destination, Receiver, Whereabouts};
use crate::{
    base::{Amount, Instance, Lane, NodeId, OpKey, not_attached},
    context::{Context, Event},
};

#[derive(Default)]
pub(crate) struct Inbox {
    pub(crate) is_open: bool,
    pub(crate) unanswered: Amount,
    last_ticket: u64,
    /// The tickets that wait their turn.
    waiting: BTreeMap<u64, Ticket>,
    /// Those whose origins have been told to transmit, and the room that is kept for them.
    called: BTreeMap<u64, Ticket>,
    reserved: Amount,
}

struct Ticket {
    key: OpKey,
    size: usize,
}

impl Inbox {
    pub(super) fn new(is_open: bool) -> Self {
        Self { is_open, ..Self::default() }
    }

    pub(crate) fn tickets(&self) -> usize {
        self.waiting.len() + self.called.len()
    }

    fn has_room(&self, size: usize, cx: &Context) -> bool {
        self.is_open && self.unanswered.plus(self.reserved).admits(size, cx.budget.limits().inbox)
    }

    pub(super) fn open(&mut self, cx: &mut Context) {
        self.is_open = true;
        self.call_next(cx);
    }

    /// Promises whatever room there is to the first tickets.
    pub(super) fn call_next(&mut self, cx: &mut Context) {
        while self.waiting.first_key_value().is_some_and(|(_, first)| self.has_room(first.size, cx))
            && let Some((number, ticket)) = self.waiting.pop_first()
        {
            self.reserved.add(ticket.size);
            cx.out.send(ticket.key.origin, Kind::Transmit(ticket.key.op));
            self.called.insert(number, ticket);
        }
    }

    /// Removes a ticket, and says whether it had been called.
    fn remove(&mut self, number: u64) -> bool {
        self.waiting.remove(&number);
        self.called.remove(&number).inspect(|ticket| self.reserved.remove(ticket.size)).is_some()
    }

    pub(super) fn cancel(&mut self, number: u64, cx: &mut Context) {
        self.remove(number);
        self.call_next(cx);
    }
}

impl Destination {
    /// Delivers a message to a process's inbox, or gives it a ticket.
    pub(crate) fn on_transfer_to_inbox(
        &mut self,
        origin: NodeId,
        transfer: wire::Transfer,
        cx: &mut Context,
    ) {
        let process = transfer.instance;
        let key = OpKey { origin, op: transfer.op };
        let size = message_size(&transfer.body, &transfer.headers);
        let was_called = match self.ops.get(&key) {
            Some(&Whereabouts::Queued { process, ticket }) => {
                self.receiver_mut(process).inbox.remove(ticket)
            }
            _ => false,
        };
        let inbox = &self.receivers[&process].inbox;
        if was_called || (inbox.tickets() == 0 && inbox.has_room(size, cx)) {
            return self.deliver(origin, process, transfer, size, cx);
        }
        cx.out.send(origin, Kind::Hold(key.op));
        self.on_enqueue(key, process, size, cx);
    }

    pub(crate) fn on_enqueue(
        &mut self,
        key: OpKey,
        process: Instance,
        size: usize,
        cx: &mut Context,
    ) {
        let inbox = &mut self.receiver_mut(process).inbox;
        inbox.last_ticket += 1;
        let ticket = inbox.last_ticket;
        inbox.waiting.insert(ticket, Ticket { key, size });
        inbox.call_next(cx);
        self.ops.insert(key, Whereabouts::Queued { process, ticket });
    }

    /// Fails all that is held for a process that has left.
    pub(super) fn refuse_tickets(&mut self, receiver: &Receiver, cx: &mut Context) {
        for ticket in receiver.inbox.called.values().chain(receiver.inbox.waiting.values()) {
            self.ops.remove(&ticket.key);
            cx.out.send_failed(Lane::Messages, ticket.key, not_attached(&receiver.process.name));
        }
    }

    pub(crate) fn on_alarm(&mut self, origin: NodeId, alarm: wire::Alarm, cx: &mut Context) {
        let wire::Alarm { op, instance, from, user, code, .. } = alarm;
        let key = OpKey { origin, op };
        let receiver = self.receiver_mut(instance);
        let name = &receiver.process.name;
        let failure = if !receiver.alarms_armed {
            let message = format!("{name} has not armed alarms; send it a message instead");
            Failure::refused(Disposition::AlarmNotAccepted, message)
        } else if receiver.has_unread_alarm {
            let message = format!("{name} has not read its last alarm; try again later");
            Failure::refused(Disposition::AlarmQueued, message)
        } else {
            receiver.has_unread_alarm = true;
            let alarm = api::Alarm { process: receiver.process.number, from, user, code };
            cx.out.tell(&receiver.process, node_frame::Kind::Alarm(alarm));
            return cx.out.event(Event::Took { key, lane: Lane::Urgent, by: name.clone() });
        };
        cx.out.send_failed(Lane::Urgent, key, failure);
    }

    pub(crate) fn arm_alarms(&mut self, process: Instance, armed: bool) {
        self.receiver_mut(process).alarms_armed = armed;
    }

    pub(crate) fn alarm_read(&mut self, process: Instance) {
        self.receiver_mut(process).has_unread_alarm = false;
    }
}
