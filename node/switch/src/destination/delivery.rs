//! Deliveries: messages that a process has been given and has not answered.

use std::time::Duration;

use trunkline_proto::{
    message_size,
    peer::{self as wire, frame::Kind},
    v1::{self as api, Delivered, Disposition, Failure, node_frame},
};

use super::{Destination, Timer, Whereabouts};
use crate::{
    base::{
        DeliveryId, HERE, Instance, Lane, NodeId, Offer, OpKey, SMALL_REPLY_BYTES, SessionId,
        Violation, not_attached, reason, sorted,
    },
    catalog::Catalog,
    context::{Context, Event},
};

pub(super) struct Delivery {
    pub(super) process: Instance,
    /// None once nobody waits for the answer.
    op: Option<OpKey>,
    /// It came through the inbox, and uses no slot.
    is_specific: bool,
    is_one_way: bool,
    size: usize,
    /// For an audited message: its class's lease.
    lease_ms: Option<u32>,
    offer: Option<Box<Offer>>,
}

impl Destination {
    pub(crate) fn deliveries(&self) -> usize {
        self.deliveries.len()
    }

    /// The process that has been given a delivery, and has not answered it.
    pub(crate) fn holder(&self, id: DeliveryId) -> Option<Instance> {
        self.deliveries.get(&id).map(|delivery| delivery.process)
    }

    /// One line for each delivery that a process holds, for the debugger.
    pub(crate) fn describe_deliveries(&self, process: Instance, catalog: &Catalog) -> Vec<String> {
        let held = self.deliveries.iter().filter(|(_, delivery)| delivery.process == process);
        let describe = |id: &DeliveryId| {
            let Delivery { op, is_specific, size, .. } = self.deliveries[id];
            let kind = if is_specific { "specific" } else { "generic" };
            let from = op.map_or("cancelled".into(), |key| {
                format!("from {}", catalog.node(key.origin).name)
            });
            format!("delivery {id}: {kind}, {size} bytes, {from}, not answered")
        };
        sorted(held.map(|(id, _)| id)).into_iter().map(describe).collect()
    }

    pub(super) fn deliver(
        &mut self,
        origin: NodeId,
        process: Instance,
        transfer: wire::Transfer,
        size: usize,
        cx: &mut Context,
    ) {
        let key = OpKey { origin, op: transfer.op };
        let is_specific = transfer.instance != 0;
        let lease_ms = transfer.audit.as_ref().map(|audit| audit.lease_ms);
        self.last_delivery += 1;
        let id = self.last_delivery;

        let receiver = self.receiver_mut(process);
        receiver.holding += 1;
        receiver.received += 1;
        if is_specific {
            receiver.inbox.unanswered.add(size);
        } else {
            receiver.free -= 1;
            receiver.used = receiver.used.saturating_add(1);
        }
        let offer = transfer.connect.map(|endpoint| {
            let to = receiver.process.clone();
            Box::new(Offer { to, key, from: transfer.from.clone(), endpoint: *endpoint })
        });
        let frame = api::Deliver {
            delivery: id,
            process: receiver.process.number,
            from: transfer.from,
            user: transfer.user,
            body: transfer.body,
            headers: transfer.headers,
            timeout_ms: lease_ms.unwrap_or(transfer.timeout_ms),
            audit: transfer.audit,
            one_way: transfer.one_way,
            specific: is_specific,
            order: transfer.order,
            connect: offer
                .as_ref()
                .map(|offer| offer.endpoint.terms.clone().unwrap_or_default().into()),
            run: None,
        };
        cx.out.tell(&receiver.process, node_frame::Kind::Deliver(frame));

        let is_one_way = transfer.one_way;
        let delivery =
            Delivery { process, op: Some(key), is_specific, is_one_way, size, lease_ms, offer };
        self.deliveries.insert(id, delivery);
        self.ops.insert(key, Whereabouts::Delivered(id));
        if let Some(lease_ms) = lease_ms {
            self.renew_lease(id, lease_ms, cx);
        }
        self.recount(process, cx);
    }

    /// The delivery that a client answers. None if its process has stopped meanwhile.
    fn answered_by(
        &self,
        session: SessionId,
        id: DeliveryId,
    ) -> Result<Option<&Delivery>, Violation> {
        let Some(delivery) = self.deliveries.get(&id) else { return Ok(None) };
        if self.receivers[&delivery.process].process.session != session {
            return Err(Violation(format!("delivery {id} was not made on this stream")));
        }
        Ok(Some(delivery))
    }

