//! A class's slots at this node: how many messages are let in, and which process takes each.

use std::{
    collections::{BTreeMap, VecDeque},
    mem,
    time::{Duration, Instant},
};

use trunkline_proto::{
    message_size,
    peer::{self as wire, frame::Kind},
};

use super::{
    Destination, Timer, Whereabouts,
    grants::{Contention, Grants},
    pace::Pace,
};
use crate::{
    base::{ClassId, Instance, NodeId, OpId, OpKey, saturate},
    catalog::Catalog,
    context::{Context, Event},
};

/// A staged message is returned after three round trips, but not sooner than
/// this. A busy machine may keep a worker from its core for some milliseconds.
const LEAST_STAGED: Duration = Duration::from_millis(10);

#[derive(Default)]
pub(super) struct Slots {
    pub(super) totals: Totals,
    /// The processes that have a free slot, next to be used first.
    ready: VecDeque<Instance>,
    /// Messages that have come ahead of their slots. There are none while a slot is free.
    pub(super) staged: VecDeque<Staged>,
    pub(super) grants: Grants,
    pace: Pace,
}

/// What one process adds to its class, or what all of them do.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct Totals {
    pub(crate) attached: u32,
    /// Those that are not stopping.
    pub(crate) serving: u32,
    /// Their slots; and of those, the free and the used.
    pub(crate) slots: u64,
    pub(crate) free: u64,
    pub(crate) used: u64,
}

pub(super) struct Staged {
    origin: NodeId,
    transfer: wire::Transfer,
    size: usize,
    since: Instant,
    return_at: Instant,
}

impl Totals {
    pub(super) fn replace(&mut self, old: Self, new: Self) {
        self.attached = self.attached - old.attached + new.attached;
        self.serving = self.serving - old.serving + new.serving;
        self.slots = self.slots - old.slots + new.slots;
        self.free = self.free - old.free + new.free;
        self.used = self.used - old.used + new.used;
    }
}

impl Staged {
    fn key(&self) -> OpKey {
        OpKey { origin: self.origin, op: self.transfer.op }
    }
}

impl Slots {
    /// How many messages should be on their way or staged, so that no slot waits for one.
    /// For work that is long beside the round trip that is none, so nothing is bound here early.
    fn ahead(&self, time: Duration, cx: &Context) -> u64 {
        let mean = self.pace.finished_within(time, self.totals.slots, cx.now);
        if mean < 1.0 {
            return 0;
        }
        let affordable = self.staged.len() + cx.budget.staging_room(self.grants.message_size());
        // Slots come free in clusters, so the mean alone would often fall short.
        ((mean + mean.sqrt()) as u64).min(affordable as u64)
    }

    /// Messages that are staged, or for which a grant is outstanding.
    fn promised(&self, catalog: &Catalog) -> u64 {
        self.staged.len() as u64 + self.grants.contention(None, catalog).granted
    }

    /// Whether a message could be let in without a grant, if it may be staged for so long.
    fn has_room(&self, contention: Contention, time: Duration, cx: &Context) -> bool {
        let promised = self.staged.len() as u64 + contention.granted;
        !contention.is_unmet
            && (self.totals.free > promised || self.totals.free + self.ahead(time, cx) > promised)
    }

    /// Whether a transfer may have a slot now, or else soon.
    fn admits(&self, origin: NodeId, transfer: &wire::Transfer, cx: &Context) -> bool {
        if transfer.no_wait {
            // It has no order to keep, but must not go before any message that waits.
            return self.has_room(self.grants.contention(None, cx.catalog), Duration::ZERO, cx);
        }
        // An origin sends its oldest first, so it does not compete with its own demand.
        let others = || self.grants.contention(Some(origin), cx.catalog);
        !self.grants.awaits_confirmation(origin)
            && (transfer.granted
                || self.has_room(others(), cx.catalog.node(origin).answer_time, cx))
    }

    /// How many messages an origin may have here, or on their way, without grants.
    fn window(&self, origin: NodeId, cx: &Context) -> u32 {
        let ahead = self.ahead(cx.catalog.node(origin).answer_time, cx);
        // A whole window would be sent only to be returned, if others want the slots too.
        let is_shared = self.grants.has_busy_callers(cx.now)
            || self.grants.contention(Some(origin), cx.catalog).is_unmet;
        if ahead == 0 || is_shared { 0 } else { saturate(self.totals.slots + ahead) }
    }

