//! Deliveries: messages that a process has been given and has not answered.

use std::time::{Duration, Instant};

use trunkline_proto::{
    message_size,
    peer::{self as wire, frame::Kind},
    v1::{self as api, Delivered, Disposition, Failure, node_frame},
};

use super::{OpKey, QueueId};
use crate::{
    Lane, SessionId, Switch, Violation,
    origin::SMALL_BYTES,
    peer::{HERE, NodeIx},
    process::{Instance, not_attached},
    sorted,
    timers::Timer,
    trace::Open,
};

/// A worker's own words are cut to this many bytes.
const REASON_BYTES: usize = 8 << 10;

pub(crate) struct Delivery {
    pub(crate) process: Instance,
    /// None once nobody waits for the answer.
    pub(crate) op: Option<OpKey>,
    pub(crate) queue: QueueId,
    pub(crate) size: usize,
    pub(crate) one_way: bool,
    /// For an audited message: its class's lease, and when the present one ends.
    pub(crate) lease_ms: u32,
    pub(crate) leased_until: Option<Instant>,
    span: Option<Box<Open>>,
    /// The sender's name and end, if it offers a connection.
    pub(crate) offer: Option<Box<(String, wire::Joint)>>,
}

impl Switch {
    pub(super) fn deliver(
        &mut self,
        node: NodeIx,
        queue: QueueId,
        transfer: wire::Transfer,
        size: usize,
    ) {
        let instance = match queue {
            QueueId::Inbox(instance) => instance,
            QueueId::Class(class) => {
                let ready = &mut self.classes[class].ready;
                let first = ready.pop_front().expect("a free slot belongs to a ready process");
                ready.push_back(first);
                first
            }
        };
        let wire::Transfer {
            op,
            from,
            user,
            body,
            mut headers,
            timeout_ms,
            one_way,
            order,
            connect,
            audit,
            ..
        } = transfer;
        let specific = matches!(queue, QueueId::Inbox(_));
        let delivery = self.next_serial();
        let process = self.process(instance);
        process.holding += 1;
        process.received += 1;
        if specific {
            process.inbox.add(size);
        } else {
            process.free -= 1;
            process.used = process.used.saturating_add(1);
        }
        let (session, process) = (process.session, process.number);
        self.recount(instance);

        let offer = connect.map(|joint| Box::new((from.clone(), *joint)));
        let connect = offer.as_ref().map(|offer| offer.1.terms.clone().unwrap_or_default().into());
        let lease_ms = audit.as_ref().map_or(0, |audit| audit.lease_ms);
        let (op_key, leased_until) = (Some((node, op)), None);
        let record = Delivery {
            process: instance,
            op: op_key,
            queue,
            size,
            one_way,
            lease_ms,
            leased_until,
            span: self.trace_delivery(&mut headers),
            offer,
        };
        self.destination.deliveries.insert(delivery, record);
        if audit.is_some() {
            self.set_lease(delivery, Some(Duration::from_millis(lease_ms.into())));
        }
        self.destination.awaited.insert((node, op), delivery);
        let frame = api::Deliver {
            delivery,
            process,
            from,
            user,
            body,
            headers,
            timeout_ms: if audit.is_some() { lease_ms } else { timeout_ms },
            audit,
            one_way,
            specific,
            order,
            connect,
            run: None,
        };
        self.emit(session, node_frame::Kind::Deliver(frame));
    }

    /// The delivery that a client answers. None if its process has stopped meanwhile.
    pub(crate) fn delivery_of(
        &self,
        session: SessionId,
        id: u64,
    ) -> Result<Option<&Delivery>, Violation> {
        let Some(delivery) = self.destination.deliveries.get(&id) else { return Ok(None) };
        if self.processes[&delivery.process].session != session {
            return Err(Violation(format!("delivery {id} was not made on this stream")));
        }
        Ok(Some(delivery))
    }

    /// Takes a delivery off its process's hands. Follow with `make_room`.
    fn settle(&mut self, id: u64) -> Delivery {
        let delivery = self.destination.deliveries.remove(&id).expect("it was just looked up");
        if let Some(until) = delivery.leased_until {
            self.timers.clear(until, Timer::Lease(id));
        }
        if let Some(key) = delivery.op {
            self.destination.awaited.remove(&key);
        }
        let process = self.process(delivery.process);
        process.holding -= 1;
        if let QueueId::Inbox(_) = delivery.queue {
            process.inbox.remove(delivery.size);
        }
        delivery
    }

    /// Ends a delivery's span, and gives the time; or zero if it has none.
    fn end_span(&mut self, delivery: &mut Delivery) -> u64 {
        delivery.span.take().map_or(0, |span| self.trace_answer(*span, delivery.process, None))
    }

    fn make_room(&mut self, instance: Instance, queue: QueueId, offer: bool) {
        match queue {
            QueueId::Inbox(_) => self.grant(queue),
            QueueId::Class(_) => self.process(instance).offer(offer.into()),
        }
        self.recount(instance);
    }