    /// Takes a delivery off its process's hands. Follow with `make_room`.
    fn settle(&mut self, id: DeliveryId) -> Delivery {
        let delivery = self.deliveries.remove(&id).expect("it was just looked up");
        if delivery.lease_ms.is_some() {
            self.deadlines.clear(Timer::Lease(id));
        }
        if let Some(key) = delivery.op {
            self.ops.remove(&key);
        }
        let receiver = self.receiver_mut(delivery.process);
        receiver.holding -= 1;
        if delivery.is_specific {
            receiver.inbox.unanswered.remove(delivery.size);
        }
        delivery
    }

    fn make_room(&mut self, delivery: &Delivery, offers_slot: bool, cx: &mut Context) {
        let receiver = self.receiver_mut(delivery.process);
        match delivery.is_specific {
            true => receiver.inbox.call_next(cx),
            false => receiver.offer(offers_slot.into()),
        }
        self.recount(delivery.process, cx);
    }

    /// Passes a reply on, with the time at which it was made if that is to be reported. If it accepts
    /// a connection whose sender still waits, returns the offer instead.
    pub(crate) fn reply(
        &mut self,
        session: SessionId,
        reply: api::Reply,
        replied_unix_us: u64,
        cx: &mut Context,
    ) -> Result<Option<Box<Offer>>, Violation> {
        let api::Reply { delivery: id, body, headers, offer: offers_slot, connection, .. } = reply;
        let Some(delivery) = self.answered_by(session, id)? else { return Ok(None) };
        if delivery.is_one_way || delivery.offer.is_some() != (connection != 0) {
            return Err(Violation(format!(
                "delivery {id} got the wrong answer: a one-way message needs Taken, and a Reply \
                 has `connection` only if one was offered"
            )));
        }
        let delivery = self.settle(id);
        match delivery.op {
            _ if delivery.offer.is_some() => {}
            None => self.late_replies += 1,
            Some(key) => {
                match check_reply(key.origin, body.len(), message_size(&body, &headers), cx) {
                    Ok(()) => {
                        let by = self.receivers[&delivery.process].process.name.as_ref().into();
                        let done = wire::Done {
                            op: key.op,
                            by,
                            body,
                            headers,
                            replied_unix_us,
                            ..Default::default()
                        };
                        cx.out.send(key.origin, Kind::Done(done));
                    }
                    Err(failure) => cx.out.send_failed(Lane::Messages, key, failure),
                }
            }
        }
        self.make_room(&delivery, offers_slot, cx);
        Ok(delivery.offer.filter(|_| delivery.op.is_some()))
    }

    pub(crate) fn taken(
        &mut self,
        session: SessionId,
        id: DeliveryId,
        cx: &mut Context,
    ) -> Result<(), Violation> {
        let Some(delivery) = self.answered_by(session, id)? else { return Ok(()) };
        if !delivery.is_one_way {
            return Err(Violation(format!("delivery {id} needs Reply, not Taken")));
        }
        let delivery = self.settle(id);
        if let Some(key) = delivery.op {
            let by = self.receivers[&delivery.process].process.name.clone();
            cx.out.event(Event::Took { key, lane: Lane::Messages, by });
        }
        self.make_room(&delivery, false, cx);
        Ok(())
    }

    pub(crate) fn refuse(
        &mut self,
        session: SessionId,
        refuse: &api::Refuse,
        cx: &mut Context,
    ) -> Result<(), Violation> {
        use Disposition::*;
        if self.answered_by(session, refuse.delivery)?.is_none() {
            return Ok(());
        }
        let delivery = self.settle(refuse.delivery);
        let receiver = self.receiver_mut(delivery.process);
        let declined = refuse.disposition() == NoReceivePending;
        if declined && !refuse.offer && !delivery.is_specific {
            // No work was begun, so the slot is withdrawn, not in use.
            receiver.used = receiver.used.saturating_sub(1);
        }
        let (disposition, delivered) = match refuse.disposition() {
            given @ (NoReceivePending | StartFailed) => (given, Delivered::No),
            given @ ProcessRequestedClose if delivery.offer.is_some() => (given, Delivered::No),
            given @ (ProcessDied | MessageTooLong) => (given, Delivered::Yes),
            _ => (WorkerFailed, Delivered::Yes),
        };
        let message = format!("{}: {}", receiver.process.name, reason(&refuse.message));
        let failure = Failure::new(disposition, delivered, message);
        self.give_back(refuse.delivery, &delivery, declined, failure, cx);
        self.make_room(&delivery, refuse.offer, cx);
        Ok(())
    }

