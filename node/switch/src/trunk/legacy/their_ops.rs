//! The messages of an origin at level 1. Its tickets for one class add up to a demand.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Instant,
};

use rustc_hash::FxHashMap;
use trunkline_proto::peer::{self as wire, frame::Kind};

use super::Translated;
use crate::base::{OpId, saturate};

#[derive(Default)]
pub(super) struct TheirOps {
    classes: BTreeMap<String, Queue>,
    /// The class of every op that has a ticket, or has been told to transmit.
    class_of: FxHashMap<OpId, String>,
    /// The last advert that was sent of each class.
    adverts: BTreeMap<String, wire::Advert>,
}

#[derive(Default)]
struct Queue {
    /// The ops that have tickets, and since when.
    waiting: BTreeMap<OpId, Instant>,
    /// Those of them for which a process is to be started.
    starting: BTreeSet<OpId>,
    /// Ops that have been told to transmit, and so hold a grant.
    granted: u32,
}

impl TheirOps {
    /// Tells the switch how a class's tickets stand. `demand` has the class, and any other news.
    fn report(&mut self, mut demand: wire::Demand, now: Instant, out: &mut Translated) {
        let queue = self.classes.entry(demand.class.clone()).or_default();
        // A demand counts the messages that will use the grants that are outstanding.
        demand.waiting = saturate(queue.waiting.len()) + queue.granted;
        demand.starts = saturate(queue.starting.len()) + queue.granted;
        if let Some((_, &since)) = queue.waiting.first_key_value() {
            demand.age_us = now.saturating_duration_since(since).as_micros() as u64;
        }
        if demand.waiting == 0 {
            self.classes.remove(&demand.class);
        }
        out.to_switch.push(Kind::Demand(demand));
    }

    fn add_ticket(&mut self, class: &str, op: OpId, now: Instant) {
        self.class_of.insert(op, class.into());
        self.classes.entry(class.into()).or_default().waiting.insert(op, now);
    }

    /// Removes an op's ticket, or its grant. Gives a demand that returns the grant, if it had one.
    fn remove(&mut self, op: OpId) -> Option<wire::Demand> {
        let class = self.class_of.remove(&op)?;
        let queue = self.classes.get_mut(&class)?;
        let unused_grants = u32::from(queue.waiting.remove(&op).is_none());
        queue.starting.remove(&op);
        queue.granted -= unused_grants;
        Some(wire::Demand { class, unused_grants, ..wire::Demand::default() })
    }

    pub(super) fn on_enqueue(
        &mut self,
        enqueue: wire::Enqueue,
        now: Instant,
        out: &mut Translated,
    ) {
        let wire::Enqueue { op, class, size, .. } = enqueue;
        if !self.class_of.contains_key(&op) {
            self.add_ticket(&class, op, now);
            self.report(wire::Demand { class, size, ..wire::Demand::default() }, now, out);
        }
    }

    pub(super) fn on_transfer(
        &mut self,
        mut transfer: wire::Transfer,
        now: Instant,
        out: &mut Translated,
    ) {
        let demand = self.remove(transfer.op);
        transfer.granted = demand.as_ref().is_some_and(|demand| demand.unused_grants > 0);
        out.to_switch.push(Kind::Transfer(transfer));
        if let Some(demand) = demand {
            self.report(wire::Demand { unused_grants: 0, ..demand }, now, out);
        }
    }

    pub(super) fn on_cancel(&mut self, op: OpId, now: Instant, out: &mut Translated) {
        match self.remove(op) {
            Some(demand) => self.report(demand, now, out),
            None => out.to_switch.push(Kind::Cancel(op)),
        }
    }

    pub(super) fn on_start(&mut self, start: wire::Start, now: Instant, out: &mut Translated) {
        let Some(class) = self.class_of.get(&start.op).cloned() else { return };
        let queue = self.classes.entry(class.clone()).or_default();
        if queue.waiting.contains_key(&start.op) {
            queue.starting.insert(start.op);
        }
        // That node counts the start as under way until it gets an advert, even an unchanged one.
        let unstocked = || wire::Advert { class: class.clone(), ..wire::Advert::default() };
        let advert = self.adverts.get(&class).cloned().unwrap_or_else(unstocked);
        self.advert(advert, now, out);
        let traceparent = start.traceparent;
        self.report(wire::Demand { class, traceparent, ..wire::Demand::default() }, now, out);
    }

    /// Passes an advert on. If it says that no more can be started, refuses the starts beyond it.
    pub(super) fn advert(&mut self, advert: wire::Advert, now: Instant, out: &mut Translated) {
        let class = advert.class.clone();
        let unstocked = wire::Advert { class: class.clone(), ..wire::Advert::default() };
        out.to_peer.push(Kind::Advert(advert.clone()));
        if let Some(queue) = self.classes.get_mut(&class).filter(|_| advert.blocked) {
            while queue.starting.len() > advert.starting as usize {
                out.to_peer.extend(queue.starting.pop_last().map(Kind::NoRoom));
            }
            self.report(wire::Demand { class: class.clone(), ..Default::default() }, now, out);
        }
        match advert == unstocked {
            true => self.adverts.remove(&class),
            false => self.adverts.insert(class, advert),
        };
    }

    pub(super) fn grant(&mut self, grant: wire::Grant, now: Instant, out: &mut Translated) {
        let wire::Grant { class, count: mut unused_grants, .. } = grant;
        let queue = self.classes.entry(class.clone()).or_default();
        while unused_grants > 0
            && let Some((op, _)) = queue.waiting.pop_first()
        {
            unused_grants -= 1;
            queue.granted += 1;
            queue.starting.remove(&op);
            out.to_peer.push(Kind::Transmit(op));
        }
        self.report(wire::Demand { class, unused_grants, ..wire::Demand::default() }, now, out);
    }

    pub(super) fn returned(
        &mut self,
        returned: wire::Returned,
        now: Instant,
        out: &mut Translated,
    ) {
        let wire::Returned { class, ops } = returned;
        for op in ops {
            self.add_ticket(&class, op, now);
            out.to_peer.push(Kind::Hold(op));
        }
        self.report(wire::Demand { class, returns_seen: 1, ..wire::Demand::default() }, now, out);
    }
}
