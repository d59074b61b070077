//! The switch as a destination: it owns its processes' slots and inboxes, and gives them out.
//!
//! **Promises.** A process gets a message for its class only against a slot that it has offered.
//! Slots go to the origin whose oldest message has waited longest, within the tolerance that
//! [`grants`] states. Every transfer is answered once: by the process, or by giving the message back.
//! A message waits here only for a slot that is about to come free, and is returned if none does.
//!
//! **Owns.** Each process's slots and inbox; the demands of origins, and the grants made to them;
//! the messages that are staged; and the deliveries that processes have yet to answer.
//!
//! **Example.** Four slots take 20 ms a message, and `n1`, which is 70 ms away, has a backlog.
//!
//! 1. In one round trip those slots finish 14 messages. With a margin, [`Destination::allocate`]
//!    keeps 21 granted or staged.
//! 2. A reply frees a slot. The oldest staged message takes it at once, and a new `Grant` leaves in
//!    the same batch as the `Done`.
//! 3. The workers hang. After three round trips the staged messages go back in a `Returned`, and no
//!    more are granted ahead until a slot has come free again.

mod delivery;
mod grants;
mod inbox;
mod pace;
mod slots;
#[cfg(test)]
mod tests;

use std::{sync::Arc, time::Instant};

use rustc_hash::FxHashMap;
use slotmap::SecondaryMap;
use trunkline_proto::v1::{self as api, node_frame};

pub(crate) use self::slots::Totals;
use self::{delivery::Delivery, inbox::Inbox, slots::Slots};
use crate::{
    base::{ClassId, Deadlines, DeliveryId, Instance, NodeId, OpKey, Process, sorted},
    context::Context,
};

#[derive(Default)]
pub(crate) struct Destination {
    receivers: FxHashMap<Instance, Receiver>,
    classes: SecondaryMap<ClassId, Slots>,
    deliveries: FxHashMap<DeliveryId, Delivery>,
    last_delivery: DeliveryId,
    /// Every op that is here, and whose sender still waits.
    ops: FxHashMap<OpKey, Whereabouts>,
    deadlines: Deadlines<Timer>,
    late_replies: u64,
}

#[derive(Clone, Copy)]
enum Whereabouts {
    /// Its message waits here for a slot.
    Staged(ClassId),
    /// Its message waits at its origin, and has a ticket for this process's inbox.
    Queued {
        process: Instance,
        ticket: u64,
    },
    Delivered(DeliveryId),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
enum Timer {
    Lease(DeliveryId),
    Allocate(ClassId),
}

/// A process, as a receiver.
pub(crate) struct Receiver {
    process: Arc<Process>,
    /// It has had the termination signal, or is leaving.
    pub(crate) is_stopping: bool,
    /// Its client has fallen behind with its reading, so its free slots do not count.
    is_clogged: bool,
    pub(crate) free: u32,
    /// Slots that deliveries have used, and that it has not offered again.
    pub(crate) used: u32,
    /// Deliveries that it has not answered.
    pub(crate) holding: u32,
    pub(crate) received: u64,
    pub(crate) inbox: Inbox,
    pub(crate) alarms_armed: bool,
    pub(crate) has_unread_alarm: bool,
    /// What it last added to its class's totals.
    counted: Totals,
    was_busy: bool,
}

impl Receiver {
    pub(crate) fn is_busy(&self) -> bool {
        self.used > 0 || self.holding > 0
    }

    /// Adds slots, or withdraws free ones.
    fn offer(&mut self, slots: i32) {
        self.free = self.free.saturating_add_signed(slots);
        self.used = self.used.saturating_sub(slots.try_into().unwrap_or(0));
    }
}

impl Destination {
    /// A process that is known to be attached.
    pub(crate) fn receiver(&self, process: Instance) -> &Receiver {
        &self.receivers[&process]
    }

    pub(crate) fn find_receiver(&self, process: Instance) -> Option<&Receiver> {
        self.receivers.get(&process)
    }

    fn receiver_mut(&mut self, process: Instance) -> &mut Receiver {
        self.receivers.get_mut(&process).expect("a process outlives all that refers to it")
    }

    pub(crate) fn attach(
        &mut self,
        process: Arc<Process>,
        request: &api::Materialize,
        is_clogged: bool,
        cx: &mut Context,
    ) {
        let instance = process.instance;
        let receiver = Receiver {
            process,
            is_stopping: false,
            is_clogged,
            free: request.slots,
            used: 0,
            holding: 0,
            received: 0,
            inbox: Inbox::new(request.open_inbox),
            alarms_armed: false,
            has_unread_alarm: false,
            counted: Totals::default(),
            was_busy: false,
        };
        self.receivers.insert(instance, receiver);
        self.recount(instance, cx);
    }

