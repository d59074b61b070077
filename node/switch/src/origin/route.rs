//! Messages for a class: where each goes, and when.
//!
//! While nothing waits, a message goes straight to a node that seems to have room, so the usual call
//! takes one round trip. Otherwise it joins the backlog, and leaves when a node's grant reaches it.
//!
//! A node whose slots finish messages faster than a round trip also states a *window*: how many it can
//! have on their way without grants. It holds until that node returns a message, or states another.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use trunkline_proto::peer as wire;

use super::{
    Origin, Timer,
    backlog::{Backlog, check_room},
    explain,
};
use crate::{
    base::{Amount, ClassId, HERE, NodeId, Op, OpId, Stage, Target, Widening},
    catalog::Server,
    context::Context,
};

/// This origin's traffic to one class.
#[derive(Default)]
pub(super) struct Route {
    /// Its ops that have not ended.
    pub(super) ops: usize,
    /// One for each place that has messages waiting.
    pub(super) queues: Vec<Queue>,
    /// By node.
    pub(super) peers: Vec<Peer>,
    /// Something has changed that may alter what this origin asks of the nodes.
    pub(super) needs_plan: bool,
    /// Since when messages have waited with nothing known of the class.
    pub(super) unknown_since: Option<Instant>,
    /// The search for a node with room, among those that have not been asked.
    pub(super) search: Option<Widening>,
}

pub(super) struct Queue {
    pub(super) place: Box<str>,
    pub(super) backlog: Backlog,
    /// How many of its messages count on each node to start a process.
    pub(super) starts: BTreeMap<NodeId, u32>,
}

/// This origin's dealings with one node, for one class.
#[derive(Debug, Default)]
pub(super) struct Peer {
    /// Its messages that are there now, or on their way.
    pub(super) sent: u32,
    /// How many that node last said that it may have there without a grant.
    pub(super) window: u32,
    /// What the last demand said.
    pub(super) told_waiting: u32,
    pub(super) told_starts: u32,
    pub(super) told_age: Duration,
    /// The node has had a demand, and has not since said that it has room.
    pub(super) is_subscribed: bool,
    /// It has just been heard from, so it is the first to ask if messages wait.
    pub(super) is_preferred: bool,
    /// It has sent a grant or a return, and the next plan must answer with a demand.
    pub(super) owes_demand: bool,
    pub(super) unused_grants: u32,
    pub(super) returns_seen: u32,
    /// Ops that hold one of its grants while their messages are read from the journal.
    pub(super) loading: u32,
}

impl Route {
    pub(super) fn peer(&mut self, node: NodeId) -> &mut Peer {
        if self.peers.len() <= node {
            self.peers.resize_with(node + 1, Peer::default);
        }
        &mut self.peers[node]
    }

    pub(super) fn forget_node(&mut self, node: NodeId) {
        if let Some(peer) = self.peers.get_mut(node) {
            *peer = Peer::default();
        }
        self.queues.iter_mut().for_each(|queue| _ = queue.starts.remove(&node));
    }

    pub(super) fn waiting(&self) -> Amount {
        self.queues.iter().map(|queue| queue.backlog.amount).fold(Amount::default(), Amount::plus)
    }

    /// The backlog in which an op for this class waits, or would.
    pub(super) fn backlog(&mut self, op: &Op) -> &mut Backlog {
        let place = match &op.target {
            Target::Class { place, .. } => &**place,
            Target::Process { .. } => "",
        };
        let index =
            self.queues.iter().position(|queue| &*queue.place == place).unwrap_or_else(|| {
                let backlog = Backlog::default();
                self.queues.push(Queue { place: place.into(), backlog, starts: BTreeMap::new() });
                self.queues.len() - 1
            });
        &mut self.queues[index].backlog
    }

    pub(super) fn plan_soon(&mut self, class: ClassId, cx: &mut Context) {
        self.needs_plan = true;
        cx.out.review(class);
    }