    /// Grants whatever room there is.
    fn grant(&mut self, class: &str, cx: &mut Context) {
        let capacity = self.totals.free + self.ahead(self.grants.answer_time(cx.catalog), cx);
        let mut counts = BTreeMap::<NodeId, u32>::new();
        for _ in self.promised(cx.catalog)..capacity {
            let Some(origin) = self.grants.grant(&self.pace, cx.now, cx.catalog) else { break };
            *counts.entry(origin).or_default() += 1;
        }
        for (origin, count) in counts {
            let grant = wire::Grant { class: class.into(), count, window: self.window(origin, cx) };
            cx.out.send(origin, Kind::Grant(grant));
        }
    }

    /// Tells subscribers that there is room for which nobody asks.
    fn tell_of_room(&mut self, class: &str, cx: &mut Context) {
        let contention = self.grants.contention(None, cx.catalog);
        // A class with no process keeps no subscribers, so that its record can go.
        let has_room = |&origin: &NodeId| {
            self.totals.attached == 0
                || self.has_room(contention, cx.catalog.node(origin).answer_time, cx)
        };
        let with_room = self.grants.subscribers().filter(has_room).collect();
        for origin in self.grants.end_subscriptions(with_room, cx.now, cx.catalog) {
            let room = wire::Room { class: class.into(), window: self.window(origin, cx) };
            cx.out.send(origin, Kind::Room(room));
        }
    }

    fn next_process(&mut self) -> Option<Instance> {
        let next = self.ready.pop_front()?;
        self.ready.push_back(next);
        Some(next)
    }
}

impl Destination {
    pub(super) fn slots(&mut self, class: ClassId) -> &mut Slots {
        self.classes.entry(class).expect("a class outlives its slots").or_default()
    }

    pub(crate) fn totals(&self, class: ClassId) -> Totals {
        self.classes.get(class).map(|slots| slots.totals).unwrap_or_default()
    }

    /// How many messages are staged, or have a grant. A process that is to take one only looks idle.
    pub(crate) fn promised(&self, class: ClassId, catalog: &Catalog) -> usize {
        self.classes.get(class).map_or(0, |slots| slots.promised(catalog) as usize)
    }

    /// How many waiting messages count on this node to start a process.
    pub(crate) fn starts_wanted(&self, class: ClassId, cx: &Context) -> usize {
        self.classes.get(class).map_or(0, |slots| slots.grants.starts(cx.catalog))
    }

    /// The context of one of those messages, if one has come since this was last asked.
    pub(crate) fn take_traceparent(&mut self, class: ClassId) -> String {
        self.classes
            .get_mut(class)
            .map(|slots| mem::take(&mut slots.grants.traceparent))
            .unwrap_or_default()
    }

    pub(crate) fn needs_class(&self, class: ClassId) -> bool {
        self.classes
            .get(class)
            .is_some_and(|slots| slots.totals.attached > 0 || slots.grants.origins() > 0)
    }

    pub(crate) fn forget(&mut self, class: ClassId) {
        self.classes.remove(class);
        self.deadlines.clear(Timer::Allocate(class));
    }

    /// Brings a class's totals up to date with one process, and uses what has come free.
    pub(crate) fn recount(&mut self, instance: Instance, cx: &mut Context) {
        let receiver = self.receiver_mut(instance);
        let Some(class) = receiver.process.class else { return };
        let mut new =
            Totals { attached: 1, serving: (!receiver.is_stopping).into(), ..Totals::default() };
        if !(receiver.is_stopping || cx.catalog.is_draining()) {
            new.used = receiver.used.into();
            new.slots = new.used + u64::from(receiver.free);
            new.free = if receiver.is_clogged { 0 } else { receiver.free.into() };
        }
        let old = mem::replace(&mut receiver.counted, new);
        let is_launched = receiver.process.launch.is_some();
        let is_busy = receiver.is_busy();
        if is_launched
            && (mem::replace(&mut receiver.was_busy, is_busy) != is_busy
                || old.serving > new.serving)
        {
            cx.out.event(Event::Activity(receiver.process.clone()));
        }

        let slots = self.slots(class);
        slots.totals.replace(old, new);
        slots.pace.set_used(slots.totals.used, cx.now);
        match (old.free > 0, new.free > 0) {
            // A pool reuses its warmest process, so that the others can go idle and retire.
            (false, true) if is_launched => slots.ready.push_front(instance),
            (false, true) => slots.ready.push_back(instance),
            (true, false) if slots.ready.back() == Some(&instance) => _ = slots.ready.pop_back(),
            (true, false) => slots.ready.retain(|&ready| ready != instance),
            _ => {}
        }
        let is_advert_outdated = old.serving != new.serving || old.slots != new.slots;
        if is_advert_outdated || (new.free > old.free && slots.grants.origins() > 0) {
            cx.out.review(class);
        }
        if new.free > old.free && !slots.staged.is_empty() {
            self.deliver_staged(class, cx);
        }
    }

