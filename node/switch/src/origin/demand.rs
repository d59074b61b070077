//! The plan: which nodes an origin asks for grants, and what it tells them.
//!
//! A backlog of `n` messages is offered to about `n + 1` other nodes, however many serve the class.
//! A node that is asked stays so until nothing waits for it, and each grant renews its demand. So a
//! call costs a few frames, whatever the size of the cluster.
//!
//! A slot may be free at a node that was not asked. So while messages wait, the origin *subscribes*
//! to more and more of the other nodes, with a demand for nothing. Such a node says nothing as long as
//! it is busy, and `Room` once it is not.
//!
//! A plan reacts to no single event. It compares what the nodes have been told with how things
//! stand, so a missed or repeated event cannot leave it wrong.

use std::{
    mem,
    time::{Duration, Instant},
};

use trunkline_proto::{
    peer::{self as wire, frame::Kind},
    trace,
};

use super::{
    Origin, Timer, explain,
    route::{Peer, Queue, Route},
};
use crate::{
    base::{ClassId, HERE, NodeId, OpId, Widening, saturate},
    catalog::Server,
    context::Context,
};

/// How long a message waits for word of its class: a worker may be restarting, or a trunk forming.
const UNKNOWN_GRACE: Duration = Duration::from_secs(2);

/// One more node is asked each time that the oldest message's wait doubles, from about this long.
/// Otherwise it could wait for ever at nodes whose workers have hung, while others are merely busy.
const LONG_WAIT: Duration = Duration::from_millis(100);

/// What an origin is to ask of the nodes for one class.
pub(super) struct Plan {
    pub(super) class: ClassId,
    /// By node.
    pub(super) wants: Vec<Want>,
    /// When the passing of time alone would change it.
    again_at: Option<Instant>,
}

impl Plan {
    pub(super) fn again_by(&mut self, at: Instant) {
        self.again_at = Some(self.again_at.map_or(at, |earlier| earlier.min(at)));
    }
}

/// What a plan wants of one node.
#[derive(Default, Clone, Copy)]
pub(super) struct Want {
    pub(super) waiting: u32,
    pub(super) starts: u32,
    /// A demand is to be sent even if the counts are as the node knows them, or are zero.
    is_due: bool,
}

impl Origin {
    /// Has the class planned again at the end of this input, if it has been used here.
    pub(crate) fn replan(&mut self, class: ClassId, cx: &mut Context) {
        if let Some(route) = self.routes.get_mut(class) {
            route.plan_soon(class, cx);
        }
    }

    /// Brings what the nodes have been told of a class up to date.
    pub(crate) fn plan(&mut self, class: ClassId, cx: &mut Context) {
        if !self.routes.get(class).is_some_and(|route| route.needs_plan) {
            return;
        }
        self.fail_hopeless(class, cx);
        self.fill_windows(class, cx);
        let route = &mut self.routes[class];
        route.needs_plan = false;
        route.queues.retain(|queue| queue.backlog.len() > 0);
        let mut plan = Plan { class, wants: Vec::new(), again_at: None };
        if route.queues.is_empty() {
            route.search = None;
            self.deadlines.clear(Timer::Plan(class));
            plan.wants.resize(route.peers.len(), Want::default());
        } else {
            route.peers.resize_with(cx.catalog.nodes().len(), Peer::default);
            plan.wants.resize(route.peers.len(), Want::default());
            for queue in &mut route.queues {
                let Some(head) = queue.backlog.head() else { continue };
                queue.choose_nodes(self.ops[&head].began, &route.peers, &mut plan, cx);
                queue.choose_starts(self.ops[&head].began, &route.peers, &mut plan, cx);
            }
            route.search_for_room(&mut plan, cx);
            self.report_long_waits(&mut plan, cx);
        }
        if let Some(at) = plan.again_at {
            self.deadlines.set_no_later(Timer::Plan(class), at);
        }
        for (node, want) in plan.wants.into_iter().enumerate() {
            self.tell(class, node, want, cx);
        }
    }

    /// Other nodes trust an origin that has workers of its own to keep up. So it tells them when its
    /// wait has more than doubled, as it does if those workers hang.
    fn report_long_waits(&self, plan: &mut Plan, cx: &Context) {
        if plan.wants[HERE].waiting == 0 {
            return;
        }
        let route = &self.routes[plan.class];
        for node in cx.catalog.other_nodes() {
            let is_asked = plan.wants[node].waiting > 0;
            let Some(head) = route.head_for(node, cx).filter(|_| is_asked) else { continue };
            let since = self.ops[&head].began;
            let mut told_age = route.peers[node].told_age;
            if since + 2 * told_age + LONG_WAIT <= cx.now {
                plan.wants[node].is_due = true;
                told_age = cx.now - since;
            }
            plan.again_by(since + 2 * told_age + LONG_WAIT);
        }
    }

    /// Fails the messages whose class or place has been closed, or has been unknown for too long.
    fn fail_hopeless(&mut self, class: ClassId, cx: &mut Context) {
        let route = &mut self.routes[class];
        let is_unknown = cx.catalog.class(class).is_unknown() && route.waiting().count > 0;
        route.unknown_since = is_unknown.then(|| route.unknown_since.unwrap_or(cx.now));
        let mut failures = Vec::new();
        for queue in &route.queues {
            if let Err(failure) = cx.catalog.check_open(class, &queue.place) {
                failures.extend(queue.backlog.ops.iter().map(|&id| (id, failure.clone())));
                continue;
            }
            let Some(unknown_since) = route.unknown_since else { continue };
            for op in queue.backlog.ops.iter().map(|id| &self.ops[id]) {
                let ends_at = unknown_since.max(op.began) + UNKNOWN_GRACE;
                if cx.now < ends_at {
                    self.deadlines.set_no_later(Timer::Plan(class), ends_at);
                    break;
                }
                failures.push((op.id, explain::timeout(op, cx.catalog)));
            }
        }
        failures.into_iter().for_each(|(id, failure)| self.fail(id, failure, cx));
    }