    pub(super) fn leave_stage(&mut self, class: ClassId, op: &Op, cx: &mut Context) {
        match op.stage {
            Stage::Sent(node) => {
                self.peers[node].sent -= 1;
                if self.peers[node].window > 0 && !self.queues.is_empty() {
                    self.plan_soon(class, cx);
                }
            }
            Stage::Waiting => {
                self.backlog(op).remove(op);
                self.plan_soon(class, cx);
            }
            Stage::Loading(node) => {
                self.peers[node].loading -= 1;
                self.peers[node].unused_grants += 1;
                self.peers[node].owes_demand = true;
                self.plan_soon(class, cx);
            }
            _ => {}
        }
    }

    /// An op has ended, and its class's record may have been kept for it alone.
    pub(super) fn count_end(&mut self, class: ClassId, cx: &mut Context) {
        self.ops -= 1;
        if self.ops == 0 && cx.catalog.class(class).is_unknown() {
            cx.out.review(class);
        }
    }

    /// The node that is likeliest to take an op now, without a grant.
    fn guess(&self, class: ClassId, op: &Op, cx: &Context) -> Option<NodeId> {
        let Target::Class { place, .. } = &op.target else { return None };
        // Only a grant has its message read again.
        if op.unloaded.is_some() {
            return None;
        }
        let unused = Peer::default();
        let peer = |node: NodeId| self.peers.get(node).unwrap_or(&unused);
        let spare_slots =
            |server: &Server| i64::from(server.stock.slots) - i64::from(peer(server.node).sent);
        let is_likely = |server: &&Server| {
            let Peer { sent, window, is_subscribed, .. } = *peer(server.node);
            let has_room = match server.node == HERE || op.no_wait {
                // A wrong guess costs nothing within this node, and nothing to a message that will not wait.
                true => spare_slots(server) > 0,
                // A subscribed node was busy, and will say when it is not.
                false => {
                    (spare_slots(server) > 0 && !is_subscribed)
                        || (sent < window && server.stock.slots > 0)
                }
            };
            has_room
                && !op.tried.contains(&server.node)
                && (op.no_wait || !self.has_waiting_for(server.node, cx))
        };
        let likely = cx.catalog.serving(class, place).filter(is_likely);
        let best = likely.max_by_key(|server| {
            (server.node == HERE, spare_slots(server), cx.catalog.node(server.node).rank)
        });
        best.map(|server| server.node)
    }

    /// The oldest waiting op that a node may serve.
    pub(super) fn head_for(&self, node: NodeId, cx: &Context) -> Option<OpId> {
        let served = self.queues.iter().filter(|queue| cx.catalog.includes(&queue.place, node));
        served.filter_map(|queue| queue.backlog.head()).min()
    }

    fn has_waiting_for(&self, node: NodeId, cx: &Context) -> bool {
        self.head_for(node, cx).is_some()
            || self.peers.get(node).is_some_and(|peer| peer.loading > 0)
    }
}

impl Origin {
    pub(super) fn route(&mut self, class: ClassId) -> &mut Route {
        self.routes.entry(class).expect("a class outlives its ops").or_default()
    }

    /// How much waits here for a class.
    pub(crate) fn waiting_for(&self, class: ClassId) -> Amount {
        self.routes.get(class).map(Route::waiting).unwrap_or_default()
    }

    /// How many of this origin's messages for a class are at a node, or on their way.
    pub(crate) fn sent_to(&self, class: ClassId, node: NodeId) -> u32 {
        self.routes.get(class).and_then(|route| route.peers.get(node)).map_or(0, |peer| peer.sent)
    }

    pub(crate) fn needs_class(&self, class: ClassId) -> bool {
        self.routes.get(class).is_some_and(|route| route.ops > 0)
    }

    pub(crate) fn forget(&mut self, class: ClassId) {
        self.routes.remove(class);
        self.deadlines.clear(Timer::Plan(class));
    }

