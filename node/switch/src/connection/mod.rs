//! Connections. Each has two ends, and each end belongs to the switch of its process.
//!
//! **Promises.** What an end sends arrives whole and in order, or both ends are told of an abort.
//! That holds across a hand-over too. An end's window is reserved before its client is told of it, so relaying
//! never has to wait for memory. A process that breaks a rule is told which, and harms nobody else.
//!
//! **Owns.** The ends, the blocks that each has sent and that are not yet acknowledged, and the halves
//! of rendezvous. An *offer* of a connection is allocated like any message, so the origin carries it.
//!
//! **Example.** A process connects to `shell`. [`Connections::offer_end`] makes its end, and the
//! origin delivers the offer. At the worker's node, [`Connections::accept`] makes the other end, and
//! answers on the bulk lane, so that no block can overtake the answer. From then on
//! [`Connections::signal`] checks each block against the window, keeps it, and relays it.

mod end;
mod hand_over;
mod meet;
mod open;
mod relay;
#[cfg(test)]
mod tests;
mod window;

use std::{collections::BTreeMap, sync::Arc, time::Instant};

use rustc_hash::FxHashMap;
use trunkline_proto::{
    peer::{self as wire, frame::Kind},
    v1::{self as api, Delivered, Disposition, Failure, signal},
};

pub(crate) use self::open::{Wish, offer_withdrawn};
use self::{
    end::End,
    meet::{Meeting, Rendezvous},
};
use crate::{
    base::{
        Deadlines, EndId, Instance, Lane, NodeId, Process, Right, SeededMap, SessionId, check,
        sorted,
    },
    context::{Context, Event},
};

#[derive(Default)]
pub(crate) struct Connections {
    ends: FxHashMap<EndId, End>,
    last_end: EndId,
    /// What the clients' own numbers stand for.
    numbers: SeededMap<Number, EndId>,
    /// How many ends each process has, if any.
    counts: FxHashMap<Instance, usize>,
    meetings: BTreeMap<Rendezvous, Meeting>,
    /// An end's deadline while it waits for a rendezvous; later, the next review of its window or
    /// check for inactivity.
    deadlines: Deadlines<EndId>,
}

#[derive(PartialEq, Eq, Hash)]
struct Number {
    session: SessionId,
    number: u64,
}

/// An end at any node. Its number is zero to address the node, where the end is not known.
#[derive(Debug, Clone, Copy, PartialEq)]
struct Far {
    node: NodeId,
    end: EndId,
}

impl Connections {
    /// Ends of connections, and halves of rendezvous.
    pub(crate) fn len(&self) -> usize {
        self.ends.len() + self.meetings.len()
    }

    pub(crate) fn has_ends(&self) -> bool {
        !self.ends.is_empty()
    }

    pub(crate) fn count_of(&self, process: Instance) -> usize {
        self.counts.get(&process).copied().unwrap_or(0)
    }

    /// The end that a client's own number stands for.
    pub(crate) fn find(&self, session: SessionId, number: u64) -> Option<EndId> {
        self.numbers.get(&Number { session, number }).copied()
    }

    pub(crate) fn owner(&self, end: EndId) -> Option<&Process> {
        self.ends.get(&end).map(|end| &*end.process)
    }

    /// One line for each end that a process has, for the debugger.
    pub(crate) fn describe(&self, process: Instance) -> Vec<String> {
        let ends = self.select(|end| end.process.instance == process);
        ends.iter().map(|id| self.ends[id].to_string()).collect()
    }

    fn end(&mut self, id: EndId) -> &mut End {
        self.ends.get_mut(&id).expect("an end is only used while it lasts")
    }

    fn select(&self, test: impl Fn(&End) -> bool) -> Vec<EndId> {
        sorted(self.ends.iter().filter(|(_, end)| test(end)).map(|(&id, _)| id))
    }

    /// Removes an end, and tells nobody.
    pub(crate) fn remove(&mut self, id: EndId, cx: &mut Context) {
        let Some(end) = self.ends.remove(&id) else { return };
        let process = &end.process;
        self.deadlines.clear(id);
        self.numbers.remove(&Number { session: process.session, number: end.number });
        end.window.release(cx.budget);
        match self.count_of(process.instance) {
            1 => self.counts.remove(&process.instance),
            count => self.counts.insert(process.instance, count - 1),
        };
        if process.launch.is_some() {
            cx.out.event(Event::Activity(process.clone()));
        }
        if let Some(half) = &end.half {
            self.change_meeting(&half.rendezvous, |meeting| meeting.near = None);
        }
        if end.rebinding.is_some() {
            cx.out.event(Event::HandOverCancelled(id));
        }
    }