    /// Delivers a message for a class, stages it, or returns it.
    pub(crate) fn on_transfer(
        &mut self,
        origin: NodeId,
        class: ClassId,
        transfer: wire::Transfer,
        cx: &mut Context,
    ) {
        let size = message_size(&transfer.body, &transfer.headers);
        let slots = self.slots(class);
        if transfer.granted {
            slots.grants.on_used(origin, cx.now);
        }
        if !slots.admits(origin, &transfer, cx) {
            // What is staged came earlier, so it may stay.
            return self.send_back(class, origin, vec![transfer.op], cx);
        }
        if let Some(process) = slots.next_process() {
            return self.deliver(origin, process, transfer, size, cx);
        }
        if slots.totals.slots == 0 || !cx.budget.reserve_staged(size) {
            return self.send_back(class, origin, vec![transfer.op], cx);
        }
        let expected =
            slots.grants.answer_time(cx.catalog).max(cx.catalog.node(origin).answer_time);
        let return_at = cx.now + LEAST_STAGED.max(3 * expected);
        let staged = Staged { origin, transfer, size, since: cx.now, return_at };
        let key = staged.key();
        slots.staged.push_back(staged);
        self.ops.insert(key, Whereabouts::Staged(class));
        self.deadlines.set_no_later(Timer::Allocate(class), return_at);
    }

    fn deliver_staged(&mut self, class: ClassId, cx: &mut Context) {
        while !self.classes[class].staged.is_empty()
            && let Some(process) = self.classes[class].next_process()
            && let Some(Staged { origin, mut transfer, size, since, .. }) =
                self.classes[class].staged.pop_front()
        {
            let waited_ms = saturate(cx.now.saturating_duration_since(since).as_millis());
            transfer.timeout_ms = transfer.timeout_ms.saturating_sub(waited_ms).max(1);
            cx.budget.release_staged(size);
            self.deliver(origin, process, transfer, size, cx);
        }
    }

    /// Drops a staged message that its origin has cancelled.
    pub(super) fn unstage(&mut self, class: ClassId, key: OpKey, cx: &mut Context) {
        let staged = &mut self.classes[class].staged;
        if let Some(gone) =
            staged.iter().position(|it| it.key() == key).and_then(|at| staged.remove(at))
        {
            cx.budget.release_staged(gone.size);
        }
        cx.out.review(class);
    }

    /// Returns the staged messages of one origin, or of all.
    pub(super) fn return_staged(&mut self, class: ClassId, only: Option<NodeId>, cx: &mut Context) {
        let mut by_origin = BTreeMap::<NodeId, Vec<OpId>>::new();
        self.classes[class].staged.retain(|staged| {
            let stays = only.is_some_and(|origin| origin != staged.origin);
            if !stays {
                cx.budget.release_staged(staged.size);
                self.ops.remove(&staged.key());
                by_origin.entry(staged.origin).or_default().push(staged.transfer.op);
            }
            stays
        });
        for (origin, ops) in by_origin {
            self.send_back(class, origin, ops, cx);
        }
    }

    pub(super) fn send_back(
        &mut self,
        class: ClassId,
        origin: NodeId,
        ops: Vec<OpId>,
        cx: &mut Context,
    ) {
        self.slots(class).grants.on_returned(origin, cx.now);
        let class = cx.catalog.class(class).name.to_string();
        cx.out.send(origin, Kind::Returned(wire::Returned { class, ops }));
    }

    pub(crate) fn on_demand(
        &mut self,
        origin: NodeId,
        class: ClassId,
        demand: wire::Demand,
        cx: &mut Context,
    ) {
        self.slots(class).grants.on_demand(origin, class, demand, cx);
        cx.out.review(class);
    }

    /// Returns what is stuck, grants what room there is, and tells subscribers of any that is left.
    pub(crate) fn allocate(&mut self, class: ClassId, cx: &mut Context) {
        let Some(slots) = self.classes.get_mut(class) else { return };
        match slots.staged.front().map(|staged| staged.return_at) {
            Some(at) if cx.now < at && slots.totals.slots > 0 => {
                self.deadlines.set_no_later(Timer::Allocate(class), at);
            }
            Some(_) => {
                slots.pace.forget(cx.now);
                self.return_staged(class, None, cx);
            }
            None => {}
        }
        let slots = &mut self.classes[class];
        if slots.grants.origins() == 0 {
            return;
        }
        let name = &cx.catalog.class(class).name;

        slots.grant(name, cx);
        slots.tell_of_room(name, cx);
        if let Some(at) = slots.grants.next_news_at() {
            self.deadlines.set_no_later(Timer::Allocate(class), at);
        }
    }
}
