//! Which nodes an origin asks to start processes, and what follows when a start fails.
//!
//! Each waiting message counts on at most one start, at the node that runs the fewest of its class.
//! It is not bound to that process: it takes whichever slot comes free first.

use std::time::{Duration, Instant};

use trunkline_proto::v1::{Disposition, Failure, Mode};

use super::{
    Origin,
    demand::Plan,
    route::{Peer, Queue},
};
use crate::{
    base::{ClassId, HERE, NodeId, OpId, saturate},
    context::Context,
};

/// How long nodes that seem to have a free slot get to say so, beside their round trip, before a
/// process is started.
const START_GRACE: Duration = Duration::from_millis(20);

impl Queue {
    /// Finds a start for each message that can have one. The oldest has waited `since` then.
    pub(super) fn choose_starts(
        &mut self,
        since: Instant,
        peers: &[Peer],
        plan: &mut Plan,
        cx: &Context,
    ) {
        let class = plan.class;
        let mut unprovided = saturate(self.backlog.len());
        self.starts.retain(|&node, starts| {
            let stock = cx.catalog.class(class).stock_at(node);
            let possible = if stock.blocked { stock.starting } else { u32::MAX };
            *starts =
                if can_start(class, &self.place, node, cx) { possible.min(*starts) } else { 0 };
            *starts = unprovided.min(*starts);
            unprovided -= *starts;
            plan.wants[node].starts += *starts;
            *starts > 0
        });
        let Some(row) = cx.catalog.class(class).startable_row().filter(|_| unprovided > 0) else {
            return;
        };

        let may_be_free = cx.catalog.serving(class, &self.place).filter(|server| {
            let peer = &peers[server.node];
            server.node != HERE && peer.sent < server.stock.slots && peer.returns_seen == 0
        });
        let answer_time = may_be_free.map(|server| cx.catalog.node(server.node).answer_time).max();
        let too_soon_until = answer_time.map(|time| since + START_GRACE + 2 * time);
        if let Some(until) = too_soon_until.filter(|&until| cx.now < until) {
            return plan.again_by(until);
        }
        // One TCP server takes many connections, so all that wait can share one start.
        if row.mode() == Mode::Tcp {
            let mut servers = cx.catalog.reachable(class, &self.place);
            unprovided =
                (self.starts.is_empty() && servers.all(|server| server.stock.starting == 0)).into();
        }

        let mut stocks = vec![Default::default(); plan.wants.len()];
        cx.catalog
            .class(class)
            .servers
            .iter()
            .for_each(|server| stocks[server.node] = server.stock);
        let mut nodes: Vec<_> = cx.catalog.nodes().filter(|&node| !stocks[node].blocked).collect();
        nodes.retain(|&node| can_start(class, &self.place, node, cx));
        for _ in 0..unprovided {
            // The starts that a node has already made for this origin are in its advert.
            let load = |node: NodeId| {
                stocks[node].launched
                    + plan.wants[node].starts.saturating_sub(stocks[node].starting)
            };
            let least_loaded = nodes.iter().copied().min_by_key(|&node| load(node));
            let Some(node) = least_loaded.filter(|&node| load(node) < row.most()) else { return };
            plan.wants[node].starts += 1;
            *self.starts.entry(node).or_default() += 1;
        }
    }
}

fn can_start(class: ClassId, place: &str, node: NodeId, cx: &Context) -> bool {
    cx.catalog.is_up(node) && cx.catalog.includes(place, node) && cx.catalog.may_start(class, node)
}

impl Origin {
    /// Fails the messages whose only hope was a start that has failed.
    pub(crate) fn on_start_failed(
        &mut self,
        node: NodeId,
        class: ClassId,
        message: &str,
        cx: &mut Context,
    ) {
        let Some(route) = self.routes.get_mut(class) else { return };
        let mut hopeless = Vec::new();
        for queue in route.queues.iter_mut().filter(|queue| cx.catalog.includes(&queue.place, node))
        {
            if cx.catalog.serving(class, &queue.place).next().is_some() {
                continue;
            }
            let starts_there = queue.starts.remove(&node).unwrap_or(0) as usize;
            let starts_elsewhere = queue.starts.values().sum::<u32>() as usize;
            let mut servers = cx.catalog.reachable(class, &queue.place);
            let count = match servers.any(|server| server.node != node && server.stock.launched > 0)
            {
                true => starts_there,
                false => queue.backlog.len().saturating_sub(starts_elsewhere),
            };
            hopeless.extend(queue.backlog.ops.iter().take(count));
        }
        route.plan_soon(class, cx);
        for id in hopeless {
            self.fail(id, Failure::refused(Disposition::StartFailed, message), cx);
        }
    }

    /// The waiting messages of a class that no other node serves, or is about to.
    pub(crate) fn stranded(&self, class: ClassId, cx: &Context) -> Vec<OpId> {
        let has_hope = |queue: &Queue| {
            let mut others =
                cx.catalog.reachable(class, &queue.place).filter(|server| server.node != HERE);
            !queue.starts.is_empty()
                || others.any(|server| server.stock.slots > 0 || server.stock.launched > 0)
        };
        let queues = self.routes.get(class).into_iter().flat_map(|route| &route.queues);
        queues
            .filter(|queue| !has_hope(queue))
            .flat_map(|queue| queue.backlog.ops.iter().copied())
            .collect()
    }
}