    /// Removes an end, and tells the other.
    fn abort_far(&mut self, id: EndId, failure: Failure, cx: &mut Context) {
        let end = self.end(id);
        // The other half of a rendezvous may not have become an end, so it is named by this one.
        let far = end.half.as_ref().map(|half| Far { node: half.node, end: 0 }).or(end.far);
        self.remove(id, cx);
        if let Some(far) = far {
            signal_far(id, far, signal::Kind::Abort(failure), cx);
        }
    }

    /// Removes an end, and tells its process and the other end.
    fn abort(&mut self, id: EndId, failure: Failure, cx: &mut Context) {
        let Some(end) = self.ends.get(&id) else { return };
        match end.far {
            Some(_) => end.signal_near(signal::Kind::Abort(failure.clone()), cx),
            None => cx.out.tell_failed(&end.process, end.number, failure.clone()),
        }
        self.abort_far(id, aborted(failure.message), cx);
    }

    /// Aborts the connections of processes that are leaving, given in order.
    pub(crate) fn detach(&mut self, leaving: &[Arc<Process>], cx: &mut Context) {
        let find = |instance| leaving.binary_search_by_key(&instance, |it| it.instance);
        if leaving.iter().any(|process| self.count_of(process.instance) > 0) {
            for id in self.select(|end| find(end.process.instance).is_ok()) {
                let name = &self.ends[&id].process.name;
                self.abort(
                    id,
                    aborted(format!("{name} went away without closing the connection")),
                    cx,
                );
            }
        }
        leaving.iter().for_each(|process| self.refuse_meetings_with(process, cx));
    }

    /// Aborts the connections that were opened under a right that has been taken away.
    pub(crate) fn abort_forbidden(&mut self, cx: &mut Context) {
        for id in self.select(|end| end.is_caller) {
            let end = &self.ends[&id];
            // An offer that nobody has accepted has no peer yet, and is withdrawn as a send.
            if let Some((class, _)) = end.peer.split_once('@')
                && let Err(failure) = check(cx.budget.user(end.process.account), Right::Call(class))
            {
                let delivered = if end.far.is_some() { Delivered::Unknown } else { Delivered::No };
                self.abort(
                    id,
                    Failure::new(Disposition::NotPermitted, delivered, failure.message),
                    cx,
                );
            }
        }
    }

    pub(crate) fn on_trunk_ended(&mut self, node: NodeId, cx: &mut Context) {
        let far_node =
            |end: &End| end.far.map(|far| far.node).or(end.half.as_ref().map(|half| half.node));
        for id in self.select(|end| far_node(end) == Some(node)) {
            let message =
                format!("{} restarted or fell silent; connect again", cx.catalog.node(node).name);
            self.abort(
                id,
                Failure::new(Disposition::DestinationHostDied, Delivered::Unknown, message),
                cx,
            );
        }
        self.forget_far_halves(|far| far.node == node);
    }

    pub(crate) fn wake_at(&self) -> Option<Instant> {
        self.deadlines.first()
    }

    pub(crate) fn timers(&self) -> usize {
        self.deadlines.len()
    }

    /// Acts on one deadline that has passed, and says whether there was one.
    pub(crate) fn tick(&mut self, cx: &mut Context) -> bool {
        let Some(id) = self.deadlines.pop_due(cx.now) else { return false };
        let period = cx.budget.limits().inactive_after;
        let end = self.end(id);
        if end.far.is_none() {
            let message =
                format!("{} did not open its end in time; allow a longer timeout", end.peer);
            self.abort(id, Failure::refused(Disposition::TimeoutExceeded, message), cx);
            return true;
        }
        if end.active_at + period <= cx.now {
            end.active_at = cx.now;
            end.signal_near(signal::Kind::Inactive(api::Mark {}), cx);
        }
        if end.window.needs_reviews()
            && let Some(narrower) = end.window.review(end.unacknowledged_bytes, cx.budget)
        {
            end.signal_near(signal::Kind::WindowBytes(narrower), cx);
        }
        self.schedule_check(id, cx);
        true
    }

    fn schedule_check(&mut self, id: EndId, cx: &Context) {
        let end = &self.ends[&id];
        let inactive_at = end.active_at + cx.budget.limits().inactive_after;
        let review_at = end.window.needs_reviews().then(|| cx.now + window::REVIEW_EVERY);
        self.deadlines.set(id, review_at.map_or(inactive_at, |at| at.min(inactive_at)));
    }
}

/// Sends a signal to an end at any node.
fn signal_far(from_end: EndId, to: Far, kind: signal::Kind, cx: &mut Context) {
    let signal = Some(api::Signal { connection: to.end, kind: Some(kind) });
    cx.out.send_on(Lane::Bulk, to.node, Kind::Relay(wire::Relay { from_end, signal }));
}

fn aborted(message: impl Into<String>) -> Failure {
    Failure::new(Disposition::ConnectionAborted, Delivered::Unknown, message)
}