    /// Sends a node a demand, if it waits for one or its last is too far from the truth.
    fn tell(&mut self, class: ClassId, node: NodeId, want: Want, cx: &mut Context) {
        let route = &mut self.routes[class];
        let peer = &mut route.peers[node];
        let waiting = want.waiting.max(want.starts);
        // A demand that is too low only holds until the next grant, so it may lag by a half.
        let is_far_off =
            (waiting == 0) != (peer.told_waiting == 0) || waiting > 2 * peer.told_waiting;
        peer.is_preferred = false;
        if !(peer.owes_demand || want.is_due || is_far_off || want.starts != peer.told_starts) {
            return;
        }
        let mut demand = wire::Demand {
            class: cx.catalog.class(class).name.to_string(),
            // The node still counts the grants that loading messages hold, and subtracts them.
            waiting: waiting + peer.loading,
            starts: want.starts + peer.loading,
            unused_grants: mem::take(&mut peer.unused_grants),
            returns_seen: mem::take(&mut peer.returns_seen),
            ..wire::Demand::default()
        };
        let asks_for_start = want.starts > peer.told_starts;
        peer.told_waiting = waiting;
        peer.told_starts = want.starts;
        peer.owes_demand = false;
        peer.is_subscribed = true;
        if let Some(head) = route.head_for(node, cx).map(|id| &self.ops[&id]) {
            demand.age_us = cx.now.saturating_duration_since(head.began).as_micros() as u64;
            demand.size = saturate(head.unloaded.unwrap_or(head.size));
        }
        route.peers[node].told_age = Duration::from_micros(demand.age_us);
        if asks_for_start && let Some(newest) = route.newest() {
            let context = self.ops[&newest].headers.get(trace::HEADER);
            demand.traceparent = context.cloned().unwrap_or_default();
        }
        cx.out.send(node, Kind::Demand(demand));
    }
}

impl Queue {
    /// Shares the backlog out among the nodes to ask. Its oldest message has waited `since` then.
    fn choose_nodes(&self, since: Instant, peers: &[Peer], plan: &mut Plan, cx: &Context) {
        let mut asked = Vec::new();
        let mut others = Vec::new();
        for server in cx.catalog.serving(plan.class, &self.place) {
            let peer = &peers[server.node];
            let has_slots = server.stock.slots > 0;
            if peer.told_waiting > 0 || (has_slots && (peer.is_preferred || server.node == HERE)) {
                asked.push(server);
            } else if has_slots {
                others.push(server);
            }
        }
        let waited = cx.now.saturating_duration_since(since);
        let doublings = (1 + waited.as_millis() / LONG_WAIT.as_millis()).ilog2() as usize;
        let wanted = self.backlog.len() + 1 + doublings;
        let useful = asked.iter().filter(|server| server.node != HERE && server.stock.slots > 0);
        let missing = wanted.saturating_sub(useful.count());
        if (1..others.len()).contains(&missing) {
            // A subscribed node was busy when last heard, so it is asked last.
            others.sort_by_key(|server| {
                (peers[server.node].is_subscribed, cx.catalog.node(server.node).rank)
            });
        }
        asked.extend(others.iter().take(missing));

        // Each is told of twice its share by slots, so that a quick node is not held to a slow one's pace.
        let weight = |server: &Server| u64::from(server.stock.slots.max(1));
        let all_slots: u64 = asked.iter().map(|server| weight(server)).sum();
        let waiting = self.backlog.len() as u64;
        for server in asked {
            let share = (2 * waiting * weight(server)).div_ceil(all_slots);
            plan.wants[server.node].waiting += saturate(share.min(waiting));
        }
        if others.len() > missing {
            plan.again_by(since + LONG_WAIT * ((2 << doublings.min(24)) - 1));
        }
    }
}

impl Route {
    fn newest(&self) -> Option<OpId> {
        self.queues.iter().filter_map(|queue| queue.backlog.ops.last().copied()).max()
    }

    /// Subscribes to more of the nodes that could serve a waiting message, and might have room.
    fn search_for_room(&mut self, plan: &mut Plan, cx: &Context) {
        let mut round = Duration::ZERO;
        let mut unheard = Vec::new();
        for server in cx.catalog.serving(plan.class, "").filter(|server| server.stock.slots > 0) {
            let node = server.node;
            round = round.max(cx.catalog.node(node).answer_time);
            let is_covered = self.peers[node].is_subscribed || plan.wants[node].waiting > 0;
            if !is_covered && self.head_for(node, cx).is_some() {
                unheard.push(node);
            }
        }
        if unheard.is_empty() {
            self.search = None;
            return;
        }
        let is_new = self.search.is_none();
        let search = self.search.get_or_insert(Widening::new(cx.now));
        let width = search.advance(cx.now, round);
        // The nodes that are asked for grants make up the first round.
        if !is_new {
            unheard.sort_by_key(|&node| cx.catalog.node(node).rank);
            unheard.into_iter().take(width).for_each(|node| plan.wants[node].is_due = true);
        }
        plan.again_by(search.next_round_at);
    }
}
