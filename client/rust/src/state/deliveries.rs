//! Slots, and messages from their arrival to their one answer.
//!
//! The program says how many slots it has, and each batch tells the node the difference. When a
//! withdrawal crosses a delivery, the node may believe in a slot too many, but never in one too
//! few; the delivery that uses it is declined, which evens the count.

use std::{
    collections::VecDeque,
    mem,
    task::{Context, Poll},
    time::Instant,
};

use trunkline_proto::{
    DEFAULT_TIMEOUT,
    v1::{Deliver, Extend, Offer, Refuse, Reply, client_frame::Kind},
};

use super::{OpKey, State, Waiters, clipped};
use crate::{Bytes, Disposition, Error, Headers, Order};

/// What a process is ready to receive, and what it has not read yet.
#[derive(Default)]
pub(crate) struct Intake {
    /// Slots that are offered again whenever they come free.
    pub(crate) standing: u32,
    /// Slots that are offered for one message each.
    pub(crate) one_shot: u32,
    pub(crate) inbox_open: bool,
    /// Nobody is left to read, so everything is declined.
    pub(crate) deaf: bool,
    /// Standing slots whose messages the program is working on.
    in_hand: u32,
    /// Free slots that the node knows of.
    offered: u32,
    /// Slots that have come free since the node was last told.
    freed: u32,
    inbox_offered: bool,
    /// Whether it is on the outbox's list.
    listed: bool,
    generic: VecDeque<Arrival>,
    specific: VecDeque<Arrival>,
}

impl Intake {
    pub(super) fn new(standing: u32, inbox_open: bool) -> Self {
        Self { standing, inbox_open, ..Self::default() }
    }

    /// How many generic messages may wait unread.
    fn room(&self) -> u32 {
        let room = self.standing.saturating_sub(self.in_hand).saturating_add(self.one_shot);
        if self.deaf { 0 } else { room.min(i32::MAX as u32) }
    }

    fn free(&self) -> u32 {
        self.room().saturating_sub(self.generic.len() as u32)
    }

    /// Counts a slot as offered, if one is free that the node does not know of.
    fn offer_one(&mut self) -> bool {
        let free = self.free() > self.offered;
        self.offered += u32::from(free);
        free
    }

    fn has_unread(&self) -> bool {
        !self.generic.is_empty() || !self.specific.is_empty()
    }

    pub(super) fn first_offer(&mut self) -> (u32, bool) {
        (self.offered, self.inbox_offered) = (self.free(), self.inbox_open);
        (self.offered, self.inbox_offered)
    }

    /// Forgets all that the node knew.
    pub(super) fn reset(&mut self) {
        (self.offered, self.freed, self.inbox_offered, self.listed) = (0, 0, false, false);
        self.generic.clear();
        self.specific.clear();
    }