    pub(crate) fn reply(&mut self, session: SessionId, reply: api::Reply) -> Result<(), Violation> {
        let api::Reply { delivery: id, body, headers, offer, connection, .. } = reply;
        let Some(delivery) = self.delivery_of(session, id)? else {
            if connection != 0 {
                self.emit_failed(session, connection, crate::connection::offer_withdrawn());
            }
            return Ok(());
        };
        if delivery.one_way || delivery.offer.is_some() != (connection != 0) {
            return Err(Violation(format!(
                "delivery {id} got the wrong answer: a one-way message needs Taken, and a Reply \
                 has `connection` only if one was offered"
            )));
        }
        if connection != 0 {
            self.check_unused(session, connection)?;
        }
        let mut delivery = self.settle(id);
        let replied_unix_us = self.end_span(&mut delivery);
        match (delivery.offer, delivery.op) {
            (Some(offer), op) => self.accept_offer(delivery.process, connection, op, *offer),
            (None, None) => self.destination.late_replies += 1,
            (None, Some((node, op))) => {
                match self.check_reply(node, body.len(), message_size(&body, &headers)) {
                    Ok(()) => {
                        let by = self.process(delivery.process).name.as_ref().into();
                        let done = wire::Done {
                            op,
                            by,
                            body,
                            headers,
                            accepted: None,
                            run: None,
                            replied_unix_us,
                        };
                        self.tell(node, Lane::Messages, Kind::Done(done));
                    }
                    Err(failure) => self.tell_undone(node, Lane::Messages, op, failure),
                }
            }
        }
        self.make_room(delivery.process, delivery.queue, offer);
        Ok(())
    }

    fn check_reply(&self, node: NodeIx, body: usize, size: usize) -> Result<(), Failure> {
        self.check_size("reply", body, size, Delivered::Yes)?;
        if node == HERE || size <= SMALL_BYTES {
            return Ok(());
        }
        self.check_memory(size).map_err(|failure| {
            let message = format!("the reply was lost: {}", failure.message);
            Failure::new(failure.disposition(), Delivered::Yes, message)
        })
    }

    pub(crate) fn taken(&mut self, session: SessionId, ids: &[u64]) -> Result<(), Violation> {
        for &id in ids {
            let Some(delivery) = self.delivery_of(session, id)? else { continue };
            if !delivery.one_way {
                return Err(Violation(format!("delivery {id} needs Reply, not Taken")));
            }
            let mut delivery = self.settle(id);
            self.end_span(&mut delivery);
            if let Some((node, op)) = delivery.op {
                let by = self.process(delivery.process).name.clone();
                self.tell_took(node, Lane::Messages, op, &by);
            }
            self.make_room(delivery.process, delivery.queue, false);
        }
        Ok(())
    }

    pub(crate) fn refuse(
        &mut self,
        session: SessionId,
        refuse: api::Refuse,
    ) -> Result<(), Violation> {
        use Disposition::*;
        if self.delivery_of(session, refuse.delivery)?.is_none() {
            return Ok(());
        }
        let delivery = self.settle(refuse.delivery);
        let process = self.process(delivery.process);
        let (name, reason) = (process.name.clone(), reason(&refuse.message));
        let disposition = refuse.disposition();
        if disposition == NoReceivePending
            && !refuse.offer
            && delivery.queue != QueueId::Inbox(delivery.process)
        {
            // No work was begun, so the slot is withdrawn, not in use.
            process.used = process.used.saturating_sub(1);
        }
        let (disposition, delivered) = match disposition {
            NoReceivePending | StartFailed => (disposition, Delivered::No),
            ProcessRequestedClose if delivery.offer.is_some() => (disposition, Delivered::No),
            ProcessDied | MessageTooLong => (disposition, Delivered::Yes),
            _ => (WorkerFailed, Delivered::Yes),
        };
        let failure = Failure::new(disposition, delivered, format!("{name}: {reason}"));
        self.give_back(refuse.delivery, &delivery, disposition == NoReceivePending, failure);
        self.make_room(delivery.process, delivery.queue, refuse.offer);
        Ok(())
    }

    /// Ends a delivery without an answer. If it was `declined`, and another process could take
    /// it, it waits for one, ahead of all that came later.
    fn give_back(&mut self, id: u64, delivery: &Delivery, declined: bool, failure: Failure) {
        if let Some(span) = &delivery.span {
            self.trace_answer(**span, delivery.process, Some(&failure).filter(|_| !declined));
        }
        let Some((node, op)) = delivery.op else { return };
        match delivery.queue {
            QueueId::Class(_) if declined => {
                self.hold((node, op), delivery.queue, id, delivery.size)
            }
            _ => self.tell_undone(node, Lane::Messages, op, failure),
        }
    }

    pub(crate) fn cancel_delivery(&mut self, key: OpKey) {
        let Some(id) = self.destination.awaited.remove(&key) else { return };
        let Some(delivery) = self.destination.deliveries.get_mut(&id) else { return };
        delivery.op = None;
        let (session, instance) = (self.processes[&delivery.process].session, delivery.process);
        if let Some(span) = delivery.span.take() {
            let message = "the worker was told to stop, since nobody waited for it any longer";
            self.trace_answer(
                *span,
                instance,
                Some(&Failure::new(Disposition::Rescinded, Delivered::Yes, message)),
            );
        }
        self.set_lease(id, None);
        self.emit(session, node_frame::Kind::Cancel(api::Cancel { delivery: id }));
    }

    /// Settles what processes that are leaving have not answered.
    pub(crate) fn abandon_deliveries_to(
        &mut self,
        leaving: impl Fn(Instance) -> bool,
        declined: bool,
    ) {
        let held = self.destination.deliveries.iter().filter(|(_, held)| leaving(held.process));
        for id in sorted(held.map(|(&id, _)| id)) {
            let delivery = self.settle(id);
            let name = &self.process(delivery.process).name;
            let failure = if declined {
                not_attached(name)
            } else {
                let message =
                    format!("{name} went away before it answered; send again if that is safe");
                Failure::new(Disposition::ProcessDied, Delivered::Unknown, message)
            };
            self.give_back(id, &delivery, declined, failure);
        }
    }
}

/// A process's own words, cut to size.
pub(crate) fn reason(text: &str) -> &str {
    if text.is_empty() {
        "it gave no reason"
    } else {
        &text[..text.floor_char_boundary(REASON_BYTES)]
    }
}