    pub(super) fn dispatch_to_class(&mut self, id: OpId, class: ClassId, cx: &mut Context) {
        let op = &self.ops[&id];
        if let Some(node) = self.routes[class].guess(class, op, cx) {
            return self.transfer(id, node, false, cx);
        }
        // A class that no node knows is refused at once, but only if every node can be asked.
        if cx.catalog.class(class).is_unknown() && cx.catalog.unreachable().next().is_none() {
            return self.fail(id, explain::timeout(op, cx.catalog), cx);
        }
        if op.no_wait {
            return self.fail(id, explain::no_wait(op, cx.catalog), cx);
        }
        match check_room(self.routes[class].waiting(), op, cx) {
            Ok(()) => self.wait_for_class(id, class, cx),
            Err(failure) => self.fail(id, failure, cx),
        }
    }

    pub(super) fn wait_for_class(&mut self, id: OpId, class: ClassId, cx: &mut Context) {
        let Some(op) = self.ops.get_mut(&id) else { return };
        let route = &mut self.routes[class];
        route.backlog(op).insert(op);
        route.plan_soon(class, cx);
    }

    /// Fills a node's grants from the head of the backlog. The next plan gives back the rest.
    pub(crate) fn on_grant(
        &mut self,
        node: NodeId,
        class: ClassId,
        grant: &wire::Grant,
        cx: &mut Context,
    ) {
        let mut left = grant.count;
        // A message that went into a broken trunk could not go anywhere else.
        while left > 0
            && cx.catalog.is_up(node)
            && let Some(id) = self.route(class).head_for(node, cx)
        {
            left -= 1;
            self.unroute(id, cx);
            self.use_grant(id, class, node, cx);
        }
        let route = self.route(class);
        route.plan_soon(class, cx);
        // Those messages no longer need the processes that this node was to start for them.
        for queue in &mut route.queues {
            if let Some(starts) = queue.starts.get_mut(&node) {
                *starts = starts.saturating_sub(grant.count - left);
            }
        }
        let peer = route.peer(node);
        peer.window = grant.window;
        peer.unused_grants += left;
        peer.owes_demand = true;
    }

    /// Sends waiting messages to the nodes whose windows have room. A grant would cost them a round trip.
    pub(super) fn fill_windows(&mut self, class: ClassId, cx: &mut Context) {
        for server in cx.catalog.serving(class, "").filter(|server| server.stock.slots > 0) {
            while let route = &self.routes[class]
                && route
                    .peers
                    .get(server.node)
                    .is_some_and(|peer| peer.sent < peer.window && peer.loading == 0)
                && let Some(id) =
                    route.head_for(server.node, cx).filter(|id| self.ops[id].unloaded.is_none())
            {
                self.unroute(id, cx);
                self.transfer(id, server.node, false, cx);
            }
        }
    }

    /// Takes back messages that a node could not begin.
    pub(crate) fn on_returned(
        &mut self,
        node: NodeId,
        class: ClassId,
        ops: &[OpId],
        cx: &mut Context,
    ) {
        let route = self.route(class);
        route.plan_soon(class, cx);
        let peer = route.peer(node);
        peer.returns_seen += 1;
        peer.owes_demand = true;
        peer.is_preferred = true;
        peer.is_subscribed = true;
        peer.window = 0;
        for &id in ops {
            let Some(op) = self.ops.get_mut(&id).filter(|op| op.stage == Stage::Sent(node)) else {
                continue;
            };
            // This node's own answer is immediate, so a new message has lost no time by trying here.
            let guesses_again = op.no_wait || (node == HERE && op.began == cx.now);
            op.moved = cx.now;
            if guesses_again {
                op.tried.push(node);
            }
            self.unroute(id, cx);
            if guesses_again {
                self.dispatch_to_class(id, class, cx);
            } else {
                self.wait_for_class(id, class, cx);
            }
        }
    }

    pub(crate) fn on_room(&mut self, node: NodeId, class: ClassId, window: u32, cx: &mut Context) {
        let Some(route) = self.routes.get_mut(class) else { return };
        let has_waiting = route.head_for(node, cx).is_some();
        let peer = route.peer(node);
        peer.is_subscribed = false;
        peer.window = window;
        if has_waiting {
            peer.is_preferred = true;
            route.plan_soon(class, cx);
        }
    }
}