    /// The next message of the kind wanted, and whether it takes up a standing slot.
    fn pop(&mut self, wanted: Wanted) -> Option<(Arrival, bool)> {
        let has_slot = self.in_hand < self.standing;
        let generic = match wanted {
            Wanted::Generic => return Some((self.generic.pop_front()?, false)),
            Wanted::Specific => return Some((self.specific.pop_front()?, false)),
            Wanted::AnyInSlot if !has_slot => return None,
            Wanted::Any | Wanted::AnyInSlot => self.generic.front().filter(|_| has_slot),
        };
        let specific = self.specific.front();
        if generic.is_some_and(|generic| specific.is_none_or(|other| generic.serial < other.serial))
        {
            return Some((self.generic.pop_front()?, true));
        }
        Some((self.specific.pop_front()?, wanted == Wanted::AnyInSlot))
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Wanted {
    /// A generic message in a standing slot, or a specific one.
    Any,
    /// The same, but a specific message takes up a standing slot too.
    AnyInSlot,
    /// A generic message in a one-shot slot.
    Generic,
    Specific,
}

pub(crate) struct Arrival {
    pub(crate) deliver: Deliver,
    pub(crate) at: Instant,
    serial: u64,
}

/// What it takes to answer a message that the program has received.
#[derive(Clone, Copy)]
pub(crate) struct Claim {
    process: u32,
    epoch: u64,
    /// None for a one-way message, which was answered when it was received.
    delivery: Option<u64>,
    /// Only the answer to a generic message can offer a slot.
    generic: bool,
    pub(crate) holds_slot: bool,
}

pub(crate) enum Answer {
    Reply(Bytes, Headers),
    Refuse(Disposition, String),
    Accept(OpKey),
    Dropped,
}

pub(super) struct Unanswered {
    process: u32,
    begun: bool,
    cancelled: bool,
    pub(super) waiters: Waiters,
}

impl State {
    pub(crate) fn adjust_intake(&mut self, process: u32, change: impl FnOnce(&mut Intake)) {
        let Some(entry) = self.processes.get_mut(&process) else { return };
        change(&mut entry.intake);
        if entry.intake.has_unread() {
            entry.notify();
        }
        if entry.is_on_stream() && !mem::replace(&mut entry.intake.listed, true) {
            self.outbox.processes.push(process);
        }
    }

    /// Declines what a process has no room for, and brings the node's count of its slots up to date.
    pub(super) fn settle_slots(&mut self, process: u32) {
        let Some(entry) = self.processes.get_mut(&process) else { return };
        entry.intake.listed = false;
        if !entry.is_on_stream() {
            return;
        }
        let intake = &mut entry.intake;
        let free = if entry.terminated.is_some() { 0 } else { intake.free() };
        let slots = free as i32 - mem::replace(&mut intake.offered, free) as i32;
        let open_inbox = intake.inbox_open && !mem::replace(&mut intake.inbox_offered, true);
        let given_up = mem::take(&mut intake.freed).saturating_sub(slots.max(0) as u32);
        if slots != 0 || open_inbox || given_up > 0 {
            self.outbox.push_urgent(Kind::Offer(Offer { process, slots, open_inbox, given_up }));
        }
        let kept = intake.generic.len().min(intake.room() as usize);
        let mut excess: Vec<_> = intake.generic.drain(kept..).collect();
        if intake.deaf {
            excess.extend(intake.specific.drain(..));
        }
        if !excess.is_empty() {
            entry.notify();
        }
        excess.into_iter().for_each(|arrival| self.decline(arrival.deliver.delivery, false));
    }

    fn decline(&mut self, delivery: u64, offer: bool) {
        self.deliveries.remove(&delivery);
        let disposition = Disposition::NoReceivePending.into();
        let message = "the process did not begin it; send it again".into();
        self.outbox.push_urgent(Kind::Refuse(Refuse { delivery, disposition, message, offer }));
    }

    pub(super) fn delivered(&mut self, deliver: Deliver, at: Instant) {
        let (process, serial) = (deliver.process, self.next_serial());
        // Whatever crosses a StopMe is declined by it.
        let Some(entry) = self.processes.get_mut(&process).filter(|entry| entry.is_on_stream())
        else {
            return;
        };
        let waiters = Waiters::default();
        let unanswered = Unanswered { process, begun: false, cancelled: false, waiters };
        self.deliveries.insert(deliver.delivery, unanswered);
        entry.notify();
        let intake = &mut entry.intake;
        let unwanted = if deliver.specific {
            intake.specific.push_back(Arrival { deliver, at, serial });
            intake.deaf
        } else {
            intake.offered = intake.offered.saturating_sub(1);
            intake.generic.push_back(Arrival { deliver, at, serial });
            intake.generic.len() > intake.room() as usize
        };
        if unwanted {
            self.adjust_intake(process, |_| {});
        }
    }

    /// Hands the program a message, or says why none will come, or else returns nothing.
    pub(crate) fn take(
        &mut self,
        process: u32,
        wanted: Wanted,
    ) -> Option<Result<(Arrival, Claim), Error>> {
        let entry = self.processes.get_mut(&process)?;
        let opens = wanted != Wanted::Generic && !mem::replace(&mut entry.intake.inbox_open, true);
        let popped = entry.intake.pop(wanted);
        let Some((arrival, holds_slot)) = popped else {
            // What is left may be waiting only for a slot to come free.
            let more = wanted == Wanted::AnyInSlot && entry.intake.has_unread();
            let terminated = entry.terminated.as_ref().filter(|_| !more).map(|reason| {
                let message = format!("this process was asked to finish ({reason}); stop it");
                Error::refused(Disposition::ShuttingDown, message)
            });
            if opens {
                self.adjust_intake(process, |_| {});
            }
            return self.running(process).err().or(terminated).map(Err);
        };
        entry.intake.in_hand += u32::from(holds_slot);
        entry.intake.one_shot -= u32::from(wanted == Wanted::Generic);
        let Deliver { delivery, one_way, specific, .. } = arrival.deliver;
        if opens || specific && holds_slot {
            self.adjust_intake(process, |_| {});
        }
        let one_way = one_way && arrival.deliver.connect.is_none();
        if one_way {
            self.deliveries.remove(&delivery);
            self.outbox.taken.push(delivery);
        } else if let Some(unanswered) = self.deliveries.get_mut(&delivery) {
            unanswered.begun = true;
        }
        let delivery = (!one_way).then_some(delivery);
        Some(Ok((
            arrival,
            Claim { process, epoch: self.epoch, delivery, generic: !specific, holds_slot },
        )))
    }

    /// Frees a message's slot and sends its answer. Says whether the node still awaited one.
    pub(crate) fn answer(&mut self, claim: Claim, answer: Answer) -> bool {
        let delivery = (claim.delivery).filter(|delivery| {
            claim.epoch == self.epoch && self.deliveries.remove(delivery).is_some()
        });
        let offer =
            claim.holds_slot && self.free_slot(claim.process, delivery.is_some() && claim.generic);
        let Some(delivery) = delivery else { return false };
        let refuse = |disposition: Disposition, message| {
            Kind::Refuse(Refuse { delivery, disposition: disposition.into(), message, offer })
        };
        let frame = match answer {
            Answer::Reply(body, headers) => match self.check_size(&body, &headers) {
                Ok(()) => Kind::Reply(Reply { delivery, body, headers, offer, ..Reply::default() }),
                Err(error) => {
                    refuse(error.disposition(), format!("in the reply, {}", error.message()))
                }
            },
            Answer::Accept(key) => {
                Kind::Reply(Reply { delivery, offer, connection: key.id(), ..Reply::default() })
            }
            Answer::Refuse(disposition, message) => refuse(disposition, clipped(message)),
            Answer::Dropped => refuse(
                Disposition::WorkerFailed,
                "the worker dropped it unanswered; see its log".into(),
            ),
        };
        self.outbox.push(frame);
        true
    }

    pub(crate) fn extend(&mut self, claim: Claim, lease_ms: u32) {
        let is_unanswered =
            |id: &u64| claim.epoch == self.epoch && self.deliveries.contains_key(id);
        if let Some(delivery) = claim.delivery.filter(is_unanswered) {
            self.outbox.push_urgent(Kind::Extend(Extend { delivery, lease_ms }));
        }
    }

    /// Says whether the answer must carry the slot's offer.
    fn free_slot(&mut self, process: u32, answer_can_offer: bool) -> bool {
        let Some(entry) = self.processes.get_mut(&process) else { return false };
        let intake = &mut entry.intake;
        intake.in_hand -= 1;
        let offer = answer_can_offer && entry.terminated.is_none() && intake.offer_one();
        intake.freed += u32::from(!offer);
        if !offer || intake.free() != intake.offered {
            self.adjust_intake(process, |_| {});
        } else if intake.has_unread() {
            entry.notify();
        }
        offer
    }

    /// Accepts a connection. The request that it returns ends in the connection.
    pub(crate) fn accept(&mut self, claim: Claim) -> OpKey {
        let key = self.insert_op(claim.process, None, DEFAULT_TIMEOUT, 0);
        if !self.answer(claim, Answer::Accept(key)) {
            let message = "the offer of the connection has lapsed; its sender must connect again";
            self.fail(key, Error::refused(Disposition::ConnectionAborted, message));
        }
        key
    }

    pub(super) fn cancelled(&mut self, delivery: u64) {
        let Some(unanswered) = self.deliveries.get_mut(&delivery) else { return };
        unanswered.cancelled = true;
        self.wakes.append(&mut unanswered.waiters.0);
        let process = unanswered.process;
        let Some(entry) = self.processes.get_mut(&process).filter(|_| !unanswered.begun) else {
            return;
        };
        let droppable = |arrival: &Arrival| {
            arrival.deliver.delivery == delivery && arrival.deliver.order() == Order::Unspecified
        };
        let dropped = [&mut entry.intake.generic, &mut entry.intake.specific]
            .into_iter()
            .find_map(|queue| queue.remove(queue.iter().position(droppable)?));
        if let Some(dropped) = dropped {
            let offer =
                !dropped.deliver.specific && entry.terminated.is_none() && entry.intake.offer_one();
            entry.notify();
            self.decline(delivery, offer);
        }
    }

    pub(crate) fn is_cancelled(&self, claim: Claim) -> bool {
        claim.delivery.is_some_and(|delivery| {
            claim.epoch != self.epoch
                || match self.deliveries.get(&delivery) {
                    Some(unanswered) => unanswered.cancelled,
                    None => self.running(claim.process).is_err(),
                }
        })
    }

    pub(crate) fn poll_cancelled(&mut self, claim: Claim, cx: &mut Context<'_>) -> Poll<()> {
        if self.is_cancelled(claim) {
            return Poll::Ready(());
        }
        if let Some(unanswered) = claim.delivery.and_then(|id| self.deliveries.get_mut(&id)) {
            unanswered.waiters.add(cx.waker());
        }
        Poll::Pending
    }

    /// Fails what a stopping process has begun, so that its StopMe can decline all the rest.
    pub(super) fn drop_deliveries(&mut self, process: u32) {
        for (delivery, unanswered) in self.deliveries.extract_if(|_, held| held.process == process)
        {
            self.wakes.extend(unanswered.waiters.0);
            if unanswered.begun {
                let disposition = Disposition::ProcessDied.into();
                let message =
                    "the process stopped while it worked on this; the work may have run".into();
                self.outbox.push(Kind::Refuse(Refuse {
                    delivery,
                    disposition,
                    message,
                    offer: false,
                }));
            }
        }
        if let Some(entry) = self.processes.get_mut(&process) {
            entry.intake.reset();
        }
    }
}