    /// Settles a delivery whose process is leaving.
    pub(super) fn abandon(&mut self, id: DeliveryId, declined: bool, cx: &mut Context) {
        let delivery = self.settle(id);
        let name = &self.receivers[&delivery.process].process.name;
        let failure = if declined {
            not_attached(name)
        } else {
            let message =
                format!("{name} went away before it answered; send again if that is safe");
            Failure::new(Disposition::ProcessDied, Delivered::Unknown, message)
        };
        self.give_back(id, &delivery, declined, failure, cx);
    }

    /// Ends a delivery without an answer. If it was `declined`, and another process could take it, it
    /// goes back to its origin. So does all that is staged behind it, which would otherwise overtake it.
    fn give_back(
        &mut self,
        id: DeliveryId,
        delivery: &Delivery,
        declined: bool,
        failure: Failure,
        cx: &mut Context,
    ) {
        let Some(key) = delivery.op else { return };
        cx.out.event(Event::DeliveryFailed {
            delivery: id,
            failure: (!declined).then(|| failure.clone()),
        });
        match self.receivers[&delivery.process].process.class {
            Some(class) if declined && !delivery.is_specific => {
                self.send_back(class, key.origin, vec![key.op], cx);
                self.return_staged(class, Some(key.origin), cx);
            }
            _ => cx.out.send_failed(Lane::Messages, key, failure),
        }
    }

    /// Tells a process that nobody waits for a delivery any longer. It must still answer it.
    pub(super) fn cancel_delivery(&mut self, id: DeliveryId, cx: &mut Context) {
        let Some(delivery) = self.deliveries.get_mut(&id) else { return };
        delivery.op = None;
        self.deadlines.clear(Timer::Lease(id));
        let message = "the worker was told to stop, since nobody waited for it any longer";
        let failure = Some(Failure::new(Disposition::Rescinded, Delivered::Yes, message));
        cx.out.event(Event::DeliveryFailed { delivery: id, failure });
        let process = &self.receivers[&delivery.process].process;
        cx.out.tell(process, node_frame::Kind::Cancel(api::Cancel { delivery: id }));
    }

    fn renew_lease(&mut self, id: DeliveryId, lease_ms: u32, cx: &Context) {
        self.deadlines.set(Timer::Lease(id), cx.now + Duration::from_millis(lease_ms.into()));
    }

    pub(crate) fn extend(
        &mut self,
        session: SessionId,
        extend: api::Extend,
        cx: &Context,
    ) -> Result<(), Violation> {
        let delivery = self.answered_by(session, extend.delivery)?;
        if let Some(&Delivery { op: Some(_), lease_ms: Some(usual_ms), .. }) = delivery {
            let lease_ms = if extend.lease_ms == 0 { usual_ms } else { extend.lease_ms };
            self.renew_lease(extend.delivery, lease_ms, cx);
        }
        Ok(())
    }

    pub(super) fn expire_lease(&mut self, id: DeliveryId, cx: &mut Context) {
        let Some(&Delivery { op: Some(key), process, .. }) = self.deliveries.get(&id) else {
            return;
        };
        let message = format!(
            "{} did not finish within its lease; extend that, or raise the class's `lease`",
            self.receivers[&process].process.name
        );
        self.on_cancel(key, cx);
        let failure = Failure::new(Disposition::TimeoutExceeded, Delivered::Yes, message);
        cx.out.send_failed(Lane::Messages, key, failure);
    }
}

fn check_reply(origin: NodeId, body: usize, size: usize, cx: &Context) -> Result<(), Failure> {
    cx.budget.check_size("reply", body, size, Delivered::Yes)?;
    if origin == HERE || size <= SMALL_REPLY_BYTES {
        return Ok(());
    }
    cx.budget.check_memory(size).map_err(|failure| {
        let message = format!("the reply was lost: {}", failure.message);
        Failure::new(failure.disposition(), Delivered::Yes, message)
    })
}