    pub(crate) fn offer(&mut self, process: Instance, offer: &api::Offer, cx: &mut Context) {
        let receiver = self.receiver_mut(process);
        receiver.offer(offer.slots);
        receiver.used = receiver.used.saturating_sub(offer.given_up);
        if offer.open_inbox {
            receiver.inbox.open(cx);
        }
        self.recount(process, cx);
    }

    pub(crate) fn set_clogged(&mut self, process: Instance, is_clogged: bool, cx: &mut Context) {
        self.receiver_mut(process).is_clogged = is_clogged;
        self.recount(process, cx);
    }

    /// Asks a process to finish its work and stop. It gets no more messages for its class.
    pub(crate) fn terminate(&mut self, process: Instance, reason: &str, cx: &mut Context) {
        let Some(receiver) = self.receivers.get_mut(&process).filter(|it| !it.is_stopping) else {
            return;
        };
        receiver.is_stopping = true;
        let frame = api::Terminate { process: receiver.process.number, reason: reason.into() };
        cx.out.tell(&receiver.process, node_frame::Kind::Terminate(frame));
        self.recount(process, cx);
    }

    /// Gives no more to a process that is about to be detached.
    pub(crate) fn close(&mut self, process: Instance, cx: &mut Context) {
        let receiver = self.receiver_mut(process);
        receiver.is_stopping = true;
        receiver.inbox.is_open = false;
        self.recount(process, cx);
    }

    /// Removes closed processes, given in order, and settles all that they were sent. If they have
    /// `declined` what they have not answered, that may go to others.
    pub(crate) fn detach(&mut self, leaving: &[Instance], declined: bool, cx: &mut Context) {
        // This searches every delivery, so it is skipped where it would find nothing.
        if leaving.iter().any(|process| self.receivers[process].holding > 0) {
            let is_leaving = |delivery: &Delivery| leaving.binary_search(&delivery.process).is_ok();
            let held = self.deliveries.iter().filter(|(_, delivery)| is_leaving(delivery));
            for delivery in sorted(held.map(|(&id, _)| id)) {
                self.abandon(delivery, declined, cx);
            }
        }
        for process in leaving {
            let Some(receiver) = self.receivers.remove(process) else { continue };
            self.refuse_tickets(&receiver, cx);
            if let Some(class) = receiver.process.class {
                self.slots(class).totals.replace(receiver.counted, Totals::default());
                cx.out.review(class);
            }
        }
    }

    pub(crate) fn on_cancel(&mut self, key: OpKey, cx: &mut Context) {
        match self.ops.remove(&key) {
            Some(Whereabouts::Staged(class)) => self.unstage(class, key, cx),
            Some(Whereabouts::Queued { process, ticket }) => {
                self.receiver_mut(process).inbox.cancel(ticket, cx);
            }
            Some(Whereabouts::Delivered(delivery)) => self.cancel_delivery(delivery, cx),
            None => {}
        }
    }

    /// A trunk has ended, and with it every op and demand that came over it.
    pub(crate) fn on_trunk_ended(&mut self, node: NodeId, cx: &mut Context) {
        for key in sorted(self.ops.keys().filter(|key| key.origin == node).copied()) {
            self.on_cancel(key, cx);
        }
        self.classes.values_mut().for_each(|slots| slots.grants.forget(node));
    }

    /// Whether no process has work in hand, and none is staged.
    pub(crate) fn is_idle(&self) -> bool {
        self.classes.values().all(|slots| slots.staged.is_empty())
            && !self.receivers.values().any(Receiver::is_busy)
    }

    /// The tickets, demands and staged messages that it keeps for origins.
    pub(crate) fn waiting(&self) -> usize {
        let undelivered = self.ops.values().filter(|at| !matches!(at, Whereabouts::Delivered(_)));
        undelivered.count()
            + self.classes.values().map(|slots| slots.grants.origins()).sum::<usize>()
    }

    pub(crate) fn late_replies(&self) -> u64 {
        self.late_replies
    }

    pub(crate) fn wake_at(&self) -> Option<Instant> {
        self.deadlines.first()
    }

    pub(crate) fn timers(&self) -> usize {
        self.deadlines.len()
    }

    /// Acts on one deadline that has passed, and says whether there was one.
    pub(crate) fn tick(&mut self, cx: &mut Context) -> bool {
        match self.deadlines.pop_due(cx.now) {
            Some(Timer::Lease(delivery)) => self.expire_lease(delivery, cx),
            Some(Timer::Allocate(class)) => cx.out.review(class),
            None => return false,
        }
        true
    }
}
